"""Linear regression with errors in all variables (Kelly 2007)."""

from jbeams.models._regression.model import Regression

__all__ = ["Regression"]

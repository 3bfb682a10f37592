"""The parts of which models of supernovae are made. A `jbeams.Composite` holds them as fields."""

from jbeams.parts._calibrators import Calibrators
from jbeams.parts._contaminants import Contaminants
from jbeams.parts._cosmology import Cosmology
from jbeams.parts._learned_errors import LearnedErrors
from jbeams.parts._light_curves import LightCurves
from jbeams.parts._magnitude_limits import MagnitudeLimits
from jbeams.parts._redshifts import PhotometricRedshifts
from jbeams.parts._survey import Survey

__all__ = [
    "Calibrators",
    "Contaminants",
    "Cosmology",
    "LearnedErrors",
    "LightCurves",
    "MagnitudeLimits",
    "PhotometricRedshifts",
    "Survey",
]

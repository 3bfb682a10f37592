"""Building blocks for samples from which some objects are missing (Hinton, Kim & Davis 2017)."""

from jbeams.selection._cuts import (
    SelectedMultivariateNormal,
    SelectedNormal,
    log_detected_share,
    log_detection,
)
from jbeams.selection._injecting import make_injections

__all__ = [
    "SelectedMultivariateNormal",
    "SelectedNormal",
    "log_detected_share",
    "log_detection",
    "make_injections",
]

"""Many simulated catalogues, each fitted: bias, coverage and calibration."""

from jbeams.results._study import Study
from jbeams.study._function import build_run
from jbeams.study._simulation import Simulation
from jbeams.study._study import run

__all__ = ["Simulation", "Study", "build_run", "run"]

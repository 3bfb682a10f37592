"""The report of a fit or a study, and each of its figures as a matplotlib `Figure`.

A figure that does not apply to a result raises `jbeams.InputError`, which says why.
"""

from jbeams.report._catalogue import membership, predictions, selection
from jbeams.report._corner import corner
from jbeams.report._diagram import data
from jbeams.report._figures import save_figures
from jbeams.report._fits import labelled
from jbeams.report._latex import latex
from jbeams.report._page import page
from jbeams.report._posterior import dark_energy, error_budget, probes, ranks
from jbeams.report._studies import bias, calibration, coverage, pulls

__all__ = [
    "bias",
    "calibration",
    "corner",
    "coverage",
    "dark_energy",
    "data",
    "error_budget",
    "labelled",
    "latex",
    "membership",
    "page",
    "predictions",
    "probes",
    "pulls",
    "ranks",
    "save_figures",
    "selection",
]

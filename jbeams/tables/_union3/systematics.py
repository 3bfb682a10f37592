"""The table of systematics: how one standard deviation of each moves each supernova's fit."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from astropy.io import fits
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator

from jbeams.tables._union3.survey import LENSING, MAGNITUDE, NEARBY, SCATTERING, Floats, Survey

Shift = tuple[str, Floats, NDArray[np.bool_]]
"""A systematic, its effect on each supernova, and which of those it touches."""

_BAND = re.compile(r"\w+?_deriv_((Zeropoint|Lambda)_[^|]*\|(.*))_All_RestLamb")

# Wavelengths are in Å. The flux scale goes by the observed one, and SALT's training by the rest's.
_FUNDAMENTAL = ((3000, 4000), (4000, 5000), (6000, 8000), (8000, 100_000), (10_000, 100_000))
_TRAINING = {"SALT_UV_CAL": (0, 3400), "SALT_U_CAL": (0, 4000), "SALT_I_CAL": (7000, np.inf)}
_STANDARDS = {
    "L": ("LANDOLT", "UBVRI", (3000, 4000, 5000, 6000, 7500, 9000)),
    "S": ("SMITH", "ugriz", (3000, 4000, 5500, 7000, 8000, 10_000)),
    "P": ("PS1", "griz", (4000, 5500, 7000, 8000, 10_000)),
}


def systematics(survey: Survey) -> pd.DataFrame:
    """The bands' shares of one systematic are added up."""
    labels, shifts, touched = map(
        np.array, zip(*_astrophysical(survey), *_of_bands(survey), strict=True)
    )
    which, rows = np.nonzero(touched)
    table = pd.DataFrame(shifts[touched], columns=["d_mB", "d_x1", "d_c"])
    table = table.assign(name=survey.names[rows], systematic=labels[which])
    return table.groupby(["name", "systematic"], as_index=False).sum()


def _astrophysical(survey: Survey) -> Iterator[Shift]:
    z, dust = survey["z_cmb"], survey.response("MWEBV")
    every, nearby = np.ones(z.size, bool), z < NEARBY
    yield "MWEBV_multnorm", 0.1 * survey["mwebv"][:, None] * dust, every
    yield "MWEBV_addnorm", 0.005 * dust, every
    yield "lensing_bias", np.outer((LENSING * z) ** 2 / 2, MAGNITUDE), every
    yield "electron_scattering", np.outer(SCATTERING / 10 * survey.electrons, MAGNITUDE), every
    yield "corr_redshift_sys", np.outer(3.3e-5 * survey.per_redshift, MAGNITUDE), nearby
    for number, mode in enumerate(survey.bulk_flows.T):
        yield f"BULK_{number:03d}", np.outer(mode, MAGNITUDE), nearby


def _of_bands(survey: Survey) -> Iterator[Shift]:
    sizes, standards = _calibration(survey)
    grid = fits.getdata(survey.folder / "extinction/Azwave_grid.fits", memmap=False).astype(float)
    extinction = RegularGridInterpolator((grid[1:, 0], 1e4 * grid[0, 1:]), grid[1:, 1:])
    bands = (found.groups() for found in map(_BAND.fullmatch, survey.rows) if found)
    for quantity, kind, band in dict.fromkeys(bands):
        response, rest = survey.response(quantity), survey.derivative(quantity, "RestLamb")
        if not (seen := ~np.isnan(response[:, 0])).any():
            continue
        key, observed = f"{kind}_{band}", rest * (1 + survey["z_heliocentric"])
        touched = {key: seen}
        if standards[key] in _STANDARDS:
            system, letters, edges = _STANDARDS[standards[key]]
            for letter, (low, high) in zip(letters, itertools.pairwise(edges), strict=True):
                name = f"{system}_{letter}_{'CAL' if kind == 'Zeropoint' else 'LAM'}"
                touched[name] = (low < observed) & (observed < high)
        if kind == "Zeropoint":
            for low, high in _FUNDAMENTAL:
                touched[f"Fundamental_{low}-{high}"] = (low <= observed) & (observed <= high)
            touched |= {name: (a <= rest) & (rest <= b) for name, (a, b) in _TRAINING.items()}
            dimming = np.zeros(seen.size)
            dimming[seen] = extinction((survey["z_cmb"][seen], rest[seen]))
            yield "IG_extinction", dimming[:, None] * response, seen
        for name, rows in touched.items():
            if (rows & seen).any():
                yield name, sizes[name] * response, rows & seen


def _calibration(survey: Survey) -> tuple[dict[str, float], dict[str, str]]:
    """By systematic: its standard deviation, and the letter of any system of standard stars."""
    path = survey.folder / "calibration/calibration_uncertainties.csv"
    table = pd.read_csv(path, keep_default_na=False)
    table.index = (table["type"] + "_" + table["subtype"]).str.removesuffix("_")
    return table["value"].to_dict(), table["standard"].to_dict()

"""The tables of light curves and systematics, from each survey's supernovae that pass the cuts."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import fits
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator

from jbeams._arrays import Floats

MAGNITUDE = np.array([1.0, 0.0, 0.0])
"""Vectors go by (mB, x1, c)."""
NEARBY = 0.1
LENSING = 0.055
SCATTERING = 0.0042  # the optical depth of electrons, for each unit of `Survey.electrons`

_REDDEST = 0.3  # in colour, either way, and in the Milky Way's E(B − V)
_CHECK = 0.2


@dataclass(frozen=True)
class Survey:
    """`folder` is the release's, and `rows` has a row of its Parquet file for each supernova."""

    folder: Path
    rows: pd.DataFrame

    @classmethod
    def of(cls, folder: Path, name: str) -> "Survey":
        rows = pd.read_parquet(folder / name)
        plain = rows["color"].between(-_REDDEST, _REDDEST) & rows["mwebv"].between(0, _REDDEST)
        return cls(folder, rows[rows["lcfit_passed"] & plain].reset_index(drop=True))

    def __getitem__(self, column: str) -> Floats:
        if column not in self.rows:
            return np.full(len(self.rows), np.nan)
        return self.rows[column].to_numpy(float, na_value=np.nan)

    @property
    def names(self) -> NDArray[np.object_]:
        return (self.rows["survey"] + "_" + self.rows["name"]).to_numpy(object)

    def derivative(self, quantity: str, part: str) -> Floats:
        """Returns the model's derivative, or the measured one's if the model fails its check."""
        column = f"deriv_{quantity}_All_{part}"
        return np.where(self._passes_check, self[f"model_{column}"], self[f"result_{column}"])

    def response(self, quantity: str) -> Floats:
        """Returns an array of supernovae × 3, with NaN where the quantity has no effect."""
        return np.column_stack([self.derivative(quantity, f"d{of}/dP") for of in ("mB", "s", "c")])

    @property
    def per_redshift(self) -> Floats:
        """Magnitudes for each unit of an error in redshift."""
        z = self["z_cmb"]
        return 5 / math.log(10) * (1 + z) / (z * (1 + z / 2))

    @property
    def electrons(self) -> Floats:
        """How the dimming by their scattering grows with redshift, in magnitudes."""
        return 2.5 / math.log(10) * (np.sqrt(0.3 * (1 + self["z_cmb"]) ** 3 + 0.7) - 1)

    @functools.cached_property
    def bulk_flows(self) -> Floats:
        """Supernovae × modes, in magnitudes: those of the nearest place that has them listed."""
        listed = pd.read_csv(self.folder / "bulk_flows/bulk_flows_redshift.csv").to_numpy()
        places = np.column_stack([self["ra"], self["dec"], self["z_cmb"]])
        nearest = ((places[:, None] - listed) ** 2 @ [1, 1, 1e6]).argmin(axis=1)
        modes = fits.getdata(self.folder / "bulk_flows/dominant_evecs.fits", memmap=False)
        return np.where(self["z_cmb"][:, None] < NEARBY, modes.T[nearest], 0.0)

    @functools.cached_property
    def _passes_check(self) -> NDArray[np.bool_]:
        """A change of all zero points must move the magnitudes alike, and nothing else."""
        mu, mB, x1, c = (self[f"model_deriv_Check_All_d{of}/dP"] for of in ("mu", "mB", "s", "c"))
        with np.errstate(all="ignore"):
            return np.all(np.abs([np.log(mu), np.log(mB), x1, c]) <= _CHECK, axis=0)


_DUST_SCATTER = 0.16  # of each line of sight through the Milky Way, as a share of its E(B − V)
_VELOCITY = 0.001  # as a redshift


def light_curves(survey: Survey) -> pd.DataFrame:
    cov = _covariance(survey)
    return pd.DataFrame(
        {
            "name": survey.names,
            "sample": survey.rows["survey"],
            "z": survey["z_cmb"],
            "z_hel": survey["z_heliocentric"],
            "mB": survey["restframemag_0_b"] - SCATTERING * survey.electrons,
            "x1": survey["x1"],
            "c": survey["color"],
            **{f"{role}_err": np.sqrt(cov[:, i, i]) for i, role in enumerate(("mB", "x1", "c"))},
            "cov_mB_x1": cov[:, 0, 1],
            "cov_mB_c": cov[:, 0, 2],
            "cov_x1_c": cov[:, 1, 2],
            **_hosts(survey),
            **_limits(survey),
        }
    )


def _covariance(survey: Survey) -> Floats:
    """The bulk flows are systematics, so only the velocity variance that they leave is here."""
    mx, mc, xc = (
        survey[f"cov{pair}"] for pair in ("restframemag_0_bx1", "colorrestframemag_0_b", "colorx1")
    )
    velocities = (_VELOCITY * survey.per_redshift) ** 2 - np.sum(survey.bulk_flows**2, axis=1)
    mm = survey["restframemag_0_b_err"] ** 2 + (LENSING * survey["z_cmb"]) ** 2
    mm += np.maximum(velocities, 0)
    fitted = np.array(
        [[mm, mx, mc], [mx, survey["covx1x1"], xc], [mc, xc, survey["covcolorcolor"]]]
    )
    dust = _DUST_SCATTER * survey["mwebv"][:, None] * survey.response("MWEBV")
    return fitted.T + dust[:, :, None] * dust[:, None]


def _hosts(survey: Survey) -> dict[str, Floats]:
    """One without a mass gets a typical one, loosely. Nearby surveys looked at large galaxies."""
    error = np.sqrt(np.abs(survey["mass_err_lower"] * survey["mass_err_upper"]))
    known = (survey["mass"] >= 1) & (error > 0) & np.isfinite(error)
    return {
        "mass": np.where(known, survey["mass"], np.where(survey["z_cmb"] > NEARBY, 10, 11)),
        "mass_err": np.where(known, error, 1),
        "in_cluster": survey["cluster"],
    }


def _limits(survey: Survey) -> dict[str, Floats]:
    """A survey selects in an observed band, whose magnitude is linear in mB and c."""
    limits = pd.read_csv(survey.folder / "mapping/mag_cut.csv", index_col="survey")
    own = limits.loc[survey.rows["survey"].iloc[0]]
    band = pd.read_csv(survey.folder / f"selection/{own['kc_file']}.csv", comment="#")
    offset, color = (
        np.interp(survey["z_heliocentric"], band["redshift"], band[name]) for name in ("c2", "c3")
    )
    depth = {"m_cut": own["est_mobs_cuts"], "sigma_cut": own["est_mobs_sigmas"]}
    return depth | {"cut_offset": offset, "cut_color": color}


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
    """Returns each systematic's standard deviation, and the letter of any standard stars."""
    path = survey.folder / "calibration/calibration_uncertainties.csv"
    table = pd.read_csv(path, keep_default_na=False)
    table.index = (table["type"] + "_" + table["subtype"]).str.removesuffix("_")
    return table["value"].to_dict(), table["standard"].to_dict()

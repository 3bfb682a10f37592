"""One survey's supernovae that pass the cuts, and how their fits answer to each influence."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from astropy.io import fits
from numpy.typing import NDArray

Floats = NDArray[np.float64]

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
        """NaN if the survey lacks it."""
        if column not in self.rows:
            return np.full(len(self.rows), np.nan)
        return self.rows[column].to_numpy(float, na_value=np.nan)

    @property
    def names(self) -> NDArray[np.object_]:
        return (self.rows["survey"] + "_" + self.rows["name"]).to_numpy(object)

    def derivative(self, quantity: str, part: str) -> Floats:
        """From the model's light curve, or from the measured one if that fails its check."""
        column = f"deriv_{quantity}_All_{part}"
        return np.where(self._passes_check, self[f"model_{column}"], self[f"result_{column}"])

    def response(self, quantity: str) -> Floats:
        """Supernovae × 3. It is NaN for those that the quantity does not touch."""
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

"""Samples, and the soft plane in (mB, x1, c) by which each selects (Rubin et al. 2015, eq. B2)."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy
from jax import Array
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import listing
from jbeams.densities import log_cdf
from jbeams.densities._trivariate import Covariance, Vector
from jbeams.likelihood._contract import Data, Parameters
from jbeams.likelihood._parts import Part
from jbeams.likelihood._simulator import MOST_ATTEMPTS, first_accepted
from jbeams.parts._light_curves import observed
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, matching

SAMPLE = Column("sample", kind="text", required=False, aliases=("IDSURVEY", "set"))


# SNANA's numbers of surveys, as Pantheon+ lists them (Scolnic et al. 2022).
_SURVEYS = {1: "SDSS", 4: "SNLS", 5: "CSP", 10: "DES", 15: "PS1MD", 18: "CNIa0.02", 50: "LOWZ"}
_SURVEYS |= {51: "LOSS1", 56: "SOUSA", 57: "LOSS2", 61: "CfA1", 62: "CfA2", 63: "CfA3S"}
_SURVEYS |= {64: "CfA3K", 65: "CfA4p2", 66: "CfA4p3", 100: "HST", 101: "SNAP", 106: "CANDELS"}
_SURVEYS |= {150: "Foundation"}


def survey_names(catalogue: Catalogue, samples: Iterable[str]) -> list[str]:
    """Returns what figures call these samples."""
    is_numbered = _sample_header(catalogue).upper() == "IDSURVEY"
    known = {str(number): name for number, name in _SURVEYS.items() if is_numbered}
    return [known.get(sample, sample) for sample in samples]


def surveys_of(catalogue: Catalogue) -> NDArray[np.object_]:
    """Returns each object's, even if the fit reads no samples."""
    header = _sample_header(catalogue)
    samples = catalogue.table.text(header, catalogue.rows) if header else [""] * catalogue.rows.size
    return np.array(survey_names(catalogue, samples), object)


def _sample_header(catalogue: Catalogue) -> str:
    usual = matching(catalogue.table, [SAMPLE.role, *SAMPLE.aliases])
    return catalogue.headers.get(SAMPLE.role, usual[0] if usual else "")


def samples_of(catalogue: Catalogue) -> tuple[NDArray[np.int_], tuple[str, ...]]:
    """Returns each object's index, and the names."""
    index, names = pd.factorize(
        catalogue.get("sample", np.full(catalogue.rows.size, "all")), sort=True
    )
    return index, tuple(names)


# Keeps an object that the model could never have detected from dominating the likelihood.
DETECTION_FLOOR = 1e-4


LIMITS = ("m_cut", "sigma_cut")

_FAINT_END = 0.8
"""The quantile of a sample's magnitudes that stands for its limit."""

_LEAST_OBJECTS = 30
_DEEPER = 0.5  # magnitudes
_BY_CHANCE = 1e-4

_M_CUT_RANGE = (14.0, 30.0)


PLANE = ("cut_offset", "cut_x1", "cut_color")


class MagnitudeLimits(Part):
    """Each sample's limit `m_cut`, and the width `sigma_cut` of its edge.

    Attributes:
        applied: False takes every object for detected. The samples are read all the same.
        exact: Whether the table's limits are exact. By default they are the centres of priors.
    """

    applied: bool = True
    exact: bool = False

    def columns(self) -> Sequence[Column]:
        return [
            SAMPLE,
            Column("field", kind="text", required=False, blanks=True),
            Column("m_cut", required=False, within=_M_CUT_RANGE),
            Column("sigma_cut", required=False, above=0),
            *(Column(role, required=False) for role in PLANE),
        ]

    def prepare(self, catalogue: Catalogue) -> Data:
        zeros = np.zeros_like(catalogue["z"])
        objects = {role: catalogue.get(role, zeros) for role in PLANE}
        sample, names = samples_of(catalogue)

        faint_end = (
            pd.Series(_selected_magnitudes(catalogue))
            .groupby(sample)
            .quantile(_FAINT_END)
            .to_numpy()
        )
        limits = {"m_cut": faint_end, "sigma_cut": np.full_like(faint_end, 0.5)}
        _, first_rows = np.unique(sample, return_index=True)
        for role in limits:
            if role in catalogue:
                limits[role] = catalogue[role][first_rows]
                catalogue.reject(
                    catalogue[role] != limits[role][sample],
                    [role],
                    "differs from the first row of its sample. Give each sample one value, and put "
                    "differences between objects into cut_offset.",
                )
        labels = dict.fromkeys(("sample", "sigma_int", "m_cut", "sigma_cut"), names)
        are_given = {"limits_are_given": np.array(self.exact and "m_cut" in catalogue)}
        return Data(objects | {"sample": sample}, limits | are_given, labels)

    def priors(self, data: Data) -> dict[str, Any]:
        """They lie about the table's values, or about the guesses that stand in for them."""
        if not self.applied:
            return {}
        if data["limits_are_given"]:
            return {name: data[name] for name in LIMITS}
        low, high = _M_CUT_RANGE
        return {
            "m_cut": dist.TruncatedNormal(data["m_cut"], 0.5, low=low, high=high),
            "sigma_cut": dist.TruncatedNormal(data["sigma_cut"], 0.25, low=0.1, high=3.0),
        }


class Limit(NamedTuple):
    """An object is detected if `value` of it, plus normal noise of `softness`, is below `edge`."""

    edge: Array
    softness: Array
    x1_slope: Array
    c_slope: Array

    @classmethod
    def of(cls, p: Parameters, data: Data) -> "Limit":
        edge = p["m_cut"][data["sample"]] - data["cut_offset"]
        return cls(edge, p["sigma_cut"][data["sample"]], data["cut_x1"], data["cut_color"])

    def value(self, point: Vector | Array) -> Array:
        return point[0] + self.x1_slope * point[1] + self.c_slope * point[2]

    def variance(self, cov: Covariance) -> Array:
        a, b = self.x1_slope, self.c_slope
        return (
            cov.xx
            + a * (2 * cov.xy + a * cov.yy + 2 * b * cov.yz)
            + b * (2 * cov.xz + b * cov.zz)
            + self.softness**2
        )

    def log_detection(self, data: Data) -> Array:
        return log_cdf((self.edge - self.value(observed(data))) / self.softness)

    def log_share(self, mean: Vector, cov: Covariance) -> Array:
        """Returns the log of the share of a normal population that is detected."""
        return log_cdf((self.edge - self.value(mean)) * jax.lax.rsqrt(self.variance(cov)))


def until_detected(
    key: Array, draw: Callable[[Array], Array], limit: Limit | None, exempt: Array, attempts: Any
) -> Array:
    """Returns each object's first draw of (mB, x1, c) that is detected, or `exempt`.

    One that never is comes back as NaN, which a fit refuses.
    """
    if limit is None:
        return draw(key)

    def attempt(number: Array, _: None) -> tuple[dict[str, Array], Array, None]:
        draw_key, noise_key = jax.random.split(jax.random.fold_in(key, number))
        trial = draw(draw_key)
        edge = limit.edge + limit.softness * jax.random.normal(noise_key, exempt.shape)
        return {"all": trial}, (exempt | (limit.value(trial) < edge))[None], None

    return first_accepted(attempt, None, MOST_ATTEMPTS if attempts is None else attempts)["all"]


def warn_of_unequal_depths(catalogue: Catalogue) -> None:
    """A sample has one limit. Its fields on the sky may show that it needs several."""
    if "field" not in catalogue:
        return
    sample, names = samples_of(catalogue)
    rows = pd.DataFrame({"field": catalogue["field"], "magnitude": _selected_magnitudes(catalogue)})
    for name, (_, own) in zip(names, rows.groupby(sample), strict=True):
        fields = {
            field: values
            for field, values in own.groupby("field")["magnitude"]
            if field and values.size >= _LEAST_OBJECTS
        }
        depths = pd.Series({field: v.quantile(_FAINT_END) for field, v in fields.items()})
        deep = list(depths.index[depths > depths.min() + _DEEPER])
        if deep and scipy.stats.kruskal(*fields.values()).pvalue < _BY_CHANCE:
            catalogue.warn(
                f"Sample {name} is fitted with one magnitude limit, but its fields differ in depth "
                f"by {np.ptp(depths):.1f} mag. That can bias the cosmology. Give the deep ones "
                f"({listing(deep)}) a name of their own in a column sample."
            )


def _selected_magnitudes(catalogue: Catalogue) -> Floats:
    selected = catalogue["mB"] + catalogue.get("cut_offset", 0.0)
    for role, column in (("x1", "cut_x1"), ("c", "cut_color")):
        slope = catalogue.get(column, 0.0)
        catalogue.reject(
            np.isnan(catalogue[role]) & (slope != 0),
            [column],
            f"selects on {role}, which this row lacks. Make it 0, or fill in {role}.",
        )
        selected = selected + slope * np.nan_to_num(catalogue[role])
    return selected

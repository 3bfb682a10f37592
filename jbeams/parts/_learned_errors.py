"""A survey's own simulations: they give its limits, and the error that is left in its distances.

They are fitted at their true distances, so their cosmology never enters. The error is a quadratic
in the distance modulus, not in redshift: under another cosmology it moves with the magnitudes, as
the effects of selection do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jax import Array

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing
from jbeams.cosmology._distances import distance_grid
from jbeams.likelihood._capabilities import PULLS, Lessons, Quantity
from jbeams.likelihood._contract import Data, Parameters
from jbeams.likelihood._parts import Part
from jbeams.parts._cosmology import rough_moduli
from jbeams.parts._magnitude_limits import LIMITS, PLANE, SAMPLE, samples_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

ERRORS = "distance_error"

_TRUE_REDSHIFT = Column("true_z", required=False, above=0, aliases=("SIM_ZCMB",))

_TRUE_DISTANCE = Column("true_mu", within=(20, 55), aliases=("SIM_DLMAG",))
_TERMS = ("mean", "slope", "bend")
_ERROR_PRIOR = 0.1  # magnitudes. A narrower one would leave part of a real error in.
_SPAN = (0.02, 0.98)
_NARROWEST = 0.2  # span, in magnitudes
_BEYOND, _FEW = 0.5, 0.05  # magnitudes outside a span, and the share of a sample that may be
_UNLIKE = 4.0  # standard deviations
_UNKNOWN_LIMIT = 0.5  # in `m_cut`, and in the logarithm of `sigma_cut`: about their usual priors


@dataclass(frozen=True, eq=False)
class SampleEstimates:
    """What simulations say of each sample, as a joint normal. As a setting, it compares by value.

    Attributes:
        spans: By sample: the least and the greatest distance modulus that was well simulated.
        mean: By sample and quantity.
        root: Of the covariance of that, flattened. Each of its columns is mostly one quantity's.
        plane: The columns of the plane of selection that the simulations had.
    """

    samples: tuple[str, ...]
    spans: Floats
    mean: Floats
    root: Floats
    plane: tuple[str, ...]

    def at(self, pulls: Array) -> Array:
        # Copies, since JAX remembers an array in the precision in which it first met it.
        return jnp.matmul(self.root.copy(), pulls).reshape(self.mean.shape) + self.mean.copy()

    def for_samples(self, names: Sequence[str], mean: Floats, sd: Floats) -> "SampleEstimates":
        """A sample that was not simulated gets its row of `mean` and `sd`."""
        if tuple(names) == self.samples:
            return self
        known = np.isin(names, self.samples)
        rows = [self.samples.index(name) for name in names if name in self.samples]
        old = np.arange(self.mean.size).reshape(self.mean.shape)[rows].ravel()
        new = np.flatnonzero(np.repeat(known, mean.shape[1]))
        spans = np.tile([0.0, 1.0], (len(names), 1))
        mean = mean.copy()
        cov = np.diag(sd.ravel() ** 2)
        spans[known], mean[known] = self.spans[rows], self.mean[rows]
        cov[np.ix_(new, new)] = self.root[old] @ self.root[old].T
        return SampleEstimates(tuple(names), spans, mean, _root_of(cov), self.plane)

    @property
    def _value(self) -> tuple[object, ...]:
        return self.samples, self.plane, *(a.tobytes() for a in (self.spans, self.mean, self.root))

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, SampleEstimates) and self._value == other._value)

    def __hash__(self) -> int:
        return hash(self.mean.tobytes())


class LearnedErrors(Part):
    """The error in each sample's distances that a survey's `simulations` show.

    Any magnitude limits are learned with it. Without simulations it adds nothing.
    """

    # Both follow from the simulations each time, so no file of settings holds them.
    learning: bool = pydantic.Field(default=False, exclude=True, repr=False)
    learned: Any = pydantic.Field(default=None, exclude=True, repr=False)

    def columns(self) -> Sequence[Column]:
        return [*[SAMPLE] * self._is_used, *[_TRUE_DISTANCE, _TRUE_REDSHIFT] * self.learning]

    def prepare(self, catalogue: Catalogue) -> Data:
        if not self._is_used:
            return Data({})
        sample, names = samples_of(catalogue)
        labels = {"sample": names, ERRORS: [f"{name},{term}" for name in names for term in _TERMS]}
        if not self.learning:
            terms = (*_TERMS, *LIMITS)[: self.learned.mean.shape[1]]
            labels[PULLS] = [f"{name},{term}" for name in names for term in terms]
            return Data({"sample": sample}, {"spans": self.learned.spans}, labels)
        moduli = _true_moduli(catalogue)
        spans = pd.Series(moduli).groupby(sample).quantile(_SPAN).unstack().to_numpy()
        spans = spans + np.outer(np.ptp(spans, axis=1) < _NARROWEST, [-_NARROWEST, _NARROWEST])
        return Data({"sample": sample, "rough_modulus": moduli}, {"spans": spans}, labels)

    def priors(self, data: Data) -> dict[str, dist.Distribution]:
        if self.learning:
            return {ERRORS: dist.Normal(np.zeros(len(data["spans"]) * len(_TERMS)), _ERROR_PRIOR)}
        return {PULLS: dist.Normal(np.zeros(self.learned.mean.size), 1.0)} if self._is_used else {}

    def derived(self, parameters: Parameters) -> dict[str, Array]:
        if self.learned is None:
            return {}
        errors, limits = jnp.split(self.learned.at(parameters[PULLS]), [len(_TERMS)], axis=1)
        if not limits.size:
            return {ERRORS: errors.ravel()}
        return {ERRORS: errors.ravel(), "m_cut": limits[:, 0], "sigma_cut": jnp.exp(limits[:, 1])}

    def quantities(self) -> Mapping[str, Quantity]:
        return {ERRORS: Quantity(unit="mag")}

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        """The mean of a pull scatters by as much as the data have narrowed it."""
        pulls = summary[summary.index.str.startswith(f"{PULLS}[")]
        spread = np.sqrt(np.maximum(1 - pulls["sd"] ** 2, 0.25))
        if not (far := list(pulls.index[pulls["mean"].abs() > _UNLIKE * spread])):
            return []
        return [
            f"The data are unlike the simulations: {listing(far)} lie far from zero. What the "
            "simulations say of those samples may not hold. Check their selection and calibration."
        ]

    @property
    def _is_used(self) -> bool:
        return self.learning or self.learned is not None


def with_errors(moduli: Array, errors: LearnedErrors, parameters: Parameters, data: Data) -> Array:
    if not errors._is_used:
        return moduli
    terms = {**parameters, **errors.derived(parameters)}[ERRORS].reshape(-1, len(_TERMS))
    mean, slope, bend = (each[data["sample"]] for each in terms.T)
    near, far = (jnp.asarray(end)[data["sample"]] for end in data["spans"].T)
    place = jnp.clip((2 * moduli - near - far) / (far - near), -1, 1)
    return moduli + mean + slope * place + bend * (1.5 * place**2 - 0.5)


def to_carry_over(parameters: Parameters, with_limits: bool) -> Array:
    """Returns what a fit of simulations says of each sample, as unbounded numbers."""
    errors = parameters[ERRORS].reshape(-1, len(_TERMS))
    if not with_limits:
        return errors
    return jnp.column_stack([errors, parameters["m_cut"], jnp.log(parameters["sigma_cut"])])


def estimates_from(fit: Lessons) -> SampleEstimates:
    """Simulations cannot tell an error of all samples from an absolute magnitude. So the samples'
    mean errors are made to average zero over the simulated objects."""
    samples, data = tuple(fit.data.labels["sample"]), fit.data
    plane = tuple(role for role in PLANE if role in data and np.any(data[role]))
    centring, means = np.eye(fit.mean.size), slice(0, None, fit.mean.size // len(samples))
    centring[means, means] -= np.bincount(data["sample"]) / data.n_objects
    mean, root = centring @ fit.mean, _root_of(centring @ fit.cov @ centring.T)
    return SampleEstimates(samples, data["spans"], mean.reshape(len(samples), -1), root, plane)


def for_the_samples(
    learned: SampleEstimates, catalogue: Catalogue, limits: Data | None
) -> SampleEstimates:
    """A sample that was not simulated has no error, and the `limits` that it would have had."""
    _check_against(learned, catalogue)
    names = samples_of(catalogue)[1]
    mean, sd = np.zeros((2, len(names), learned.mean.shape[1]))
    if limits is not None:
        mean[:, -2:] = np.transpose([limits["m_cut"], np.log(limits["sigma_cut"])])
        sd[:, -2:] = 0 if limits["limits_are_given"] else _UNKNOWN_LIMIT
    return learned.for_samples(names, mean, sd)


def _true_moduli(catalogue: Catalogue) -> Floats:
    """Returns the true moduli at the measured redshifts, so that velocities scatter them too."""
    measured, true = (
        rough_moduli(distance_grid(z))
        for z in (catalogue["z"], catalogue.get("true_z", catalogue["z"]))
    )
    return catalogue["true_mu"] + measured - true


def _check_against(learned: SampleEstimates, catalogue: Catalogue) -> None:
    sample, names = samples_of(catalogue)
    if not (known := np.isin(names, learned.samples)).any():
        raise InputError(
            f"The simulations have the samples {listing(learned.samples)}, and {catalogue.source} "
            f"has {listing(names)}. Give both a column sample or IDSURVEY, with the same names."
        )
    if not known.all():
        catalogue.warn(
            f"The simulations lack the samples {listing(np.array(names)[~known].tolist())}, which "
            "are fitted as they would be without any."
        )
    if odd := [r for r in PLANE if bool(np.any(catalogue.get(r, 0))) != (r in learned.plane)]:
        raise InputError(
            f"Only one of {catalogue.source} and the simulations has {listing(odd)}, so their "
            "limits would mean different things. Give that to both, or to neither."
        )
    moduli = rough_moduli(distance_grid(catalogue["z"]))
    for name in filter(learned.samples.__contains__, names):
        own = moduli[sample == names.index(name)]
        (near, far) = learned.spans[learned.samples.index(name)]
        if np.mean((own < near - _BEYOND) | (own > far + _BEYOND)) > _FEW + 2 / np.sqrt(own.size):
            catalogue.warn(
                f"Sample {name} reaches distances that its simulations do not. There, the distance "
                "error is taken to stay as at their end."
            )


def _root_of(cov: Floats) -> Floats:
    """Returns a root from the symmetric root of the correlations. Some variances may be zero."""
    sd = np.sqrt(np.diag(cov).clip(0))
    scales = np.where(sd > 0, sd, 1)
    values, axes = np.linalg.eigh(cov / np.outer(scales, scales))
    return sd[:, None] * (axes * np.sqrt(values.clip(0)) @ axes.T)

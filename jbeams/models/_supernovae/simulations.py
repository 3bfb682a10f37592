"""A survey's own simulations: they give its limits, and the error that is left in its distances.

They are fitted at their true distances, so their cosmology never enters. The error is a quadratic
in the distance modulus, not in redshift: under another cosmology it moves with the magnitudes, as
the effects of selection do.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jax import Array
from numpy.typing import NDArray

from jbeams._errors import InputError, listing
from jbeams.cosmology._distances import distance_grid
from jbeams.likelihood._capabilities import PULLS, Learning, Lessons, Quantity
from jbeams.likelihood._contract import Data, Parameters, merged
from jbeams.models._supernovae.expansion import Expansion, rough_moduli
from jbeams.models._supernovae.lessons import Floats, SampleLessons, root_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

ERRORS = "distance_error"

SAMPLE = Column("sample", kind="text", required=False, aliases=("IDSURVEY", "set"))
PLANE = ("cut_offset", "cut_x1", "cut_color")
TRUE_REDSHIFT = Column("true_z", required=False, above=0, aliases=("SIM_ZCMB",))

_TRUE_DISTANCE = Column("true_mu", within=(20, 55), aliases=("SIM_DLMAG",))
_TERMS = ("mean", "slope", "bend")
_ERROR_PRIOR = 0.1  # magnitudes. A narrower one would leave part of a real error in.
_SPAN = (0.02, 0.98)
_NARROWEST = 0.2  # span, in magnitudes
_BEYOND, _FEW = 0.5, 0.05  # magnitudes outside a span, and the share of a sample that may be
_UNLIKE = 4.0  # standard deviations


def samples_of(catalogue: Catalogue) -> tuple[NDArray[np.int_], tuple[str, ...]]:
    """Each object's index, and the names."""
    index, names = pd.factorize(
        catalogue.get("sample", np.full(catalogue.rows.size, "all")), sort=True
    )
    return index, tuple(names)


class Taught(Expansion, Learning):
    # Both follow from the simulations each time, so no file of settings holds them.
    learning: bool = pydantic.Field(default=False, exclude=True, repr=False)
    learned: Any = pydantic.Field(default=None, exclude=True, repr=False)

    def for_simulations(self) -> Self:
        fields = type(self).model_fields
        own = ("cosmology", "nodes", "calibrators", "weights", "typical_chi2")
        usual = {
            key: fields[key].default for key in (*own, "on_demand", "learned") if key in fields
        }
        return self.model_copy(update=usual | {"learning": True})

    def lessons(self, parameters: Parameters) -> Array:
        return parameters[ERRORS].reshape(-1, len(_TERMS))

    def taught(self, lessons: Lessons | None) -> Self:
        if lessons is None:
            return self.model_copy(update={"learned": None})
        samples, data = tuple(lessons.data.labels["sample"]), lessons.data
        plane = tuple(role for role in PLANE if role in data and np.any(data[role]))
        mean = lessons.mean.reshape(len(samples), -1)
        learned = SampleLessons(samples, data["spans"], mean, root_of(lessons.cov), plane)
        return self.model_copy(update={"learned": learned})

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        return {**super().derived(parameters), **self._learned_values(parameters)}

    def quantities(self) -> Mapping[str, Quantity]:
        return {**super().quantities(), ERRORS: Quantity(unit="mag")}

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

    def _learned_values(self, parameters: Parameters) -> dict[str, Array]:
        if self.learned is None:
            return {}
        return self._from_lessons(self.learned.at(parameters[PULLS]))

    def _from_lessons(self, table: Array) -> dict[str, Array]:
        return {ERRORS: table[:, : len(_TERMS)].ravel()}

    @property
    def _lesson_names(self) -> tuple[str, ...]:
        return _TERMS

    def _without_lessons(self, catalogue: Catalogue) -> tuple[Floats, Floats]:
        """The mean and the standard deviation for samples that were not simulated."""
        zeros = np.zeros((len(samples_of(catalogue)[1]), len(_TERMS)))
        return zeros, zeros

    @property
    def _cosmic_names(self) -> tuple[str, ...]:
        return () if self.learning else super()._cosmic_names

    def _with_distances(self, columns: Sequence[Column]) -> Sequence[Column]:
        more = [SAMPLE] * (self.learning or self.learned is not None)
        more += [_TRUE_DISTANCE, TRUE_REDSHIFT] * self.learning
        return [*super()._with_distances(columns), *more]

    def _for_redshifts(self, catalogue: Catalogue) -> Self:
        model = super()._for_redshifts(catalogue)
        if self.learned is None:
            return model
        _check_against(self.learned, catalogue)
        learned = self.learned.for_samples(
            samples_of(catalogue)[1], *self._without_lessons(catalogue)
        )
        return model.model_copy(update={"learned": learned})

    def _distances(self, catalogue: Catalogue) -> Data:
        if not self.learning and self.learned is None:
            return super()._distances(catalogue)
        sample, names = samples_of(catalogue)
        labels = {
            name: [f"{each},{term}" for each in names for term in terms]
            for name, terms in ((ERRORS, _TERMS), (PULLS, self._lesson_names))
        }
        if self.learning:
            distances = Data({"rough_modulus": (moduli := _true_moduli(catalogue))})
            spans = pd.Series(moduli).groupby(sample).quantile(_SPAN).unstack().to_numpy()
            spans = spans + np.outer(np.ptp(spans, axis=1) < _NARROWEST, [-_NARROWEST, _NARROWEST])
        else:
            distances, spans = super()._distances(catalogue), self.learned.spans
        own = Data({"sample": sample}, {"spans": spans}, labels | {"sample": names})
        return merged(distances, own)

    def _cosmology_priors(self, data: Data) -> dict[str, dist.Distribution]:
        priors = super()._cosmology_priors(data)
        if self.learning:
            count = len(data["spans"]) * len(_TERMS)
            priors[ERRORS] = dist.Normal(np.zeros(count), _ERROR_PRIOR)
        elif self.learned is not None:
            priors[PULLS] = dist.Normal(np.zeros(self.learned.mean.size), 1.0)
        return priors

    def _by_redshift(self, parameters: Parameters, data: Data) -> Array:
        return data["rough_modulus"] if self.learning else super()._by_redshift(parameters, data)

    def _moduli(self, parameters: Parameters, data: Data) -> Array:
        moduli = super()._moduli(parameters, data)
        if not self.learning and self.learned is None:
            return moduli
        errors = {**parameters, **self._learned_values(parameters)}[ERRORS]
        mean, slope, bend = (each[data["sample"]] for each in errors.reshape(-1, len(_TERMS)).T)
        near, far = (jnp.asarray(end)[data["sample"]] for end in data["spans"].T)
        place = jnp.clip((2 * moduli - near - far) / (far - near), -1, 1)
        return moduli + mean + slope * place + bend * (1.5 * place**2 - 0.5)


def _true_moduli(catalogue: Catalogue) -> Floats:
    """At the measured redshifts, so that velocities scatter them as they do the data's."""
    measured, true = (
        rough_moduli(distance_grid(z))
        for z in (catalogue["z"], catalogue.get("true_z", catalogue["z"]))
    )
    return catalogue["true_mu"] + measured - true


def _check_against(learned: SampleLessons, catalogue: Catalogue) -> None:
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
        own, (near, far) = (
            moduli[sample == names.index(name)],
            learned.spans[learned.samples.index(name)],
        )
        if np.mean((own < near - _BEYOND) | (own > far + _BEYOND)) > _FEW + 2 / np.sqrt(own.size):
            catalogue.warn(
                f"Sample {name} reaches distances that its simulations do not. There, the distance "
                "error is taken to stay as at their end."
            )

"""A normal population, of which a survey may have seen only a part."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing
from jbeams.likelihood._contract import Data, Guess, Headers, Parameters, Priors
from jbeams.likelihood._mixture import Normal, NormalSpecies, OptionalMixture
from jbeams.models._common import WeightedSample
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, several_columns
from jbeams.tables._table import Table

_SUFFIXES = {"target": "", "contaminant": "_contaminant"}
_REACH = 10  # of the priors, in ranges of the data: what was seen may be only a tail
_FLOOR = 1e-4  # of the widths' prior, in ranges of the data


class Selected(OptionalMixture, NormalSpecies):
    """Independent normals in one or several columns (Hinton, Kim & Davis 2017, §3).

    The cut is the argument `selection` of `jbeams.fit`. With weights there is a second species.

    Attributes:
        y: The measured columns. Each may have errors, in a column of its name with `_err`.
    """

    name = "selected"
    independent_rows = True
    possible_species = tuple(_SUFFIXES)

    y: tuple[str, ...] = pydantic.Field(default=("y",), min_length=1)

    @pydantic.field_validator("y")
    @classmethod
    def _are_distinct(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        roles = [*names, *(f"{name}_err" for name in names)]
        taken = ["name", "prob", "confirmed", "weights", "log_weights", "log_q", "p_detect"]
        if len({*roles, *taken}) < len(roles) + len(taken):
            raise ValueError(f"name each column once, and none of {listing(taken, limit=9)}")
        return names

    def columns(self) -> Sequence[Column]:
        return [
            *(Column(role, shiftable=True) for role in self.y),
            *(Column(f"{role}_err", required=False, within=(0, np.inf)) for role in self.y),
            *super().columns(),
        ]

    def prepare(self, catalogue: Catalogue) -> Data:
        for role in self.y:
            alike = np.full(catalogue[role].size, np.ptp(catalogue[role]) == 0)
            catalogue.reject(alike, [role], "is the only value, so no width can be fitted.")
        data = super().prepare(catalogue)
        if len(self.y) == 1:
            return data
        if self._weighting.has_catch_all(data):
            raise InputError(
                "A catch-all species needs a single measured column. Give probabilities that add "
                "up to 1, under another weighting rule."
            )
        names = (f"{part}{suffix}" for part in ("mu", "sigma") for suffix in _SUFFIXES.values())
        return Data(data.objects, labels={**data.labels, **dict.fromkeys(names, self.y)})

    def priors(self, data: Data) -> Priors:
        """The priors are flat, as in the paper."""
        low, high = self._of_each(np.min, data), self._of_each(np.max, data)
        reach, priors = _REACH * (high - low), {}
        for suffix in self._suffixes:
            priors[f"mu{suffix}"] = dist.Uniform(low - reach, high + reach)
            priors[f"sigma{suffix}"] = dist.Uniform(_FLOOR * (high - low), reach)
        return {**priors, **super().priors(data)}

    def guess(self, data: Data) -> Sequence[Guess]:
        """The species start as the table weights them, and then on either side of the data."""
        sd, listed = self._of_each(np.std, data), self._weighting.given(data)
        placed: dict[str, Floats | float] = {"shift": 0.0, "fraction": 0.7}
        for species, suffix in zip(self.species_names(), self._suffixes, strict=True):
            weights = listed.get(species, np.ones_like(data[self.y[0]]))
            median = self._of_each(
                lambda v, w=weights: WeightedSample(v, w, None).quantile(0.5), data
            )
            placed |= {f"mu{suffix}": median, f"sigma{suffix}": sd}
        if not self.weights:
            return [placed]
        narrow = placed | {"sigma": sd / 2, "sigma_contaminant": sd / 2}
        return [
            placed | {"sigma": sd / 2},
            *(narrow | {"mu_contaminant": placed["mu"] + side * 2 * sd} for side in (1, -1)),
        ]

    @property
    def measured_columns(self) -> Sequence[str]:
        return self.y

    @property
    def _suffixes(self) -> list[str]:
        return [_SUFFIXES[species] for species in self.species_names()]

    def _of_each(self, statistic: Callable[..., Any], data: Data) -> Floats:
        return np.squeeze([statistic(data[role]) for role in self.y])

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        normals = []
        for suffix in self._suffixes:
            mean, sd = (
                jnp.atleast_1d(parameters[part + suffix])[self.y.index(role)]
                for part in ("mu", "sigma")
            )
            normals.append((mean, sd**2 + data.objects.get(f"{role}_err", 0) ** 2))
        return normals

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        names, rest = several_columns("y", self.y, 1, table, headers)
        try:
            return self.model_validate(self.model_dump() | {"y": names}), rest
        except pydantic.ValidationError as failure:
            reason = failure.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"Setting columns.y: {reason}.") from None

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        """Data that are all tail fit ever wider normals ever further away about equally well."""
        low, high = (np.atleast_1d(self._of_each(end, data)) for end in (np.min, np.max))
        far = [
            name
            for role, bottom, top in zip(self.y, low, high, strict=True)
            for name in summary.index.intersection(
                [f"mu{s}" + f"[{role}]" * (len(self.y) > 1) for s in self._suffixes]
            )
            if summary.loc[name, "sd"] > top - bottom
        ]
        warnings = super().review_summary(summary, data)
        if far:
            warnings.append(
                f"The data hardly determine {listing(far)}, whose error exceeds their whole range: "
                "the result depends on the prior. Set it from what else you know."
            )
        return warnings

"""The `regression` model, put together from its parts."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jax import Array

from jbeams._errors import InputError, listing
from jbeams.densities._univariate import log_normal_by_variance
from jbeams.likelihood._capabilities import (
    Adaptive,
    Axes,
    Conditional,
    Described,
    Exchangeable,
    HasConditionals,
    HasLatents,
    HasResiduals,
    Quantity,
    Reviewing,
)
from jbeams.likelihood._contract import Data, Guess, Headers, Parameters, Priors, merged
from jbeams.likelihood._mixture import WeightedModel
from jbeams.likelihood._weights import Weighting, has_probabilities
from jbeams.mixture import log_weight
from jbeams.models._common import switch
from jbeams.models._regression import normal, priors, variables
from jbeams.models._regression.normal import Noise, Population, Relation
from jbeams.models._regression.priors import Layout, Rough
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

_KINDS = ("inlier", "outlier")
_OF_A_COMPONENT = ("x_mean", "x_sd", "x_corr", "x_share")


class Regression(
    WeightedModel,
    Adaptive,
    Described,
    Exchangeable,
    HasConditionals,
    HasLatents,
    HasResiduals,
    Reviewing,
):
    """A line or plane with intrinsic scatter, and errors in every variable (Kelly 2007).

    Attributes:
        x: The predictors. By default the column x, or else x1, x2, ….
        components: How many normals the population of the true predictors has.
        outliers: "widened" ones have more scatter about the line, and "detached" ones ignore it.
            By default there are none, unless the table has probabilities: then they are detached.
        weights: The rule for the odds of inlier against outlier. By default "given" if the table
            has probabilities, and otherwise "global", which fits `outlier_fraction`.
        given_x: Whether to take the predictors as exact and given, with no population. A selection
            then needs no assumption about their distribution.
    """

    name = "regression"
    independent_rows = True

    x: tuple[str, ...] = pydantic.Field(default=("x",), min_length=1)
    components: int = pydantic.Field(default=1, ge=1, le=6)
    outliers: Annotated[Literal["none", "widened", "detached"], switch("widened")] | None = None
    weights: Literal["given", "uncertain", "shift", "global"] | None = None
    given_x: bool | None = None
    # Far from x = 0 the intercept is all but fixed by the slope, so it is sampled only on demand.
    by_intercept: bool = pydantic.Field(default=False, exclude=True, repr=False)

    @pydantic.field_validator("x")
    @classmethod
    def _are_distinct(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        roles = [
            column.role
            for column in (*variables.columns(names), *Weighting(_KINDS, None).columns())
        ]
        if len({*roles, "name"}) <= len(roles):
            raise ValueError("name each predictor once, and none y, name or prob")
        return names

    @pydantic.model_validator(mode="after")
    def _has_a_population_or_none(self) -> Self:
        if self.given_x and self.components > 1:
            raise ValueError("With given_x the predictors have no population. Drop components")
        return self

    def columns(self) -> Sequence[Column]:
        return [*variables.columns(self.x, bool(self.given_x)), *self.weight_columns()]

    def weight_columns(self) -> Sequence[Column]:
        columns = () if self.outliers == "none" else self._weighting.columns()
        return [column for column in columns if not column.role.startswith("chi2")]

    def for_priors(self, named: Collection[str]) -> Self:
        return self.model_copy(update={"by_intercept": "intercept" in named})

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        names, rest = variables.predictors_in(table, headers, self.x, bool(self.given_x))
        try:
            self._are_distinct(names)
        except ValueError as error:
            raise InputError(f"Setting columns.x: {error}.") from None
        return self.model_copy(update={"x": names}), rest

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        variables.require_distinct(catalogue, self.x)
        if catalogue._is_selected and self.given_x is None and self.components == 1:
            variables.warn_of_exact_predictors(catalogue, self.x)
        classified = has_probabilities(catalogue)
        usual = "detached" if classified else "widened" if self.weights else "none"
        if (outliers := self.outliers or usual) == "none":
            catalogue.disregard_probabilities()
            return self.model_copy(update={"outliers": outliers, "weights": None})
        rule = self._weighting.for_catalogue(catalogue).rule
        return self.model_copy(update={"outliers": outliers, "weights": rule})

    def prepare(self, catalogue: Catalogue) -> Data:
        data = Data(variables.measurements(catalogue, self.x), labels=self._layout.labels)
        if not self._has_outliers:
            return data
        odds = self._weighting.prepare(catalogue)
        if self._weighting.has_catch_all(odds):
            raise InputError("The probabilities of inlier and outlier must add up to 1.")
        return merged(data, odds)

    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        return Data(variables.measurements(injections, self.x))

    def priors(self, data: Data) -> Priors:
        for role in self._variables:
            if np.ptp(data[role]) == 0:
                raise InputError(f"All rows have the same {role}, so no relation can be fitted.")
        rough = Rough.of(data, self.x)
        found = dict(priors.of_the_line(rough, self._layout, self.by_intercept))
        if self.weights == "global":
            found["outlier_fraction"] = dist.Uniform(0.0, 0.5)
        elif self._has_outliers:
            found |= self._weighting.priors(data)
        if self._has_outliers:
            found |= priors.of_the_outliers(rough, self.outliers == "detached")
        population = priors.as_given if self.given_x else priors.of_the_population
        return {**found, **population(rough, self._layout)}

    def guess(self, data: Data) -> Sequence[Guess]:
        return priors.guesses(Rough.of(data, self.x), self._layout)

    def species_names(self) -> Sequence[str]:
        kinds = _KINDS[: 1 + self._has_outliers]
        return [kind for kind in kinds for _ in range(self.components)]

    def all_species(self, data: Data) -> Sequence[str]:
        return self.species_names()

    def species_log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        kinds = [jnp.zeros(())]
        if self._has_outliers:
            inliers = (
                {"fraction": 1 - parameters["outlier_fraction"]} if self.weights == "global" else {}
            )
            kinds = self._weighting.log_weights({**parameters, **inliers}, data)
        return [kind + share for kind in kinds for share in self.component_log_shares(parameters)]

    def component_log_shares(self, parameters: Parameters) -> Sequence[Array]:
        return list(log_weight(parameters["x_share"])) if self.components > 1 else [jnp.zeros(())]

    def weights_hold_in_parent(self) -> bool:
        """A classifier's probabilities are for the objects that it saw."""
        return self.weights in {None, "global"}

    def species_log_densities(self, parameters: Parameters, data: Data) -> list[Array]:
        return [
            log_x + log_normal_by_variance(data["y"] - mean, variance)
            for log_x, mean, variance in self.conditionals(parameters, data)
        ]

    def conditionals(self, parameters: Parameters, data: Data) -> Sequence[Conditional]:
        noise, x = Noise.of(data, self._variables), [data[role] for role in self.x]
        found = [normal.conditional(*pair, noise, x) for pair in self._species(parameters)]
        return [Conditional(jnp.zeros(()), *own[1:]) for own in found] if self.given_x else found

    def species_from_normals(
        self, parameters: Parameters, normals: Mapping[str, Array], data: Data
    ) -> Sequence[Mapping[str, Array]]:
        if self.given_x:
            each = self.conditionals(parameters, data)
            return [{"y": mean + jnp.sqrt(variance) * normals["y"]} for _, mean, variance in each]
        noise, given = Noise.of(data, self._variables), [normals[role] for role in self._variables]
        drawn = (normal.measured(*pair, noise, given) for pair in self._species(parameters))
        return [dict(zip(self._variables, values, strict=True)) for values in drawn]

    def draw_latents(self, key: Array, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        noise, values = Noise.of(data, self._variables), [data[role] for role in self._variables]
        each = (normal.true_values(key, *pair, noise, values) for pair in self._species(parameters))
        return {
            role: jnp.choose(data["drawn_species"], choices, mode="clip")
            for role, *choices in zip(self._variables, *each, strict=True)
        }

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        line = self._line(parameters)
        both = {"intercept": line.at([0.0] * len(self.x)), "y_mean": line.level}
        return {name: value for name, value in both.items() if name != self._level_in(parameters)}

    def residuals(self, parameters: Parameters, data: Data) -> Mapping[str, Array]:
        line, noise = self._line(parameters), Noise.of(data, self._variables)
        fitted = line.at([data[role] for role in self.x])
        along = [1.0] if len(self.x) == 1 else list(line.slope)
        pairs = itertools.product(enumerate(along), repeat=2)
        inliers = self.conditionals(parameters, data)[: self.components]
        log_x, means, _ = (jnp.stack(jnp.broadcast_arrays(*v)) for v in zip(*inliers, strict=True))
        odds = log_x + jnp.stack(list(self.component_log_shares(parameters)))[:, None]
        return {
            "fitted": fitted,
            "residual": data["y"] - fitted,
            "expected_residual": jnp.sum(jax.nn.softmax(odds, axis=0) * means, axis=0) - fitted,
            "error": jnp.sqrt(noise.of_residual(line)[1]),
            "x": data[self.x[0]] if len(self.x) == 1 else fitted,
            "x_error": jnp.sqrt(sum(a * b * noise.cov[i][j] for (i, a), (j, b) in pairs)),
            "y_error": jnp.sqrt(noise.cov[-1][-1]),
            "scatter": parameters["scatter"],
        }

    def residual_axes(self) -> Axes:
        plane = " + ".join(["intercept", *(f"slope[{role}] × {role}" for role in self.x)])
        return Axes(self.x[0], plane if self.x[1:] else self.x[0], "y")

    def quantities(self) -> Mapping[str, Quantity]:
        main = ("intercept", "slope", "scatter", "outlier_fraction")
        return dict.fromkeys(main, Quantity(rank="main"))

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        rough = Rough.of(data, self.x)
        names = (
            [f"slope[{role}]" for role in self.x] if "slope" in self._layout.labels else ["slope"]
        )
        usual = dict(zip(names, rough.y_scale / rough.x.std(axis=1), strict=True))
        loose = [n for n in names if n in summary.index and summary.loc[n, "sd"] > 3 * usual[n]]
        warnings = self._weighting.review_summary(summary)
        return warnings + [
            f"The data hardly determine {listing(loose)}, so the result depends on its prior. The "
            "errors of x may be as large as its spread, or the predictors nearly the same."
        ] * bool(loose)

    def exchangeable_species(self, data: Data) -> Sequence[int]:
        return range(self.components)

    def relabelled(self, parameters: Parameters, order: Array, data: Data) -> Parameters:
        count = self.components
        return dict(parameters) | {
            name: parameters[name].reshape(count, -1)[order[:count]].ravel()
            for name in _OF_A_COMPONENT
            if name in parameters
        }

    def labelling_key(self, parameters: Mapping[str, Any]) -> tuple[float, ...]:
        return tuple(np.reshape(parameters["x_mean"], (self.components, -1))[:, 0])

    @property
    def _variables(self) -> tuple[str, ...]:
        return (*self.x, "y")

    @property
    def _has_outliers(self) -> bool:
        return self.outliers not in {None, "none"}

    @property
    def _weighting(self) -> Weighting:
        return Weighting(_KINDS, self.weights)

    @property
    def _layout(self) -> Layout:
        return Layout(self.x, self.components)

    def _populations(self, p: Parameters) -> list[Population]:
        count = self.components
        mean, sd = (jnp.reshape(p[name], (count, len(self.x))) for name in ("x_mean", "x_sd"))
        partial = jnp.reshape(p["x_corr"], (count, -1)) if self.x[1:] else jnp.zeros((count, 0))
        return list(map(Population.of, mean, sd, partial))

    def _level_in(self, p: Parameters) -> str:
        """A simulation's truth may give either."""
        return (
            "intercept"
            if "intercept" in p and (self.by_intercept or "y_mean" not in p)
            else "y_mean"
        )

    def _line(self, p: Parameters) -> Relation:
        slope = jnp.reshape(p["slope"], len(self.x))
        means = jnp.reshape(p["x_mean"], (self.components, -1))
        pivot = p["x_share"] @ means if self.components > 1 else means[0]
        level = p["y_mean"] if self._level_in(p) == "y_mean" else p["intercept"] + slope @ pivot
        return Relation(level, slope, pivot, p["scatter"] ** 2)

    def _species(self, p: Parameters) -> list[tuple[Population, Relation]]:
        lines = [line := self._line(p)]
        if self.outliers == "widened":
            lines.append(line._replace(variance=line.variance + p["outlier_scatter"] ** 2))
        elif self.outliers == "detached":
            flat = Relation(
                p["outlier_mean"], 0 * line.slope, line.pivot, p["outlier_scatter"] ** 2
            )
            lines.append(flat)
        populations = self._populations(p)
        return [(population, each) for each in lines for population in populations]

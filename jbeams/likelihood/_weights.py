"""The weights of species: from a table, and with the corrections of Kunz et al. (2007)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.likelihood._contract import Data, Parameters
from jbeams.mixture import log_weight
from jbeams.mixture._rules import from_chi2, mean_probability, shifted
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._unused import warn_of_unclassified

Rule = Literal["given", "uncertain", "chi2", "shift", "catch-all", "shift+catch-all", "global"]

CATCH_ALL = "catch_all"
REST = "rest"
"""Stands for the species without a column of their own, if there are several."""

_ROUNDING = 0.02  # how far probabilities that are given to two digits may miss a sum of 1
_HOPELESS_CHI2 = 10
_SIGNIFICANT = 3  # standard deviations of a shift from zero


class Weighting(NamedTuple):
    """A rule for the weights of some species. `prob` and `fraction` speak of the first."""

    species: Sequence[str]
    rule: Rule | None
    typical_chi2: tuple[float, ...] | None = None

    def columns(self) -> list[Column]:
        if len(self.species) == 1:
            return []
        columns = [Column("confirmed", kind="flag", required=False)]
        if self.rule not in {"global", "chi2"}:
            roles = ("prob", *(f"prob_{name}" for name in self.species))
            columns += [Column(role, required=False, within=(0, 1), blanks=True) for role in roles]
        if self.rule not in {"global", "given", "uncertain"}:
            columns += [
                Column(f"chi2_{n}", required=False, within=(0, np.inf)) for n in self.species
            ]
        if self.rule == "uncertain":
            columns.append(Column("prob_err", required=False, within=(0, np.inf), blanks=True))
        return columns

    def for_catalogue(self, catalogue: Catalogue) -> "Weighting":
        """Decides the rule and the typical χ², and drops rows that no χ² suits."""
        species, rule, typical = self.species, self.rule, None
        if len(species) == 1:
            return self
        if rule in {"global", "chi2"}:
            catalogue.disregard_probabilities()
        warn_of_unclassified(catalogue)
        given = has_probabilities(catalogue)
        by_chi2 = not given and any(role.startswith("chi2_") for role in catalogue)
        if by_chi2 or rule == "chi2":
            catalogue.require([f"chi2_{name}" for name in species])
            typical = self.typical_chi2 or _typical_chi2(catalogue, species)
            _drop_hopeless(catalogue, species, typical)
        rule = rule or ("given" if given else "chi2" if by_chi2 else "global")
        return Weighting(species, rule, typical)

    def prepare(self, catalogue: Catalogue) -> Data:
        if not (others := self.species[1:]):
            return Data({})
        objects: dict[str, Any] = {}
        sure = confirmed(catalogue)
        if sure.any() and self.rule not in {"given", "uncertain", "chi2"}:
            objects["confirmed"] = sure  # the fixed rules have it in their weights already
        if self.rule == "global":
            return Data(objects, labels={"share": others})
        weights = self._from_the_table(catalogue)
        if self._shifts:
            objects["weights"] = weights
        else:
            with np.errstate(divide="ignore"):
                objects["log_weights"] = {name: np.log(w) for name, w in weights.items()}
        labels = {
            "share": [name for name in others if name not in weights],
            "shift": [name for name in (*others, REST) if name in weights],
        }
        return Data(objects, labels=labels)

    def priors(self, data: Data, values: Floats | None = None) -> dict[str, dist.Distribution]:
        """A catch-all species is a wide normal in the `values`."""
        priors, n_others = dict[str, dist.Distribution](), len(self.species) - 1
        if self.rule == "global" and n_others:
            # With flat shares of the rest, this makes the weights of all species a flat simplex.
            priors["fraction"] = dist.Beta(1.0, n_others) if n_others > 1 else dist.Uniform(0, 1)
        if len(sharing := data.labels.get("share", ())) > 1:
            priors["share"] = dist.Dirichlet(np.ones(len(sharing)))
        if self._shifts and n_others:
            count = len(data.labels["shift"])
            priors["shift"] = dist.Uniform(-1.0, np.ones(count) if count > 1 else 1.0)
        if self._fits_catch_all:
            priors["fraction_catch_all"] = dist.Uniform(0.0, 1.0)
        if values is not None and self.has_catch_all(data):
            span = np.ptp(values) or 1.0
            priors["mu_catch_all"] = dist.Uniform(values.min() - span, values.max() + span)
            priors["sigma_catch_all"] = dist.LogUniform(values.std() or span, 10 * span)
        return priors

    def has_catch_all(self, data: Data) -> bool:
        return self._fits_catch_all or CATCH_ALL in _listed(data)

    def all_species(self, data: Data) -> list[str]:
        return [*self.species, *[CATCH_ALL] * self.has_catch_all(data)]

    def given(self, data: Data) -> dict[str, Floats]:
        """Returns the table's weights, for those species that it has any for."""
        return {name: w if self._shifts else np.exp(w) for name, w in _listed(data).items()}

    def without_column(self, data: Data) -> list[int]:
        """Returns the places of the species, after the first, that share the rest."""
        return [i for i, name in enumerate(self.species) if i and name not in _listed(data)]

    def log_weights(self, parameters: Parameters, data: Data) -> list[Array]:
        """Returns each species' log-weight, as a scalar where all objects have the same."""
        first, *others = self.species
        if not others:
            return [jnp.zeros(())]
        logs = dict(_listed(data))
        if self.rule == "global":
            fraction = parameters["fraction"]
            logs = {first: log_weight(fraction), REST: log_weight(1 - fraction)}
        elif self._shifts:
            names = [name for name in (first, *others, REST) if name in logs]
            moved = shifted([logs[name] for name in names], jnp.atleast_1d(parameters["shift"]))
            logs |= zip(names, moved, strict=True)
            logs = {name: log_weight(weight) for name, weight in logs.items()}
        if REST in logs:
            rest, sharing = logs.pop(REST), [name for name in others if name not in logs]
            shares = log_weight(parameters["share"]) if sharing[1:] else jnp.zeros(1)
            logs |= {name: rest + share for name, share in zip(sharing, shares, strict=True)}
        if self._fits_catch_all:
            fraction = parameters["fraction_catch_all"]
            logs = {name: value + log_weight(1 - fraction) for name, value in logs.items()}
            logs[CATCH_ALL] = log_weight(fraction)
        if "confirmed" in data:
            logs = {
                name: jnp.where(data["confirmed"], 0 if name == first else -jnp.inf, value)
                for name, value in logs.items()
            }
        return [logs[name] for name in self.all_species(data)]

    def review_summary(self, summary: pd.DataFrame) -> list[str]:
        shifts = summary[summary.index.str.fullmatch(r"shift(\[.*\])?") & self._shifts]
        return [
            f"{name} = {row['mean']:.3f} +/- {row['sd']:.3f} is far from zero: the probabilities "
            f"of {self.species[0]} are too {'high' if row['mean'] > 0 else 'low'}. The fit "
            "allows for that, but the classifier needs checking."
            for name, row in shifts.iterrows()
            if abs(row["mean"]) > _SIGNIFICANT * row["sd"]
        ]

    @property
    def _shifts(self) -> bool:
        return self.rule in {"shift", "shift+catch-all"}

    @property
    def _fits_catch_all(self) -> bool:
        return self.rule in {"catch-all", "shift+catch-all"} and len(self.species) > 1

    def _from_the_table(self, catalogue: Catalogue) -> dict[str, Floats]:
        if self.typical_chi2:
            weights = _chi2_weights(catalogue, self.species, self.typical_chi2)
        else:
            weights = _given_weights(catalogue, self.species, self.rule == "uncertain")
        if not (CATCH_ALL in weights and self._fits_catch_all):
            return weights
        columns = [f"prob_{name}" for name in self.species]
        catalogue.reject(weights.pop(CATCH_ALL) == 1, columns, "cannot be scaled to a sum of 1.")
        return _normalised(weights)


def _listed(data: Data) -> Mapping[str, Any]:
    """Returns the table's weights or their logarithms, whichever `prepare` kept."""
    return data.objects.get("weights") or data.objects.get("log_weights", {})


def has_probabilities(catalogue: Catalogue) -> bool:
    return any(role == "prob" or role.startswith("prob_") for role in catalogue)


def confirmed(catalogue: Catalogue) -> np.ndarray:
    """A file's own mark for "not classified" counts too."""
    return (catalogue.get("confirmed", 0) == 1) | catalogue.has_sentinel("prob")


def _given_weights(
    catalogue: Catalogue, species: Sequence[str], uncertain: bool
) -> dict[str, Floats]:
    """Returns the weights by species. What the columns leave over goes to the one species that has
    none, to `REST`, or to `CATCH_ALL`."""
    roles = {name: f"prob_{name}" for name in species if f"prob_{name}" in catalogue}
    first = species[0]
    if "prob" in catalogue and roles.setdefault(first, "prob") != "prob":
        raise InputError(f"{catalogue.source} has both prob and prob_{first}. Remove one.")
    unlisted = [name for name in species if name not in roles]
    if not roles or (first in unlisted and len(unlisted) > 1):
        raise InputError(
            f"{catalogue.source}: column 'prob' is missing; the header has "
            f"{', '.join(catalogue.table)}. Add it, choose one with the setting "
            "columns.prob=NAME, or fit one fraction for all with weights=global."
        )

    weights = {name: catalogue[role] for name, role in roles.items()}
    if uncertain:
        if list(roles) != [first]:
            raise InputError("weights=uncertain takes one column of probabilities, prob.")
        errors = catalogue.get("prob_err", np.zeros_like(weights[first]))
        known = ~np.isnan(weights[first]) & ~confirmed(catalogue)
        catalogue.reject(known & np.isnan(errors), ["prob_err"], "is blank. Fill it in.")
        weights[first] = mean_probability(weights[first], errors)
    sure = confirmed(catalogue)
    weights = {name: np.where(sure, name == first, values) for name, values in weights.items()}
    total = np.sum(list(weights.values()), axis=0)
    columns = list(roles.values())
    remedy = "Fill it in, or let an unknown probability count as 1/2 with weights=uncertain."
    catalogue.reject(np.isnan(total), columns, f"has a blank. {remedy}")
    catalogue.reject(total > 1 + _ROUNDING, columns, "add up to more than 1.")

    if unlisted or total.min() < 1 - _ROUNDING:
        heir = CATCH_ALL if not unlisted else REST if unlisted[1:] else unlisted[0]
        weights[heir] = np.maximum(1 - total, 0)
    return _normalised(weights)


def _chi2_weights(
    catalogue: Catalogue, species: Sequence[str], typical: Sequence[float]
) -> dict[str, Floats]:
    table = from_chi2(_chi2(catalogue, species) - typical)
    table[confirmed(catalogue)] = np.eye(len(species))[0]
    lack = np.maximum(1 - table.sum(axis=1), 0)
    return dict(zip(species, table.T, strict=True)) | (
        {CATCH_ALL: lack} if lack.max() > 1e-12 else {}
    )


def _normalised(weights: dict[str, Floats]) -> dict[str, Floats]:
    total = np.sum(list(weights.values()), axis=0)
    return {name: values / total for name, values in weights.items()}


def _typical_chi2(catalogue: Catalogue, species: Sequence[str]) -> tuple[float, ...]:
    """Returns each template's median χ² over the objects that it fits best. For the first, over the
    confirmed objects if there are any."""
    chi2, sure = _chi2(catalogue, species), confirmed(catalogue)
    own = chi2.argmin(axis=1)[:, None] == np.arange(len(species))
    if sure.any():
        own[:, 0] = sure
    if not own.any(axis=0).all():
        raise InputError(
            f"{catalogue.source}: some template fits no object best, so its typical chi2 is "
            "unknown. Give one for each species with the setting typical_chi2=[...]."
        )
    return tuple(float(np.median(values[rows])) for values, rows in zip(chi2.T, own.T, strict=True))


def _drop_hopeless(catalogue: Catalogue, species: Sequence[str], typical: Sequence[float]) -> None:
    if len(typical) != len(species):
        raise InputError(
            f"Setting typical_chi2: give {len(species)} numbers, one for each species."
        )
    hopeless = np.all(_chi2(catalogue, species) - typical >= _HOPELESS_CHI2, axis=1)
    catalogue.drop(
        hopeless & ~confirmed(catalogue),
        f"The rule that some chi2 is within {_HOPELESS_CHI2} of typical",
    )


def _chi2(catalogue: Catalogue, species: Sequence[str]) -> Floats:
    return np.column_stack([catalogue[f"chi2_{name}"] for name in species])

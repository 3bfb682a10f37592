"""BEAMS: the mean of one population, from a sample that others contaminate."""

import string
from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pydantic
from jax import Array

from jbeams._arrays import Floats
from jbeams._errors import listing
from jbeams.likelihood._capabilities import Exchangeable
from jbeams.likelihood._contract import Data, Guess, Parameters, Priors
from jbeams.likelihood._mixture import Normal, NormalSpecies
from jbeams.likelihood._weights import REST, Weighting
from jbeams.models._common import WeightedSample
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

_LETTERS = string.ascii_lowercase
_RANDOM_GUESSES = 15
_FEW_OBJECTS = 5
_FLOOR = 1e-3  # of the widths' prior, in units of the narrowest rough spread


class Beams(NormalSpecies, Exchangeable):
    """Normal species a, b, … of unknown means and widths (Kunz et al. 2007, eqs. 13 and 22).

    Attributes:
        species: The number of species. By default 2, or as many as the table has columns `prob_a`,
            `prob_b`, ….
    """

    name = "beams"
    independent_rows = True

    species: int | None = pydantic.Field(default=None, ge=1, le=len(_LETTERS))

    def species_names(self) -> Sequence[str]:
        return list(_LETTERS[: self.species or 2])

    def columns(self) -> Sequence[Column]:
        return [
            Column("y", shiftable=True),
            Column("y_err", required=False, above=0),
            Column("bin", kind="text", required=False),
            *super().columns(),
        ]

    def prepare(self, catalogue: Catalogue) -> Data:
        y, data = catalogue["y"], super().prepare(catalogue)
        if "y_err" not in catalogue:
            alike = np.full(y.size, np.ptp(y) == 0)
            catalogue.reject(alike, ["y"], "is the only value, so no width can be fitted.")
        elif np.ptp(data["y_err"]) == 0:  # one number spares each object two logarithms
            objects = dict(data.objects)
            data = Data(objects, {"y_err": objects.pop("y_err")[0]}, data.labels)
        if "bin" not in catalogue:
            return data
        index, bins = pd.factorize(catalogue["bin"], sort=True)
        order = np.argsort(pd.to_numeric(bins, errors="coerce"), kind="stable")  # 2 before 10
        labels = {
            f"{part}_{s}": list(bins[order])
            for s in self.species_names()
            for part in ("mu", "sigma")
        }
        return Data(
            {**data.objects, "bin": np.argsort(order)[index]},
            data.shared,
            {**data.labels, **labels},
        )

    def priors(self, data: Data) -> Priors:
        """Returns priors on the data's scale, flat in the means and the widths' logarithms."""
        y, span, floor = data["y"], _span(data), self._least_width(data)
        each_bin = np.ones(len(data.labels["mu_a"])) if "bin" in data else 1.0
        priors: dict[str, dist.Distribution | Floats | float] = {}
        for species in self.species_names():
            priors[f"mu_{species}"] = dist.Uniform((y.min() - span) * each_bin, y.max() + span)
            priors[f"sigma_{species}"] = dist.LogUniform(floor * each_bin, 10 * span)
        if "y_err" in data:
            priors["sigma_a"] = 0 * each_bin
        return {**priors, **super().priors(data)}

    def guess(self, data: Data) -> Sequence[Guess]:
        """Starts any species that the table does not place evenly spread, and then at random."""
        rng, samples = np.random.default_rng(0), self._samples(data)
        anchored = {*self._weighting.given(data), *(["a"] if "confirmed" in data else [])}
        vague = [species for species in samples if species not in anchored]
        attempts = [(np.arange(len(vague)) + 0.5) / max(len(vague), 1)]
        attempts += list(rng.uniform(0.02, 0.98, (_RANDOM_GUESSES if vague else 0, len(vague))))
        guesses = []
        for levels in attempts:
            guess: dict[str, Floats | float] = {"shift": 0.0, "fraction_catch_all": 0.05}
            for species, sample in samples.items():
                level, narrowing = 0.5, 1.0
                if species in vague:
                    level = levels[vague.index(species)]
                    narrowing = len(vague) * rng.uniform(0.5, 2)
                guess[f"mu_{species}"] = sample.quantile(level)
                guess[f"sigma_{species}"] = sample.spread() / narrowing
            guesses.append(guess)
        return guesses

    def normals(self, parameters: Parameters, data: Data, role: str) -> Sequence[Normal]:
        normals = []
        for species in self.species_names():
            mean, sd = parameters[f"mu_{species}"], parameters[f"sigma_{species}"]
            if "bin" in data:
                mean, sd = mean[data["bin"]], sd[data["bin"]]
            normals.append((mean, sd**2 + data["y_err"] ** 2 if "y_err" in data else sd**2))
        return normals

    def weight_columns(self) -> Sequence[Column]:
        return Weighting(_LETTERS[: self.species], self.weights).columns()

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        if self.species is not None:
            return super().for_catalogue(catalogue)
        listed = [
            n for n, s in enumerate(_LETTERS, 1) if {f"prob_{s}", f"chi2_{s}"} & set(catalogue)
        ]
        return self.model_copy(update={"species": max([2, *listed])}).for_catalogue(catalogue)

    def _samples(self, data: Data) -> dict[str, WeightedSample]:
        listed, samples = self._weighting.given(data), {}
        for species in self.species_names():
            weights = np.ones_like(data["y"])
            if listed:
                weights = listed[species if species in listed else REST] ** 4
            elif "confirmed" in data:
                weights *= data["confirmed"] == (species == "a")
            samples[species] = WeightedSample(data["y"], weights, data.objects.get("bin"))
        return samples

    def _least_width(self, data: Data) -> float:
        spreads = np.array([sample.spread() for sample in self._samples(data).values()])
        return _FLOOR * np.min(spreads, where=spreads > 0, initial=_span(data))

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        floor = self._least_width(data)
        widths = summary.loc[summary.index.str.startswith("sigma_"), "q84"]
        warnings = super().review_summary(summary, data) + [
            f"{name} lies at {floor:.3g}, the lower end of its default prior. If the species is "
            f"that narrow, set prior.{name}; if it has shrunk onto one value, fit fewer species."
            for name in widths.index[widths.between(floor, 1.5 * floor)]
        ]
        # A share is of the objects that other species leave, so it serves only without fractions.
        named = r"fraction(_[a-z])?" if "fraction_b" in summary.index else r"fraction|share\[.*"
        weights = summary.loc[summary.index.str.fullmatch(named), "q16"]
        if empty := list(weights.index[weights * data["y"].size < _FEW_OBJECTS]):
            warnings.append(
                f"{listing(empty)} may amount to fewer than {_FEW_OBJECTS} objects. A species that "
                "the data do not need makes a fit slow and unstable: try one species fewer."
            )
        return warnings

    def exchangeable_species(self, data: Data) -> Sequence[int]:
        names, alike = self.species_names(), list(data.labels.get("share", ()))
        if self.weights == "global" and "confirmed" not in data and "y_err" not in data:
            alike.append("a")
        return sorted(map(names.index, alike))

    def relabelled(self, parameters: Parameters, order: Array, data: Data) -> Mapping[str, Array]:
        names, moved = self.species_names(), dict(parameters)
        for part in ("mu", "sigma"):
            keys = [f"{part}_{species}" for species in names]
            moved.update(
                zip(keys, jnp.stack([parameters[key] for key in keys])[order], strict=True)
            )
        sharing = np.array(self._weighting.without_column(data))
        first = parameters.get("fraction", 0.0)
        weights = jnp.zeros(len(names)).at[0].set(first)
        weights = weights.at[sharing].set((1 - first) * parameters.get("share", 1.0))[order]
        return moved | {"fraction": weights[0], "share": weights[sharing] / weights[sharing].sum()}

    def labelling_key(self, parameters: Mapping[str, Floats]) -> tuple[float, ...]:
        """A species three times narrower than all others comes first, then rising means."""
        names = self.species_names()
        first, *others = (np.mean(parameters[f"sigma_{species}"]) for species in names)
        means = (float(np.mean(parameters[f"mu_{species}"])) for species in names)
        return float(3 * first > min(others)), *means


def _span(data: Data) -> float:
    return np.ptp(data["y"]) + (10 * np.median(data["y_err"]) if "y_err" in data else 0)

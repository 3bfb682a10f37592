"""An analysis as a target for `jbeams.inference`, and the search for its modes.

Many coefficients of systematics can soak up the objects' scatter. The joint mode of all parameters
may then lie far from the mode with the coefficients integrated out. The latter is found where that
is cheap. Elsewhere the distance between the two is estimated, and told.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jbeams._arrays import Matrix, Positions, Vector
from jbeams._errors import InputError, listing
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._layout import laid_out
from jbeams.analysis._posterior import Posterior, quantities
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.analysis._symmetry import images
from jbeams.fitting._selection import approximated, weigh
from jbeams.inference._convergence import Criteria
from jbeams.inference._density import compiled_potential, mapped
from jbeams.inference._importance import Attempt, estimate_by_importance
from jbeams.inference._laplace import Mode
from jbeams.inference._map import linearised
from jbeams.inference._modes import find_modes, find_modes_from_rough, spread_starts
from jbeams.inference._target import Target
from jbeams.inference._tracing import namespace
from jbeams.inference._workers import Progress
from jbeams.likelihood._capabilities import Constrained, Exchangeable, HasSurrogate
from jbeams.likelihood._contract import Model
from jbeams.likelihood._integrals import ClosedForm
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._summation import FEW_OBJECTS, Summation
from jbeams.likelihood._systematics import COEFFICIENTS

_SKETCH = 25_000

_DRAWS, _COSTLY_DRAWS = 4000, 1500


class Scheme(NamedTuple):
    """The way from a posterior to a target. It holds no data, so a compiled run can follow it.

    Attributes:
        surrogate: The cheaper model under which NUTS finds its proposals.
        places: For each quantity of the summary, its name and a flat index into it.
    """

    summation: Summation | None
    float32: bool
    marginal: bool
    surrogate: Model | None
    places: tuple[tuple[str, int], ...]
    symmetries: tuple[tuple[int, ...], ...]
    quotes_curvature: bool

    @classmethod
    def of(cls, analysis: Analysis) -> "Scheme":
        model, summation, settings = analysis.model, analysis.summation, analysis.settings
        # A surrogate's error grows with the number of objects.
        few = summation is None or (analysis.n_objects <= FEW_OBJECTS and not settings.needs_blocks)
        by_nuts = settings.method == "nuts"
        return cls(
            summation,
            settings.precision == "float32",
            integrates_coefficients(analysis),
            model.surrogate() if isinstance(model, HasSurrogate) and by_nuts and few else None,
            tuple(analysis.reported.values()),
            tuple(map(tuple, analysis.symmetries.tolist())),
            settings.method == "map",
        )

    def target(self, posterior: Posterior) -> Target:
        density = sampled = laid_out(posterior, self.summation)
        if self.summation is not None and self.float32:
            sampled = laid_out(posterior, replace(self.summation, float32=True))
        cheaper = None
        if self.surrogate is not None:
            cheaper = laid_out(posterior.but(model=self.surrogate), self.summation)
        values_at = mapped(quantities, posterior.without_data())

        def report(positions: Positions) -> Positions:
            flat = {
                n: v.reshape(*positions.shape[:-1], -1) for n, v in values_at(positions).items()
            }
            return namespace(flat).stack([flat[n][..., i] for n, i in self.places], axis=-1)

        return Target(
            density.but(marginal=self.marginal),
            sampled,
            cheaper,
            report,
            functools.partial(images, posterior, self.symmetries),
            preferred=lambda images: images[0],
            weigh=None,
            quotes_curvature=self.quotes_curvature,
        )


def target_of(analysis: Analysis) -> Target:
    """Returns the posterior under any approximate selection, with the weights that correct it."""
    rows = analysis.reported.items()
    return replace(
        Scheme.of(analysis).target(approximated(analysis).padded),
        preferred=functools.partial(_preferred, analysis),
        weigh=None if analysis.approximation is None else functools.partial(weigh, analysis),
        along_ridge=_along_ridge(analysis),
        names=list(analysis.reported),
        main=_main_rows(analysis),
        bounds=np.transpose([analysis.parameters.bounds(row, *place) for row, place in rows]),
        secret=frozenset(row for row, (name, _) in rows if name in analysis.secret),
    )


def _along_ridge(analysis: Analysis) -> tuple[int, ...]:
    model = analysis.model
    name = model.ridge_parameter() if isinstance(model, Constrained) else None
    places = analysis.posterior.transform.places_of(name or "")
    return tuple(places.tolist()) if places.size <= 2 else ()  # the grid grows as a power of that


def _main_rows(analysis: Analysis) -> frozenset[str]:
    """Returns the summary's rows of the highest rank. The evidence needs every mode."""
    ranks = {name: quantity.rank for name, quantity in analysis.described.items()}
    top = next((rank for rank in ("headline", "main") if rank in ranks.values()), None)
    if top is None or analysis.settings.evidence:
        return frozenset()
    return frozenset(row for row, (name, _) in analysis.reported.items() if ranks.get(name) == top)


def modes_from(
    target: Target, starts: Sequence[Vector], basis: Matrix, progress: Progress
) -> list[Mode]:
    return find_modes(for_the_search(target), starts, basis, progress)


def for_the_search(target: Target) -> Target:
    """The modes may come from a surrogate. They then only start and scale the chains."""
    return replace(target, density=target.cheapest)


def starts_of(
    analysis: Analysis, count: int, rng: np.random.Generator
) -> tuple[list[Vector], Matrix]:
    """Returns the model's guesses and points spread over the prior, with the prior's widths."""
    quantile = analysis.posterior.transform.quantile
    return spread_starts(quantile, guessed_positions(analysis), count, rng)


def search(
    analysis: Analysis, target: Target, count: int, rng: np.random.Generator, progress: Progress
) -> list[Mode]:
    posterior, n_objects = approximated(analysis).posterior, analysis.n_objects
    starts, basis = starts_of(analysis, count, rng)
    if n_objects < MANY_OBJECTS or not analysis.summation or posterior.likelihood.systematics:
        return modes_from(target, starts, basis, progress)
    # A random part of a large catalogue has the same modes, only wider.
    part = posterior.likelihood.of_some(np.sort(rng.choice(n_objects, _SKETCH, replace=False)))
    part = jax.device_put(
        replace(part, summation=Summation.of(_SKETCH, nodes=analysis.summation.nodes))
    )
    rough = replace(target, density=replace(posterior, likelihood=part))
    narrowing = np.sqrt(n_objects / _SKETCH)
    return find_modes_from_rough(target, rough, narrowing, starts, basis, progress)


def guessed_positions(analysis: Analysis) -> list[Vector]:
    """Returns the model's guesses. A coordinate for which it has none is not finite."""
    given, transform = analysis.model.guess(analysis.data), analysis.posterior.transform
    return [
        np.asarray(transform.locate({name: np.asarray(v, float) for name, v in guess.items()}))
        for guess in ([given] if isinstance(given, Mapping) else given or [{}])
    ]


def _preferred(analysis: Analysis, candidates: Matrix) -> Vector:
    model = analysis.model
    if len(candidates) == 1 or not isinstance(model, Exchangeable):
        return candidates[0]
    values = analysis.quantities(candidates)
    keys = [
        model.labelling_key({n: v[i] for n, v in values.items()}) for i in range(len(candidates))
    ]
    return candidates[keys.index(min(keys))]


def undefined_everywhere(analysis: Analysis, position: Vector) -> InputError:
    catalogue, likelihood = analysis.catalogue, analysis.posterior.likelihood
    terms = jax.jit(Likelihood.log_terms)(likelihood, analysis.quantities(position))
    where = ""
    if (bad := ~np.isfinite(np.max(terms, axis=1))).any():
        first = catalogue.table.place(catalogue.rows[bad][0])
        where = f" It fails for {bad.sum()} of {bad.size} objects, first at {first}."
    return InputError(
        f"The log-density or its gradient is not finite at any start.{where} "
        "Check the data, any terms, and the values given to fix and prior."
    )


def weighted_about_mode(
    analysis: Analysis,
    target: Target,
    modes: list[Mode],
    criteria: Criteria,
    rng: np.random.Generator,
    progress: Progress,
) -> Attempt:
    """Runs importance sampling. The weights are those of the true posterior, even if the modes are
    an approximation's."""
    if analysis.approximation is not None:
        target = replace(target, sampled=target_of(replace(analysis, approximation=None)).sampled)
    return estimate_by_importance(
        target, modes, draws_for(analysis), criteria.min_ess, rng, progress
    )


def draws_for(analysis: Analysis) -> int:
    if draws := analysis.settings.draws:
        return analysis.settings.chains * draws
    return _DRAWS if analysis.n_objects < MANY_OBJECTS else _COSTLY_DRAWS


def for_nuts(analysis: Analysis) -> Analysis:
    return replace(analysis, settings=analysis.settings.model_copy(update={"method": "nuts"}))


_MOST_WORK = 3 * 10**7  # objects × coefficients², for each gradient
_NEGLIGIBLE = 0.15  # standard deviations
TELLING = 0.5
_PAIRS = 50


def reach_of_coefficients(analysis: Analysis) -> float:
    """Returns a bound on the distance between the two modes, in standard deviations."""
    return len(analysis.labels.get(COEFFICIENTS, ())) / np.sqrt(analysis.n_objects)


def _matters(analysis: Analysis) -> bool:
    return analysis.settings.method == "map" and reach_of_coefficients(analysis) > _NEGLIGIBLE


def integrates_coefficients(analysis: Analysis) -> bool:
    return _matters(analysis) and can_integrate(analysis)


def can_integrate(analysis: Analysis) -> bool:
    likelihood, directions = analysis.posterior.likelihood, analysis.prepared.directions
    return (
        len(directions.shifts) == 1
        and analysis.n_objects * len(directions.labels) ** 2 <= _MOST_WORK
        and analysis.settings.devices == 1
        and likelihood.dense is None
        and (
            likelihood.correction is None or isinstance(likelihood.correction.integral, ClosedForm)
        )
    )


def misleading_rows(analysis: Analysis, target: Target, mode: Mode) -> list[str]:
    """The marginal density's slope is the joint one's, averaged over the coefficients."""
    places, rng = analysis.posterior.transform.places_of(COEFFICIENTS), np.random.default_rng(0)
    root = np.linalg.inv(np.linalg.qr(np.linalg.inv(mode.basis)[:, places])[1])
    moves = np.zeros((_PAIRS, mode.position.size))
    moves[:, places] = rng.standard_normal((_PAIRS, places.size)) @ root.T
    objective = compiled_potential(target.density)
    slopes = np.array(
        [objective(mode.position + m)[1] + objective(mode.position - m)[1] for m in moves]
    )
    offsets = (slopes / 2 - objective(mode.position)[1]) @ linearised(target, mode)[2].T
    sure = np.abs(offsets.mean(axis=0)) - 2 * offsets.std(axis=0) / np.sqrt(_PAIRS)
    return [name for name, offset in zip(target.names, sure, strict=True) if offset > TELLING]


def warnings_about_mode(analysis: Analysis, target: Target, mode: Mode) -> list[str]:
    if not (_matters(analysis) and mode.settled) or can_integrate(analysis):
        return []
    if not (far := misleading_rows(analysis, target, mode)):
        return []
    count = len(analysis.labels[COEFFICIENTS])
    return [
        f"The mode of {listing(far)} is misleading: the {count} coefficients of the "
        "systematics or the covariance take up scatter there that is not theirs. Use the method "
        "nuts."
    ]

"""An analysis as a target for `jbeams.inference`, and the search for its modes."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._fitting.marginal import integrates_coefficients
from jbeams.analysis._fitting.reweighting import approximated, weigh
from jbeams.analysis._layout import laid_out
from jbeams.analysis._likelihood import Likelihood
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.analysis._summation import FEW_OBJECTS, Summation
from jbeams.analysis._symmetry import images
from jbeams.inference._density import Positions
from jbeams.inference._laplace import Mode
from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._modes import find_modes, find_modes_from_rough, spread_starts
from jbeams.inference._target import Target
from jbeams.inference._workers import Progress
from jbeams.models._capabilities import Exchangeable, HasSurrogate

_SKETCH = 25_000


def target_of(analysis: Analysis) -> Target:
    """Under any approximate selection, with the weights that correct for it."""
    posterior, summation, settings = (
        approximated(analysis).padded,
        analysis.summation,
        analysis.settings,
    )
    density = sampled = laid_out(posterior, summation)
    if summation is not None and settings.precision == "float32":
        sampled = laid_out(posterior, replace(summation, float32=True))
    if integrates_coefficients(analysis):
        density = density.but(marginal=True)
    surrogate = None
    # A surrogate's error grows with the number of objects.
    few = summation is None or (analysis.n_objects <= FEW_OBJECTS and not settings.needs_blocks)
    if isinstance(analysis.model, HasSurrogate) and settings.method == "nuts" and few:
        cheaper = analysis.model.surrogate()
        surrogate = cheaper and laid_out(posterior.but(model=cheaper), summation)
    rows = analysis.reported.items()
    return Target(
        density,
        sampled,
        surrogate,
        list(analysis.reported),
        _main_rows(analysis),
        functools.partial(_reported, analysis),
        np.transpose([analysis.parameters.bounds(row, *place) for row, place in rows]),
        frozenset(row for row, (name, _) in rows if name in analysis.secret),
        functools.partial(images, posterior, analysis.symmetries),
        functools.partial(_preferred, analysis),
        None if analysis.approximation is None else functools.partial(weigh, analysis),
        settings.method == "map",
    )


def _main_rows(analysis: Analysis) -> frozenset[str]:
    """Those of the highest rank that any has. The evidence needs every mode."""
    ranks = {name: quantity.rank for name, quantity in analysis.described.items()}
    top = next((rank for rank in ("headline", "main") if rank in ranks.values()), None)
    if top is None or analysis.settings.evidence:
        return frozenset()
    return frozenset(row for row, (name, _) in analysis.reported.items() if ranks.get(name) == top)


def modes_from(
    target: Target, starts: Sequence[Vector], basis: Matrix, progress: Progress
) -> list[Mode]:
    """A surrogate's will do, since they then only start and whiten the chains."""
    return find_modes(
        replace(target, density=target.surrogate or target.density), starts, basis, progress
    )


def search(
    analysis: Analysis, target: Target, count: int, rng: np.random.Generator, progress: Progress
) -> list[Mode]:
    """From `count` starts: the model's guesses, and points spread over the prior."""
    posterior = approximated(analysis).posterior
    transform, n_objects = posterior.transform, analysis.n_objects
    guesses = guessed_positions(analysis)
    starts, basis = spread_starts(lambda u: np.asarray(transform.quantile(u)), guesses, count, rng)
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
    """Their coordinates are not finite where the model has no guess."""
    given, transform = analysis.model.guess(analysis.data), analysis.posterior.transform
    return [
        np.asarray(transform.locate({name: np.asarray(v, float) for name, v in guess.items()}))
        for guess in ([given] if isinstance(given, Mapping) else given or [{}])
    ]


def _reported(analysis: Analysis, positions: Positions) -> Positions:
    values = analysis.quantities(positions)
    flat = {name: v.reshape(*positions.shape[:-1], -1) for name, v in values.items()}
    return np.stack([flat[name][..., index] for name, index in analysis.reported.values()], axis=-1)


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

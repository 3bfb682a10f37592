"""NUTS from the mode to a verdict in one compiled loop, for the runs of a study.

It has a fit's transitions, warm-up and criteria. The stages share one loop, since XLA compiles the
gradient anew for each place that uses it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jbeams.inference._convergence import Assessment
from jbeams.inference._laplace import MANY_COORDINATES, Mode
from jbeams.inference._nuts import Effort, densities_of, more_draws, pooled, worth_restarting
from jbeams.inference._target import Target
from jbeams.inference._tracing import select
from jbeams.inference._transition import (
    DRAW,
    RATES,
    SETTLE,
    ChainState,
    Draws,
    Tuning,
    Whitening,
    blank_records,
    stage_lengths,
    start_chains,
    transitions,
)

_MOST_GROWTH = 16  # of the first draws: a run that needs more is left to a fit's further remedies
_UNTHINNED_GROWTH = 4


class _Loop(NamedTuple):
    """`drawn` of the `records` count so far, and the next stage fills them up to `wanted`.

    `warmed` is the whitening that the warm-up found.
    """

    chains: ChainState
    tuning: Tuning
    warmed: Whitening
    records: Draws
    assessment: Assessment
    drawn: Any
    wanted: Any
    going: Any = True


def most_draws(effort: Effort) -> int:
    """Returns how many each chain has room for."""
    return max(min(effort.most, _MOST_GROWTH * effort.first), effort.warmup)


def sample(key: Array, target: Target, mode: Mode, effort: Effort) -> Assessment:
    """Returns a fixed number of draws, evenly spaced along each chain, however long that is.

    Thinning loses information, and repeating draws does not. But sorting and weighting them takes
    time, so only a model with many coordinates and no weights returns more than `effort.first`.
    """
    densities, lengths = densities_of(target), stage_lengths(effort.warmup)
    most, many = min(effort.most, most_draws(effort)), mode.position.size > MANY_COORDINATES
    returned = effort.first
    if many and target.weigh is None:
        returned *= min(_UNTHINNED_GROWTH, most // effort.first)

    @jax.jit  # traced once, for its shapes and for the loop
    def assessed(records: Draws, drawn: Array) -> Assessment:
        kept = np.arange(returned) * drawn // returned
        counted = np.arange(records["diverging"].shape[1]) < drawn
        draws: Draws = {
            "position": target.folded(records["position"][:, kept], mode),
            "diverging": jnp.sum(records["diverging"] & counted, axis=1, keepdims=True) / drawn,
        }
        if target.weigh is not None:
            draws |= target.weigh(draws["position"])
        return Assessment.of(target, draws, effort.criteria)

    def after_warming(stage: int, loop: _Loop) -> _Loop:
        draws = {name: values[:, : lengths[stage]] for name, values in loop.records.items()}
        tuning = loop.tuning.after(stage, draws, loop.chains.mean_log_step)
        wanted = jnp.array([*lengths, effort.first])[tuning.stage]
        return loop._replace(tuning=tuning, warmed=tuning.whitening, wanted=wanted)

    def after_drawing(loop: _Loop) -> _Loop:
        tuning, warmed, drawn = loop.tuning, loop.warmed, loop.wanted
        positions = pooled((found := assessed(loop.records, drawn)).draws)
        restarts = worth_restarting(found, warmed) & (tuning.attempt < len(RATES) - 1)
        ended = found.mixed.all() | found.poorly_weighted | (drawn >= most)
        wanted = jnp.minimum(drawn + more_draws(found, drawn, effort.criteria), most)
        distinct = found.draws["position"][:, :: returned // effort.first]
        corrected = warmed.corrected(pooled({"position": distinct}))
        anew: Any = (tuning.again(corrected, SETTLE), 0, lengths[SETTLE])
        if many:
            tuning = tuning._replace(whitening=warmed.widened(positions))
        tuning, drawn, wanted = select(restarts, anew, (tuning, drawn, wanted))
        going = restarts | ~ended
        return _Loop(loop.chains, tuning, warmed, loop.records, found, drawn, wanted, going)

    def one_stage(loop: _Loop) -> _Loop:
        tuning, before = loop.tuning, loop.tuning.whitening
        chains, records = transitions(
            loop.chains, loop.records, loop.drawn, loop.wanted, tuning.rate, before, densities
        )
        endings: list[Any] = [
            *(functools.partial(after_warming, s) for s in range(DRAW)),
            after_drawing,
        ]
        loop = jax.lax.switch(tuning.stage, endings, loop._replace(chains=chains, records=records))
        # The gradient follows the whitening, and so needs no new evaluation.
        after = loop.tuning.whitening
        whitened = after.whiten(chains.whitened @ before.basis.T + before.centre)
        gradient = jnp.linalg.solve(before.basis.T, chains.gradient.T).T @ after.basis
        place = (whitened, chains.potential, gradient, chains.excess)
        return loop._replace(chains=start_chains(chains.key, *place, loop.tuning.log_step))

    # At the mode itself the potential is known, and the gradient is zero.
    tuning, zeros = Tuning.at(mode), jnp.zeros((effort.chains, mode.position.size))
    potentials, excesses = (
        jnp.full(effort.chains, each) for each in (mode.potential, densities.first_excess)
    )
    keys = jax.random.split(key, effort.chains)
    chains = start_chains(keys, zeros, potentials, zeros, excesses, tuning.log_step)
    records = blank_records(chains, most_draws(effort), tuning.whitening, densities)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(assessed, records, jnp.array(0)))
    first = _Loop(chains, tuning, tuning.whitening, records, blank, 0, lengths[SETTLE])
    return jax.lax.while_loop(lambda loop: loop.going, one_stage, first).assessment

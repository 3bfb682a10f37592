"""The draws before those that count: they correct the whitening, and find the step size.

The chains settle, measure the posterior's shape, and then tune the step for the corrected shape.
In many dimensions all trajectories turn alike, after 3, 7 or 15 steps, so a step that is just too
short for seven doubles the cost. That step is therefore kept for as long as it serves.
"""

from typing import Any, NamedTuple

import numpy as np

from jbeams.inference._laplace import MANY_COORDINATES, Mode
from jbeams.inference._metric import Whitening
from jbeams.inference._tracing import namespace
from jbeams.inference._transition import GRADIENT, SEVEN_STEPS, THREE_STEPS, Draws

SETTLE, MEASURE, TUNE, RETUNE, DRAW = range(5)
"""The stages. The last is no part of the warm-up."""

RATES = (0.85, 0.95, 0.99)
"""Of acceptance: each new attempt takes smaller steps."""

# Rates of acceptance with seven steps: before the whitening is corrected, after, and for three.
_PROMISING, _ENOUGH, _AMPLE = 0.55, 0.7, 0.97


class Tuning(NamedTuple):
    """What all chains share. `keeps_step` says that the step size does not adapt."""

    whitening: Whitening
    log_step: Any
    keeps_step: Any
    stage: Any = SETTLE
    attempt: Any = 0

    @classmethod
    def at(cls, mode: Mode) -> "Tuning":
        many = np.bool_(mode.position.size > MANY_COORDINATES)
        log_step = np.float64(SEVEN_STEPS if many else THREE_STEPS)
        return cls(Whitening(mode.position, mode.basis), log_step, many)

    @property
    def rate(self) -> Any:
        """Of acceptance, for the step size to adapt to. NaN if it stays as it is."""
        xp = namespace(self)
        stays = self.keeps_step | (self.stage == DRAW)
        return xp.where(stays, np.nan, xp.asarray(RATES)[self.attempt])

    def again(self, whitening: Whitening, stage: int) -> "Tuning":
        """Goes back to a stage. From the first, it is a new attempt."""
        return Tuning(whitening, self.log_step, np.False_, stage, self.attempt + (stage == SETTLE))

    def after(self, stage: int, draws: Draws, mean_log_steps: Any) -> "Tuning":
        """Takes in the draws of one stage, and the step size that each chain has found."""
        xp, whitening, keeps_step = namespace(self, draws), self.whitening, self.keeps_step
        log_step = xp.where(keeps_step, self.log_step, xp.median(mean_log_steps))
        acceptance = draws["acceptance_rate"].mean() * (draws["diverging"].mean() <= 0.01)
        following = stage + 1
        if stage == SETTLE:
            keeps_step = keeps_step & (acceptance >= _PROMISING)
        elif stage == MEASURE:
            positions, gradients = (xp.concatenate(draws[key]) for key in ("position", GRADIENT))
            if whitening.is_measured_by(positions):
                whitening = whitening.corrected(positions)
            else:
                whitening = whitening.balanced(positions, gradients)
        elif stage == TUNE:
            log_step = xp.where(keeps_step & (acceptance > _AMPLE), THREE_STEPS, log_step)
            following = xp.where(keeps_step & (acceptance < _ENOUGH), RETUNE, DRAW)
            keeps_step = np.False_
        return Tuning(whitening, log_step, keeps_step, following, self.attempt)


def stage_lengths(warmup: int) -> list[int]:
    fifth = warmup // 5
    return [fifth, warmup - 2 * fifth, fifth, fifth]

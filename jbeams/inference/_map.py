"""A result from the mode and its Laplace approximation, with a word on where that is poor."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from jbeams._arrays import Matrix, Vector
from jbeams._errors import listing
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import Mode
from jbeams.inference._modes import mass_shares
from jbeams.inference._target import SUMMARY_FIELDS, Estimate, Target
from jbeams.inference._tracing import namespace

_STORED_DRAWS = 1000
_NUDGE = 1e-4
_UNMOVED = 0.5  # standard deviations
_USE_NUTS = "Use the method nuts for intervals that can be quoted."


def estimate_at_mode(target: Target, modes: list[Mode], rng: np.random.Generator) -> Estimate:
    mode, names = modes[0], np.array(target.names)
    centre, sd, steps = linearised(target, mode)
    q16, q84 = interval_ends(target, mode, steps, [-1, 1])
    columns = (centre, sd, q16, centre, q84, np.nan, np.nan)
    summary = pd.DataFrame(dict(zip(SUMMARY_FIELDS, columns, strict=True)), target.names)
    warnings = []
    if not mode.settled:
        warnings.append(
            "Not converged: the optimiser found no point with zero slope and curvature in every "
            "direction. Fix or give a tighter prior to parameters that the data do not "
            "determine, or use the method nuts."
        )
    modes, harmless = set_apart(target, modes)
    if len(modes) > 1:
        warnings.append(f"Not converged. {describe_modes(target, modes)}")
    elif harmless:
        warnings.append(describe_harmless(target, mode, harmless))
    secret = np.isin(names, list(target.secret))
    bounded = (centre - 2 * sd < target.bounds[0]) | (centre + 2 * sd > target.bounds[1])
    skewed = (_not_normal(target, mode, steps) & ~bounded & (sd > 0)) | (bounded & secret)
    bounded &= ~secret  # the word "bound" would give the value away
    if bounded.any():
        warnings.append(
            f"The posterior of {listing(list(names[bounded]))} reaches a bound of the "
            f"prior, where the Laplace approximation is poor. {_USE_NUTS}"
        )
    if skewed.any():
        warnings.append(
            f"The posterior of {listing(list(names[skewed]))} is far from normal, so the "
            f"Laplace approximation is poor. {_USE_NUTS}"
        )
    draws = mode.position + _unit_normals(mode.position.size, rng)[None] @ mode.basis.T
    reported, diagnostics = target.report(draws), {"divergences": 0}
    return Estimate(summary, draws, reported, {}, diagnostics, warnings, failure_of(modes))


def set_apart(target: Target, modes: list[Mode]) -> tuple[list[Mode], list[Mode]]:
    """Returns the best mode, with any that move a main quantity; and the harmless rest."""
    if len(modes) == 1 or not (target.main and modes[0].settled):
        return modes, []
    main = np.isin(target.names, list(target.main))
    moves = np.any(_moves(target, modes)[:, main] > _UNMOVED, axis=1)
    moves[0] = True
    return list(compress(modes, moves)), list(compress(modes, ~moves))


def _moves(target: Target, modes: list[Mode]) -> Matrix:
    values = target.report(np.array([mode.position for mode in modes]))
    _, sd, _ = linearised(target, modes[0])
    return np.abs(values - values[0]) / np.where(sd > 0, sd, np.inf)


def describe_harmless(target: Target, best: Mode, others: list[Mode]) -> str:
    moves = _moves(target, [best, *others]).max(axis=0)
    moved = [target.names[i] for i in np.argsort(-moves)[: max(np.sum(moves > _UNMOVED), 1)]]
    return (
        f"The posterior has another mode, which this result leaves out. It moves "
        f"{listing([name for name in target.names if name in target.main])} by under {_UNMOVED} of "
        f"a standard deviation, but do not quote {listing(moved, limit=12)}."
    )


def failure_of(modes: list[Mode]) -> str:
    return "no clear maximum" if not modes[0].settled else "several modes" * (len(modes) > 1)


def interval_ends(target: Target, mode: Mode, steps: Matrix, sigmas: Sequence[float]) -> Matrix:
    """Returns each quantity at so many of its likeliest `steps` from the mode."""
    ends = target.report(mode.position + np.reshape(sigmas, (-1, 1, 1)) * steps)
    return ends.diagonal(axis1=1, axis2=2)


def _unit_normals(size: int, rng: np.random.Generator) -> Matrix:
    """Draws unit normals, with an exact mean and covariance if there are enough for that."""
    normals = rng.standard_normal((_STORED_DRAWS, size))
    if 2 * size > _STORED_DRAWS:
        return normals
    normals -= normals.mean(axis=0)
    return normals @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(normals.T)))).T


def describe_modes(target: Target, modes: list[Mode]) -> str:
    """Names the parameter that tells the modes apart best, so that the user can choose."""
    values = target.report(np.array([mode.position for mode in modes]))
    clearest = int(np.argmax(_moves(target, modes).max(axis=0)))
    name = target.names[clearest]
    remedy = f"Choose one with the setting prior.{name}, or fit each in turn."
    if name in target.secret:
        return f"The posterior has several modes, which differ most in {name}. {remedy}"
    weighed = all(mode.settled for mode in modes)
    places = ", ".join(
        f"{value:.4g} ({share:.0%})" if weighed else f"{value:.4g}"
        for value, share in zip(values[:, clearest], mass_shares(modes), strict=True)
    )
    return f"The posterior has several modes, at {name} = {places}. {remedy}"


def linearised(target: Target, mode: Mode) -> tuple[Vector, Vector, Matrix]:
    """Returns each quantity's value and error, and the likeliest step that adds one error."""
    xp, (values, slopes) = namespace(mode), slopes_at(mode, target.report)
    sd = xp.linalg.norm(slopes, axis=0)
    return values, sd, (mode.basis @ (slopes / xp.where(sd > 0, sd, 1))).T


def slopes_at(mode: Mode, function: Callable[[Matrix], Matrix]) -> tuple[Vector, Matrix]:
    """Returns a function of positions at the mode, and its slope along each axis of the basis."""
    xp, nudges = namespace(mode), _NUDGE * mode.basis.T
    values = function(mode.position + xp.vstack([0 * nudges[0], nudges, -nudges]))
    above, below = xp.split(values[1:], 2)
    return values[0], (above - below) / (2 * _NUDGE)


def _not_normal(target: Target, mode: Mode, steps: Matrix) -> np.ndarray:
    """Two standard deviations out, a normal log-density has fallen by 2."""
    objective = compiled_potential(target.density)
    falls = np.array(
        [
            [objective(mode.position + s * step)[0] - mode.potential for s in (-2, 2)]
            for step in steps
        ]
    )
    return (falls.min(axis=1) < 1) | (falls.max(axis=1) > 4)

"""The error budget: the share of a parameter's variance that a fit without a systematic would lack.

If the coefficients s of a group were known, the variance of a parameter Ω would fall by
C(Ω, s) C(s, s)⁻¹ C(s, Ω). But without the group the mode moves too, and the curvature with it. So
for any group that matters, the Laplace approximation is made again with its coefficients at zero.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import scipy

from jbeams._arrays import Matrix, Vector
from jbeams.analysis._analysis import MEASURED_NORMALS, Analysis
from jbeams.fitting._search import target_of
from jbeams.inference._density import compiled_potential
from jbeams.inference._laplace import Mode, Objective, descend
from jbeams.inference._map import slopes_at
from jbeams.inference._workers import in_parallel
from jbeams.likelihood._systematics import COEFFICIENTS

STATISTICAL, COVARIANCE = "statistical", "covariance"
"""What is left without any systematics. A covariance that is kept whole may hold others."""

_MATTERS = 0.01  # a smaller share is not worth another mode
_STEP, _TOLERANCE = 1e-4, 0.01


def error_budget(analysis: Analysis, mode: Mode) -> dict[str, dict[str, float]]:
    """Returns shares by parameter and group, for the parameters of the highest rank."""
    sources = [
        n for n in MEASURED_NORMALS if n in analysis.labels.keys() & analysis.parameters.free
    ]
    if not (sources and mode.settled and (rows := analysis.main_rows)):
        return {}

    def values(positions: Matrix) -> Matrix:
        found = {
            n: v.reshape(len(positions), -1) for n, v in analysis.quantities(positions).items()
        }
        own = (found[name][:, index] for name, index in rows.values())
        return np.column_stack([*own, *(found[name] for name in sources)])

    (_, levels), (own, coefficients) = (np.hsplit(v, [len(rows)]) for v in slopes_at(mode, values))
    objective, variances = compiled_potential(target_of(analysis).cheapest), np.sum(own**2, axis=0)
    if not (varying := np.flatnonzero(variances > 0)).size:
        return {}

    def share_of(chosen: np.ndarray) -> Vector:
        slopes = coefficients[:, chosen]
        inverse = np.linalg.pinv(slopes)
        basis = mode.basis - mode.basis @ slopes @ inverse
        linear = np.sum((slopes @ (inverse @ own[:, varying])) ** 2, axis=0) / variances[varying]
        if linear.max() < _MATTERS:
            return linear
        start = mode.position - mode.basis @ (levels[chosen] @ inverse)
        left = _variances(objective, start, basis, lambda at: values(at)[:, varying])
        return np.where(left > 0, 1 - left / variances[varying], linear)

    groups = groups_of(analysis.labels[COEFFICIENTS] if COEFFICIENTS in sources else ())
    groups += ["simulations"] * (len(levels) - len(groups))
    names = list(dict.fromkeys(groups))
    chosen = [np.equal(groups, name) for name in names] + [np.ones(len(groups), bool)] * (
        len(names) > 1
    )
    shares = in_parallel(share_of, chosen)
    rest = STATISTICAL if analysis.prepared.dense is None else COVARIANCE
    table = {rest: 1 - shares[-1], **dict(zip(names, shares, strict=False))}
    return pd.DataFrame(table, np.array(list(rows))[varying]).clip(0, 1).to_dict("index")


def _variances(
    objective: Objective, start: Vector, basis: Matrix, values: Callable[[Matrix], Matrix]
) -> Vector:
    """Returns those of the `values` at the mode within the basis, or NaN where there is none.

    The basis is nearly white, so conjugate gradients need far fewer steps than a Hessian would.
    """
    end = descend(objective, start, basis, tolerance=1e-3)

    def curved(move: Vector) -> Vector:
        step = _STEP / (np.linalg.norm(move) or 1)
        return (objective(end.position + basis @ (step * move))[1] @ basis - end.gradient) / step

    hessian = scipy.sparse.linalg.LinearOperator(basis.shape, curved, dtype=float)
    slopes = slopes_at(Mode(end.position, end.value, basis, True), values)[1].T
    with np.errstate(all="ignore"):
        solved = [scipy.sparse.linalg.cg(hessian, s, rtol=_TOLERANCE, maxiter=100) for s in slopes]
    return np.array(
        [np.nan if failed else s @ x for s, (x, failed) in zip(slopes, solved, strict=True)]
    )


def groups_of(systematics: Sequence[str]) -> list[str]:
    """Names that start with the same word are a group, which is called by all that they share."""
    words = [re.sub(r"[_:|/].*|[ .-]\w$|[ .-]*\d+$", "", name) or name for name in systematics]
    members = defaultdict(list)
    for word, name in zip(words, systematics, strict=True):
        members[word].append(name)
    shared = {word: _shared_words(names, word) for word, names in members.items()}
    return [shared[w] + " (systematic)" * (shared[w] in {STATISTICAL, COVARIANCE}) for w in words]


def _shared_words(names: list[str], first: str) -> str:
    if len(names) == 1:
        return names[0]
    starts = (names[0][: gap.start()] for gap in re.finditer(r"[\W_]", names[0]))
    shared = (s for s in starts if all(re.match(rf"{re.escape(s)}[\W_]", name) for name in names))
    return max([first, *shared], key=len)

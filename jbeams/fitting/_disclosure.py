"""What a result shows of a fit's findings: all of them, unless it is blinded."""

from dataclasses import replace

import jax
import numpy as np
import scipy
from scipy import special

from jbeams._arrays import Arrays, Positions
from jbeams._errors import listing
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._blinding import Blinding
from jbeams.fitting._estimation import LOG_POSTERIOR, Findings
from jbeams.fitting._goodness import GOODNESS, warnings_about
from jbeams.fitting._maximum import MAXIMUM
from jbeams.likelihood._capabilities import Reviewing
from jbeams.likelihood._contract import Data
from jbeams.likelihood._limits import has_limits, is_limit
from jbeams.likelihood._systematics import COEFFICIENTS, shifted

_TELLING_STATISTICS = ("lp", "energy", LOG_POSTERIOR)
_LEVELS = {"mean": 0.5, "q16": 0.16, "median": 0.5, "q84": 0.84}
_NEAR = 0.25  # standard deviations from a bound: draws that come so near may show it as an edge


def disclosed(analysis: Analysis, found: Findings) -> Findings:
    """Blinds the findings if need be, and gathers the warnings of the catalogue, fit and model."""
    if analysis.blinding is not None:
        found = _blinded(analysis, analysis.blinding, found)
    model, own = analysis.model, []
    if isinstance(model, Reviewing):
        own = model.review_summary(found.summary, _as_the_model_sees_it(analysis, found))
    misfit = warnings_about(found.diagnostics[GOODNESS])
    return replace(found, warnings=[*analysis.catalogue.warnings, *found.warnings, *misfit, *own])


def _as_the_model_sees_it(analysis: Analysis, found: Findings) -> Data:
    """Applies the systematics' mean shifts and drops limits, which would pass for scatter."""
    data, shifts = analysis.data, analysis.prepared.directions.shifts
    if COEFFICIENTS in found.values:
        mean = found.values[COEFFICIENTS].mean(axis=(0, 1))
        data = shifted(data, {role: matrix @ mean for role, matrix in shifts.items()})
    if not has_limits(data):
        return data
    seen = ~is_limit(data)
    varying = (v for v in analysis.catalogue.values() if v.dtype.kind == "f" and len({*v}) > 2)
    if any(np.ptp(values[seen]) == 0 for values in varying):
        return data  # too few are left to judge by
    return data.with_objects(jax.tree.map(lambda values: values[seen], dict(data.objects)))


def _blinded(analysis: Analysis, blinding: Blinding, found: Findings) -> Findings:
    rows = {row: at for row, at in analysis.reported.items() if at[0] not in blinding.hidden}
    moved = {row: at for row, at in rows.items() if at[0] in blinding.shifts}
    edged = any(_meets_a_bound(analysis, found.values, row, *at) for row, at in moved.items())
    summary = found.summary.loc[list(rows)].copy()
    # An element that is fixed stays, since the settings would give its shift away.
    shifts = {name: np.zeros(found.values[name].shape[2:]) for name in blinding.shifts}
    for row, (name, index) in moved.items():
        shift = np.broadcast_to(blinding.shifts[name], shifts[name].shape).flat[index]
        shifts[name].flat[index] = shift
        if edged:
            mean, sd = summary.loc[row, ["mean", "sd"]]
            summary.loc[row, list(_LEVELS)] = mean + sd * special.ndtri(list(_LEVELS.values()))
        summary.loc[row, list(_LEVELS)] += shift

    def shown(values: Arrays) -> Arrays:
        return {
            name: (_made_normal(v) if edged else v) + shifts[name] if name in shifts else v
            for name, v in values.items()
            if name not in blinding.hidden
        }

    warnings = list(found.warnings)
    if edged:
        warnings.append(
            "The posterior of a blinded parameter ends at a bound of its prior, and that edge "
            "would give its shift away. So the blinded parameters are shown as normal, with their "
            "own means, standard deviations and ranks. To see their true shape, widen the priors."
        )
    if blinding.unforeseen:
        warnings.append(
            f"Blinding leaves out {listing(blinding.unforeseen)}, which the model derives from "
            "blinded parameters."
        )
    # A p-value would give χ² back.
    verdict = {k: v for k, v in found.diagnostics[GOODNESS].items() if isinstance(v, str)}
    return replace(
        found,
        summary=summary,
        values=shown(found.values),
        approximate=found.approximate and shown(found.approximate),
        statistics={k: v for k, v in found.statistics.items() if k not in _TELLING_STATISTICS},
        diagnostics={k: v for k, v in found.diagnostics.items() if k not in {"chi2", MAXIMUM}}
        | {GOODNESS: verdict},
        warnings=warnings,
    )


def _meets_a_bound(analysis: Analysis, values: Arrays, row: str, name: str, index: int) -> bool:
    draws = values[name].reshape(*values[name].shape[:2], -1)[..., index]
    low, high = analysis.parameters.bounds(row, name, index)
    return min(draws.min() - low, high - draws.max()) < _NEAR * draws.std()


def _made_normal(draws: Positions) -> Positions:
    pooled = draws.reshape(-1, *draws.shape[2:])
    scores = special.ndtri((scipy.stats.rankdata(pooled, axis=0) - 0.5) / len(pooled))
    return (pooled.mean(axis=0) + pooled.std(axis=0) * scores).reshape(draws.shape)

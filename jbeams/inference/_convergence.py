"""Whether a set of draws can be trusted, and what to say if not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jbeams._errors import listing
from jbeams.inference._estimate import LEVELS, SUMMARY_FIELDS
from jbeams.inference._lbfgs import Vector
from jbeams.inference._mixing import bulk_ess, rhat
from jbeams.inference._psis import MAX_PARETO_K
from jbeams.inference._target import Target
from jbeams.inference._tracing import namespace
from jbeams.inference._transition import MAX_TREE_DEPTH, Draws
from jbeams.inference._weights import LOG_WEIGHT, Weights, estimates

MAX_DIVERGENT_SHARE = 0.005


class Criteria(NamedTuple):
    """That every quantity must meet (Vehtari et al. 2021)."""

    max_rhat: float = 1.01
    min_ess: float = 400


class Assessment(NamedTuple):
    """The last three arrays go by quantity. `mixed` says which meet the criteria."""

    draws: Draws
    reported: np.ndarray
    weights: Weights | None
    ess: Vector
    rhat: Vector
    mixed: np.ndarray

    @classmethod
    def of(cls, target: Target, draws: Draws, criteria: Criteria) -> "Assessment":
        by_chain, xp = target.report(draws["position"]), namespace(draws)
        pooled = by_chain.reshape(-1, by_chain.shape[-1])
        weights = Weights.of(draws[LOG_WEIGHT]) if LOG_WEIGHT in draws else None
        ess = bulk_ess(by_chain) * (1 if weights is None else weights.efficiency(pooled))
        # What is derived from fixed parameters alone has nothing to converge to.
        constant = (xp.ptp(pooled, axis=0) == 0) & xp.ptp(draws["position"], axis=(0, 1)).all()
        ess, ratios = xp.where(constant, len(pooled), ess), xp.where(constant, 1, rhat(by_chain))
        mixed = (ratios <= criteria.max_rhat) & (ess >= criteria.min_ess)  # NaN fails
        return cls(draws, by_chain, weights, ess, ratios, mixed)

    def summary(self, names: Sequence[str]) -> pd.DataFrame:
        columns = [*estimates(self.reported, self.weights, LEVELS), self.ess, self.rhat]
        return pd.DataFrame(np.transpose(columns), names, SUMMARY_FIELDS)

    @property
    def length(self) -> int:
        return self.draws["diverging"].shape[1]

    @property
    def divergent(self) -> Any:
        return self.draws["diverging"].mean() >= MAX_DIVERGENT_SHARE

    @property
    def poorly_weighted(self) -> Any:
        return np.False_ if self.weights is None else ~(self.weights.pareto_k <= MAX_PARETO_K)

    @property
    def passes(self) -> Any:
        return self.mixed.all() & ~self.divergent & ~self.poorly_weighted

    @property
    def failure(self) -> str:
        faults = {
            "poor weights": self.poorly_weighted,
            "divergent draws": self.divergent,
            "poor mixing": not self.mixed.all(),
        }
        return next((fault for fault, found in faults.items() if found), "")

    def diagnostics(self) -> dict[str, Any]:
        return {
            "divergences": int(self.draws["diverging"].sum()),
            "chains": len(self.draws["diverging"]),
            "draws": self.length,
            "mean_steps": float(self.draws["n_steps"].mean()),
        }

    def warnings(self, names: Sequence[str], criteria: Criteria, mixing_remedy: str) -> list[str]:
        messages = []
        if not self.mixed.all():
            unmixed = self.summary(names)[~self.mixed].sort_values("ess", na_position="first")
            messages.append(
                f"Not converged after {self.length} draws a chain: "
                f"{listing(list(unmixed.index))} did not reach R-hat <= {criteria.max_rhat} "
                f"and ESS >= {criteria.min_ess} (worst: {unmixed['rhat'].max():.3f} and "
                f"{unmixed['ess'].min():.0f}). {mixing_remedy}"
            )
        diverging = self.draws["diverging"]
        count = f"{diverging.sum()} of {diverging.size} draws diverged"
        if self.divergent:
            messages.append(
                f"Not converged: {count}. The posterior has a funnel or an edge that NUTS cannot "
                "follow. Keep widths away from zero with a prior, narrow the priors to where the "
                "model is defined, or write hierarchical parameters in non-centred form."
            )
        elif diverging.any():
            messages.append(f"{count}: few enough to pass, but the far tails may be incomplete.")
        if np.mean(self.draws["n_steps"] >= 2**MAX_TREE_DEPTH - 1) > 0.1:
            messages.append(
                "Over a tenth of the trajectories were cut off at their greatest length, which "
                "makes sampling slow. Some parameters are nearly degenerate: consider fixing one."
            )
        return messages

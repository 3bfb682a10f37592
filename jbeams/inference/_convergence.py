"""Whether a set of draws can be trusted, and what to say if not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jbeams._errors import listing
from jbeams.inference._chains import Draws
from jbeams.inference._estimate import LEVELS, SUMMARY_FIELDS
from jbeams.inference._mixing import bulk_ess, rhat
from jbeams.inference._psis import MAX_PARETO_K
from jbeams.inference._target import Target
from jbeams.inference._transition import MAX_TREE_DEPTH
from jbeams.inference._weights import LOG_WEIGHT, Weights

MAX_DIVERGENT_SHARE = 0.005


class Criteria(NamedTuple):
    """That every quantity must meet (Vehtari et al. 2021)."""

    max_rhat: float = 1.01
    min_ess: float = 400


@dataclass(frozen=True)
class Assessment:
    """`mixed` says which rows of the summary meet the criteria."""

    draws: Draws
    reported: np.ndarray
    summary: pd.DataFrame
    weights: Weights | None
    criteria: Criteria
    mixed: np.ndarray

    @classmethod
    def of(cls, target: Target, draws: Draws, criteria: Criteria) -> "Assessment":
        by_chain = target.report(draws["position"])
        pooled = by_chain.reshape(-1, by_chain.shape[-1])
        weights = Weights.of(draws[LOG_WEIGHT]) if LOG_WEIGHT in draws else None
        ess, ratios = bulk_ess(by_chain), rhat(by_chain)
        if weights is None:
            quantiles = np.quantile(pooled, LEVELS, axis=0)
            estimates = (pooled.mean(axis=0), pooled.std(axis=0, ddof=1), *quantiles)
        else:
            estimates, ess = weights.estimates(pooled, LEVELS), ess * weights.efficiency(pooled)
        # What is derived from fixed parameters alone has nothing to converge to.
        constant = (np.ptp(pooled, axis=0) == 0) & np.ptp(draws["position"], axis=(0, 1)).all()
        ess[constant], ratios[constant] = len(pooled), 1.0
        summary = pd.DataFrame(
            np.transpose([*estimates, ess, ratios]), target.names, SUMMARY_FIELDS
        )
        mixed = (ratios <= criteria.max_rhat) & (ess >= criteria.min_ess)  # NaN fails
        return cls(draws, by_chain, summary, weights, criteria, mixed)

    @property
    def length(self) -> int:
        return self.draws["diverging"].shape[1]

    @property
    def divergent(self) -> bool:
        return bool(self.draws["diverging"].mean() >= MAX_DIVERGENT_SHARE)

    @property
    def poorly_weighted(self) -> bool:
        return self.weights is not None and not self.weights.pareto_k <= MAX_PARETO_K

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

    def warnings(self, mixing_remedy: str) -> list[str]:
        messages = []
        if not self.mixed.all():
            unmixed = self.summary[~self.mixed].sort_values("ess", na_position="first")
            messages.append(
                f"Not converged after {self.length} draws a chain: "
                f"{listing(list(unmixed.index))} did not reach R-hat <= {self.criteria.max_rhat} "
                f"and ESS >= {self.criteria.min_ess} (worst: {unmixed['rhat'].max():.3f} and "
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

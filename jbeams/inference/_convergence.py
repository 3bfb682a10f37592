"""Whether a set of draws can be trusted, and what to say if not."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jbeams._errors import listing
from jbeams.inference._arviz import bulk_ess, rhat
from jbeams.inference._chains import MAX_TREE_DEPTH, Draws
from jbeams.inference._estimate import SUMMARY_FIELDS
from jbeams.inference._evaluation import Values, quantities, reported
from jbeams.inference._problem import Problem
from jbeams.inference._shifts import COEFFICIENTS

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005

# Among hundreds of coefficients that have all converged, some pass 1.01 by chance.
_MAX_NUISANCE_RHAT = 1.05


@dataclass(frozen=True)
class Assessment:
    draws: Draws
    values: Values
    summary: pd.DataFrame

    @classmethod
    def of(cls, problem: Problem, draws: Draws) -> "Assessment":
        values = quantities(problem, draws["position"])
        by_chain = reported(problem, values, leading=2)
        pooled = by_chain.reshape(-1, by_chain.shape[-1])
        columns = (
            pooled.mean(axis=0),
            pooled.std(axis=0, ddof=1),
            *np.quantile(pooled, [0.16, 0.5, 0.84], axis=0),
            bulk_ess(by_chain),
            rhat(by_chain),
        )
        summary = pd.DataFrame(
            dict(zip(SUMMARY_FIELDS, columns, strict=True)), list(problem.reported)
        )
        # What is derived from fixed parameters alone has nothing to converge to.
        constant = (np.ptp(pooled, axis=0) == 0) & np.ptp(draws["position"], axis=(0, 1)).all()
        summary.loc[constant, ["ess", "rhat"]] = len(pooled), 1.0
        return cls(draws, values, summary)

    @property
    def length(self) -> int:
        return self.draws["diverging"].shape[1]

    @property
    def unmixed(self) -> pd.DataFrame:
        """The rows of the summary that fail, worst first. NaN fails."""
        passing = (self.summary["rhat"] <= MAX_RHAT) & (self.summary["ess"] >= MIN_ESS)
        return self.summary[~passing].sort_values("ess", na_position="first")

    @property
    def divergent(self) -> bool:
        return bool(self.draws["diverging"].mean() >= MAX_DIVERGENT_SHARE)

    @property
    def converged(self) -> bool:
        return self.unmixed.empty and not self.divergent

    def diagnostics(self) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "divergences": int(self.draws["diverging"].sum()),
            "chains": len(self.draws["diverging"]),
            "draws": self.length,
            "mean_steps": float(self.draws["n_steps"].mean()),
        }

    def warnings(self, mixing_remedy: str) -> list[str]:
        messages = []
        if not self.unmixed.empty:
            messages.append(
                f"Not converged after {self.length} draws a chain: "
                f"{listing(list(self.unmixed.index))} did not reach R-hat <= {MAX_RHAT} and "
                f"ESS >= {MIN_ESS} (worst: {self.unmixed['rhat'].max():.3f} and "
                f"{self.unmixed['ess'].min():.0f}). {mixing_remedy}"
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
        if COEFFICIENTS in self.values:
            loose = np.sum(rhat(self.values[COEFFICIENTS]) > _MAX_NUISANCE_RHAT)
            if loose:
                messages.append(
                    f"{loose} coefficients of systematics have R-hat above {_MAX_NUISANCE_RHAT}. "
                    "Take more draws before quoting them."
                )
        return messages

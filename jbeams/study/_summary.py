"""What many runs say together: bias, pulls, coverage and calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jbeams._arrays import Floats
from jbeams._errors import listing
from jbeams.cosmology._pivot import DARK_ENERGY, FIELDS
from jbeams.results._assembly import for_json
from jbeams.results._study import BY_NUTS, LOG_LIKELIHOOD, ON_HOST, RANKED_DRAWS

FALSE_ALARMS = 0.01
"""The chance, at most, that a right model fails its calibration."""

_ORDER = 4
_INFORMATIVE = 0.5  # a contraction


def summarise(rows: pd.DataFrame, names: Sequence[str], calibrate: bool) -> dict[str, Any]:
    """Failed runs are left out of all but the ranks, which leaving any out would bias."""
    failed = rows["failure"] != ""
    parameters = {name: _figures(rows[~failed], name) for name in names}
    summary: dict[str, Any] = {
        "runs": len(rows),
        "failed": int(failed.sum()),
        "failed_runs": {
            reason: runs.tolist() for reason, runs in rows[failed].groupby("failure")["run"]
        },
        ON_HOST: int(rows[ON_HOST].sum()),
    }
    if BY_NUTS in rows and rows[BY_NUTS].notna().any():
        summary[BY_NUTS] = int(rows[BY_NUTS].sum())
    if forecast := {f: rows[key] for f in FIELDS if (key := f"{DARK_ENERGY}.{f}") in rows}:
        summary[DARK_ENERGY] = for_json(pd.DataFrame(forecast)[~failed].median().to_dict())
    if calibrate:
        ranked = rows[rows[f"{LOG_LIKELIHOOD}.rank"].notna()]
        varied = [name for name in names if ranked[f"{name}.truth"].nunique() > 1]
        chances = {
            name: uniformity(ranked[f"{name}.rank"].to_numpy())
            for name in (*varied, LOG_LIKELIHOOD)
        }
        for name in names:
            parameters[name]["rank_p"] = chances.get(name, np.nan)
            parameters[name]["contraction"] = (
                _contraction(ranked, name) if name in varied else np.nan
            )
        worst = min(chances, key=chances.__getitem__)
        overall = min(chances[worst] * len(chances), 1.0)
        summary["calibration"] = {
            "passed": overall >= FALSE_ALARMS,
            "p": overall,
            "worst": worst,
            "log_likelihood_p": chances[LOG_LIKELIHOOD],
        }
    summary["parameters"] = {name: for_json(figures) for name, figures in parameters.items()}
    return summary


def _contraction(rows: pd.DataFrame, name: str) -> float:
    return 1 - (rows[f"{name}.sd"] ** 2).mean() / rows[f"{name}.truth"].var()


def _figures(rows: pd.DataFrame, name: str) -> dict[str, float]:
    def field(key: str) -> pd.Series:
        return rows.get(f"{name}.{key}", pd.Series([np.nan]))

    truth, errors = field("truth"), field("mean") - field("truth")

    def covered(low: str, high: str) -> float:
        return ((field(low) <= truth) & (truth <= field(high))).where(truth.notna()).mean()

    return {
        "truth": truth.iloc[0] if truth.nunique() == 1 else truth.mean(),
        "mean": field("mean").mean(),
        "bias": errors.mean(),
        "bias_err": errors.sem(),
        "mean_sd": field("sd").mean(),
        "pull_sd": (errors / field("sd").where(field("sd") > 0)).std(),
        "coverage68": covered("q16", "q84"),
        "coverage95": covered("q2.5", "q97.5"),
        "ess": field("ess").dropna().median(),
    }


def uniformity(ranks: Floats) -> float:
    """Returns the p-value of Neyman's smooth test, which notices a bias or a wrong width."""
    if not len(ranks):
        return 0.0
    grid = np.linspace(-1, 1, RANKED_DRAWS + 1)
    polynomials = np.linalg.qr(np.vander(grid, _ORDER + 1, increasing=True))[0][:, 1:]
    sums = polynomials[ranks.astype(int)].sum(axis=0)
    return float(scipy.stats.chi2.sf(grid.size * (sums @ sums) / len(ranks), _ORDER))


def verdicts(summary: dict[str, Any]) -> list[str]:
    messages = [
        f"{len(runs)} of {summary['runs']} runs failed, with {reason}, and are left out of the "
        f"bias and coverage: {listing(list(map(str, runs)), limit=10)}."
        for reason, runs in summary["failed_runs"].items()
    ]
    if summary.get(BY_NUTS):
        messages.append(
            f"In {summary[BY_NUTS]} of {summary['runs']} runs, importance sampling found poor "
            "weights or a second mode, so those are by NUTS."
        )
    if not (calibration := summary.get("calibration", {"passed": True}))["passed"]:
        messages.append(
            f"The calibration failed (p = {calibration['p']:.2g}): the ranks of "
            f"{calibration['worst']} are furthest from uniform."
        )
    narrowing = [row.get("contraction") or 0 for row in summary["parameters"].values()]
    if "calibration" in summary and max(narrowing) < _INFORMATIVE:
        messages.append(
            "The data hardly narrow any prior, so this calibration tests little. Simulate more "
            "objects, or widen the priors."
        )
    return messages

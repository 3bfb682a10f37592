"""Whether draws can be trusted, by R-hat and the effective sample size (Vehtari et al. 2021).

Both take chain × draw × quantity. They give ArviZ's numbers, but for all quantities at once, and
inside a compiled run too. A stuck chain gives NaN.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtri

from jbeams._arrays import Floats, Vector
from jbeams._errors import listing
from jbeams.inference._target import LEVELS, SUMMARY_FIELDS, Target
from jbeams.inference._tracing import namespace, put_in_rows
from jbeams.inference._transition import MAX_TREE_DEPTH, Draws
from jbeams.inference._weights import LOG_WEIGHT, MAX_PARETO_K, Weights, estimates


def bulk_ess(draws: Floats) -> Floats:
    return _ess(_normal_scores(_halves(draws)))


def tail_ess(draws: Floats) -> Floats:
    """Returns the lesser of those of the 5 % and the 95 % quantile."""
    xp = namespace(draws)
    ends = xp.quantile(draws, xp.array([0.05, 0.95]), axis=(0, 1))
    return xp.minimum(*(_ess(_halves(1.0 * (draws <= end))) for end in ends))


def mean_ess(values: Floats) -> float:
    """Returns the one for the error of the mean of chain × draw."""
    return float(_ess(_halves(values[..., None]))[0])


def rhat(draws: Floats) -> Floats:
    """Returns the greater of those of the bulk and of the tails."""
    xp, halves = namespace(draws), _halves(draws)
    folded = xp.abs(halves - xp.median(halves, axis=(1, 2), keepdims=True))
    return xp.maximum(*(_rhat(_normal_scores(each)) for each in (halves, folded)))


def _halves(draws: Floats) -> Floats:
    """Returns quantity × half chain × draw."""
    xp, half = namespace(draws), draws.shape[1] // 2
    return xp.moveaxis(xp.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0)


def _normal_scores(chains: Floats) -> Floats:
    """Equal draws share the mean of their ranks."""
    xp, rows = namespace(chains), chains.reshape(len(chains), -1)
    count, order = rows.shape[1], xp.argsort(rows, axis=1)
    rises = xp.diff(xp.take_along_axis(rows, order, axis=1), axis=1) != 0
    below, above = (
        xp.maximum.accumulate(xp.pad(each, ((0, 0), (1, 0))) * np.arange(count), axis=1)
        for each in (rises, rises[:, ::-1])
    )
    by_half_rank = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    scores = xp.asarray(by_half_rank)[below + (count - 1 - above[:, ::-1])]
    scores = xp.where(xp.isnan(rows).any(axis=1, keepdims=True), np.nan, scores)
    return put_in_rows(rows, order, scores).reshape(chains.shape)


@np.errstate(divide="ignore", invalid="ignore")
def _rhat(chains: Floats) -> Floats:
    length, within = chains.shape[2], chains.var(axis=2, ddof=1).mean(axis=1)
    return (chains.mean(axis=2).var(axis=1, ddof=1) / within + 1 - 1 / length) ** 0.5


@np.errstate(divide="ignore", invalid="ignore")
def _ess(chains: Floats) -> Floats:
    """Autocorrelations are summed in pairs, while those are positive and falling (Geyer 1992)."""
    xp = namespace(chains)
    length, count, means = chains.shape[2], chains[0].size, chains.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    power = xp.mean(xp.abs(xp.fft.rfft(chains - means, padded)) ** 2, axis=1)
    covariances = xp.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    rho = xp.where(np.arange(length) == 0, 1, rho)
    n_pairs = max((length - 1) // 2, 1)
    even, odd = rho[:, 0::2][:, :n_pairs], rho[:, 1::2][:, :n_pairs]
    falling = xp.minimum.accumulate(even + odd, axis=1)
    going = (falling > 0) & (np.arange(n_pairs) < n_pairs - 1)
    total = xp.sum(falling, axis=1, where=going)
    last = xp.maximum(xp.take_along_axis(even, going.sum(axis=1, keepdims=True), axis=1)[:, 0], 0)
    ess = count / xp.maximum(2 * total + last - 1, 1 / math.log10(count))
    stuck = xp.where(xp.ptp(chains, axis=(1, 2)) == 0, count, np.nan)
    return xp.where(xp.isnan(rho[:, 1]), stuck, ess)


MAX_DIVERGENT_SHARE = 0.005


class Criteria(NamedTuple):
    """That every quantity must meet (Vehtari et al. 2021), in its bulk and perhaps its `tails`."""

    max_rhat: float = 1.01
    min_ess: float = 400
    tails: bool = True


class Assessment(NamedTuple):
    """The last four arrays go by quantity. `ess` is the bulk's, `least_ess` the one that the
    criteria judge, and `mixed` says which quantities meet those."""

    draws: Draws
    reported: np.ndarray
    weights: Weights | None
    ess: Vector
    least_ess: Vector
    rhat: Vector
    mixed: np.ndarray

    @classmethod
    def of(cls, target: Target, draws: Draws, criteria: Criteria) -> "Assessment":
        by_chain, xp = target.report(draws["position"]), namespace(draws)
        pooled = by_chain.reshape(-1, by_chain.shape[-1])
        weights = Weights.of(draws[LOG_WEIGHT]) if LOG_WEIGHT in draws else None
        efficiency = 1 if weights is None else weights.efficiency(pooled)
        ess = efficiency * bulk_ess(by_chain)
        # What is derived from fixed parameters alone has nothing to converge to.
        constant = (xp.ptp(pooled, axis=0) == 0) & xp.ptp(draws["position"], axis=(0, 1)).all()
        ess, ratios = xp.where(constant, len(pooled), ess), xp.where(constant, 1, rhat(by_chain))
        tails = xp.where(constant, ess, efficiency * tail_ess(by_chain)) if criteria.tails else ess
        least = xp.minimum(ess, tails)
        mixed = (ratios <= criteria.max_rhat) & (least >= criteria.min_ess)  # NaN fails
        return cls(draws, by_chain, weights, ess, least, ratios, mixed)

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
            "least_ess": float(np.nan_to_num(self.least_ess).min()),
            "mean_steps": float(self.draws["n_steps"].mean()),
        }

    def warnings(self, names: Sequence[str], criteria: Criteria, mixing_remedy: str) -> list[str]:
        messages = []
        if not self.mixed.all():
            unmixed = self.summary(names).assign(ess=self.least_ess)[~self.mixed]
            unmixed = unmixed.sort_values("ess", na_position="first")
            messages.append(
                f"Not converged after {self.length} draws a chain: "
                f"{listing(list(unmixed.index))} did not reach R-hat <= {criteria.max_rhat} "
                f"and ESS >= {criteria.min_ess} in bulk and tails (worst: "
                f"{unmixed['rhat'].max():.3f} and {unmixed['ess'].min():.0f}). {mixing_remedy}"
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

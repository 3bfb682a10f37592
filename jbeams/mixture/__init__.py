"""Likelihoods and membership of a mixture of species, in pure JAX, and their simpler rivals."""

from jbeams.mixture._means import confirmed_mean, cut_mean, scaled_mean
from jbeams.mixture._sums import log_likelihoods, log_weight, membership

__all__ = [
    "confirmed_mean",
    "cut_mean",
    "log_likelihoods",
    "log_weight",
    "membership",
    "scaled_mean",
]

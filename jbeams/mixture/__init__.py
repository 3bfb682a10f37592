"""Likelihoods and membership of a mixture of species, in pure JAX."""

from jbeams.mixture._sums import log_likelihoods, log_weight, membership

__all__ = ["log_likelihoods", "log_weight", "membership"]

"""Log-densities and tail functions on arrays, in pure JAX."""

from jbeams.densities._tails import log_cdf, log_cdf_difference
from jbeams.densities._univariate import (
    normal_exponential_logcdf,
    normal_exponential_logpdf,
    normal_logpdf,
    truncated_normal_logpdf,
)

__all__ = [
    "log_cdf",
    "log_cdf_difference",
    "normal_exponential_logcdf",
    "normal_exponential_logpdf",
    "normal_logpdf",
    "truncated_normal_logpdf",
]

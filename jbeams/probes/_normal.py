"""What all built-in probes are: a few measured values with a normal error."""

import abc
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._term import Term


class NormalProbe(Term):
    """Subclasses define `predicted`.

    Attributes:
        labels: What each value is.
        values, covariance: As measured.
    """

    def __init__(
        self, labels: Sequence[str], values: npt.ArrayLike, covariance: npt.ArrayLike
    ) -> None:
        self.labels = tuple(labels)
        self.values, self.covariance = np.array(values, float), np.array(covariance, float)
        self._root = np.linalg.cholesky(self.covariance)

    @abc.abstractmethod
    def predicted(self, parameters: Parameters) -> Array:
        """In pure JAX: the values under a fit's parameters and derived quantities."""

    @property
    def title(self) -> str:
        """Tells it from others of its kind."""
        return self.name

    @property
    def identity(self) -> Hashable:
        """All that its code depends on."""
        return type(self), self.labels, self.covariance.tobytes()

    def measurements(self) -> Mapping[str, ArrayLike]:
        return {"values": self.values}

    def chi2(self, residuals: Any) -> Any:
        pulls = np.linalg.inv(self._root) @ residuals
        return pulls @ pulls

    def log_likelihood(self, parameters: Parameters, measurements: Mapping[str, Array]) -> Array:
        chi2 = self.chi2(measurements["values"] - self.predicted(parameters))
        return -0.5 * chi2 - np.sum(np.log(np.diag(self._root)) + LOG_SQRT_2PI)

    def simulate(self, key: Array, parameters: Parameters) -> Mapping[str, Array]:
        noise = jnp.matmul(self._root, jax.random.normal(key, self.values.shape))
        return {"values": self.predicted(parameters) + noise}

"""The coordinates in which NUTS runs, and how draws correct them where the Hessian misleads."""

from typing import NamedTuple

import numpy as np

from jbeams.inference._lbfgs import Matrix, Vector

_DRAWS_PER_CORRECTION = 25  # with fewer, a sample covariance adds more noise than it removes
_PRIOR_DRAWS = 50  # that the whitening so far counts as, against draws with their gradients


class Whitening(NamedTuple):
    """position = centre + basis @ whitened."""

    centre: Vector
    basis: Matrix

    def whiten(self, position: Vector) -> Vector:
        return np.linalg.solve(self.basis, position - self.centre).astype(float)

    def misfit(self, positions: Matrix) -> Vector:
        """For each coordinate, the log of the ratio of the draws' variance to the assumed one."""
        with np.errstate(divide="ignore"):
            return np.log(positions.var(axis=0) / np.sum(self.basis**2, axis=1))

    def corrected(self, positions: Matrix) -> "Whitening":
        """Take the covariance of the worst coordinates from the draws, as many as they support.

        The distribution of the others given those stays as it is. A small model thus gets the
        whole sample covariance, and a large one keeps the Hessian where that is right.
        """
        count = len(positions)
        worst = np.argsort(-np.abs(self.misfit(positions)))[
            : max(1, count // _DRAWS_PER_CORRECTION)
        ]
        span, triangle = np.linalg.qr(self.basis[worst].T)
        whitened = np.linalg.solve(triangle.T, (positions - self.centre)[:, worst].T)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(whitened)))
        stretch = np.sqrt(np.maximum(variances, 1e-2))  # stuck chains must not freeze an axis
        directions = span @ axes
        return self._replace(
            basis=self.basis + (self.basis @ directions * (stretch - 1)) @ directions.T
        )

    def is_measured_by(self, positions: Matrix) -> bool:
        """Whether they are enough for a whole sample covariance."""
        return len(positions) >= _DRAWS_PER_CORRECTION * self.centre.size

    def balanced(self, positions: Matrix, gradients: Matrix) -> "Whitening":
        """The whitening in which draws and the potential's gradients have the same covariance.

        It has the least Fisher divergence from a unit normal. Where the posterior is normal the
        noise of the two cancels, so that few draws serve for many coordinates. The `gradients`
        are in the present whitened coordinates.
        """
        whitened = (np.linalg.solve(self.basis, positions.T), gradients.T)
        draws, slopes = (each - each.mean(axis=1, keepdims=True) for each in whitened)
        span = np.linalg.qr(np.hstack([draws, slopes]))[0]
        unit = np.eye(span.shape[1])
        spread, stiffness = (
            each @ each.T + _PRIOR_DRAWS * unit for each in (span.T @ draws, span.T @ slopes)
        )
        root = _power(spread, 1 / 2)
        stretch = root @ _power(root @ stiffness @ root, -1 / 4)
        return self._replace(basis=self.basis + self.basis @ span @ (stretch - unit) @ span.T)


def _power(symmetric: Matrix, exponent: float) -> Matrix:
    values, axes = np.linalg.eigh(symmetric)
    return (axes * values**exponent) @ axes.T

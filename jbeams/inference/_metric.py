"""The coordinates in which NUTS runs, and how draws correct them where the Hessian misleads."""

from typing import NamedTuple

import numpy as np

from jbeams.inference._lbfgs import Matrix, Vector
from jbeams.inference._tracing import namespace

_DRAWS_PER_CORRECTION = 25  # with fewer, a sample covariance adds more noise than it removes
_PRIOR_DRAWS = 50  # that the whitening so far counts as, against draws with their gradients
_WIDENED, _WIDENING = 2, 0.35  # so many axes, by this power of their variance


class Whitening(NamedTuple):
    """position = centre + basis @ whitened."""

    centre: Vector
    basis: Matrix

    def whiten(self, positions: Matrix) -> Matrix:
        return namespace(self, positions).linalg.solve(self.basis, (positions - self.centre).T).T

    @np.errstate(divide="ignore")
    def misfit(self, positions: Matrix) -> Vector:
        """Returns, for each coordinate, the log of the draws' variance over the assumed one."""
        return namespace(positions).log(positions.var(axis=0) / (self.basis**2).sum(axis=1))

    def corrected(self, positions: Matrix) -> "Whitening":
        """Takes the covariance of the worst coordinates from the draws, as many as they support.

        The distribution of the others given those stays as it is. A small model thus gets the
        whole sample covariance, and a large one keeps the Hessian where that is right.
        """
        xp, count = namespace(positions), max(1, len(positions) // _DRAWS_PER_CORRECTION)
        worst = xp.argsort(-xp.abs(self.misfit(positions)))[:count]
        span, triangle = xp.linalg.qr(self.basis[worst].T)
        whitened = xp.linalg.solve(triangle.T, (positions - self.centre)[:, worst].T)
        variances, axes = xp.linalg.eigh(xp.atleast_2d(xp.cov(whitened)))
        stretch = xp.sqrt(xp.maximum(variances, 1e-2))  # stuck chains must not freeze an axis
        directions = span @ axes
        return self._replace(
            basis=self.basis + (self.basis @ directions * (stretch - 1)) @ directions.T
        )

    def widened(self, positions: Matrix) -> "Whitening":
        """Stretches the axes along which the draws spread most.

        NUTS turns back when most axes have, so it creeps along the few that are wider than they
        seem at any one place. The stretch is partial, since the steps must still fit there.
        """
        xp = namespace(positions)
        variances, axes = xp.linalg.eigh(xp.cov(self.whiten(positions).T))
        axes, stretch = axes[:, -_WIDENED:], xp.maximum(variances[-_WIDENED:], 1) ** _WIDENING
        return self._replace(basis=self.basis + (self.basis @ axes * (stretch - 1)) @ axes.T)

    def is_measured_by(self, positions: Matrix) -> bool:
        """Says whether they are enough for a whole sample covariance."""
        return len(positions) >= _DRAWS_PER_CORRECTION * self.centre.size

    def balanced(self, positions: Matrix, gradients: Matrix) -> "Whitening":
        """Returns the whitening in which draws and the potential's gradients have one covariance.

        It has the least Fisher divergence from a unit normal. Where the posterior is normal the
        noise of the two cancels, so that few draws serve for many coordinates. The `gradients`
        are in the present whitened coordinates.
        """
        xp, whitened = namespace(positions), (self.whiten(positions).T, gradients.T)
        draws, slopes = (each - each.mean(axis=1, keepdims=True) for each in whitened)
        span = xp.linalg.qr(xp.hstack([draws, slopes]))[0]
        unit = xp.eye(span.shape[1])
        spread, stiffness = (
            each @ each.T + _PRIOR_DRAWS * unit for each in (span.T @ draws, span.T @ slopes)
        )
        root = _power(spread, 1 / 2)
        stretch = root @ _power(root @ stiffness @ root, -1 / 4)
        return self._replace(basis=self.basis + self.basis @ span @ (stretch - unit) @ span.T)


def _power(symmetric: Matrix, exponent: float) -> Matrix:
    values, axes = namespace(symmetric).linalg.eigh(symmetric)
    return (axes * values**exponent) @ axes.T

"""How far each built-in probe lies from the fit."""

from typing import NamedTuple, cast

import jax
import numpy as np

from jbeams.analysis._analysis import Analysis
from jbeams.analysis._terms import MeasuredTerm
from jbeams.inference._lbfgs import Vector
from jbeams.inference._programs import compiled_quickly
from jbeams.models._contract import Parameters
from jbeams.probes._normal import NormalProbe


class Misses(NamedTuple):
    """`residuals` are the measured values less the fitted ones."""

    probe: NormalProbe
    residuals: Vector

    @property
    def chi2(self) -> float:
        return float(self.probe.chi2(self.residuals))

    @property
    def pulls(self) -> Vector:
        return self.residuals / np.sqrt(np.diag(self.probe.covariance))


def misses_at(analysis: Analysis, position: Vector) -> list[Misses]:
    pairs = zip(analysis.inputs.terms, analysis.posterior.terms, strict=True)
    if not (probes := [(term, own) for term, own in pairs if isinstance(term, NormalProbe)]):
        return []
    found = _residuals(analysis.quantities(position), [own for _, own in probes])
    return [Misses(probe, np.asarray(own)) for (probe, _), own in zip(probes, found, strict=True)]


@compiled_quickly
def _residuals(quantities: Parameters, terms: list[MeasuredTerm]) -> list[jax.Array]:
    return [
        term.measurements["values"] - cast(NormalProbe, term.code.term).predicted(quantities)
        for term in terms
    ]

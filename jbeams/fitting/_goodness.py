"""Whether the model fits the catalogue: by χ² where there is one, and otherwise by simulation."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from scipy import special

from jbeams._arrays import Vector
from jbeams._errors import shortened
from jbeams.analysis._analysis import MEASURED_NORMALS, Analysis
from jbeams.analysis._covariance import has_only_errors
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.fitting._catalogues import Catalogues, compile_simulator
from jbeams.fitting._predictive import predicted
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._species import measured_roles
from jbeams.likelihood._term import MeasuredTerm
from jbeams.probes._terms import NormalProbe

Goodness = dict[str, Any]
"""The `verdict`, and what there is of `p_value`, `chi2`, `dof`, `column` and `reason`.

With probes it has `parts`, each with its `name`, `chi2` and `count`; and any `part` that misfits.
"""

GOODNESS = "goodness_of_fit"
GOOD, POOR, TOO_GOOD, UNCHECKED = "good", "poor", "too good", "unchecked"

_POOR_BELOW, _TOO_GOOD_ABOVE = 0.005, 0.999
# In a large catalogue, errors that are a few per cent too large are significant, and harmless.
_LOW_CHI2 = 0.8

_CATALOGUE = "the catalogue"
_TENSION = (
    "Under this cosmology the probes may disagree, and their joint errors then mean little. Fit "
    "each alone, check their covariances, or choose a cosmology with more freedom."
)
_A_LITTLE_LARGE = (
    "So high a p says that the errors look a little too large. That is usual for published "
    "distances, whose errors are set with care or widened for contamination, and whose outliers "
    "are clipped. It makes the parameters' errors slightly too large as well."
)
_FAILED = "its simulator failed"
_CAUSES = {
    POOR: "The errors may be too small, or a covariance or column the wrong one; or the model may "
    "lack scatter, outliers, a selection or a trend. The parameters' errors then mean little. The "
    "report shows the residuals.",
    TOO_GOOD: "The errors may be too large or counted twice, the rows repeated or correlated, "
    "outliers clipped, or the probabilities too low.",
}

_total = compiled_quickly(Likelihood.total)


def goodness_of_fit(analysis: Analysis, best: Vector, catalogues: Catalogues) -> Goodness:
    """Judges the fit, by χ² at the position `best` or else by simulations."""
    parts = [
        {"name": own.probe.title, "chi2": own.chi2, "count": own.residuals.size}
        for own in misses_at(analysis, best)
    ]
    if (normaliser := log_normaliser(analysis)) is None:
        return _with_parts(_without_chi2(analysis, catalogues), parts)
    # Each systematic adds its coefficient's square, and takes no degree of freedom.
    values = analysis.quantities(best)
    squares = sum(float(np.sum(values.get(name, 0.0) ** 2)) for name in MEASURED_NORMALS)
    chi2 = max(chi2_at(analysis, best, normaliser) + squares, 0)
    every = [{"name": _CATALOGUE, "chi2": chi2, "count": analysis.n_objects}, *parts]
    return _with_parts(_by_chi2(every, analysis.n_free), every if parts else [])


def _with_parts(whole: Goodness, parts: list[dict[str, Any]]) -> Goodness:
    """Many supernovae that fit would hide a few BAO that do not."""
    if not parts:
        return whole
    probes = [part for part in parts if part["name"] != _CATALOGUE]
    chances = {part["name"]: _chance([part]) for part in parts}
    if len(probes) > 1 and min(chances.values()) >= _POOR_BELOW:
        chances[" with ".join(part["name"] for part in probes)] = _chance(probes)
    worst = min(chances, key=chances.__getitem__)
    if chances[worst] < _POOR_BELOW and (worst != _CATALOGUE or whole["verdict"] != POOR):
        whole = {"verdict": POOR, "p_value": chances[worst], "part": worst} | {
            key: whole[key] for key in ("chi2", "dof") if key in whole
        }
    return whole | {"parts": parts}


def _without_chi2(analysis: Analysis, catalogues: Catalogues) -> Goodness:
    if not set(measured_roles(analysis.model)) & set(analysis.data.objects):
        return _unchecked("the model marks no column as shiftable")
    if not analysis.reads_measurements:
        return _unchecked("the model's prepare computes from the measured columns")
    try:
        return _by_simulation(analysis, catalogues)
    except NotImplementedError:
        return _unchecked("the model has no simulator")
    except Exception as error:  # a user's simulator may raise anything; the fit must not be lost
        return _unchecked(f"{_FAILED} ({shortened(f'{error!r}', 300)})")


def compile_goodness(analysis: Analysis) -> None:
    if log_normaliser(analysis) is None:
        compile_simulator(analysis)


def chi2_at(analysis: Analysis, position: Vector, normaliser: float = 0.0) -> float:
    """Returns the objects' χ², without the systematics' own share."""
    total = _total(analysis.padded.likelihood, analysis.quantities(position))
    return 2 * (normaliser - float(total))


def described(goodness: Mapping[str, Any]) -> str:
    if goodness["verdict"] == UNCHECKED:
        return f"The fit to the data is not checked: {goodness['reason']}."
    figures = []
    if "part" in goodness:
        figures.append(f"{goodness['part']} lies far from the joint fit")
    elif "chi2" in goodness:
        figures.append(f"chi2 = {goodness['chi2']:.1f} for {goodness['dof']} degrees of freedom")
    elif "column" in goodness:
        figures.append(f"simulations give {goodness['column']} another distribution")
    if "p_value" in goodness:
        chance = goodness["p_value"]
        kind = "p" if {"chi2", "part"} & goodness.keys() else "predictive p"
        value = "< 1e-6" if chance < 1e-6 else "> 0.999" if chance > 0.999 else f"= {chance:.3g}"
        figures.append(f"{kind} {value}")
    verdict = {
        GOOD: "The model fits the data",
        POOR: "The model does NOT fit the data",
        TOO_GOOD: "The model fits the data TOO WELL",
    }[goodness["verdict"]]
    sentence = f"{verdict}: {', '.join(figures)}." if figures else f"{verdict}."
    if goodness["verdict"] == GOOD and goodness.get("p_value", 0) > _TOO_GOOD_ABOVE:
        return f"{sentence} {_A_LITTLE_LARGE}"
    return sentence


def warnings_about(goodness: Mapping[str, Any]) -> list[str]:
    if goodness.get("reason", "").startswith(_FAILED):
        return [described(goodness)]
    causes = _TENSION if "part" in goodness else _CAUSES.get(goodness["verdict"])
    return [f"{described(goodness)} {causes}"] if causes else []


def log_normaliser(analysis: Analysis) -> float | None:
    """Returns the log-likelihood less −χ²/2, or None if that depends on the parameters."""
    model, prepared, count = analysis.model, analysis.prepared, analysis.n_objects
    if not model.is_density:
        return 0.0
    if prepared.dense is not None:
        return count * float(prepared.dense.log_norm)
    roles = measured_roles(model)
    if len(roles) != 1 or analysis.posterior.likelihood.correction is not None:
        return None
    errors = analysis.catalogue.get(f"{roles[0]}_err")
    if errors is None or not has_only_errors(model, prepared.data, errors):
        return None
    return -float(np.log(errors).sum()) - count * LOG_SQRT_2PI


def _by_chi2(parts: list[dict[str, Any]], n_free: int) -> Goodness:
    chi2, count = (sum(part[key] for part in parts) for key in ("chi2", "count"))
    if (dof := count - n_free) < 1:
        return _unchecked("there are no more objects than parameters")
    chance = _chance(parts, n_free)
    return {"verdict": _verdict(chance, chi2 / dof), "p_value": chance, "chi2": chi2, "dof": dof}


def _chance(parts: list[dict[str, Any]], n_free: int = 0) -> float:
    chi2, count = (sum(part[key] for part in parts) for key in ("chi2", "count"))
    return float(special.chdtrc(count - n_free, chi2))


def _by_simulation(analysis: Analysis, catalogues: Catalogues) -> Goodness:
    if (found := predicted(analysis, catalogues)) is None:
        return _unchecked("its objects are too seldom detected to be simulated")
    verdict = _verdict(found.worse, 1 - 2 * found.gain)
    if verdict == GOOD and found.worse_within < _POOR_BELOW:
        return {"verdict": POOR, "p_value": found.worse_within}
    if verdict == GOOD and found.shape < _POOR_BELOW:
        return {"verdict": POOR, "p_value": found.shape, "column": found.column}
    return {"verdict": verdict, "p_value": found.worse}


def _verdict(chance: float, reduced_chi2: float) -> str:
    if not chance >= _POOR_BELOW:
        return POOR
    return TOO_GOOD if chance > _TOO_GOOD_ABOVE and reduced_chi2 < _LOW_CHI2 else GOOD


def _unchecked(reason: str) -> Goodness:
    return {"verdict": UNCHECKED, "reason": reason}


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

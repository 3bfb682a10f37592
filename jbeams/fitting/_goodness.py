"""Whether the model fits the catalogue: by χ² where there is one, and otherwise by simulation.

The simulations are a posterior predictive check (Gelman, Meng & Stern 1996).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special

from jbeams._arrays import Arrays, Matrix, Positions, Vector
from jbeams._errors import shortened
from jbeams.analysis._analysis import MEASURED_NORMALS, Analysis
from jbeams.analysis._covariance import has_only_errors
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.fitting._objects import per_object
from jbeams.inference._laplace import Mode
from jbeams.inference._programs import compiled_quickly
from jbeams.inference._workers import in_parallel, stop_if_cancelled
from jbeams.likelihood._capabilities import HasResiduals
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import has_limits
from jbeams.likelihood._simulator import attempts_for, simulate, with_injected
from jbeams.likelihood._species import components_of, measured_roles, response_of
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.likelihood._term import MeasuredTerm
from jbeams.probes._terms import NormalProbe

CATALOGUES = 100
SHOWN = np.linspace(0, CATALOGUES - 1, 40).astype(int).tolist()
"""Which of the simulated catalogues a report shows."""

MOST_ROWS, _SOME = 10_000, 5000
"""A catalogue with more is checked and drawn by a sample of its rows."""

_DETECTED = 0.95  # an object must be in so many of the simulations, or they would misstate it
_DEGREES = 4  # of the Legendre polynomials: location, width, skewness and tails
_PER_PARAMETER, _FEWEST = 5, 30  # objects: with fewer, a fit bends their shape to its own


class Prediction(NamedTuple):
    """How the data compare.

    Attributes:
        worse: The chance that a simulation is less likely than the data are.
        gain: By how much the log-likelihood of an object of the data is higher, on average, beyond
            what fitting may have done.
        worse_within: The same chance for the members of the first species alone.
        shape: The p-value of the measured column whose distribution differs most.
        column: That column.
    """

    worse: float
    gain: float
    worse_within: float
    shape: float
    column: str


def compile_simulator(analysis: Analysis) -> None:
    if analysis.n_objects <= MOST_ROWS:
        values = analysis.quantities(np.zeros(analysis.posterior.transform.size))
        attempts = attempts_for(analysis.n_objects)
        key = jax.random.key(0)
        simulate(key, values, attempts, filled_in(key, values, analysis.padded.likelihood))


def fair_rows(count: int) -> NDArray[np.int_]:
    """Returns all rows of a small catalogue, and a random sample of a large one's."""
    if count <= MOST_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, _SOME, replace=False))


class Catalogues:
    """Simulations from the posterior, for the check of fit and the report alike.

    Attributes:
        rows: Those of the real catalogue that they have.
        part: The likelihood of those rows, with any padding after them.
        positions, values: The parameters of each simulation.
    """

    def __init__(self, analysis: Analysis, mode: Mode, draws: Positions) -> None:
        """A Laplace approximation's draws may lie far from the posterior, so its mode stands in."""
        draws = draws.reshape(-1, mode.position.size)
        draws = mode.position[None] if analysis.settings.method == "map" else draws
        self.positions = draws[np.linspace(0, len(draws) - 1, CATALOGUES).astype(int)]
        self.values = analysis.quantities(self.positions)
        self.rows, self.part = np.arange(analysis.n_objects), analysis.padded.likelihood
        if analysis.n_objects > MOST_ROWS and analysis.summation is not None:
            self.rows = fair_rows(analysis.n_objects)
            some = analysis.posterior.likelihood.of_some(self.rows)
            self.part = jax.device_put(analysis.with_padding(some))
        self._seeds = np.random.default_rng(analysis.settings.seed).integers(2**31, size=CATALOGUES)
        self._made: dict[int, tuple[Likelihood, Arrays]] = {}

    def __getitem__(self, index: int) -> tuple[Likelihood, Arrays]:
        """Returns the data with their limits filled in, and the simulated columns.

        Limits are filled in anew each time, since the thresholds of detections are unknown.
        """
        if index in self._made:
            return self._made[index]
        stop_if_cancelled()
        parameters = {name: each[index] for name, each in self.values.items()}
        key, attempts = jax.random.key(self._seeds[index]), attempts_for(self.rows.size)
        whole = filled_in(key, parameters, self.part)
        made = whole, jax.device_get(simulate(key, parameters, attempts, whole))
        if index in SHOWN and self.rows.size <= MOST_ROWS:  # a result keeps these for its report
            self._made[index] = made
        return made


def predicted(analysis: Analysis, catalogues: Catalogues) -> Prediction | None:
    """Returns None if too few objects are ever detected."""
    part, count, positions = catalogues.part, catalogues.rows.size, catalogues.positions
    posterior, values = replace(analysis.posterior, likelihood=part), catalogues.values
    roles = [role for role in measured_roles(analysis.model) if role in part.data.objects]
    # The most that the data's log-likelihood may have gained by being fitted.
    overfit = positions.shape[1] / 2 if analysis.settings.method == "map" else 0

    def assessed(index: int, likelihood: Likelihood) -> tuple[Vector, Vector]:
        at = per_object(analysis, replace(posterior, likelihood=likelihood))
        shares, log_values = at(positions[index : index + 1])
        return shares[0, :count, :first].sum(axis=-1), log_values[0, :count]

    def compared(index: int) -> tuple[Any, ...]:
        whole, drawn = catalogues[index]
        other = _with_columns(whole, drawn, roles)
        shares, log_values = assessed(index, other)
        columns = np.array([drawn[role][:count] for role in roles], float)
        log_values = np.where(np.isnan(columns).all(axis=0), np.nan, log_values)
        return shares, log_values, *assessed(index, whole), ranked(other, columns)

    def ranked(likelihood: Likelihood, columns: Matrix) -> Matrix:
        """A response is ranked by its residual, whatever the predictors' distribution."""
        if not is_relation:
            return columns
        pulls = np.asarray(_pulls(centre, likelihood))[:count]
        return np.vstack([columns[:-1], np.where(np.isnan(columns[-1]), np.nan, pulls)])

    centre = {name: each.mean(axis=0) for name, each in values.items()}
    response = response_of(part.model.columns())
    is_relation = isinstance(part.model, HasResiduals) and bool(response and response.response)
    roles.sort(key=lambda role: response is not None and role == response.role)
    first = len(components_of(part.model, centre)) or 1
    found = in_parallel(compared, range(len(positions)))
    shares, log_values, own_shares, own, columns = map(np.array, zip(*found, strict=True))
    gains = own - log_values
    gains[~np.isfinite(gains)] = np.nan
    if not (kept := np.mean(~np.isnan(gains), axis=0) >= _DETECTED).any():
        return None
    means = np.nanmean(gains[:, kept], axis=1)
    gain = means.mean() - overfit / analysis.n_objects
    pairs = np.where(np.isnan(gains) | ~kept, 0, [[own_shares, shares], [own, log_values]])
    shapes = {"": 1.0}
    fitted = analysis.posterior.transform.size - len(analysis.labels.get(COEFFICIENTS, ()))
    if analysis.n_objects >= max(_PER_PARAMETER * fitted, _FEWEST):
        whole = filled_in(jax.random.key(0), centre, part)
        seen = ranked(whole, np.array([np.asarray(whole.data[role])[:count] for role in roles]))
        # Without a selection, a relation hardly depends on the shape of its predictors' population.
        tested = range(len(roles))[-1 if is_relation and part.correction is None else 0 :]
        for place in tested:
            both = np.vstack([seen[place], columns[:, place]])
            shapes[roles[place]] = len(tested) * _same_shape(both[:, kept])
    column = min(shapes, key=shapes.__getitem__)
    return Prediction(
        _below(means.mean(), means), float(gain), _within(*pairs), shapes[column], column
    )


def filled_in(key: Array, parameters: Mapping[str, Any], likelihood: Likelihood) -> Likelihood:
    """Replaces each limit by a draw from the posterior (Gelman et al. 2005)."""
    if not has_limits(likelihood.data):
        return likelihood
    return _completed(jax.random.fold_in(key, 2**30), likelihood, parameters)


@compiled_quickly
def _completed(key: Array, likelihood: Likelihood, parameters: Parameters) -> Likelihood:
    return likelihood.completed(key, parameters)[1]


@compiled_quickly
def _pulls(parameters: Parameters, likelihood: Likelihood) -> Array:
    assert isinstance(likelihood.model, HasResiduals)
    found = likelihood.model.residuals(parameters, likelihood.shifted_data(parameters))
    return found["residual"] / found["error"]


def _with_columns(part: Likelihood, drawn: Arrays, roles: list[str]) -> Likelihood:
    """A value that is missing, or was never detected, stays the data's."""
    data, correction = with_injected(part.data, drawn, part), part.correction
    data = data.with_objects({r: np.where(np.isnan(drawn[r]), data[r], drawn[r]) for r in roles})
    return replace(part, data=data, correction=correction and correction.for_data(data))


def _within(shares: Matrix, log_values: Matrix) -> float:
    """A fitted share of outliers can hide errors that are too small from the whole likelihood, but
    not from the objects that stay. Both arguments go by (data, simulation), draw and object."""
    terms = special.xlogy(shares, shares) + shares * log_values
    usual = terms[1].sum(axis=0) / np.maximum(shares[1].sum(axis=0), 1e-300)
    # An object that the simulations never make a member has no usual value.
    known = shares[1].sum(axis=0) >= 1
    observed, simulated = np.sum((terms - shares * usual)[..., known], axis=-1)
    return _below(np.mean(observed - simulated), observed - simulated)


def _same_shape(values: Matrix) -> float:
    """Returns the p-value of Neyman's smooth test that each object's rank is uniform. The first row
    has the data, and the simulations in the others say how much its statistics scatter."""
    values = values[:, np.mean(~np.isnan(values), axis=0) >= _DETECTED]
    if not values.size:
        return 1.0
    ranks = pd.DataFrame(values).rank().to_numpy()
    levels = (2 * ranks - 1) / np.sum(~np.isnan(values), axis=0) - 1
    statistics = np.nanmean(legendre.legvander(levels, _DEGREES)[..., 1:], axis=1)
    chances = np.array([_below(s[0] - s[1:].mean(), s[1:]) for s in statistics.T])
    return float(2 * _DEGREES * np.minimum(chances, 1 - chances).min())


def _below(offset: float, samples: Vector) -> float:
    """Returns the chance that a further sample lies below their mean plus `offset`. Student's t
    reaches further into the tails than counting could."""
    if not (spread := samples.std(ddof=1) * np.sqrt(1 + 1 / samples.size)) > 0:
        return 0.5
    return float(special.stdtr(samples.size - 1, offset / spread))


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
    return f"{verdict}: {', '.join(figures)}." if figures else f"{verdict}."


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

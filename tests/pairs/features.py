"""Each feature, as arguments of a fit and as a change to the reference.

A feature joins the grid by an entry in `FEATURES`.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jbeams
from tests.cosmology.reference import bao_ratios, universe
from tests.pairs.cases import COUNT, Case
from tests.pairs.reference import Limit, Survey
from tests.support import SIGMAS

COEFFICIENTS = np.array([0.9, -1.2])
_DRAWS, _INJECTED = 8000, 400


@dataclass
class Cell:
    case: Case
    settings: dict = field(default_factory=dict)
    survey: Survey = field(default_factory=Survey)
    tolerance: float = 1e-5
    phrase: str | None = None
    in_a_study: bool = False

    def __post_init__(self):
        self.model, self.table = self.case.model, self.case.table
        self.parameters = self.case.parameters
        self.scalar = next((name for name, v in self.parameters.items() if not v.shape), None)

    def select(self, width=0.0, **more):
        case = self.case
        cut = {"upper": case.edge, "coefficients": case.along, "width": width}
        self.settings["selection"] = cut | more
        self.survey.limit = Limit(case.edge, case.along, width)
        self.survey.in_parent = more.get("weights") == "parent"

    def allow_for_draws(self):
        """A share of a quarter or more is counted among `_DRAWS` for each object."""
        self.tolerance += SIGMAS * np.sqrt(COUNT * 3 / _DRAWS) / 2

    def cut(self, role, low, high):
        self.settings.setdefault("cuts", {})[role] = self.survey.ranges[role] = (low, high)


def closed_form(cell):
    cell.select()


def fresh_draws(cell):
    cell.select(
        0.3 * cell.case.scale, method="fresh-draws", injected=COUNT * _DRAWS, weights="parent"
    )
    cell.allow_for_draws()


class FittedLimit(jbeams.Selection):
    role: str
    softness: float

    def priors(self, data):
        return {"limit": dist.Normal(data[self.role].max(), 1.0)}

    def log_detection(self, parameters, data):
        return jax.scipy.stats.norm.logcdf((parameters["limit"] - data[self.role]) / self.softness)


def own_function(cell):
    case, softness = cell.case, 0.4 * cell.case.scale
    cell.settings["selection"] = FittedLimit(
        role=case.roles[0], softness=softness, injected=COUNT * _DRAWS
    )
    cell.survey.limit = Limit(case.edge, np.eye(len(case.roles))[0], softness)
    cell.parameters["limit"] = np.array(case.edge, float)
    cell.allow_for_draws()


def injections(cell):
    case, rng = cell.case, np.random.default_rng(1)
    table = case.table.sample(_INJECTED, replace=True, random_state=rng).assign(log_q=0.0)
    for role in case.roles:
        proposal = stats.norm(case.table[role].mean(), 2.5 * case.table[role].std())
        table[role] = proposal.rvs(_INJECTED, random_state=rng)
        table["log_q"] += proposal.logpdf(table[role])
    table = table[table[case.roles] @ np.array(case.along) < case.edge]
    table = table.drop(columns=["name", "prob"], errors="ignore")
    cell.settings |= {"injections": table, "selection": {"injected": _INJECTED}}
    cell.survey.injections = table, _INJECTED
    cell.tolerance += 2e-3  # of the interpolation between offsets


def reweighting(cell):
    injections(cell)
    rough = {"upper": cell.case.edge + 0.1, "coefficients": cell.case.along}
    cell.settings["selection"] |= {"reweight": True, "approximation": rough}


def systematics(cell):
    """Two that move the first column unequally, and the second column a little."""
    case, signs = (
        cell.case,
        np.array([[1, 1, 0, 1, 0, 0, 1, 0, 1, 1], [0, 1, -1, 0, -1, 1, 1, 0, -1, -1]]),
    )
    sizes = dict(zip(case.roles[:2], (0.3 * case.scale, 0.02), strict=False))
    rows = {"name": np.tile(case.table["name"], 2), "systematic": np.repeat(["p", "q"], COUNT)}
    shifts = {f"d_{role}": size * signs.ravel() for role, size in sizes.items()}
    cell.settings["systematics"] = pd.DataFrame(rows | shifts)
    cell.survey.offsets = np.outer(COEFFICIENTS @ signs, [sizes.get(r, 0) for r in case.roles])
    cell.parameters["systematics"] = COEFFICIENTS


def _shared_error(cell):
    shared = 0.2 * cell.case.scale * np.resize([1, -0.9, 1.1], COUNT)
    cell.survey.shared = np.outer(shared, np.equal(cell.case.roles, cell.case.response or ""))
    return np.outer(shared, shared)


def cov(cell):
    errors = cell.case.table[f"{cell.case.response or cell.case.roles[0]}_err"]
    cell.settings["cov"] = np.diag(errors**2) + _shared_error(cell)


def sys_cov(cell):
    cell.settings["sys_cov"] = _shared_error(cell)


def joint_prior(cell):
    name = cell.scalar or "mu"
    value = float(cell.parameters[name].flat[0])
    cell.settings["prior"] = {name: f"normal({value}, 0.04)"}
    cell.settings["gaussian_prior"] = {
        "parameters": [name],
        "mean": [value + 0.02],
        "cov": [[9e-4]],
    }
    cell.survey.log_others += stats.norm.logpdf(0.02, 0, 0.03) - stats.norm.logpdf(0.02, 0, 0.05)
    cell.tolerance += 5e-3  # of its normalisation, by Monte Carlo


class Measurement(jbeams.Term):
    def __init__(self, parameter):
        self.parameter = parameter

    def measurements(self):
        return {"value": 0.1}

    def log_likelihood(self, parameters, measurements):
        return -0.5 * (jnp.sum(parameters[self.parameter]) - measurements["value"]) ** 2

    def simulate(self, key, parameters):
        return {"value": jnp.sum(parameters[self.parameter]) + jax.random.normal(key)}


def term(cell):
    cell.settings["terms"] = [Measurement(next(iter(cell.parameters)))]


def bao(cell):
    mean = {"z": [0.5, 1.2], "value": [13.0, 15.0], "quantity": ["DM_over_rs", "DH_over_rs"]}
    cell.settings |= {"bao": mean, "bao_cov": (cov := [[0.8, -0.2], [-0.2, 1.0]])}
    cell.parameters["h_rd"], cell.tolerance = np.array(101.0), cell.tolerance + 5e-4
    cosmos = universe(0.3, float(cell.parameters.get("h0", 67.36)))
    fitted = bao_ratios(cosmos, 101 / cosmos.h, np.array(mean["z"]), mean["quantity"])
    cell.survey.log_others += stats.multivariate_normal(fitted, cov).logpdf(mean["value"])


def measured_cut(cell):
    case = cell.case
    cell.cut(case.roles[0], case.edge - 1.9 * case.scale, case.edge - 0.2 * case.scale)


def covariate_cut(cell):
    role = next(iter(cell.case.others))
    cell.cut(role, cell.case.table[role][:2].mean(), 100)


def blinding(cell):
    cell.phrase = "a phrase"


def blocks(cell):
    cell.settings["precision"] = "float32"
    cell.tolerance += 2e-3


def devices(cell):
    cell.settings["devices"] = 2


def study(cell):
    cell.in_a_study = True


WAYS_OF_SELECTING = [closed_form, fresh_draws, own_function, injections, reweighting]
FEATURES = [
    *WAYS_OF_SELECTING,
    *(systematics, cov, sys_cov, joint_prior, term, bao, measured_cut, covariate_cut),
    *(blinding, blocks, devices, study),
]


def cell_of(case, features):
    cell = Cell(case)
    for feature in features:
        feature(cell)
    return cell

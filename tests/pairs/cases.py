"""Each model with a tiny catalogue, and its species written out again for the reference.

A model joins the grid, and the test of its simulator, by an entry in `CASES`.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from astropy.cosmology import FlatLambdaCDM
from scipy import special

import jbeams
from jbeams import models
from tests.cosmology.reference import universe
from tests.pairs.reference import EXPONENTIAL, HALF_NORMAL, Species

COUNT = 10
_STEPS = np.linspace(0, 1, COUNT)
_PROB = np.linspace(0.95, 0.4, COUNT)


@dataclass
class Case:
    """The first measured column lies within two `scale` below `edge`.

    Attributes:
        others: The remaining columns. The first is the one that a cut on a covariate takes.
        lacks: Which of "density", "normal species" and "a free selection" the model has not.
    """

    model: jbeams.Model
    species: object
    truth: dict
    edge: float
    scale: float
    others: dict
    roles: list = field(default_factory=lambda: ["y"])
    along: tuple = (1,)
    lacks: tuple = ()

    @cached_property
    def table(self):
        below = np.random.default_rng(0).permutation(np.linspace(0.3, 2, COUNT))
        first = {self.roles[0]: self.edge - self.scale * below}
        return pd.DataFrame({"name": list("abcdefghij"), **first, **self.others})

    @property
    def response(self):
        """The column that limits and a covariance are on, if there is one."""
        return "y" if "y" in self.roles else None if self.roles[1:] else self.roles[0]

    @property
    def parameters(self):
        return {name: np.asarray(value, float) for name, value in self.truth.items()}


def beams(p, t):
    prob = t.get("prob", 0.5)
    return [
        Species(prob, [p["mu_a"]], [[t["y_err"] ** 2]]),
        Species(1 - prob, [p["mu_b"]], [[t["y_err"] ** 2 + p["sigma_b"] ** 2]]),
    ]


def line(p, t):
    wide = t["y_err"] ** 2 + np.exp(p["outlier_log_var"])
    return [
        Species(p["fraction"], [p["slope"] * t["x"] + p["intercept"]], [[t["y_err"] ** 2]]),
        Species(1 - p["fraction"], [p["outlier_mean"]], [[wide]]),
    ]


def regression(p, t):
    true = np.array([[1, p["slope"]], [p["slope"], p["slope"] ** 2]]) * p["x_sd"] ** 2
    xx, xy = true[0, 0] + t["x_err"] ** 2, true[0, 1] + t["corr_x_y"] * t["x_err"] * t["y_err"]
    yy, prob = true[1, 1] + p["scatter"] ** 2 + t["y_err"] ** 2, t.get("prob", 0.5)
    return [
        Species(weight, [p["x_mean"], p["y_mean"]], [[xx, xy], [xy, yy + extra]])
        for weight, extra in ((prob, 0), (1 - prob, p["outlier_scatter"] ** 2))
    ]


def selected(p, t):
    return [Species(1, [p["mu"]], [[p["sigma"] ** 2 + t["y_err"] ** 2]])]


def plane(p, t):
    first, second = p["sigma"] ** 2
    return [Species(1, list(p["mu"]), [[first + t["u_err"] ** 2, 0], [0, second]])]


_flat_universe = cache(FlatLambdaCDM)  # making one takes longer than its distances


def _moduli(p, t):
    omega_m, z = float(p["omega_m"]), t["z"].to_numpy()
    if "h_rd" not in p:
        return _flat_universe(70, omega_m).distmod(z).value
    h0 = float(p.get("h0", 67.36))
    return universe(omega_m, h0).distmod(z).value + 5 * np.log10(h0 / 70)


def ladder(p, t):
    flow = _moduli(p, t) + 5 * np.log10(70 / p["h0"])
    mean = np.where(t["mu_calibrator"] > 0, t["mu_calibrator"], flow) + p["abs_mag"]
    return [Species(1, [mean], [[t["mu_err"] ** 2]])]


def hubble(p, t):
    mean, variance = _moduli(p, t) + p["offset"], t["mu_err"] ** 2
    if "non_ia_shift" not in p:
        return [Species(1, [mean], [[variance]])]
    prob = t.get("prob", 0.5)
    return [
        Species(prob, [mean], [[variance]]),
        Species(1 - prob, [mean + p["non_ia_shift"]], [[variance + p["non_ia_sigma"] ** 2]]),
    ]


def _errors(t, extra):
    variances = [t[f"{role}_err"] ** 2 + own for role, own in zip(_FITTED, extra, strict=True)]
    return [[variances[i] if i == j else 0 for j in range(3)] for i in range(3)]


def _plus(cov, *directions):
    """With a normal spread along each of the directions."""
    return [[cov[i][j] + sum(d[i] * d[j] for d in directions) for j in range(3)] for i in range(3)]


def tripp(p, t):
    """A normal in mB − βc + αx1 without its constant; the other columns cancel."""
    variance = t["mB_err"] ** 2 + (p["alpha"] * t["x1_err"]) ** 2 + (p["beta"] * t["c_err"]) ** 2
    variance, magnitude = variance.to_numpy() + 0.1**2, p["abs_mag"] + _moduli(p, t)

    class Chi2(Species):
        def density(self, values):
            return np.exp(-0.5 * (values @ [1, p["alpha"], -p["beta"]] - magnitude) ** 2 / variance)

    return [Chi2(1, [], [])]


def _limited(p, share):
    """The factor of a magnitude limit, if the model has one."""
    if "m_cut" not in p:
        return lambda values: 1
    return lambda values: special.ndtr((p["m_cut"] - values[:, 0]) / p["sigma_cut"]) / share()


def unity(p, t):
    (x1_mean,), (x1_sd,), (c_mean,), (c_sd,), (skew,) = (
        p[name] for name in ("x1_mean", "x1_sd", "c_mean", "c_sd", "c_skew")
    )
    scale = c_sd / np.sqrt(1 - 2 / np.pi * skew**2)
    location, color = c_mean - scale * skew * np.sqrt(2 / np.pi), np.array([p["beta"], 0, 1])
    magnitude = p["abs_mag"] + _moduli(p, t) - p["alpha"] * x1_mean
    mean = [magnitude + p["beta"] * location, x1_mean, location]
    spreads = (x1_sd * np.array([-p["alpha"], 1, 0]), scale * np.sqrt(1 - skew**2) * color)
    errors, latent = (
        _errors(t, [p["sigma_int"] ** 2, 0, 0]),
        (list(scale * skew * color), HALF_NORMAL),
    )

    def share():
        """Rubin et al. (2015), eqs. B7 and B10."""
        spread = errors[0][0] + (p["alpha"] * x1_sd) ** 2 + (p["beta"] * c_sd) ** 2
        margin = p["m_cut"] - magnitude - p["beta"] * c_mean
        return 0.01 + special.ndtr(margin / np.sqrt(spread + p["sigma_cut"] ** 2)).to_numpy()

    wild = p["outlier_fraction"]
    return [
        Species(1 - wild, mean, _plus(errors, *spreads), *latent, _limited(p, share)),
        Species(wild, mean, _plus(np.eye(3), *spreads), *latent),
    ]


def unity_dust(p, t):
    magnitude, blue = p["abs_mag"] + _moduli(p, t), np.array([p["beta_blue"], 0, 1])
    dust, slow = p["dust_mean"][0] * np.array([p["beta_red_low"], 0, 1]), p["slow_fraction"][0]

    def population(name, weight, offset, scatter):
        x1, c = p[f"x1_mean_{name}"], p[f"c_mean_{name}"]
        shape = p[f"x1_sd_{name}"] * np.array([-p[f"alpha_{name}"], 1, 0])
        cov = _plus(_errors(t, [scatter, 0, 0]), shape, p[f"c_sd_{name}"] * blue)
        mean = [magnitude + offset + p["beta_blue"] * c, x1, c]
        whole = Species(1, mean, cov, list(dust), EXPONENTIAL)

        def share():
            means, covs = whole.moments(len(t))
            margins = (p["m_cut"] - means[..., 0]) / np.sqrt(covs[:, 0, 0] + p["sigma_cut"] ** 2)
            return 1e-4 + EXPONENTIAL[1] @ special.ndtr(margins)

        return Species(weight, mean, cov, list(dust), EXPONENTIAL, _limited(p, share))

    scatter = p["sigma_int"] ** 2
    return [
        population("fast", 1 - slow, p["fast_offset"], scatter + p["sigma_int_fast"] ** 2),
        population("slow", slow, 0, scatter),
    ]


class Drifting(jbeams.Model):
    """A user's, with none of the optional capabilities."""

    def columns(self):
        return [jbeams.Column("x"), jbeams.Column("y", shiftable=True), jbeams.Column("y_err")]

    def priors(self, data):
        return {"rate": dist.Normal(0, 3), "sd": dist.LogUniform(0.1, 10)}

    def log_terms(self, parameters, data):
        return dist.Normal(*self.normal(parameters, data)).log_prob(data["y"])[:, None]

    def from_normals(self, parameters, normals, data):
        mean, sd = self.normal(parameters, data)
        return [{"y": mean + sd * normals["y"]}]

    def normal(self, parameters, data):
        return parameters["rate"] * data["x"], jnp.hypot(parameters["sd"], data["y_err"])


def drifting(p, t):
    return [Species(1, [p["rate"] * t["x"]], [[p["sd"] ** 2 + t["y_err"] ** 2]])]


_FITTED = ["mB", "x1", "c"]
_Y = {"y_err": 0.5 + 0.3 * _STEPS}
_XY = {"x": _STEPS, **_Y}
_Z = {"z": 0.4 + 0.04 * _STEPS}
_HUBBLE = {"edge": 42.1, "scale": 0.3, "roles": ["mu"]}
_MU = _Z | {"mu_err": 0.2 + 0.1 * _STEPS[::-1]}
_CALIBRATORS = np.where(_STEPS > 0.7, 38.1 + 0.2 * _STEPS, -9)
_COSMOLOGY = {"omega_m": 0.3, "offset": 0.05}
_LIGHT_CURVES = {
    "edge": 22.9,
    "scale": 0.3,
    "others": _Z
    | {"x1": np.cos(9 * _STEPS), "c": 0.1 * np.sin(7 * _STEPS)}
    | {"mB_err": 0.1, "x1_err": 0.3 + 0.2 * _STEPS, "c_err": 0.05},
    "roles": _FITTED,
    "along": (1, 0, 0),
}
_LIMIT = {"m_cut": [22.8], "sigma_cut": [0.3]}
_SHARED = {"omega_m": 0.3, "abs_mag": -19.1, "mass_step": 0, "step_ratio": 1}
_SCATTER = {"sigma_int": [0.1], "scatter_share": [1, 0, 0]}
_UNITY = {
    **_SHARED,
    **_SCATTER,
    **dict.fromkeys(("corr_mB_x1", "corr_mB_c", "partial_corr_x1_c"), 0),
    **{"alpha": 0.14, "beta": 2.8, "outlier_fraction": 0.1},
    **{"x1_mean": [0.1], "x1_sd": [0.9], "c_mean": [0.01], "c_sd": [0.08], "c_skew": [0.7]},
}
_DUST = {
    **_SHARED,
    **_SCATTER,
    **{"fast_offset": 0.15, "alpha_fast": 0.2, "alpha_slow": 0.15, "sigma_int_fast": 0.05},
    **{"beta_blue": 2.2, "beta_red_low": 3.8, "beta_red_high": 0, "step_ratio_cluster": 1},
    **{"x1_mean_fast": -1, "x1_mean_slow": 0.5, "x1_sd_fast": 0.7, "x1_sd_slow": 0.5},
    **{"c_mean_fast": -0.05, "c_mean_slow": -0.08, "c_sd_fast": 0.05, "c_sd_slow": 0.04},
    **{"dust_mean": [0.07] * 6, "slow_fraction": [0.6] * 6, "step_mass": 10, "outlier_fraction": 0},
    **{f"outlier_sd_{role}": 1 for role in (*_FITTED, "dust")},
}
_PLAIN_UNITY = {"breaks": False, "drift": False, "dispersion": "mB"}
_PLAIN_DUST = {"outliers": False, "dispersion": "mB"}
_SKEWED, _LIMITED = ("normal species",), ("normal species", "a free selection")

CASES = {
    "beams": Case(
        models.Beams(),
        beams,
        {"mu_a": 0.2, "sigma_a": 0, "mu_b": 1, "sigma_b": 1.2},
        *(1, 1, _Y | {"prob": _PROB}),
    ),
    "line": Case(
        models.Line(),
        line,
        {"slope": 1, "intercept": 0, "fraction": 0.7, "outlier_mean": 1, "outlier_log_var": 0.3},
        *(1, 1, _XY),
    ),
    "selected": Case(models.Selected(), selected, {"mu": 0.5, "sigma": 0.8}, 1, 1, _Y),
    "plane": Case(
        models.Selected(y=("u", "v")),
        plane,
        {"mu": [0.5, 0], "sigma": [0.8, 1]},
        *(1, 1, {"u_err": _Y["y_err"], "v": np.cos(9 * _STEPS)}, ["u", "v"], (1, 0.25)),
    ),
    "hubble": Case(models.Hubble(), hubble, _COSMOLOGY, others=_MU, **_HUBBLE),
    "hubble with others": Case(
        models.Hubble(),
        hubble,
        _COSMOLOGY | {"non_ia_shift": 0.4, "non_ia_sigma": 0.4},
        others=_MU | {"prob": _PROB},
        **_HUBBLE,
    ),
    "ladder": Case(
        models.Hubble(calibrators=True),
        ladder,
        {"omega_m": 0.3, "h0": 73, "abs_mag": -19.2},
        *(19.4, 0.3, _MU | {"z": 0.1 + 0.01 * _STEPS, "mu_calibrator": _CALIBRATORS}, ["mu"]),
    ),
    "tripp": Case(
        models.Tripp(sigma_int=0.1),
        tripp,
        _SHARED | {"alpha": 0.14, "beta": 3},
        lacks=("density",),
        **_LIGHT_CURVES,
    ),
    "unity": Case(
        models.Unity(**_PLAIN_UNITY), unity, _UNITY | _LIMIT, lacks=_LIMITED, **_LIGHT_CURVES
    ),
    "unity without limits": Case(
        models.Unity(magnitude_limits=False, **_PLAIN_UNITY),
        unity,
        _UNITY,
        lacks=_SKEWED,
        **_LIGHT_CURVES,
    ),
    "unity-dust": Case(
        models.UnityDust(**_PLAIN_DUST), unity_dust, _DUST | _LIMIT, lacks=_LIMITED, **_LIGHT_CURVES
    ),
    "unity-dust without limits": Case(
        models.UnityDust(magnitude_limits=False, **_PLAIN_DUST),
        unity_dust,
        _DUST,
        lacks=_SKEWED,
        **_LIGHT_CURVES,
    ),
    "regression": Case(
        models.Regression(outliers="widened"),
        regression,
        {
            "y_mean": 0,
            "slope": 0.7,
            "scatter": 0.5,
            "outlier_scatter": 1.5,
            "x_mean": 0.5,
            "x_sd": 0.8,
        },
        *(1, 1, _Y | {"y": np.cos(9 * _STEPS), "x_err": 0.3, "corr_x_y": 0.4, "prob": _PROB}),
        *(["x", "y"], (1, 0.25)),
    ),
    "a user's": Case(Drifting(), drifting, {"rate": 0.8, "sd": 0.6}, 1, 1, _XY),
}

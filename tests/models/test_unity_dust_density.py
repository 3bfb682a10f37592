"""The closed forms against sums over the latent values, written out from the model's definition."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import integrate, stats

from jbeams import Data
from jbeams.inference._density import compiled_potential
from jbeams.models import UnityDust
from jbeams.models._supernovae import dust_populations as populations
from jbeams.study._scenarios.survey import TRUTH
from tests.support import SIGMAS, analysed, finite_differences, gauss_grid

pytestmark = pytest.mark.usefixtures("float64")

P = SimpleNamespace(
    **{name: np.asarray(value) for name, value in TRUTH.items()}
    | {
        "dust_mean": np.array([0.11, 0.09, 0.13, 0.05, 0.07, 0.06]),
        "sigma_int": np.array([0.07, 0.1, 0.12]),
        "m_cut": np.array([18.0, 22.6, 25.2]),
        "sigma_cut": np.array([0.8, 0.3, 0.5]),
        "scatter_share": np.array([0.5, 0.3, 0.2]),
        "step_mass": np.array(10.1),
    }
)
# Samples 0, 1 and 2 fall into the groups near, mid and far. In the last row, dust brightens the
# selected magnitude, which needs the mirror image of the detection probability.
TABLE = pd.DataFrame(
    {
        "sample": [0, 1, 2, 1],
        "z": [0.03, 0.45, 1.1, 0.35],
        "z_hel": [0.031, 0.45, 1.1, 0.349],
        "mB": [16.6, 22.9, 24.9, 21.2],
        "x1": [-1.4, 0.6, 0.1, 2.0],
        "c": [0.15, -0.08, 0.02, -0.2],
        "mB_err": [0.12, 0.13, 0.15, 0.12],
        "x1_err": [0.3, 0.4, 0.6, 0.35],
        "c_err": [0.05, 0.06, 0.08, 0.05],
        "cov_mB_x1": [0.004, 0.01, -0.02, 0.0],
        "cov_mB_c": [0.002, 0.003, 0.004, 0.001],
        "cov_x1_c": [0.001, -0.004, 0.01, 0.0],
        "mass": [10.8, 9.9, 10.15, 8.0],
        "mass_err": [0.1, 0.3, 0.2, 0.5],
        "in_cluster": [0, 0, 1, 0],
        "cut_offset": [0.0, -0.3, -0.9, 0.2],
        "cut_color": [0.0, -1.2, 0.8, -6.0],
    }
)
each_object = pytest.mark.parametrize("row", list(TABLE.itertuples()), ids=TABLE.index)


def definition(row):
    """The ingredients of one supernova's model."""
    floor = P.step_ratio + row.in_cluster * (1 - P.step_ratio) * P.step_ratio_cluster
    host = 1.9 * (1 - floor) / (1 + 0.9 * 10 ** (0.95 * row.z)) + floor
    host *= stats.norm.cdf(row.mass, P.step_mass, row.mass_err)
    high = stats.norm.cdf(row.mass, 10, row.mass_err)
    modulus = FlatLambdaCDM(70, 0.3).distmod(row.z).value + 5 * np.log10(
        (1 + row.z_hel) / (1 + row.z)
    )
    beta_red = P.beta_red_low * (1 - host) + P.beta_red_high * host
    cov = np.diag([row.mB_err, row.x1_err, row.c_err]) ** 2
    cov[np.triu_indices(3, 1)] = cov[np.tril_indices(3, -1)] = (
        row.cov_mB_x1,
        row.cov_mB_c,
        row.cov_x1_c,
    )

    def by_host(values):
        return high * values[row.sample] + (1 - high) * values[3 + row.sample]

    def population(name, weight, offset, extra):
        own = SimpleNamespace(
            **{
                key: getattr(P, f"{key}_{name}")
                for key in ("alpha", "x1_mean", "x1_sd", "c_mean", "c_sd")
            }
        )
        base = P.abs_mag + modulus - P.mass_step * host + offset
        own.true_mB = lambda x, b, e: (
            base - own.alpha * (x - own.x1_mean) + P.beta_blue * b + beta_red * e
        )
        scatter = P.sigma_int[row.sample] ** 2 + extra**2
        own.cov = cov + scatter * np.diag(P.scatter_share / [1, 0.14**2, 9])
        own.weight = weight * (1 - P.outlier_fraction)
        return own

    slow = by_host(P.slow_fraction)
    pair = (
        population("fast", 1 - slow, P.fast_offset, P.sigma_int_fast),
        population("slow", slow, 0, 0),
    )
    return pair, by_host(P.dust_mean), cov


def measurement_density(row, cov, *true):
    points = np.stack(np.broadcast_arrays(*true), axis=-1)
    return stats.multivariate_normal([row.mB, row.x1, row.c], cov).pdf(points)


def summed_detection(row, own, tau):
    x, b, weights = gauss_grid((own.x1_mean - 6, own.x1_mean + 6, 60), (-0.55, 0.45, 80))
    weights = (
        weights
        * stats.norm.pdf(x, own.x1_mean, own.x1_sd)
        * stats.norm.pdf(b, own.c_mean, own.c_sd)
    )
    selected = np.array([1, 0, row.cut_color])
    width = np.sqrt(selected @ own.cov @ selected + P.sigma_cut[row.sample] ** 2)

    def at_dust(e):
        t = own.true_mB(x, b, e) + row.cut_offset + row.cut_color * (b + e)
        return stats.expon.pdf(e, scale=tau) * np.sum(
            weights * stats.norm.cdf(P.m_cut[row.sample], t, width)
        )

    return integrate.quad(at_dust, 0, 40 * tau, epsabs=1e-12)[0]


@pytest.fixture(scope="module")
def closed_forms():
    @jax.jit
    def evaluate(p, data):
        ia = UnityDust().ia_populations(p, data)
        detected = populations.detection_probability(ia.both, ia.place, ia.limit, data)
        return UnityDust().log_terms(p, data), detected.T

    with jax.enable_x64():
        return jax.device_get(evaluate(vars(P), analysed(UnityDust(), TABLE).data))


@each_object
def test_detection_probability(row, closed_forms):
    pair, tau, _ = definition(row)
    exact = [summed_detection(row, own, tau) for own in pair]
    np.testing.assert_allclose(closed_forms[1][row.Index], exact, rtol=1e-8)


@each_object
def test_density_of_both_populations(row, closed_forms):
    pair, tau, _ = definition(row)
    x, b, e, weights = gauss_grid((-5, 5, 90), (-0.5, 0.35, 70), (0, 0.9, 70))
    t = row.mB + row.cut_offset + row.cut_color * row.c
    seen = stats.norm.cdf(P.m_cut[row.sample], t, P.sigma_cut[row.sample])
    for own, found in zip(pair, closed_forms[0][row.Index], strict=False):
        integrand = (
            measurement_density(row, own.cov, own.true_mB(x, b, e), x, b + e)
            * stats.norm.pdf(x, own.x1_mean, own.x1_sd)
            * stats.norm.pdf(b, own.c_mean, own.c_sd)
            * stats.expon.pdf(e, scale=tau)
        )
        exact = (
            own.weight
            * np.sum(weights * integrand)
            * seen
            / (1e-4 + summed_detection(row, own, tau))
        )
        assert found == pytest.approx(np.log(exact), abs=1e-7)


@each_object
def test_density_of_outliers(row, closed_forms):
    (fast, slow), tau, cov = definition(row)
    x, c, e, weights = gauss_grid(
        (row.x1 - 7 * row.x1_err, row.x1 + 7 * row.x1_err, 50),
        (row.c - 7 * row.c_err, row.c + 7 * row.c_err, 50),
        (-1.6, 1.6, 90),
    )
    true_mB = (fast.true_mB(x, c - e, e) + slow.true_mB(x, c - e, e)) / 2
    integrand = (
        measurement_density(row, cov + np.diag([P.outlier_sd_mB**2, 0, 0]), true_mB, x, c)
        * stats.norm.pdf(x, 0, P.outlier_sd_x1)
        * stats.norm.pdf(c - e, 0, P.outlier_sd_c)
        * stats.norm.pdf(e / tau, 0, P.outlier_sd_dust)
        / tau
    )
    exact = P.outlier_fraction * np.sum(weights * integrand)
    assert closed_forms[0][row.Index, 2] == pytest.approx(np.log(exact), abs=1e-7)


@pytest.mark.slow
def test_gradient_with_systematics_and_dark_energy_matches_finite_differences():
    rng = np.random.default_rng(0)
    table = TABLE.assign(name=list("abcd"))
    table.loc[0, "mB"] += 8  # over 40 standard deviations from either population
    shifts = pd.DataFrame(rng.normal(0, 0.02, (8, 3)), columns=["d_mB", "d_x1", "d_c"])
    shifts = shifts.assign(name=list("abcdabcd"), systematic=list("uuuuvvvv"))
    posterior = analysed(UnityDust(cosmology="flat-w0wa"), table, shifts).posterior
    objective = compiled_potential(posterior)
    centre = np.nan_to_num(posterior.transform.locate(vars(P)))
    for position in centre + 0.1 * rng.standard_normal((3, centre.size)):
        value, gradient = objective(position)
        assert np.isfinite(value)
        exact = finite_differences(lambda u: objective(u)[0], position)
        np.testing.assert_allclose(gradient, exact, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_the_simulator_draws_from_the_density():
    """The density's mass and first two moments, by quadrature, against those of many draws."""
    model, count, parameters = UnityDust(), 200_000, vars(P) | {"outlier_fraction": np.array(0.2)}
    parameters, data = jax.device_put((parameters, analysed(model, TABLE).data))

    def copies(n, **measured):
        objects = {key: jnp.repeat(v[1:2], n, axis=0) for key, v in data.objects.items()}
        return Data(objects | measured, data.shared)

    *axes, weights = gauss_grid((15, 30, 160), (-12, 12, 80), (-2, 2, 130))
    points = np.stack([np.broadcast_to(axis, weights.shape).ravel() for axis in axes])
    log_terms = jax.jit(
        lambda y: model.log_terms(parameters, copies(y.shape[1], mB=y[0], x1=y[1], c=y[2]))
    )
    mass = weights.ravel() * np.exp(log_terms(points)).sum(axis=1)
    drawn = jax.jit(lambda key: model.simulate(key, parameters, copies(count)))(jax.random.key(0))
    drawn = np.stack([drawn[role] for role in ("mB", "x1", "c")])

    assert mass.sum() == pytest.approx(1, abs=1e-3)  # the detection floor takes a little
    centre = points @ mass / mass.sum()

    def moments(y):
        y = y - centre[:, None]
        return np.vstack([y, *(y[i] * y[j] for i, j in zip(*np.triu_indices(3), strict=True))])

    sample = moments(drawn)
    pulls = (sample.mean(axis=1) - moments(points) @ mass / mass.sum()) / stats.sem(sample, axis=1)
    assert np.abs(pulls).max() < SIGMAS


def test_true_values_follow_their_posterior():
    row, count = next(TABLE.itertuples()), 20_000
    pair, tau, _ = definition(row)
    x, b, e, weights = gauss_grid((-5, 5, 90), (-0.5, 0.35, 70), (0, 0.9, 70))
    mass = sum(
        weights
        * (own.weight / (1e-4 + summed_detection(row, own, tau)))
        * measurement_density(row, own.cov, own.true_mB(x, b, e), x, b + e)
        * stats.norm.pdf(x, own.x1_mean, own.x1_sd)
        * stats.norm.pdf(b, own.c_mean, own.c_sd)
        * stats.expon.pdf(e, scale=tau)
        for own in pair
    )
    data = analysed(UnityDust(), TABLE).data
    alike = Data({k: np.repeat(v[:1], count, axis=0) for k, v in data.objects.items()}, data.shared)
    drawn = jax.jit(UnityDust().draw_latents)(jax.random.key(0), vars(P), alike)
    for role, values in {"x1": x, "c": b + e, "dust": e}.items():
        centre = np.sum(mass * values) / mass.sum()
        for power in (1, 2):
            sample = (np.asarray(drawn[role]) - centre) ** power
            exact = np.sum(mass * (values - centre) ** power) / mass.sum()
            assert abs(sample.mean() - exact) < SIGMAS * stats.sem(sample)

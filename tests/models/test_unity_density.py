"""`unity` against sums over the true x1 and c, written out from Rubin et al. (2015)."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import stats

import jbeams
from jbeams import Data
from jbeams.inference._density import compiled_potential
from jbeams.models import Unity
from jbeams.models._supernovae.unity_density import BrokenLine
from tests.support import SIGMAS, analysed, finite_differences, gauss_grid

pytestmark = pytest.mark.usefixtures("float64")

VALUES = {
    "omega_m": 0.3,
    "abs_mag": -19.1,
    "alpha_small": 0.19,
    "alpha_large": 0.08,
    "beta_blue": 0.8,
    "beta_red": 3.1,
    "x1_break": 0.3,
    "c_break": -0.02,
    "mass_step": 0.08,
    "step_ratio": 0.4,
    "outlier_fraction": 0.04,
    "corr_mB_x1": 0.3,
    "corr_mB_c": -0.4,
    "partial_corr_x1_c": 0.2,
    "scatter_share": [0.5, 0.2, 0.3],
    "sigma_int": [0.12],
    "x1_sd": [0.9],
    "c_sd": [0.09],
    "x1_mean": [-0.3, 0.4],
    "c_mean": [0.03, -0.02],
    "c_skew": [0.99, -0.6],
    "m_cut": [23.5],
    "sigma_cut": [0.3],
}
PARAMETERS = {name: np.array(value) for name, value in VALUES.items()}
P = SimpleNamespace(**PARAMETERS)
TABLE = pd.DataFrame(
    {
        "z": [0.03, 0.2, 0.45, 0.6, 0.1],
        "mB": [16.5, 21.6, 22.7, 23.6, 19.0],
        "x1": [0.25, -2.4, 1.1, 0.1, 2.0],
        "c": [-0.03, 0.25, -0.1, 0.02, -0.25],
        "mB_err": [0.08, 0.05, 0.07, 0.1, 0.05],
        "x1_err": [0.1, 0.3, 0.6, 1.2, 0.2],
        "c_err": [0.02, 0.03, 0.05, 0.1, 0.03],
        "cov_mB_x1": [0.002, 0.004, -0.01, 0.02, 0.0],
        "cov_mB_c": [0.0005, 0.001, 0.001, -0.002, 0.0],
        "cov_x1_c": [0.0, -0.002, 0.01, 0.02, 0.0],
        "p_high_mass": [1.0, 0.3, 0.0, 0.6, 0.5],
        "m_cut": 23.5,
        "sigma_cut": 0.3,
        "cut_x1": [0, 0, 0.05, 0, 0],
        "cut_color": [0, -0.5, 0.4, 1.0, 0],
    }
)
MODEL = Unity(breaks="fitted")


def definition(row, p=P, z_range=(0.03, 0.6)):
    """The true mB as a function of x1 and c, their densities, and the covariance about them."""
    x_mean, c_mean, skew = (np.interp(row.z, z_range, v) for v in (p.x1_mean, p.c_mean, p.c_skew))
    scale = p.c_sd[0] / np.sqrt(1 - 2 * skew**2 / np.pi)
    location = c_mean - scale * skew * np.sqrt(2 / np.pi)
    base = p.abs_mag + FlatLambdaCDM(70, 0.3).distmod(row.z).value
    step = p.mass_step * (1.9 * (1 - p.step_ratio) / (0.9 + 10 ** (0.95 * row.z)) + p.step_ratio)
    alpha, d_alpha = (p.alpha_large + p.alpha_small) / 2, p.alpha_large - p.alpha_small
    beta, d_beta = (p.beta_red + p.beta_blue) / 2, p.beta_red - p.beta_blue

    def true_mB(x, c):
        shape = alpha * x + d_alpha / 2 * abs(x - p.x1_break)
        return base - shape + beta * c + d_beta / 2 * abs(c - p.c_break) - step * row.p_high_mass

    def symmetric(diagonal, *others):
        matrix = np.diag(diagonal)
        matrix[np.triu_indices(3, 1)] = matrix[np.tril_indices(3, -1)] = others
        return matrix

    r1, r2 = p.corr_mB_x1, p.corr_mB_c
    r3 = r1 * r2 + p.partial_corr_x1_c * np.sqrt((1 - r1**2) * (1 - r2**2))
    s = p.sigma_int * np.sqrt(p.scatter_share) / [1, 0.13, -3]
    errors = np.square([row.mB_err, row.x1_err, row.c_err])
    cov = symmetric(errors, row.cov_mB_x1, row.cov_mB_c, row.cov_x1_c)
    cov += np.outer(s, s) * symmetric(np.ones(3), r1, r2, r3)

    # Eqs. B8 to B10.
    plane = np.array([1, row.cut_x1, row.cut_color])
    mean, variance = base - step / 2, plane @ cov @ plane + p.sigma_cut[0] ** 2 + step**2 / 4
    for sign, slope, change, centre, knee, sd in (
        (-1, alpha - row.cut_x1, d_alpha, x_mean, p.x1_break, p.x1_sd[0]),
        (1, beta + row.cut_color, d_beta, c_mean, p.c_break, p.c_sd[0]),
    ):
        mean += sign * (slope * centre + change * sd / np.sqrt(2 * np.pi))
        variance += sd**2 * (slope**2 + change**2 * (np.pi - 2) / (4 * np.pi))
        variance += slope * change * sd * (centre - knee) * np.sqrt(2 / np.pi)
    seen = stats.norm.cdf(p.m_cut[0], plane @ [row.mB, row.x1, row.c], p.sigma_cut[0])
    return SimpleNamespace(
        true_mB=true_mB,
        x1=stats.norm(x_mean, p.x1_sd[0]),
        c=stats.skewnorm(skew / np.sqrt(1 - skew**2), location, scale),
        cov=cov,
        selection=seen / (0.01 + stats.norm.cdf(p.m_cut[0], mean, np.sqrt(variance))),
    )


def integrand(row, own, cov, p=P):
    """The true x1 and c on a grid that breaks at the knees, and the mass at each point."""
    sides = itertools.product(
        [(-7, p.x1_break, 130), (p.x1_break, 7, 130)],
        [(-0.9, p.c_break, 220), (p.c_break, 0.9, 220)],
    )
    x, c, weights = np.concatenate([np.broadcast_arrays(*gauss_grid(*s)) for s in sides], axis=1)
    true = np.stack([own.true_mB(x, c), x, c], axis=-1)
    measurement = stats.multivariate_normal([row.mB, row.x1, row.c], cov).pdf(true)
    return x, c, weights * own.x1.pdf(x) * own.c.pdf(c) * measurement


def brute_force(table, p=P):
    terms = []
    for row in table.itertuples():
        own = definition(row, p, (table["z"].min(), table["z"].max()))
        normal, outlier = (integrand(row, own, cov, p)[2].sum() for cov in (own.cov, np.eye(3)))
        terms.append(
            [(1 - p.outlier_fraction) * normal * own.selection, p.outlier_fraction * outlier]
        )
    return np.log(terms)


def copies(data, index, count, **measured):
    objects = jax.tree.map(lambda v: jnp.repeat(v[index][None], count, axis=0), dict(data.objects))
    return Data(objects | measured, data.shared)


def test_each_object_matches_brute_force():
    found = jax.jit(MODEL.log_terms)(PARAMETERS, analysed(MODEL, TABLE).data)
    np.testing.assert_allclose(found, brute_force(TABLE), atol=1e-5, rtol=0)


def test_the_guide_is_close_to_brute_force():
    found = jax.jit(MODEL.surrogate().log_terms)(PARAMETERS, analysed(MODEL, TABLE).data)
    np.testing.assert_allclose(found, brute_force(TABLE), atol=0.1, rtol=0)


@pytest.mark.parametrize(("alpha_large", "tolerance"), [(0.19, 1e-4), (0.08, 0.1)])
def test_the_exact_share_matches_brute_force(alpha_large, tolerance):
    """The fourth row is seldom detected, and there the paper's share is far off."""
    data = analysed(MODEL, TABLE).data
    values = PARAMETERS | {"m_cut": np.array([22.5]), "c_skew": np.array([0.99, 0.9])}
    values["alpha_large"], exact = np.array(alpha_large), []
    for row in TABLE.itertuples():
        own, plane = definition(row, SimpleNamespace(**values)), [1, row.cut_x1, row.cut_color]
        x, c, weights = gauss_grid((-7, 7, 300), (-0.9, 0.9, 1000))
        selected = own.true_mB(x, c) + row.cut_x1 * x + row.cut_color * c
        chance = stats.norm.cdf(22.5, selected, np.sqrt(plane @ own.cov @ plane + 0.3**2))
        exact.append(1e-4 + np.sum(weights * own.x1.pdf(x) * own.c.pdf(c) * chance))

    def share(model):
        ia = model.ia_populations(values, data)
        return ia.detected(ia.limit)

    found = jax.jit(share, static_argnums=0)(Unity(breaks="fitted", exact_selection=True))
    np.testing.assert_allclose(found, exact, rtol=tolerance)
    cheap = Unity(breaks="fitted", exact_selection=True).surrogate()
    np.testing.assert_allclose(jax.jit(share, static_argnums=0)(cheap), found)
    assert abs(jax.jit(share, static_argnums=0)(MODEL)[3] / exact[3] - 1) > 0.2


def test_straight_lines_match_brute_force():
    straight = {"alpha_small": 0.14, "alpha_large": 0.14, "beta_blue": 3.0, "beta_red": 3.0}
    model = Unity(breaks="none")
    found = jax.jit(model.log_terms)(
        PARAMETERS | {"alpha": 0.14, "beta": 3.0}, analysed(model, TABLE).data
    )
    exact = brute_force(TABLE, SimpleNamespace(**PARAMETERS | straight))
    np.testing.assert_allclose(found, exact, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_every_supernova_of_union21_matches_brute_force(public_data):
    read = jbeams.read(public_data / "union21/union21.csv")
    data = analysed(MODEL, read).data
    roles = ["z", "mB", "x1", "c", "mB_err", "x1_err", "c_err", "p_high_mass"]
    table = pd.DataFrame(dict.fromkeys(TABLE, 0.0) | {role: data[role] for role in roles})
    table = table.assign(m_cut=26.0, sigma_cut=0.3)
    parameters = PARAMETERS | {"m_cut": np.array([26.0])}
    data = analysed(MODEL, table).data
    # Four nodes on one straight line are the two of the brute force.
    along = {n: np.linspace(*VALUES[n], 4) for n in ("x1_mean", "c_mean", "c_skew")}
    found = jax.jit(MODEL.log_terms)(parameters | along, data)
    exact = brute_force(table, SimpleNamespace(**parameters))
    np.testing.assert_allclose(*(np.logaddexp(*terms.T) for terms in (found, exact)), 0, 1e-5)


@pytest.mark.parametrize("role", ["x1", "c"])
def test_a_missing_value_is_integrated_out(role):
    model = Unity(breaks="fitted", magnitude_limits=False)
    table = TABLE.drop(columns=["cut_x1", "cut_color"])
    whole = analysed(model, table).data
    table.loc[2, role] = np.nan
    analysis = analysed(model, table)
    assert analysis.catalogue.warnings == [f"1 of 5 rows lack {role}, which is integrated out: 3."]

    nodes, weights = gauss_grid((-3, 3, 400))
    log_terms = jax.jit(model.log_terms)
    # Outliers reach far, and normal colours are narrow.
    at_nodes = log_terms(PARAMETERS, copies(whole, 2, 400, **{role: np.sinh(nodes)}))
    summed = (weights * np.cosh(nodes)) @ np.exp(at_nodes)
    found = log_terms(PARAMETERS, copies(analysis.data, 2, 400))[0]
    np.testing.assert_allclose(found, np.log(summed), atol=1e-5, rtol=0)


@pytest.mark.integration
def test_the_gradient_matches_finite_differences():
    posterior = analysed(MODEL, TABLE).posterior
    objective, position = compiled_potential(posterior), posterior.transform.locate(PARAMETERS)
    exact = finite_differences(lambda u: objective(u)[0], np.asarray(position), step=1e-3)
    np.testing.assert_allclose(objective(position)[1], exact, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_true_values_follow_their_posterior():
    data, count = analysed(MODEL, TABLE).data, 3000
    draw = jax.jit(MODEL.draw_latents)
    for row in TABLE[:3].itertuples():
        own = definition(row)
        *exact, mass = integrand(row, own, own.cov)
        drawn = draw(jax.random.key(row.Index), PARAMETERS, copies(data, row.Index, count))
        for (role, values), power in itertools.product(
            zip(("x1", "c"), exact, strict=True), (1, 2)
        ):
            sample, centre = np.asarray(drawn[role]), np.sum(mass * values) / mass.sum()
            moment = np.sum(mass * (values - centre) ** power) / mass.sum()
            sample = (sample - centre) ** power
            assert abs(sample.mean() - moment) < SIGMAS * stats.sem(sample)


@pytest.mark.slow
def test_the_simulator_draws_from_the_definition():
    row, count, rng = next(TABLE[3:].itertuples()), 100_000, np.random.default_rng(0)
    own = definition(row)
    x, c = own.x1.rvs(count, rng), own.c.rvs(count, rng)
    seen = np.c_[own.true_mB(x, c), x, c] + rng.multivariate_normal(np.zeros(3), own.cov, count)
    seen = seen[seen @ [1, row.cut_x1, row.cut_color] < rng.normal(23.5, 0.3, count)]

    data = copies(analysed(MODEL, TABLE).data, 3, count)
    drawn = jax.jit(MODEL.simulate)(jax.random.key(0), PARAMETERS, data)
    is_outlier = np.asarray(drawn["true_species"]) == 1
    assert stats.binomtest(is_outlier.sum(), count, 0.04).pvalue > 1e-4
    for role, expected in zip(("mB", "x1", "c"), seen.T, strict=True):
        assert stats.ks_2samp(np.asarray(drawn[role])[~is_outlier], expected).pvalue > 1e-4


@pytest.mark.parametrize(
    ("switch", "gone", "new"),
    [
        ({"breaks": False}, {"d_alpha", "beta_red"}, set()),
        ({"breaks": "fitted"}, set(), {"x1_break", "c_break"}),
        ({"host": "constant"}, {"step_ratio"}, set()),
        ({"host": False}, {"mass_step", "step_ratio"}, set()),
        ({"dispersion": "mB"}, {"scatter_share[c]", "corr_mB_c"}, set()),
        ({"outliers": False}, {"outlier_fraction"}, set()),
        ({"outliers": "fitted"}, set(), {"outlier_sd_mB"}),
        ({"drift": False}, {"c_mean[all,2]"}, {"c_mean[all]"}),
        ({"skew": False}, {"c_skew[all,1]"}, set()),
    ],
)
def test_each_switch_changes_its_parameters(switch, gone, new):
    usual, found = (set(analysed(Unity(**s), TABLE).reported) for s in ({}, switch))
    assert gone <= usual - found
    assert new <= found - usual


def test_a_bend_towards_brighter_has_exact_moments():
    slope, change, centre, sd = 4.0, -3.5, 0.2, 0.1
    x, weights = np.hstack([gauss_grid((low, low + 1.5, 100)) for low in (-1.5, 0)])
    weights, line = weights * stats.norm.pdf(x, centre, sd), slope * x + change / 2 * abs(x)
    exact = weights @ line, weights @ line**2 - (weights @ line) ** 2
    assert BrokenLine(slope, change, 0.0).moments(centre, sd, sign=1) == pytest.approx(exact)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_moments_have_no_crease_at_any_bend(sign):
    """A slope that jumps does so by as much on a finer grid."""

    def greatest_jumps(count):
        def moments(change):
            return jnp.stack(BrokenLine(3.0, change, 0.0).moments(0.1, 0.1, sign))

        slopes = jax.vmap(jax.jacfwd(moments))(np.linspace(-2, 2, count))
        return np.abs(np.diff(slopes, axis=0)).max(axis=0)

    assert np.all(greatest_jumps(4000) < greatest_jumps(400) / 5)

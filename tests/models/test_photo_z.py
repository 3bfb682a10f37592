"""Photometric redshifts, against the integral over the true one written out on a fine grid."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM
from jax.flatten_util import ravel_pytree
from scipy import integrate, interpolate, special, stats

import jbeams
from jbeams.fitting import _pruning
from jbeams.fitting._fingerprint import fingerprint
from jbeams.fitting._search import target_of
from jbeams.fitting._selection import weigh
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._simulator import MOST_ATTEMPTS, simulate
from jbeams.models import Hubble, Unity, UnityDust
from jbeams.study import _plan
from jbeams.study._replica import posterior_means
from jbeams.study._scenarios import HubbleScenario, PhotometricScenario, UnityScenario
from jbeams.tables._table import as_table
from tests.support import SIGMAS, analysed, fit_quietly

pytestmark = pytest.mark.usefixtures("float64")

ENDS = (0.02, 1.8)
VALUES = {
    "omega_m": 0.3,
    "offset": 0.0,
    "non_ia_shift": 1.0,
    "non_ia_sigma": 0.8,
    "wrong_host_fraction": 0.1,
    "wrong_host_mean": 0.6,
    "wrong_host_sd": 0.25,
    "redshift_density": np.linspace(-0.5, 0.4, 7) ** 2,
}
LIMIT = {"upper": 44.0, "width": 0.4}
_DISTANCES = (_Z := np.geomspace(0.02, 1.5, 200), FlatLambdaCDM(70, 0.3).distmod(_Z).value)
log_terms = jax.jit(Likelihood.log_terms)


@pytest.fixture(scope="module")
def table():
    rows = HubbleScenario(n=30, photo_z=0.04, wrong_host_fraction=0.1).catalogue(seed=1)
    assert 0 < np.sum(rows["z_err"] == 0) < 10
    return rows


def brute_force(table, shift=0.0, limit=None, least_z=0.0):
    """Objects × species."""
    z, p = np.geomspace(*ENDS, 3000), VALUES
    moduli, far = FlatLambdaCDM(70, 0.3).distmod, table[table["z_err"] > 0]
    centre, width = far["z"].median(), stats.iqr(far["z"], scale="normal")
    knots = centre + width * np.linspace(-2.1, 2.1, 8)
    spline = interpolate.CubicSpline(
        knots, np.insert(p["redshift_density"], 3, 0), bc_type="natural"
    )
    inside = z.clip(knots[0], knots[-1])
    n = z**2 * np.exp(-2 * z / centre + spline(inside) + spline(inside, 1) * (z - inside))
    n *= stats.norm.pdf(z, centre, width)
    right, wrong, f = stats.norm(z, 0.04 * (1 + z)), stats.norm(0.6, 0.25), p["wrong_host_fraction"]
    total = integrate.trapezoid(n * ((1 - f) * right.sf(least_z) + f * wrong.sf(least_z)), z)
    on_grid, terms = moduli(z).value, []
    for row in table.itertuples():
        true, fitted = (z, on_grid) if row.z_err else (row.z, moduli(row.z).value)
        mu = row.mu + row.dmu_dz * (true - row.z)
        for weight, mean, sd in (
            (row.prob, fitted, row.mu_err),
            (1 - row.prob, fitted + 1.0, np.hypot(row.mu_err, 0.8)),
        ):
            density = weight * stats.norm.pdf(mu + shift, mean, sd)
            if limit:
                density *= stats.norm.cdf(limit["upper"], mu, limit["width"])
                density /= stats.norm.cdf(
                    limit["upper"], mean - shift, np.hypot(sd, limit["width"])
                )
            if row.z_err:
                measured = (1 - f) * right.pdf(row.z) + f * wrong.pdf(row.z)
                density = integrate.trapezoid(n * measured * density, z) / total
            terms.append(density)
    with np.errstate(divide="ignore"):
        return np.log(terms).reshape(-1, 2)


def test_each_object_matches_brute_force(table):
    """With contamination, a selection, a systematic, a cut and some exact redshifts."""
    table = table[table["z"] > 0.03]
    shifts = pd.DataFrame({"name": table["name"], "systematic": "a", "d_mu": 0.1})
    model = Hubble(photo_z=True, photo_z_range=ENDS)
    analysis = analysed(model, table, shifts, selection=LIMIT, cuts={"z": (0.03, 9)})
    found = log_terms(analysis.posterior.likelihood, VALUES | {"systematics": np.array([0.7])})
    exact = brute_force(table, 0.07, LIMIT, 0.03)
    np.testing.assert_allclose(*(special.logsumexp(t, axis=1) for t in (found, exact)), 0, 5e-3)
    np.testing.assert_allclose(*(special.softmax(t, axis=1) for t in (found, exact)), 0, 5e-3)
    backwards = brute_force(table.assign(dmu_dz=-table["dmu_dz"]), 0.07, LIMIT, 0.03)
    assert np.abs(backwards - exact).max() > 1


@pytest.mark.integration
@pytest.mark.parametrize(
    ("kind", "scenario"),
    [(UnityDust, PhotometricScenario), pytest.param(Unity, UnityScenario, marks=pytest.mark.slow)],
)
def test_light_curves_match_a_sum_over_tables_at_exact_redshifts(kind, scenario):
    """Without a fading step or drift, which go by the measured redshift."""
    rows = scenario(n=40, photo_z=0.04).catalogue(seed=0)
    settings = {"host": "constant", **({"drift": False} if kind is Unity else {})}
    analysis = analysed(kind(photo_z=True, **settings), rows)
    values, _ = posterior_means(analysis, pd.Series())
    found = special.logsumexp(log_terms(analysis.posterior.likelihood, values), axis=1)

    fine = analysis.model.model_copy(update={"photo_z_nodes": 400})
    weights, nodes = jax.jit(fine.quadrature)(values, fine.prepare(analysis.catalogue))
    true = np.asarray(nodes["node_z"]).ravel()
    each = pd.concat([rows] * 400, ignore_index=True).drop(columns=["name", "z_err"])
    moved = {r: each[r] + each[f"d{r}_dz"] * (true - each["z"]) for r in ("mB", "x1", "c")}
    model = kind(**settings)
    data = model.prepare(
        jbeams.Catalogue(as_table(each.assign(z=true, **moved), ""), model.columns())
    )
    if kind is UnityDust:
        data = data.with_objects({"environment": np.tile(analysis.data["environment"], (400, 1))})
    terms = special.logsumexp(jax.jit(model.log_terms)(values, data), axis=1).reshape(400, -1)
    np.testing.assert_allclose(found, special.logsumexp(terms, b=weights, axis=0), 0, 0.02)


@pytest.mark.integration
def test_the_simulator_and_the_likelihood_are_one_model(table):
    """The mean score is zero for the parameters that the measured redshifts say nothing of."""
    likelihood = analysed(Hubble(photo_z=True), table, selection=LIMIT).posterior.likelihood
    free = {name: np.array(VALUES[name]) for name in ("omega_m", "offset", "non_ia_shift")}

    @jax.jit
    def scores(keys, truth):
        def score(key):
            drawn = simulate(key, truth, MOST_ATTEMPTS, likelihood)
            other = replace(likelihood, data=likelihood.data.with_objects({"mu": drawn["mu"]}))
            return ravel_pytree(jax.grad(lambda p: other.total(VALUES | p))(free))[0]

        return jax.lax.map(score, keys)

    keys = jax.random.split(jax.random.key(0), 500)
    right, wrong = (
        stats.ttest_1samp(
            scores(keys, VALUES | {"wrong_host_fraction": f, "offset": o}), 0
        ).statistic
        for f, o in ((0.1, 0.0), (0.1, 0.02))
    )
    assert np.abs(right).max() < SIGMAS < np.abs(wrong).max()


@pytest.mark.parametrize(
    ("model", "change", "words"),
    [
        (Hubble(photo_z=True), lambda t: t.drop(columns="dmu_dz"), "dmu_dz = 5.3"),
        (Hubble(photo_z=True), lambda t: t.assign(dmu_dz=np.nan), "lack dmu_dz, and get 5.3"),
        (Hubble(photo_z=True), lambda t: t.assign(z_err=1e-4), "it only adds scatter"),
        (Hubble(photo_z=True, photo_z_nodes=12), lambda t: t, "is too few for these errors"),
        (Hubble(photo_z=True, photo_z_range=(0.02, 0.5)), lambda t: t, "beyond photo_z_range"),
        (Hubble(), lambda t: t, "Set photo_z=true"),
    ],
)
def test_doubts_get_a_warning(table, model, change, words):
    catalogue = jbeams.Catalogue(as_table(change(table), "the table"), model.columns())
    model.for_catalogue(catalogue).prepare(catalogue)
    assert any(words in warning for warning in catalogue.warnings)


def test_a_small_error_adds_scatter(table):
    model, rows = Hubble(photo_z=True), table.assign(z_err=np.where(table["z_err"], 0.04, 0.002))
    data = model.prepare(jbeams.Catalogue(as_table(rows, "the table"), model.columns()))
    near = rows[rows["z_err"] < 0.01]
    slope = np.diff(
        FlatLambdaCDM(70, 0.3).distmod(np.add.outer(near["z"].to_numpy(), [0, 1e-6])).value
    )
    expected = np.hypot(0.15, (slope[:, 0] * 1e6 - near["dmu_dz"]) * 0.002)
    np.testing.assert_allclose(data["mu_err"][near.index], expected, rtol=1e-3)
    np.testing.assert_array_equal(np.delete(data["mu_err"], near.index), 0.15)


def test_snanas_redshift_error_does_not_count_twice():
    design = PhotometricScenario(n=20, photo_z=0.04).design(np.random.default_rng(0))
    rows = pd.DataFrame(design).assign(mB=np.linspace(16, 25, 20))
    model = UnityDust(photo_z=True, lensing=0, peculiar_velocity=0)
    snana = as_table(rows.rename(columns={"z_err": "zHDERR", "mB_err": "mBERR"}), "the table")
    data = model.prepare(jbeams.Catalogue(snana, model.columns()))
    np.testing.assert_allclose(data["mB_err"], rows["mB_err"])
    np.testing.assert_array_equal(data["z_is_photometric"], rows["z_err"] > 0)


def test_what_cannot_go_with_it_says_so(table):
    model = Hubble(photo_z=True)
    for change, fault in (({}, "a column log_q_z"), ({"z_err": 0}, "in the samples none")):
        with pytest.raises(jbeams.InputError, match=fault):
            analysed(
                model,
                table,
                injections=table.assign(log_q=0.0, **change),
                selection={"injected": 99},
            )
    warnings = analysed(model, table, cuts={"mu": (30, 44)}).catalogue.warnings
    assert any("does not correct for it" in warning for warning in warnings)
    with_z, without = (fingerprint(analysed(m, table))["data"] for m in (model, Hubble()))
    assert with_z["measured"] != without["measured"]  # so compare refuses them


def detected(rng, z, true_z=None):
    """Of type Ia at their true redshifts. Without those, they spread about the measured ones.

    The errors are large, or the cut would be one in true redshift, which the fitted n(z) absorbs.
    """
    near, modulus = z < 0.1, interpolate.CubicSpline(*_DISTANCES)
    spread = stats.norm(modulus(z), 0.8) if true_z is None else stats.norm(modulus(true_z), 0.5)
    mu = spread.rvs(random_state=rng)
    table = pd.DataFrame({"z": z, "z_err": 0.04 * (1 + z) * ~near, "mu": mu, "mu_err": 0.5})
    return table.assign(dmu_dz=0.0, log_q=spread.logpdf(mu))[mu < 42.5]


def injected(rng, count):
    z = np.where(
        np.arange(count) % 10, rng.uniform(0.1, 1.1, count), rng.uniform(0.03, 0.08, count)
    )
    return {"injections": detected(rng, z).assign(log_q_z=0.0), "selection": {"injected": count}}


def test_injections_are_weighted_by_the_whole_integral(table):
    given, model = injected(np.random.default_rng(0), 60), Hubble(photo_z=True, photo_z_range=ENDS)
    given["injections"]["log_q_z"] = np.linspace(-1, 1, len(rows := given["injections"]))
    table, values = rows.drop(columns=["log_q", "log_q_z"]), VALUES | {"log_abundance": np.ones(1)}
    plain, selected = (analysed(model, table, **s).posterior.likelihood for s in ({}, given))
    terms, uncertain = log_terms(plain, VALUES)[:, 0], rows["z_err"].to_numpy() > 0
    terms = np.asarray(terms) + uncertain
    log_share = special.logsumexp(terms - rows["log_q"] - uncertain * rows["log_q_z"]) - np.log(60)
    np.testing.assert_allclose(log_terms(selected, values)[:, 0], terms - log_share)


@pytest.mark.slow
def test_with_injections_a_fit_and_its_study_find_the_truth():
    rng = np.random.default_rng(0)
    true = np.r_[rng.uniform(0.03, 0.08, 500), rng.normal(0.6, 0.12, 2500)]
    z = true + 0.04 * (1 + true) * (true > 0.1) * rng.standard_normal(true.size)
    table, given = detected(rng, z, true).drop(columns="log_q"), injected(rng, 50_000)
    quick = {"method": "map", "starts": 1, "fix": {"wrong_host_fraction": 0}}
    found, naive = (fit_quietly(Hubble(photo_z=True), table, **s, **quick) for s in (given, {}))
    pulls = [
        (f.summary()["mean"] - 0.3)["omega_m"] / f.summary()["sd"]["omega_m"]
        for f in (found, naive)
    ]
    assert abs(pulls[0]) < SIGMAS < abs(pulls[1])
    with pytest.warns(jbeams.FitWarning):
        row = jbeams.study.run(found, 2).summary().loc["omega_m"]
    assert abs(row["bias"]) < SIGMAS * row["mean_sd"] / np.sqrt(2)


def test_reweighting_takes_the_likelihood_with_its_integral(table):
    selection = LIMIT | {"method": "fresh-draws", "injected": 200_000, "reweight": True}
    analysis = analysed(Hubble(photo_z=True), table, selection=selection)
    log_weights = weigh(analysis, np.zeros((1, analysis.posterior.transform.size)))
    assert abs(log_weights["log_weight"]) < SIGMAS * np.sqrt(log_weights["selection_variance"]) < 1


@pytest.mark.slow
def test_a_calibration_draws_its_truths_given_the_measured_redshifts():
    prior = {"offset": "normal(0, 0.1)", "non_ia_shift": "normal(1, 0.2)"}
    study = jbeams.study.run(
        "hubble", 40, sim={"n": 40, "photo_z": 0.04}, calibrate=True, prior=prior, draws=200
    )
    assert study.passed


def test_the_likeliest_nodes_match_the_fine_grid_with_wrong_hosts_and_two_peaks(table):
    """Some objects are far too bright for their hosts, and may be nearer, or no type Ia."""
    strays = (table["z_err"] > 0) & (table["z"] > 0.4) & (np.arange(len(table)) % 2 == 0)
    table = table.assign(mu=table["mu"] - 1.8 * strays, dmu_dz=0.0, prob=table["prob"].clip(0, 0.7))
    analysis = analysed(Hubble(photo_z=True, photo_z_range=ENDS), table)
    whole, exact = analysis.posterior, special.logsumexp(brute_force(table), axis=1)
    position = np.asarray(whole.transform.locate(VALUES))
    shares = special.softmax(_pruning._log_odds(position, whole), axis=0)
    peaks = (shares[1:-1] > np.maximum(shares[:-2], shares[2:])) & (shares[1:-1] > 0.01)
    assert np.sum(peaks.sum(axis=0) > 1) >= 2

    def misses(count):
        aim = replace(target_of(analysis), density=whole)
        found = log_terms(_pruning.pruned(aim, position, count).surrogate.likelihood, VALUES)
        return np.abs(special.logsumexp(found, axis=1) - exact).max()

    assert misses(len(shares) // 2) < 5e-3 < 0.1 < misses(4)


@pytest.fixture(scope="module")
def sizable():
    """Type Ia alone, whose magnitudes pin their redshifts."""
    rows = HubbleScenario(n=650, photo_z=0.04).catalogue(seed=0).query("true_species == 'ia'")
    mu = rows["mu"] - rows["dmu_dz"] * (rows["z"] - rows["true_z"])
    return rows[["z", "z_err", "mu_err"]].assign(mu=mu, dmu_dz=0.0)


def test_no_nodes_are_spared_where_contaminants_may_be_anywhere(sizable):
    pure, mixed = (
        _pruning.nodes_to_keep(analysed(Hubble(photo_z=True), rows, method="map"))
        for rows in (sizable, sizable.assign(prob=0.5))
    )
    assert mixed == 0 < pure <= 12


@pytest.mark.integration
def test_nuts_under_those_nodes_has_the_posterior_of_all(sizable):
    result, weighted = (
        fit_quietly(Hubble(photo_z=True), sizable, method=method, starts=1, loo=False, **more)
        for method, more in (("nuts", {"draws": 400}), ("importance", {}))
    )
    assert result.inference_data["sample_stats"]["refused"].mean() < 0.05
    ours, theirs = result.summary(), weighted.summary()
    error = theirs["sd"] * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
    assert (abs(ours["mean"] - theirs["mean"]) < SIGMAS * error).all()


@pytest.mark.integration
def test_a_study_under_them_has_the_same_modes_and_with_too_few_goes_to_the_host(
    sizable, monkeypatch
):
    result = fit_quietly(Hubble(photo_z=True), sizable, method="map", starts=1)
    counts, nodes_to_keep = [], _pruning.nodes_to_keep
    monkeypatch.setattr(
        _plan, "nodes_to_keep", lambda a: counts.append(nodes_to_keep(a)) or counts[-1]
    )
    quick = jbeams.study.run(result, 2).runs
    monkeypatch.setattr(_plan, "nodes_to_keep", lambda _: 2)
    exact = jbeams.study.run(result, 2).runs
    assert min(counts) > 0
    assert (quick["on_host"].sum(), exact["on_host"].sum()) == (0, 2)
    sd = exact.filter(like=".sd").to_numpy()
    np.testing.assert_allclose(quick.filter(like=".sd"), sd, rtol=0.01)
    np.testing.assert_allclose(*(r.filter(like=".mean") / sd for r in (quick, exact)), atol=0.01)


@pytest.mark.slow
def test_a_fit_finds_the_truth_where_exact_redshifts_would_not():
    rows = HubbleScenario(n=3000, photo_z=0.04).catalogue(seed=0)
    rows["mu"] -= rows.pop("dmu_dz") * (rows["z"] - rows["true_z"])
    found, naive = (
        fit_quietly(Hubble(photo_z=on), rows.assign(dmu_dz=0.0), method="map", starts=1).summary()
        for on in (True, False)
    )
    for name, truth in (("omega_m", 0.3), ("wrong_host_fraction", 0.03)):
        assert abs(found.loc[name, "mean"] - truth) < SIGMAS * found.loc[name, "sd"]
    assert abs(naive.loc["omega_m", "mean"] - 0.3) > SIGMAS * naive.loc["omega_m", "sd"]

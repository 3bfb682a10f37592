"""Fits, studies and comparisons in which two features meet, each with its right answer."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jbeams
from jbeams.analysis._analysis import prepared_for
from jbeams.analysis._settings import Settings
from jbeams.cosmology import Background
from jbeams.fitting import _search
from jbeams.fitting._arguments import inputs_of
from jbeams.inference._progress import Silent
from jbeams.models import Bao, Hubble, Regression, Selected, Tripp, UnityDust
from jbeams.probes import CMB
from jbeams.study import Simulation, _run
from jbeams.study._plan import Plan
from jbeams.study._replica import Replica
from jbeams.study._scenarios import HubbleScenario, PhotometricScenario
from jbeams.study._settings import Variant
from tests.cosmology.reference import bao_ratios, universe
from tests.pairs.cases import _moduli
from tests.pairs.test_known_cases import SoftLimit, estimate
from tests.support import SIGMAS, analysed, fit_quietly

QUICK = {"method": "map", "starts": 1}


def moduli(z):
    return _moduli({"omega_m": 0.3}, pd.DataFrame({"z": z}))


def contaminated(count, seed, share=0.1):
    rng = np.random.default_rng(seed)
    z = rng.uniform(0.02, 1, count)
    fainter = (rng.uniform(size=count) < share * z) * rng.normal(1, 0.5, count)
    mu = moduli(z) + fainter + rng.normal(0, 0.15, count)
    return pd.DataFrame({"z": z, "mu": mu, "mu_err": 0.15, "true_mu": moduli(z)})


@pytest.mark.integration
@pytest.mark.parametrize("has_probabilities", [False, True])
def test_contaminated_simulations_do_not_correct_contamination_twice(has_probabilities):
    table, model = contaminated(1500, 0), Hubble(weights="global")
    if has_probabilities:
        table, model = table.assign(prob=1 - 0.1 * table["z"]), Hubble()
    result = fit_quietly(model, table, simulations=contaminated(6000, 1), **QUICK)
    mean, sd = estimate(result, "omega_m")
    assert abs(mean - 0.3) < SIGMAS * sd < 0.08
    assert any("no probabilities" in each for each in result.warnings) == has_probabilities


@pytest.mark.integration
def test_calibrators_outside_the_simulations_keep_their_error():
    table = contaminated(540, 0, share=0).assign(sample=["near"] * 40 + ["far"] * 500)
    table["mu_calibrator"] = np.where(table["sample"] == "near", 32.0, np.nan)
    table["mu"] += np.nan_to_num(table["mu_calibrator"] - table["true_mu"]) - 19.25
    simulations = contaminated(5000, 1, share=0).assign(sample="far")
    alone, taught = (
        estimate(
            fit_quietly(Hubble(calibrators=True), table, fix={"omega_m": 0.3}, **more, **QUICK),
            "h0",
        )[1]
        for more in ({}, {"simulations": simulations})
    )
    assert alone == pytest.approx(70 * np.log(10) / 5 * 0.15 * (1 / 40 + 1 / 500) ** 0.5, rel=0.05)
    assert taught == pytest.approx(alone, rel=0.02)


def test_simulations_are_read_from_the_column_that_the_catalogue_has():
    table, simulations = contaminated(100, 0, 0), contaminated(400, 1, 0)
    both = simulations.rename(columns={"z": "zCMB"}).assign(zHD=0.5)
    usual = analysed(Hubble(), table, simulations=simulations).model.learned
    assert (
        analysed(Hubble(), table.rename(columns={"z": "zCMB"}), simulations=both).model.learned
        == usual
    )


def exact_bao(h0, omega_m=0.3):
    z, kinds = np.repeat([0.3, 0.6, 1.0, 2.3], 2), ["DM_over_rs", "DH_over_rs"] * 4
    background = jbeams.cosmology.Background(omega_m, h0, 0.02218)
    values = bao_ratios(universe(omega_m, h0), float(background.r_d), z, kinds)
    return pd.DataFrame({"z": z, "value": values, "quantity": kinds, "value_err": 0.01 * values})


@pytest.mark.integration
def test_the_cmb_is_simulated_in_the_true_cosmology(float64):
    fit = fit_quietly(Bao(), exact_bao(68), cmb=True, **QUICK)
    plan = Plan.of(Variant.of(Replica.of(fit, {}), {"truth": {"w0": -0.8}}), Silent())
    truth, experiment = plan.drawn(np.random.default_rng(0))[1], plan.experiment
    (cmb,) = _run.simulate(jax.random.key(0), truth, experiment.observer.survey, experiment).terms
    right, of_lcdm = (Background.of(truth | {"w0": w0}).theta_star for w0 in (-0.8, -1.0))
    error = CMB().covariance[0, 0] ** 0.5
    assert abs(cmb.measurements["values"][0] - right) < SIGMAS * error < abs(right - of_lcdm) / 9


@pytest.mark.slow
def test_so_two_spellings_of_that_fit_have_one_study():
    fits = [
        fit_quietly(Bao(cosmology=family), exact_bao(68), cmb=True, fix=fix, **QUICK)
        for family, fix in (("flat-lcdm", {}), ("flat-wcdm", {"w0": -1}))
    ]
    ours, theirs = (jbeams.study.run(fit, 4, truth={"w0": -0.8}).runs for fit in fits)
    for column in ("h0.mean", "theta_star.truth"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-4)


@pytest.fixture(scope="module")
def pairs():
    cov = np.kron(np.eye(40), [[1, 0.95], [0.95, 1]])
    y = np.random.default_rng(0).multivariate_normal(np.zeros(80), cov + np.eye(80))

    def chi2(sigma):
        return -2 * stats.multivariate_normal.logpdf(
            y, np.full(80, y.mean()), cov + sigma**2 * np.eye(80)
        )

    def compared(sigma):
        fits = {
            n: fit_quietly(Selected(), {"y": y}, cov=cov, fix=fix, **QUICK)
            for n, fix in {"free": {}, "held": {"sigma": sigma}}.items()
        }
        return jbeams.compare(fits).loc["free", "delta_chi2"]

    return chi2, optimize.minimize_scalar(chi2, bounds=(0.1, 3)).x, compared


@pytest.mark.integration
@pytest.mark.parametrize("factor", [1, 1.3])
def test_a_comparison_integrates_the_coefficients_out(pairs, factor):
    chi2, best, compared = pairs
    assert compared(factor * best) == pytest.approx(chi2(best) - chi2(factor * best), abs=0.02)


@pytest.mark.integration
def test_or_warns_where_that_would_cost_too_much(pairs, monkeypatch):
    monkeypatch.setattr(_search, "_MOST_WORK", 0)
    with pytest.warns(jbeams.FitWarning, match="delta_chi2 of free is misleading.* sigma"):
        pairs[2](pairs[1])


def censored(count, mean, threshold):
    y = np.random.default_rng(0).normal(mean, 1, count)
    return pd.DataFrame({"y": np.maximum(y, threshold), "upper_limit": 1 * (y < threshold)})


@pytest.mark.integration
def test_a_cut_that_removes_no_limit_does_not_clip_their_ranges():
    table = censored(600, 1, 0.5)
    mean, sd = estimate(fit_quietly(Selected(), table, cuts={"y": (0, 100)}, **QUICK), "mu")
    assert abs(mean - 1) < SIGMAS * sd < 0.2


@pytest.mark.integration
def test_the_study_of_a_fit_has_its_threshold_or_says_that_it_lacks_one():
    fit = fit_quietly(Selected(), table := censored(300, 0, 1), cuts={"y": (0, 100)}, **QUICK)
    study = jbeams.study.run(fit, 50)
    row = study.summary().loc["mu"]
    assert row["mean_sd"] == pytest.approx(estimate(fit, "mu")[1], rel=0.1)
    assert abs(row["bias"]) < SIGMAS * row["bias_err"]
    assert not any("threshold" in each for each in study.warnings)

    table["y"] -= np.linspace(0, 0.1, 300) * table["upper_limit"]
    with pytest.warns(jbeams.FitWarning, match="no common threshold"):
        jbeams.study.build_run(fit_quietly(Selected(), table, **QUICK))


@pytest.mark.parametrize("factor", [1, 1000])
def test_limits_and_values_are_different_data(factor):
    table = censored(60, 1, 0.5).assign(y=lambda t: factor * t["y"])
    fits = [fit_quietly(Selected(), t, **QUICK) for t in (table, table[["y"]])]
    with pytest.raises(jbeams.InputError, match="differ in upper_limit"):
        jbeams.compare(fits)


@pytest.mark.parametrize(
    ("selection", "width"),
    [({"lower": 0, "width": w}, w) for w in (0.01, 0.5)]
    + [(SoftLimit(edge=0, injected=1000), 0.5)],
)
def test_a_limit_under_a_smooth_selection_is_an_integral(selection, width, float64):
    table = {"y": [1, 2, 0.4, 0.1], "upper_limit": [0, 0, 1, 0], "lower_limit": [0, 0, 0, 1]}
    likelihood = analysed(Selected(), table, selection=selection).posterior.likelihood
    terms = likelihood.log_terms({"mu": jnp.array(-2.0), "sigma": jnp.array(0.9)})[:, 0]

    def detected(y):
        return stats.norm.pdf(y, -2, 0.9) * stats.norm.cdf(y / width)

    correction, of = likelihood.integrand({"mu": jnp.array(-2.0), "sigma": jnp.array(0.9)})
    masses = [
        integrate.quad(detected, *ends, points=[0.05], epsabs=0)[0]
        for ends in ((-9, 0.4), (0.1, 9))
    ]
    found = terms + correction.integral.log_shares(of, None)[0]
    np.testing.assert_allclose(found, np.log([detected(1), detected(2), *masses]), atol=1e-5)


def test_limits_take_injections_and_their_stated_cut(float64):
    levels = np.linspace(0, 8, 8001)[1::2]
    injections = {"y": levels, "log_q": np.full(levels.size, -np.log(8))}
    table, at = censored(50, 4, 3), {"mu": 1.0, "sigma": 1.0}
    stated = {"injections": injections, "selection": {"lower": 0, "injected": levels.size}}
    ours, exact = (
        jbeams.build_posterior(Selected(), table, **s).log_likelihood(at)
        for s in (stated, {"selection": {"lower": 0}})
    )
    assert float(ours) == pytest.approx(float(exact), abs=1e-3)
    with pytest.warns(jbeams.FitWarning, match="unseen y of a limit"):
        jbeams.build_posterior(Selected(), table, **stated | {"selection": {"injected": 4000}})


@pytest.mark.integration
def test_a_prior_on_the_absolute_magnitude_bears_on_h0_or_says_that_it_does_not():
    z, bao = np.linspace(0.02, 0.8, 200), exact_bao(68.5)
    table = {
        "z": z,
        "mB": -19.4 + moduli(z) + 5 * np.log10(70 / 68.5),
        "x1": np.cos(z * 99),
        "c": 0.1 * np.sin(z * 77),
    }
    table = pd.DataFrame(table | {"mB_err": 0.1, "x1_err": 0.1, "c_err": 0.01})
    given = QUICK | {
        "bao": bao[["z", "value", "quantity"]],
        "bao_cov": np.diag(bao["value_err"] ** 2),
        "bbn": True,
    }
    given |= {"fix": {"alpha": 0, "beta": 0}, "prior": {"abs_mag": "normal(-19.253, 0.027)"}}
    relative, absolute = (
        fit_quietly(Tripp(sigma_int=0, absolute_distances=a), table, **given) for a in (False, True)
    )
    assert [
        any("absolute_distances=true" in w for w in f.warnings) for f in (relative, absolute)
    ] == [True, False]
    by_bao, by_prior = (
        estimate(relative, "h0"),
        68.5 * 10 ** (0.147 / 5) * np.array([1, 0.46 * 0.029]),
    )
    weights = np.array([by_bao[1], by_prior[1]]) ** -2
    mean, sd = estimate(absolute, "h0")
    assert mean == pytest.approx(np.average([68.5, by_prior[0]], weights=weights), abs=0.5 * sd)
    assert mean - 68.5 > 2 * sd


class Precomputing(jbeams.Model):
    def columns(self):
        return [jbeams.Column("y", shiftable=True), jbeams.Column("y_err")]

    def prepare(self, catalogue):
        return (
            super().prepare(catalogue).with_objects({"pull": catalogue["y"] / catalogue["y_err"]})
        )

    def priors(self, data):
        return {"mu": dist.Normal(0, 10)}

    def log_terms(self, parameters, data):
        return dist.Normal(parameters["mu"] / data["y_err"]).log_prob(data["pull"])[:, None]

    def from_normals(self, parameters, normals, data):
        return [{"y": parameters["mu"] + data["y_err"] * normals["y"]}]


def test_systematics_cannot_pass_by_what_prepare_has_computed():
    table = pd.DataFrame({"name": range(400), "y": np.linspace(-2, 2, 400), "y_err": 1.0})
    with pytest.raises(jbeams.InputError, match="prepare computes from the measured"):
        analysed(Precomputing(), table, table[["name"]].assign(systematic="all", d_y=0.5))
    result = fit_quietly(Precomputing(), table, selection={"lower": -9}, **QUICK)
    assert (result.fits_data, result.warnings) == (None, [])


class HeavyTailed(Selected):
    def log_densities(self, parameters, data):
        return dist.StudentT(8, parameters["mu"], parameters["sigma"]).log_prob(data["y"])[:, None]


def test_a_density_is_not_normalised_by_another_distribution():
    table, fault = {"y": np.linspace(-1, 3, 50)}, "log_densities of HeavyTailed does not describe"
    with pytest.raises(jbeams.InputError, match=fault):
        analysed(HeavyTailed(), table, selection={"lower": -1})
    assert fault in " ".join(analysed(HeavyTailed(), table).catalogue.warnings)
    assert "does not correct" in " ".join(
        analysed(HeavyTailed(), table, cuts={"y": (0, 9)}).catalogue.warnings
    )


@pytest.mark.parametrize("kind", [dist.Poisson, dist.Exponential, lambda top: dist.Uniform(0, top)])
def test_counts_and_edges_are_no_disagreement(kind):
    class Own(Precomputing):
        prepare = jbeams.Model.prepare

        def priors(self, data):
            return {"mu": dist.Uniform(1, 2)}

        def log_terms(self, parameters, data):
            own = kind(parameters["mu"])
            return jnp.where(own.support(data["y"]), own.log_prob(data["y"]), -jnp.inf)[:, None]

        def simulate(self, key, parameters, data):
            return {"y": 1.0 * kind(factor * parameters["mu"]).sample(key, (data.n_objects,))}

    for factor in (1, 1.2):
        model = type("CompiledAnew", (Own,), {})()
        warnings = analysed(model, {"y": [0, 1, 1], "y_err": [1, 1, 1]}).catalogue.warnings
        assert len(warnings) == (factor != 1)


@pytest.mark.integration
def test_fits_with_other_probabilities_are_not_nested(tmp_path):
    table = HubbleScenario(n=100).catalogue(0).assign(prob2=0.5)

    def fit(cosmology, column):
        return fit_quietly(Hubble(cosmology=cosmology), table, columns={"prob": column}, **QUICK)

    fits = {"wide": fit("flat-wcdm", "prob"), "same": fit("flat-lcdm", "prob")}
    other = fit("flat-lcdm", "prob2")
    for _ in ("as stored today", "as the earlier releases stored them"):
        assert jbeams.compare(fits).loc["wide", "against"] == "same"
        with pytest.raises(jbeams.InputError, match="cannot be ranked"):
            jbeams.compare([fits["wide"], other])
        for each in (other, fits["same"]):
            each._record.pop("fingerprint", None)


class Tilted(Selected):
    def priors(self, data):
        return {**super().priors(data), "tilt": dist.Normal()}


def test_a_saved_subclass_does_not_pass_for_its_parent(command, tmp_path):
    pd.DataFrame({"y": np.linspace(0, 1, 20)}).to_csv("y.csv", index=False)
    fit_quietly(Tilted(), jbeams.read("y.csv"), **QUICK).save("fit", report=False)
    shutil.copytree("fit", "older")
    lines = (path := tmp_path / "older/config.toml").read_text().partition("python_classes")
    path.write_text(lines[0] + lines[2].partition("]")[2])
    for arguments in (
        ("study", "fit", "--runs", 2),
        ("study", "older", "--runs", 2),
        ("fit", "selected", "y.csv", "--config", "fit/config.toml"),
    ):
        status, _, error = command(*arguments)
        assert (status, "Python" in error) == (2, True)


def test_a_study_knows_its_catalogue_by_its_values(command):
    table = pd.DataFrame({"y": np.linspace(0, 1, 20)})
    fit_quietly(Selected(), table, **QUICK).save("fit", report=False)
    (table + 1).to_csv("y.csv", index=False)
    status, _, error = command("study", "fit", "--runs", 2, "--set", "data=y.csv")
    assert (status, "not the catalogue that was fitted: they differ in y" in error) == (2, True)


@pytest.mark.usefixtures("float64")
def test_errors_that_include_a_fitted_redshifts_give_the_same_fit():
    def prepared(table):
        return prepared_for(UnityDust(photo_z=True), inputs_of(table), Settings())

    fixed = PhotometricScenario(n=40, photo_z=0.04).catalogue(0)
    error, x0 = fixed["z_err"], 10 ** (-0.4 * (fixed["mB"] - 10.635))
    m, x, c = (fixed[f"d{role}_dz"] * error for role in ("mB", "x1", "c"))
    per_magnitude = -0.4 * np.log(10) * x0
    snana = fixed.drop(columns=["dmB_dz", "dx1_dz", "dc_dz", "cov_mB_c"]).assign(
        **{
            f"{r}_err": np.hypot(fixed[f"{r}_err"], s)
            for r, s in {"mB": m, "x1": x, "c": c}.items()
        },
        x0=x0,
        zPHOTERR=error,
        COV_x1_c=x * c,
        COV_x1_x0=per_magnitude * m * x,
        COV_c_x0=per_magnitude * (m * c + fixed["cov_mB_c"]),
    )
    with_z = {
        "COV_x0_zPHOT": per_magnitude * m * error,
        "COV_x1_zPHOT": x * error,
        "COV_c_zPHOT": c * error,
    }
    ours, theirs = (prepared(t).data for t in (snana.assign(**with_z), fixed))
    for role in ("mB_err", "x1_err", "c_err", "cov_mB_x1", "cov_mB_c", "cov_x1_c", "z_scatter"):
        np.testing.assert_allclose(ours[role], theirs[role], atol=1e-9)
    assert "counts again" in " ".join(prepared(snana).catalogue.warnings)


def test_a_simulated_table_as_a_design_keeps_its_thresholds():
    table = contaminated(200, 0, share=0).assign(upper_limit=1 * (np.arange(200) > 0))
    table["mu"] += 5 * table["upper_limit"]
    drawn = Simulation(Hubble(), table, {"omega_m": 0.3, "offset": 0}).catalogue()
    np.testing.assert_array_equal(drawn["mu"][1:], table["mu"][1:])


@pytest.mark.integration
def test_a_study_says_that_tripp_does_not_correct_the_cuts_that_it_simulates():
    settings = {"sim": {"n": 60}, "cuts": {"c": (-0.2, 0.2)}, "sigma_int": 0.1}
    with pytest.warns(jbeams.FitWarning, match="cuts.c: .* does not correct for it"):
        jbeams.study.build_run("unity", model="tripp", method="map", **settings)


@pytest.mark.usefixtures("float64")
def test_a_covariance_keeps_that_of_x_with_y():
    rng = np.random.default_rng(0)
    table = {"x": rng.normal(size=9), "y": rng.normal(size=9), "x_err": 0.3, "y_err": 0.5}
    table, shared = pd.DataFrame(table | {"corr_x_y": 0.6}), 0.1 + np.diag(np.full(9, 0.2))
    data = analysed(Regression(), table, sys_cov=shared, selection={"lower": -9}).data
    assert data["y_err"].min() > 0.6
    np.testing.assert_allclose(data["corr_x_y"] * data["y_err"], 0.6 * 0.5)

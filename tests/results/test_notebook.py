"""Tables, settings and results as one handles them in a notebook."""

import copy
import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jbeams
from jbeams import report
from jbeams.analysis._prior_text import parse_prior, prior_as_text
from jbeams.fitting._goodness import described
from jbeams.models import Bao, Hubble, Regression, Selected
from jbeams.parts import Cosmology
from jbeams.report._fits import caveats_of
from tests.probes.made_up import COV, MEAN, SUPERNOVAE
from tests.support import SIGMAS, analysed, fit_quietly

QUICK = {"method": "map", "starts": 1}
FRAME = pd.DataFrame({"y": np.random.default_rng(0).normal(3, 2, 40), "y_err": 1.0})
INDICES = {
    "numbers": pd.Index(np.arange(40)[::-1] * 3, name="id"),
    "text": pd.Index([f"n{number}" for number in range(40)]),
    "dates": pd.date_range("2020-01-01", periods=40),
    "levels": pd.MultiIndex.from_product([range(20), ["g", "r"]], names=["star", "band"]),
}


def fitted(table=FRAME, **settings):
    return fit_quietly(Selected(), table, **QUICK | settings)


@pytest.mark.parametrize("kind", INDICES)
def test_results_keep_the_index_of_a_frame(kind, tmp_path):
    frame = FRAME.set_axis(INDICES[kind]).assign(night=np.arange(40))
    (result := fitted(frame, where="night != 3")).save(tmp_path, report=False)
    for each in (result, jbeams.load(tmp_path), pickle.loads(pickle.dumps(result))):
        joined = frame.assign(p=each.membership["p_target"], residual=each.objects["residual"])
        assert list(joined["night"][joined["p"].isna()]) == [3]
        assert np.nanstd(joined["y"] - joined["residual"]) < 1e-12


def test_names_that_are_numbers_stay_numbers(tmp_path):
    frame = FRAME.assign(name=np.arange(40) + 700).set_axis(INDICES["text"])
    (result := fitted(frame)).save(tmp_path, report=False)
    for each in (result, jbeams.load(tmp_path)):
        assert frame.join(each.membership, on="name")["p_target"].eq(1).all()
        assert each.objects["name"].equals(frame["name"])


@pytest.mark.parametrize("count", [40, 10_050])
def test_objects_have_residuals_and_pulls_but_limits_no_pull(count, tmp_path):
    y = np.random.default_rng(0).normal(size=count)
    result = fitted({"y": y, "y_err": np.full(count, 0.5), "upper_limit": np.arange(count) == 2})
    result.save(tmp_path, report=False)
    found, mean = pd.read_csv(tmp_path / "objects.csv"), result.draws().mean()
    pulls = (y - mean["mu"]) / np.hypot(mean["sigma"], 0.5)
    np.testing.assert_allclose(found["residual"], y - mean["mu"], atol=1e-12)
    np.testing.assert_allclose(found["pull"], np.where(found.index == 2, np.nan, pulls), atol=1e-12)
    assert list(jbeams.load(tmp_path).membership) == ["p_target"]


def test_a_result_prints_its_numbers_and_has_intervals_and_draws():
    result = fitted(fix={"sigma": 2.0}, method="importance")
    draws, (low, high) = result.draws(), result.intervals().loc["mu"]
    exact = stats.norm(FRAME["y"].mean(), np.sqrt(5 / 40))
    error = SIGMAS * np.sqrt(2 * 0.025 / len(draws))
    np.testing.assert_allclose(exact.cdf([low, high]), [0.025, 0.975], atol=error)
    assert (list(draws), draws.index.names) == (["mu"], ["chain", "draw"])
    assert f"{low:.2f} to {high:.2f}" in str(result)
    assert "no row is a limit" in str(result)


def test_paths_serve_for_tables_and_matrices(tmp_path):
    paths = {name: tmp_path / name for name in ("table", "cov", "systematics")}
    (table := FRAME.assign(name=range(40))).to_csv(paths["table"], index=False)
    np.savetxt(paths["cov"], cov := np.eye(40) + 0.2)
    shifts = pd.DataFrame({"name": range(40), "systematic": "s", "d_y": FRAME["y"] / 9})
    shifts.to_csv(paths["systematics"], index=False)
    ours, theirs = analysed(Selected(), **paths), analysed(Selected(), table, shifts, cov=cov)
    np.testing.assert_allclose(
        *(each.prepared.directions.shifts["y"].toarray() for each in (ours, theirs))
    )
    read = jbeams.read(paths["table"])
    for frame in (pd.DataFrame(read), copy.deepcopy(read).to_pandas()):
        pd.testing.assert_frame_equal(frame, table.astype({"name": str}), check_dtype=False)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Hubble(cosmology="w0waCDM"),
        lambda: Hubble(cosmolgy="lcdm"),
        lambda: Regression(given_x=True, components=2),
        lambda: jbeams.Selection(lower="bright"),
        lambda: Cosmology(family="steady state"),
    ],
)
def test_a_bad_setting_of_any_class_is_an_input_error(build):
    with pytest.raises(
        jbeams.InputError, match=r"^(Setting|There is no setting|With given_x).*[.?]$"
    ):
        build()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(0.3, 2),
        dist.LogUniform(0.1, 9),
        dist.Beta(2, 5),
        dist.Gamma(2, 3),
        dist.StudentT(3, 1, 2),
        dist.TruncatedNormal(1, 2, low=0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_a_numpyro_distribution_is_a_prior_that_a_file_can_hold(prior):
    x = np.array([0.2, 0.5, 0.9])
    np.testing.assert_allclose(
        parse_prior("a", prior_as_text(prior)).log_prob(x), prior.log_prob(x), atol=1e-5
    )


def test_such_a_prior_is_fitted_and_saved():
    result = fitted(prior={"sigma": dist.Gamma(1e4, 1e4)})
    assert result._config["prior"] == {"sigma": "numpyro.Gamma(10000.0, 10000.0)"}
    assert result.summary().loc["sigma", "mean"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Poisson(3.0),
        dist.Normal(np.zeros(2)),
        "numpyro.Gamma(-1, 1)",
        "numpyro.util(1)",
        "numpyro.Dirichlet(1)",
    ],
    ids=["discrete", "vector", "impossible", "no family", "of shares"],
)
def test_other_priors_are_refused(prior):
    with pytest.raises(jbeams.InputError, match=r"prior\.sigma"):
        analysed(Selected(), FRAME, prior={"sigma": prior})


def test_other_samplers_get_the_mode_and_a_way_back_to_positions():
    table = {"y1": FRAME["y"], "y2": FRAME["y"].to_numpy()[::-1] + 50}
    posterior = jbeams.build_posterior(Selected(), table, prior={"mu[y2]": "normal(50, 9)"})
    mode = posterior.mode()
    parameters = posterior.constrain(mode)
    np.testing.assert_allclose(parameters["mu"], FRAME["y"].mean() + np.array([0, 50]), atol=0.01)
    again = posterior.constrain(posterior.unconstrain(parameters))
    for name, values in parameters.items():
        np.testing.assert_allclose(again[name], values, rtol=1e-10)
    assert not np.isfinite(posterior.unconstrain(parameters | {"sigma": -np.ones(2)})).all()


@pytest.mark.integration
def test_getdist_is_told_which_parameters_are_derived(tmp_path):
    table = {"x": np.r_[FRAME["y"] - 9, FRAME["y"] + 9], "y": np.tile(FRAME["y"], 2)[::-1]}
    result = fit_quietly(Regression(components=2), table, **QUICK)
    result.to_getdist(tmp_path / "chain")
    names = [line.split()[0] for line in (tmp_path / "chain.paramnames").read_text().splitlines()]
    assert {name for name in names if name.endswith("*")} == {"intercept*", "x_share_2*"}


@pytest.mark.parametrize(
    ("typed", "latex"),
    [("σ_int", r"{\sigma}_\mathrm{int}"), (r"M_{☉}", r"M_{{\odot}}"), ("ж", None)],
)
def test_a_symbol_that_is_typed_plainly_becomes_latex(typed, latex):
    if latex is None:
        with pytest.raises(jbeams.InputError, match="is no LaTeX"):
            report.labelled(fitted(), {"sigma": typed})
    else:
        assert f"${latex}$" in report.latex(report.labelled(fitted(), {"sigma": typed}))


def test_a_fit_that_is_too_good_is_called_that():
    result = fit_quietly(Hubble(), SUPERNOVAE.assign(mu_err=0.5), **QUICK)
    assert ("TOO WELL" in repr(result), caveats_of(result)[0]) == (True, "fits its data too well")
    slightly = {"verdict": "good", "p_value": 0.9999, "chi2": 1600, "dof": 1800}
    assert "look a little too large" in described(slightly)
    assert "too large" not in described(slightly | {"p_value": 0.99})


@pytest.mark.integration
def test_a_blinded_fit_of_bao_keeps_no_residual_and_is_not_compared(tmp_path):
    result = fit_quietly(Bao(), MEAN, cov=COV, cov_form="covariance", blind="a phrase", **QUICK)
    result.save(tmp_path)
    assert not [group for group in jbeams.load(tmp_path)._tree.children if "report" in group]
    assert list(pd.read_csv(tmp_path / "objects.csv")) == ["name", "p_bao"]
    with pytest.raises(jbeams.InputError, match="cannot be compared: blinding"):
        jbeams.compare([result, result])

"""The probes' likelihoods against SciPy and astropy, their priors, and what they refuse."""

import jax
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import w0waCDM
from scipy import stats

import jbeams
from jbeams.analysis._transform import Transform
from jbeams.cosmology import Background
from jbeams.models import Bao, Beams, Hubble
from jbeams.probes import BAO, BBN, CMB
from jbeams.probes._terms import warnings_about_horizons
from tests.cosmology import reference
from tests.probes.made_up import COSMOS, COV, MEAN, R_D, SUPERNOVAE, TRUTH, write
from tests.support import SIGMAS, analysed, beams_table, fit_quietly

POINT = TRUTH | {"omega_k": 0.01, "w0": -0.9, "wa": -0.4, "offset": 0.1}


def test_a_joint_likelihood_against_the_reference():
    posterior = jbeams.build_posterior(
        Hubble(cosmology="w0wa"), SUPERNOVAE, bao=MEAN, bao_cov=COV, cmb=True
    )
    values = {name: POINT[name] for name in Background._fields}
    cosmos, found = reference.universe(**values), posterior.quantities(POINT)
    moduli = cosmos.distmod(SUPERNOVAE.z).value + 5 * np.log10(POINT["h0"] / 70) + POINT["offset"]
    ratios = reference.bao_ratios(cosmos, found["r_d"], MEAN.z.to_numpy(), MEAN.quantity)
    early = [found["theta_star"], POINT["omega_b_h2"], 0.31 * 0.678**2 - 6.449e-4]
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(CMB().covariance))
    expected = (
        stats.norm.logpdf(SUPERNOVAE.mu, moduli, 0.05).sum()
        + stats.multivariate_normal(ratios, COV).logpdf(MEAN.value)
        + stats.multivariate_normal(early, root).logpdf(CMB().values)
    )
    # What the rules w0 + wa < 0 and ω_b < ω_bc leave of the prior.
    omega_m, h, baryons = (
        np.random.default_rng(1).uniform((0.01, 0.2, 0.005), (0.99, 1, 0.1), (10**6, 3)).T
    )
    share = 15.5 / 20 * np.mean(omega_m * h**2 - 6.449e-4 > baryons)
    assert posterior.log_likelihood(POINT) == pytest.approx(expected - np.log(share), abs=0.02)
    assert found["r_d"] == pytest.approx(reference.sound_horizon(cosmos, 1059.7), rel=3e-4)
    assert posterior.log_likelihood(POINT | {"wa": 1.0}) == -np.inf


def test_the_model_bao_is_the_term(tmp_path):
    alone = jbeams.build_posterior(Bao(), jbeams.read(write(tmp_path)))
    point, cosmos = {"omega_m": 0.3, "h_rd": 100.0}, reference.universe(0.3)
    ratios = reference.bao_ratios(cosmos, 100 / cosmos.h, MEAN.z.to_numpy(), MEAN.quantity)
    expected = stats.multivariate_normal(ratios, COV).logpdf(MEAN.value)
    assert alone.names == ("omega_m", "h_rd")
    assert alone.log_likelihood(point) == pytest.approx(expected, abs=5e-3)  # of astropy's neutrino


@pytest.mark.usefixtures("float64")
def test_the_coordinates_that_follow_the_cmb_keep_the_prior():
    """The prior is flat, so the density of positions is the Jacobian, up to a constant."""
    transform = analysed(Hubble(cosmology="w0wa"), SUPERNOVAE, cmb=True).posterior.transform
    assert (transform.coupling.centred, transform.coupling.capped) == (
        ("h0", "omega_m"),
        ("omega_b_h2", "wa"),
    )

    @jax.jit
    def at(position):
        values, log_prior = transform.constrain(position)
        slopes = jax.jacfwd(lambda x: jax.numpy.stack(list(transform.constrain(x)[0].values())))
        return values, log_prior, transform.log_jacobian(position), slopes(position)

    constants = []
    for position in np.random.default_rng(0).normal(0, 0.7, (6, transform.size)):
        values, log_prior, log_jacobian, slopes = at(position)
        assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1])
        assert values["w0"] + values["wa"] < 0
        np.testing.assert_allclose(Transform.locate(transform, values), position, atol=1e-8)
        constants.append(log_prior - log_jacobian)
    np.testing.assert_allclose(constants, -np.log(0.98 * 0.6 * 4 * 5 * 80 * 0.095 * 10))


def test_supernovae_alone_have_no_radiation_and_their_own_priors():

    posterior = jbeams.build_posterior(Hubble(cosmology="w0wa"), SUPERNOVAE)
    point = POINT | {"w0": 0.5, "wa": -4.0}
    moduli = w0waCDM(70, 0.31, 0.68, w0=0.5, wa=-4).distmod(SUPERNOVAE.z).value + 0.1
    expected = stats.norm.logpdf(SUPERNOVAE.mu, moduli, 0.05).sum()
    assert posterior.names == ("omega_m", "omega_k", "w0", "wa", "offset")
    assert posterior.log_likelihood(point) == pytest.approx(expected, abs=1e-4)
    assert np.isfinite(posterior.log_prior(point))


@pytest.mark.usefixtures("float64")
def test_simulated_measurements_have_the_covariance():
    term, count, point = BAO(MEAN, COV), 4000, {"omega_m": 0.3, "h_rd": 100.0}
    keys = jax.random.split(jax.random.key(0), count)
    drawn = jax.jit(
        jax.vmap(lambda key: term.simulate(key, point)["values"] - term.predicted(point))
    )
    pulls = np.linalg.solve(np.linalg.cholesky(COV), np.asarray(drawn(keys)).T)
    np.testing.assert_allclose(pulls @ pulls.T / count, np.eye(7), atol=SIGMAS * (2 / count) ** 0.5)


@pytest.mark.parametrize(
    "names", [("a_mean.txt", "a_cov.txt"), ("a.dat", "a_covtot.txt"), ("a.txt", "a_cov.txt")]
)
def test_the_covariance_is_found_beside_the_mean(tmp_path, names):
    np.testing.assert_allclose(BAO(write(tmp_path, names=names)).covariance, COV)


def test_a_file_of_one_value(tmp_path):
    path = write(tmp_path, MEAN[:1], COV[:1, :1])
    assert BAO(path).labels == ("DV at 0.3",)


@pytest.mark.parametrize("as_model", [False, True], ids=["term", "model"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": MEAN.replace("DV_over_rs", "A_z")}, "row 1.*'A_z' is an unknown label"),
        ({"mean": MEAN.assign(quantity=0.5)}, "looks like a grid of likelihoods"),
        ({"mean": MEAN.assign(value=MEAN.value * [150, *[1] * 6])}, "row 1.* is in Mpc"),
        ({"cov": COV / np.sqrt(np.outer(*[np.diag(COV)] * 2))}, "a matrix of correlations"),
        ({"cov": COV[1:, 1:]}, r"shape \(6, 6\), but .* has 7 rows"),
        ({"cov": COV - 0.1}, "positive definite|negative variance"),
        ({"names": ("a_mean.txt", "other.txt")}, "has no covariance beside it"),
    ],
)
def test_bad_files(tmp_path, as_model, changes, message):
    path = write(tmp_path, **changes)
    arguments = (Bao(), jbeams.read(path)) if as_model else (Hubble(), SUPERNOVAE)
    with pytest.raises(jbeams.InputError, match=message):
        analysed(*arguments, bao=None if as_model else path)


def bao_value(as_model, path):
    """Returns the log-likelihood of a file, as a catalogue or as a term; and its warnings."""
    arguments = (Bao(), path) if as_model else (Hubble(), SUPERNOVAE)
    analysis = analysed(*arguments, bao=None if as_model else path)
    posterior = analysis.posterior
    point = {"omega_m": 0.31, "h_rd": 0.678 * R_D} | ({} if as_model else {"offset": 0.0})
    value = posterior.likelihood.total(point) if as_model else posterior.log_others(point)
    return float(value), " ".join(analysis.catalogue.warnings)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("as_model", [False, True], ids=["term", "model"])
def test_every_published_kind_of_row(tmp_path, as_model):
    z = np.linspace(0.3, 1.7, 8)
    dm, dh, dv = (reference.bao_ratios(COSMOS, R_D, z, [f"D{k}_over_rs"] * 8) for k in "MHV")
    kinds = {"DA_over_rs": dm / (1 + z), "rs_over_DV": 1 / dv, "F_AP": dm / dh, "DV/rd": dv}
    kinds |= {"bao_Hz_rs": 299792.458 / dh, "DH_over_DM": dh / dm, "f_sigma8": z, "DM_over_rd": dm}
    values = np.diag(list(kinds.values()))
    mean, errors = pd.DataFrame({"z": z, "value": values, "label": list(kinds)}), 0.02 * values
    at_the_peak = stats.norm.logpdf(0, scale=np.delete(errors, 6)).sum()
    value, warnings = bao_value(as_model, write(tmp_path, mean, np.diag(errors**2)))
    assert value == pytest.approx(at_the_peak, abs=0.01)  # radiation is left out
    assert "f_sigma8, which jbeams does not predict, removed 1 of 8 rows: 7" in warnings
    mean.insert(2, "error", errors)
    for header in (False, True):
        mean.to_csv(path := tmp_path / "alone.txt", sep=" ", header=header, index=False)
        assert bao_value(as_model, path)[0] == pytest.approx(value, abs=1e-9)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("as_model", [False, True], ids=["term", "model"])
def test_boss_scales_by_a_fiducial_horizon(tmp_path, as_model):
    z = np.array([0.4, 0.6])
    dm, dh = reference.bao_ratios(COSMOS, R_D, z, ["DM_over_rs", "DH_over_rs"])
    values = np.array([dm * 147.78, 299792.458 / dh / 147.78])
    mean = pd.DataFrame({"z": z, "value": values, "label": ["DM_over_rs", "bao_Hz_rs"]})
    value, warnings = bao_value(as_model, write(tmp_path, mean, np.diag(0.01 * values) ** 2))
    assert value == pytest.approx(stats.norm.logpdf(0, scale=0.01 * values).sum(), abs=0.01)
    assert "r_fid = 147.78" in warnings


def test_a_row_that_one_file_has_twice(tmp_path):
    mean = pd.concat([MEAN, MEAN[:1].round(3)])
    path = write(tmp_path, mean, np.diag(0.01 * mean["value"]) ** 2)
    assert "same BAO at z = 0.3 more than once" in analysed(Bao(), path).catalogue.warnings[0]


def test_what_cannot_go_together(tmp_path):
    path, both = write(tmp_path), (Hubble(), SUPERNOVAE)
    copy = write(tmp_path, MEAN[1:3].round(3), COV[1:3, 1:3], ("part_mean.txt", "part_cov.txt"))
    for arguments, settings, message in [
        (both, {"bao": [path, path]}, "hold the same BAO"),
        ((Bao(), jbeams.read(path)), {"bao": copy}, "hold the same BAO"),
        (both, {"cmb": True, "bbn": True}, "one at a time"),
        (both, {"cmb": True, "terms": [BBN()]}, "one at a time"),
        (both, {"cmb": True, "terms": [CMB()]}, "given twice"),
        (both, {"cmb": "yes"}, "true or false"),
        (both, {"bao_cov": COV}, "1 covariances, and bao 0 files"),
        ((Hubble(cosmology="binned"), SUPERNOVAE), {"cmb": True}, "binned has only"),
        ((Hubble(cosmology="flat-wcdm"), SUPERNOVAE), {"bao": path, "fix": {"w0": 0.2}}, "no room"),
        ((Beams(), beams_table()), {"cmb": True}, "asks for 'theta_star'"),
    ]:
        with pytest.raises(jbeams.InputError, match=message):
            analysed(*arguments, **settings)


def test_doubtful_inputs_are_warned_of():
    later = MEAN.assign(value=1.001 * MEAN.value)
    for settings, message in [
        ({"bao": [MEAN, later], "bao_cov": [COV, COV]}, "both measure BAO near z = 0.3"),
        ({"bao": MEAN, "bao_cov": np.linalg.inv(COV)}, "not an inverse"),
    ]:
        assert message in str(analysed(Hubble(), SUPERNOVAE, **settings).catalogue.warnings)
    assert not analysed(Hubble(), SUPERNOVAE, bao=MEAN, bao_cov=COV).catalogue.warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"omega_b_h2": 0.03}, "omega_b_h2 lies outside"),
        ({"omega_m": 0.6}, "omega_bc_h2 lies outside"),
        ({"w0": -0.5, "wa": 0.4}, "dark energy is over"),
    ],
)
def test_leaving_the_fitting_formulas(changes, words):
    draws = {name: np.full((2, 5), v) for name, v in (TRUTH | {"r_d": 147} | changes).items()}
    assert [words in message for message in warnings_about_horizons(draws)] == [True] * bool(words)


@pytest.mark.integration
def test_the_study_of_a_file_with_growth_and_errors_is_compiled(tmp_path):
    mean = MEAN.assign(error=np.sqrt(np.diag(COV)))
    pd.concat([mean, mean[:1].assign(quantity="f_sigma8")]).to_csv(
        path := tmp_path / "b.csv", index=False
    )
    for arguments, settings in [
        ((Bao(), path), {}),
        ((Hubble(), tmp_path / "sn.csv"), {"bao": path}),
    ]:
        SUPERNOVAE.to_csv(tmp_path / "sn.csv", index=False)
        result = fit_quietly(*arguments, method="map", starts=1, **settings)
        result.save(tmp_path / "fit", overwrite=True, report=False)
        with pytest.warns(jbeams.FitWarning, match="f_sigma8"):
            study = jbeams.study.run(jbeams.load(tmp_path / "fit"), 50)
        found = study.summary().loc["h_rd"]
        assert study.runs["on_host"].sum() == 0
        assert abs(found["bias"]) < SIGMAS * found["bias_err"]

import json

import jax
import numpy as np
import pytest
from astropy.cosmology import FlatwCDM
from scipy import stats

import jbeams
from jbeams.likelihood._simulator import simulate
from jbeams.models import Hubble
from jbeams.study._scenarios import HubbleScenario
from tests.support import SIGMAS, analysed, fit_quietly

Z = np.array([0.05, 0.3, 0.7, 1.4])
TABLE = {"z": Z, "mu": np.array([36.8, 41.1, 43.1, 45.2]), "mu_err": np.array([0.1, 0.2, 0.1, 0.3])}
SHARED = 0.02 * np.exp(-np.abs(np.subtract.outer(Z, Z)))
WHOLE = SHARED + np.diag(TABLE["mu_err"] ** 2)
VALUES = {"omega_m": 0.25, "w0": -0.9, "offset": 0.1}
EXPECTED = FlatwCDM(70, 0.25, w0=-0.9).distmod(Z).value + 0.1


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("given", [{"cov": WHOLE}, {"sys_cov": SHARED}])
def test_without_a_mixture_the_likelihood_is_one_gaussian(given):
    analysis = analysed(Hubble(cosmology="flat-wcdm"), TABLE, **given)
    assert analysis.posterior.likelihood.systematics is None
    joint = stats.multivariate_normal(EXPECTED, WHOLE).logpdf(TABLE["mu"])
    assert float(analysis.posterior.log_likelihood(VALUES)) == pytest.approx(joint)

    model, data = analysis.posterior.model, analysis.posterior.data
    for index, found in enumerate(
        analysis.posterior.likelihood.dense.held_out(model, VALUES, data)
    ):
        others = np.arange(4) != index
        rest = stats.multivariate_normal(EXPECTED[others], WHOLE[np.ix_(others, others)])
        assert float(found) == pytest.approx(joint - rest.logpdf(TABLE["mu"][others]))

    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.vmap(lambda key: simulate(key, VALUES, 1, analysis.posterior.likelihood)["mu"])(
        keys
    )
    sd = np.sqrt(np.diag(WHOLE))
    assert np.abs((np.cov(draws.T) - WHOLE) / np.outer(sd, sd)).max() < SIGMAS * np.sqrt(2 / 20_000)


@pytest.mark.parametrize("rule", [None, "shift", "global"])
@pytest.mark.integration
def test_contaminated_distances_give_the_truth(rule):
    scenario = HubbleScenario()
    table = scenario.catalogue(0)
    result = fit_quietly(Hubble(weights=rule), table, method="map")
    summary = result.summary()
    assert result.converged
    truth = [getattr(scenario, name) for name in summary.index]
    assert ((summary["mean"] - truth) / summary["sd"]).abs().max() < SIGMAS
    assert (
        np.mean((result.membership["p_ia"].to_numpy() > 0.5) == (table["true_species"] == "ia"))
        > 0.95
    )


def test_without_probabilities_every_object_is_a_ia():
    table = HubbleScenario().catalogue(0).drop(columns="prob")
    with pytest.warns(jbeams.FitWarning, match="does NOT fit"):
        result = jbeams.fit(Hubble(), table, method="map")
    assert list(result.summary().index) == ["omega_m", "offset"]
    assert list(result.membership) == ["p_ia"]


@pytest.mark.parametrize(
    ("table", "option", "matrix", "omega_m", "sd"),
    [
        ("union3/lcparam_full.txt", "--cov", "union3/mag_covmat.txt", 0.358, 0.027),
        ("union3/lcparam_full.txt", "--sys-cov", "union3/mag_covmat.txt", 0.358, 0.027),
        pytest.param(
            *("des_dovekie/DES-Dovekie_HD.csv", "--cov", "des_dovekie/STATONLY.npz", 0.349, 0.011),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_published_distances(command, public_data, table, option, matrix, omega_m, sd):
    status, out, err = command(
        "fit", "hubble", public_data / table, option, public_data / matrix, "--json"
    )
    assert status == 0, err
    summary = json.loads(out)
    assert (list(summary["parameters"]), summary["warnings"]) == (["omega_m", "offset"], [])
    assert summary["parameters"]["omega_m"]["mean"] == pytest.approx(omega_m, abs=0.003)
    assert summary["parameters"]["omega_m"]["sd"] == pytest.approx(sd, rel=0.1)


def test_raw_magnitudes_taken_for_distances_are_pointed_out(public_data):
    analysis = analysed(Hubble(), jbeams.read(public_data / "jla" / "jla_lcparams.txt"))
    assert "Column mb is taken for distances" in analysis.catalogue.warnings[-1]

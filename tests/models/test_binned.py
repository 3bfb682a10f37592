"""Distances at nodes, and priors on several parameters at once."""

import json

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

import jbeams
from jbeams.models import Hubble
from jbeams.study._scenarios import HubbleScenario
from tests.support import analysed, fit_quietly

NODES = (0.2, 0.5, 0.8, 1.2)


@pytest.fixture(scope="module")
def distances():
    table = HubbleScenario(n=600, omega_m=0.35).catalogue(seed=0)
    return table[table["true_species"] == "ia"][["z", "mu", "mu_err"]]


def test_the_nodes_are_those_of_least_squares(distances):
    model = Hubble(cosmology="binned", nodes=NODES)
    table, cov = fit_quietly(model, distances, method="map", fix={"offset": 0}).distances()
    rough = FlatLambdaCDM(70, 0.3).distmod
    places, z = np.log1p([0, *NODES]), distances["z"].to_numpy()
    design = np.transpose([np.interp(np.log1p(z), places, one) for one in np.eye(5)[1:]])
    departures = np.linalg.lstsq(design, distances["mu"] - rough(z).value)[0]
    np.testing.assert_allclose(table["mu"][1:], rough(NODES).value + departures, atol=1e-4)
    np.testing.assert_allclose(
        cov[1:, 1:] - 0.01**2, 0.15**2 * np.linalg.inv(design.T @ design), rtol=0.01
    )


@pytest.mark.integration
def test_hubble_reads_the_saved_nodes_and_finds_the_direct_fit(distances, command):
    distances.to_csv("mu.csv", index=False)

    def omega_m(*arguments):
        status, out, err = command("fit", "hubble", *arguments, "--method", "map", "--json")
        assert status == 0, err
        return json.loads(out)["parameters"].get("omega_m")

    omega_m("mu.csv", "--set", "cosmology=binned", "--out", "nodes")
    direct = omega_m("mu.csv")
    binned = omega_m("nodes/lcparam_full.txt", "--cov", "nodes/mag_covmat.txt")
    assert abs(binned["mean"] - direct["mean"]) < 0.3 * direct["sd"]
    assert binned["sd"] == pytest.approx(direct["sd"], rel=0.1)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [((0.2, 0.5), "beyond the last"), ((0.5, 1.3, 1.4), "no object lies between 1.4")],
)
def test_nodes_must_suit_the_table(distances, nodes, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(Hubble(cosmology="binned", nodes=nodes), distances)


def test_a_gaussian_prior_is_all_that_is_left_without_information(distances):
    prior = {
        "parameters": ["omega_m", "w0"],
        "mean": [0.3, -1],
        "cov": [[1e-4, 3e-4], [3e-4, 25e-4]],
    }
    vague = distances.assign(mu_err=1e4)
    result = fit_quietly(Hubble(cosmology="flat-wcdm"), vague, method="map", gaussian_prior=prior)
    draws = [result._tree["posterior"][name].values.ravel() for name in prior["parameters"]]
    np.testing.assert_allclose(np.mean(draws, axis=1), prior["mean"], atol=1e-3)
    np.testing.assert_allclose(np.cov(draws), prior["cov"], rtol=0.02)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"parameters": ["omega_n"], "mean": [0], "cov": [[1]]}, "Did you mean 'omega_m'"),
        ({"parameters": ["omega_m"], "mean": [0], "cov": [[-1]]}, "positive definite"),
        ({"parameters": ["omega_m"], "mean": [0, 1], "cov": [[1]]}, "name each parameter once"),
    ],
)
def test_a_bad_gaussian_prior_is_refused(distances, prior, message):
    with pytest.raises(jbeams.InputError, match=message):
        jbeams.fit(Hubble(), distances, gaussian_prior=prior)

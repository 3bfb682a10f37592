"""A mixture of correlated objects, against the sum over all 2^N assignments of species."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jbeams
from jbeams.models import Beams, Hubble, Line
from tests.support import SIGMAS, analysed, assert_moments, fit_quietly

OTHERS = {"mu_b": 1.0, "sigma_b": 0.8}


def catalogue(size, rank):
    rng = np.random.default_rng(size)
    shared, prob = rng.normal(0, 0.1, (size, rank)), rng.uniform(0.3, 1, size)
    y_err = rng.uniform(0.15, 0.3, size)
    y = np.where(rng.uniform(size=size) < prob, 0, rng.normal(1, 0.8, size)) + rng.normal(0, y_err)
    return pd.DataFrame(
        {"y": y + shared @ rng.normal(size=rank), "y_err": y_err, "prob": prob}
    ), shared @ shared.T


def by_assignment(table, whole, mu_a):
    """Each assignment's log-probability at each mu_a, and which objects it makes species b."""
    is_b = np.array(list(itertools.product([0, 1], repeat=len(table))))
    covs = whole + is_b[..., None] * np.eye(len(table)) * OTHERS["sigma_b"] ** 2
    residuals = table["y"].to_numpy() - np.where(is_b, OTHERS["mu_b"], np.reshape(mu_a, (-1, 1, 1)))
    chi2 = np.einsum("mai,aij,maj->ma", residuals, np.linalg.inv(covs), residuals)
    log_weights = np.log(np.where(is_b, 1 - table["prob"], table["prob"])).sum(axis=1)
    return log_weights - 0.5 * (chi2 + np.linalg.slogdet(2 * np.pi * covs)[1]), is_b


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("size", "rank", "form"), [(12, 2, "sys_cov"), (12, 2, "cov"), (3, 3, "cov without errors")]
)
def test_the_likelihood_is_the_sum_over_assignments(size, rank, form):
    table, shared = catalogue(size, rank)
    whole = shared + np.diag(table["y_err"] ** 2)
    given = {"sys_cov": shared} if form == "sys_cov" else {"cov": whole}
    analysis = analysed(
        Beams(), table.drop(columns="y_err") if "without" in form else table, **given
    )
    assert len(analysis.labels["systematics"]) == 2

    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    values = OTHERS | {"mu_a": 0.05, "sigma_a": 0.0}
    given_coefficients = jax.vmap(
        lambda c: analysis.posterior.log_likelihood(values | {"systematics": c})
    )
    found = special.logsumexp(
        given_coefficients(grid), b=np.outer(weights, weights).ravel() / (2 * np.pi)
    )
    assert found == pytest.approx(special.logsumexp(by_assignment(table, whole, 0.05)[0]), abs=1e-9)


def test_a_fit_with_a_covariance_of_full_rank_matches_the_sum():
    table, shared = catalogue(10, 10)
    whole = shared + np.diag(table["y_err"] ** 2)
    settings = {"fix": OTHERS, "prior": {"mu_a": "normal(0, 0.3)"}, "evidence": True}
    result = fit_quietly(Beams(), table.drop(columns="y_err"), cov=whole, **settings)

    mu_a = np.linspace(-1.5, 1.5, 301)
    log_joint, is_b = by_assignment(table, whole, mu_a)
    log_joint += stats.norm.logpdf(mu_a, 0, 0.3)[:, None]
    posterior = special.softmax(log_joint)
    mean = posterior.sum(axis=1) @ mu_a
    row, (value, error) = result.summary().loc["mu_a"], result.log_evidence
    assert result.converged
    assert_moments(row, mean, np.sqrt(posterior.sum(axis=1) @ (mu_a - mean) ** 2))
    assert abs(value - special.logsumexp(log_joint) - np.log(0.01)) < SIGMAS * error
    p_b = posterior.sum(axis=0) @ is_b
    np.testing.assert_array_less(
        abs(result.membership["p_b"] - p_b), SIGMAS * np.sqrt(p_b * (1 - p_b) / row["ess"])
    )


def test_cuts_apply_to_the_covariance():
    table, shared = catalogue(12, 2)
    table = table.rename(columns={"y": "mu", "y_err": "mu_err"}).drop(columns="prob")
    analysis = analysed(
        Hubble(), table.assign(z=np.arange(1, 13) / 10), sys_cov=shared, cuts={"z": (0.35, 2)}
    )
    whole = shared + np.diag(table["mu_err"] ** 2)
    np.testing.assert_allclose(
        np.linalg.inv(analysis.prepared.dense.precision), whole[3:, 3:], atol=1e-12
    )


TABLE = {"x": [0, 1, 2], "y": [0.0, 1.0, 3.0], "y_err": [1, 1, 1], "prob": [0.5] * 3}
TOO_CORRELATED = [[1, 0, 0], [0, 1, 3], [0, 3, 1]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cov": np.eye(4)}, r"shape \(4, 4\), but the table has 3 rows"),
        ({"cov": TOO_CORRELATED}, "row 3, column 3: .* not positive definite.*sys-cov"),
        ({"sys_cov": TOO_CORRELATED}, "row 3, column 3: .* not positive definite"),
        ({"cov": np.triu(np.ones((3, 3)))}, "row 1, column 2: 1 differs from its mirror image"),
        ({"cov": np.diag([1, np.nan, 1])}, "row 2, column 2: nan is not a finite"),
        ({"sys_cov": np.diag([1, -0.1, 1])}, "row 2, column 2: -0.1 is a negative variance"),
        ({"cov": "cov.txt"}, "cov.txt cannot be read"),
        ({"cov": np.eye(3), "sys_cov": np.eye(3)}, "Give one"),
    ],
)
def test_bad_covariances_are_refused(given, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(Line(), TABLE, **given)

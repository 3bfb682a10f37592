import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jbeams import mixture
from jbeams.densities import normal_logpdf

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("n_species", [1, 2, 5])
def test_sums_and_membership_match_scipy(n_species):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(50, n_species)) * 10 ** rng.uniform(0, 3, (50, 1))
    weights = rng.dirichlet(np.ones(n_species), 50)
    np.testing.assert_allclose(mixture.log_likelihoods(terms), special.logsumexp(terms, 1))
    np.testing.assert_allclose(
        mixture.log_likelihoods(terms, weights), special.logsumexp(terms, 1, weights)
    )
    np.testing.assert_allclose(mixture.membership(terms), special.softmax(terms, 1), atol=1e-300)


def test_derivatives_are_membership_and_its_covariance():
    terms = np.array([-801.0, -800.0, -np.inf, -802.5])
    shares = special.softmax(terms)
    np.testing.assert_allclose(jax.grad(mixture.log_likelihoods)(terms), shares)
    np.testing.assert_allclose(
        jax.hessian(mixture.log_likelihoods)(terms), np.diag(shares) - np.outer(shares, shares)
    )


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_certain_object_40_sd_out_follows_its_own_species(weight, linear):
    def log_likelihood(means):
        terms, weights = normal_logpdf(0.0, means, 1.0), jnp.array([weight, 1 - weight])
        if linear:
            return mixture.log_likelihoods(terms, weights)
        return mixture.log_likelihoods(terms + mixture.log_weight(weights))

    own = np.array([weight, 1 - weight])
    means = 40 * own  # the species of zero weight fits perfectly
    np.testing.assert_allclose(log_likelihood(means), -800 - 0.5 * np.log(2 * np.pi))
    np.testing.assert_allclose(jax.grad(log_likelihood)(means), -40 * own)
    np.testing.assert_allclose(jax.hessian(log_likelihood)(means), -np.diag(own), atol=1e-10)


@pytest.mark.parametrize("weight", [0.0, 0.3, 1.0])
def test_derivatives_by_the_weight_itself(weight):
    def log_likelihood(w, terms):
        return mixture.log_likelihoods(terms, jnp.array([w, 1 - w]))

    slope = (0.2 - 3) / (weight * 0.2 + (1 - weight) * 3)
    terms = np.log([0.2, 3]) - 800
    np.testing.assert_allclose(jax.grad(log_likelihood)(weight, terms), slope)
    np.testing.assert_allclose(jax.hessian(log_likelihood)(weight, terms), -(slope**2))
    for lopsided in ([0.0, -800.0], [-800.0, 0.0]):
        assert np.isfinite(jax.hessian(log_likelihood)(weight, np.array(lopsided)))


def test_a_clipped_weight_has_zero_slope():
    def log_likelihood(shift):
        weight = jnp.clip(0.1 - shift, 0, 1)
        return mixture.log_likelihoods(mixture.log_weight(jnp.array([weight, 1 - weight])) - 1)

    assert jax.grad(log_likelihood)(0.2) == 0
    assert jax.hessian(log_likelihood)(0.2) == 0


def test_impossible_and_undefined_objects_are_not_hidden():
    terms = np.array([[-np.inf, -np.inf], [np.nan, 0.0]])
    np.testing.assert_array_equal(mixture.log_likelihoods(terms), [-np.inf, np.nan])
    assert np.isnan(mixture.log_weight(-0.1))

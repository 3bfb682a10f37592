import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jbeams import densities
from jbeams.densities._logarithm import log
from jbeams.densities._trivariate import (
    Covariance,
    Factors,
    normal3_exponential_logpdf,
    normal3_logpdf,
)
from jbeams.densities._univariate import normal_exponential_cdf
from tests.support import finite_differences

pytestmark = pytest.mark.usefixtures("float64")

X = np.linspace(-4, 6, 21)
MATRIX = np.array([[0.9, 0.3, -0.2], [0.3, 1.4, 0.5], [-0.2, 0.5, 0.7]])
COVARIANCE = Covariance(*np.diag(MATRIX), *MATRIX[np.triu_indices(3, 1)])


def test_truncated_normal_is_zero_outside_its_bounds():
    exact = stats.truncnorm(-1, 1.25, loc=1, scale=2).logpdf(X)
    np.testing.assert_allclose(densities.truncated_normal_logpdf(X, 1, 2, -1, 3.5), exact)


@pytest.mark.parametrize("side", [1, -1])
def test_normal_plus_exponential_with_a_tail_on_either_side(side):
    mirrored = stats.exponnorm(1.5 / 0.7, loc=side * 0.4, scale=0.7)
    below = mirrored.logcdf(X) if side > 0 else mirrored.logsf(-X)
    arguments = (X, 0.4, 0.7, side * 1.5)
    np.testing.assert_allclose(
        densities.normal_exponential_logpdf(*arguments), mirrored.logpdf(side * X)
    )
    np.testing.assert_allclose(densities.normal_exponential_logcdf(*arguments), below, atol=1e-14)


@pytest.mark.parametrize(
    ("function", "limit"),
    [
        (densities.normal_exponential_logpdf, densities.normal_logpdf),
        (densities.normal_exponential_logcdf, lambda x, m, s: densities.log_cdf((x - m) / s)),
    ],
)
def test_a_vanishing_tail_acts_as_a_shift_of_the_mean(function, limit):
    ours = jax.value_and_grad(function, 3)(-1.0, 0.4, 0.7, 0.0)
    np.testing.assert_allclose(ours, jax.value_and_grad(limit, 1)(-1.0, 0.4, 0.7), rtol=1e-6)


def test_infinite_and_missing_arguments():
    found = densities.log_cdf(np.array([-np.inf, np.inf, np.nan]))
    np.testing.assert_array_equal(found, [-np.inf, 0, np.nan])


def test_trivariate_normal():
    residual = np.array([0.4, -2.0, 1.1])
    exact = stats.multivariate_normal(cov=MATRIX).logpdf(residual)
    np.testing.assert_allclose(normal3_logpdf(residual, COVARIANCE), exact)


def test_correlated_draws_have_the_covariance():
    root = np.array(Factors.of(COVARIANCE).correlate(np.eye(3)))
    np.testing.assert_allclose(root @ root.T, MATRIX)


@pytest.mark.parametrize("residual", [(0.4, -2.0, 1.1), (9.0, 0.0, 3.0), (-6.0, 1.0, -3.0)])
def test_trivariate_normal_plus_exponential(residual):
    tail, normal = np.array([1.2, 0.0, 0.4]), stats.multivariate_normal(cov=MATRIX)
    exact, _ = integrate.quad(
        lambda e: np.exp(-e) * normal.pdf(residual - e * tail), 0, 40, epsabs=0, epsrel=1e-11
    )
    found = normal3_exponential_logpdf(np.array(residual), COVARIANCE, tail)
    np.testing.assert_allclose(found, np.log(exact), rtol=1e-10)


@pytest.mark.parametrize("residual", [(0.4, -2.0, 1.1), (9.0, 0.0, 3.0), (-60.0, 1.0, -30.0)])
def test_its_slopes_are_those_of_its_values(residual):
    def of(numbers):
        parts = tuple(numbers[:3]), Covariance(*numbers[3:9]), tuple(numbers[9:])
        return normal3_exponential_logpdf(*parts)

    point = np.array([*residual, *COVARIANCE, 1.2, 0.1, 0.4])
    for function in (jax.jit(of), jax.jit(jax.grad(of))):
        expected = finite_differences(function, point).T
        np.testing.assert_allclose(jax.jacfwd(function)(point), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("tail", [-30, -1.5, -1e-3, 0.0, 1e-3, 1.5, 30])
def test_the_quick_probability_is_that_of_its_logarithm(tail):
    def slow(*arguments):
        return jax.numpy.exp(densities.normal_exponential_logcdf(*arguments))

    found, expected = (
        jax.vmap(jax.value_and_grad(f, (0, 2, 3)), (0, None, None, None))(
            10 * X, 0.4, 7.0, 1.0 * tail
        )
        for f in (normal_exponential_cdf, slow)
    )
    np.testing.assert_allclose(found[0], expected[0], atol=1e-14)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-8)


def test_the_vectorised_logarithm():
    rng = np.random.default_rng(0)
    x = np.r_[
        10 ** rng.uniform(-300, 300, 5000), 1 + rng.normal(0, 0.1, 5000) ** 3, np.linspace(0.5, 2)
    ]
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(log)(x)), np.log(x), 3)
    special = jax.jit(log)(np.array([0, -1, np.inf, -np.inf, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, np.nan, np.inf, np.nan, np.nan])
    assert jax.hessian(lambda x: log(x).sum())(np.array([2.0])) == -0.25

"""Each remedy of the compiled sampler is needed, and enough, for a unit normal."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from jbeams.fitting._search import target_of
from jbeams.inference import _compiled_nuts
from jbeams.inference._convergence import Criteria
from jbeams.inference._laplace import MANY_COORDINATES, Mode
from jbeams.inference._nuts import Effort
from jbeams.inference._transition import Whitening
from tests.support import SIGMAS, analysed, target

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.integration]

UNIT_NORMAL = target({"x": dist.Normal(0.0, 1.0)}, lambda p: 0.0)
KEYS = jax.random.split(jax.random.key(0), 20)
FAR_TOO_NARROW = 1e-8


def sampler(most):
    """From the width that the mode claims. Runs go side by side, and each must stop on its own."""
    aim = target_of(analysed(*UNIT_NORMAL))
    effort = Effort(4, 20, 50, most, 0, Criteria(max_rhat=1.05, min_ess=100))

    def one(key, width):
        mode = Mode(np.zeros(1), np.float64(np.log(2 * np.pi) / 2), width * np.eye(1), np.True_)
        found = _compiled_nuts.sample(key, aim, mode, effort)
        return found.passes, found.reported

    program = jax.jit(jax.vmap(one, (0, None)))
    return lambda width: jax.device_get(program(KEYS, width))


def assert_right(passes, draws):
    assert passes.mean() > 0.9
    squares = np.mean(draws[passes] ** 2, axis=(1, 2, 3))
    assert abs(squares.mean() - 1) < SIGMAS * squares.std() / np.sqrt(squares.size)


def test_it_draws_on_and_starts_again_as_needed(monkeypatch):
    whole = sampler(most=400)
    assert_right(*whole(1.0))
    assert_right(*whole(FAR_TOO_NARROW))

    monkeypatch.setattr(_compiled_nuts, "worth_restarting", lambda *arguments: np.False_)
    assert sampler(most=400)(FAR_TOO_NARROW)[0].mean() < 0.5
    at_once, early = sampler(most=50)(1.0)
    assert 0 < at_once.mean() < 0.8
    np.testing.assert_allclose(whole(1.0)[1][at_once], early[at_once], atol=1e-6)


def test_many_coordinates_keep_what_further_draws_add_and_claim_no_more(monkeypatch):
    """No 40 draws count for over 40 log10(40) = 64, whatever they are thinned from."""
    size, counts, corrected = MANY_COORDINATES + 1, [], Whitening.corrected
    monkeypatch.setattr(
        Whitening, "corrected", lambda w, p: counts.append(len(p)) or corrected(w, p)
    )
    aim = target_of(analysed(*target({"x": dist.Normal(np.zeros(size), 1.0)}, lambda p: 0.0)))
    effort = Effort(1, 20, 40, 640, 0, Criteria(max_rhat=1.05, min_ess=65, tails=False))
    mode = Mode(np.zeros(size), np.float64(size * np.log(2 * np.pi) / 2), np.eye(size), np.True_)
    one = functools.partial(_compiled_nuts.sample, target=aim, mode=mode, effort=effort)
    found = jax.device_get(jax.lax.map(one, KEYS))
    assert found.mixed.all(axis=1).mean() > 0.9
    squared_pulls = found.reported.mean(axis=(1, 2)) ** 2 * found.ess
    assert abs(squared_pulls.mean() - 1) < SIGMAS * np.sqrt(2 / squared_pulls.size)
    assert max(counts) == effort.first, "a restart must not count repeated draws"

"""Cuts on x1 and c, against the share of simulated supernovae that pass them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jbeams.likelihood._capabilities import Range
from jbeams.likelihood._likelihood import Likelihood
from jbeams.models import Unity, UnityDust
from jbeams.models._supernovae.cuts import _truncated
from tests.models import test_unity_density as unity
from tests.models import test_unity_dust_density as dust
from tests.support import SIGMAS, analysed, finite_differences

pytestmark = pytest.mark.usefixtures("float64")

CUTS = {"x1": (-2.5, 2.2), "c": (-0.26, 0.26)}
NON_IA = {"non_ia_shift": 0.8, "non_ia_trend": 0.0, "non_ia_mean_x1": -0.3, "non_ia_mean_c": 0.1}
NON_IA |= {"non_ia_sd_mB": 0.7, "non_ia_sd_x1": 1.5, "non_ia_sd_c": 0.15}
SURVEYS = {
    "unity-dust": (UnityDust(), dust.TABLE, vars(dust.P)),
    "unity": (Unity(breaks="fitted"), unity.TABLE, unity.PARAMETERS),
}


@pytest.mark.parametrize("name", ["unity-dust", pytest.param("unity", marks=pytest.mark.slow)])
@pytest.mark.integration
def test_the_kept_share_is_that_of_simulations(name):
    model, table, values = SURVEYS[name]
    values = values | NON_IA | {"outlier_fraction": 0.25}
    data, count = analysed(model, table.assign(prob=0.75)).data, 40_000
    ranges = {role: Range(*ends, 0.0) for role, ends in CUTS.items()}
    found = np.exp(jax.jit(lambda p: model.log_kept_shares(p, ranges, data))(values))
    simulate = jax.jit(model.simulate)
    for row in range(len(table)):
        drawn = jax.device_get(
            simulate(jax.random.key(row), values, unity.copies(data, row, count))
        )
        kept = np.all([(low < drawn[r]) & (drawn[r] < high) for r, (low, high) in CUTS.items()], 0)
        for species, share in enumerate(found[:, row]):
            own = kept[drawn["true_species"] == species]
            # The approximation is good to a tenth of what is cut.
            slack = 0.1 * min(1 - share, 0.1) + SIGMAS * np.sqrt(share * (1 - share) / own.size)
            assert own.mean() == pytest.approx(share, abs=slack)


@pytest.mark.parametrize("ends", [(-0.7, 1.3), (None, -2.0), (0.4, None)])
def test_a_truncated_normal_and_its_slopes(ends):
    def exact(move):
        low, high = np.add(np.where(np.equal(ends, None), [-40, 40], ends).astype(float), move)
        mean, variance = stats.truncnorm(low, high).stats()
        return np.array([stats.norm.cdf(high) - stats.norm.cdf(low), mean, 1 - variance])

    def ours(move):
        return jnp.stack(_truncated(*(e and e + m for e, m in zip(ends, move, strict=True))))

    np.testing.assert_allclose(ours(np.zeros(2)), exact(0), atol=1e-12)
    slopes = jax.jit(jax.jacrev(ours))(np.zeros(2))
    np.testing.assert_allclose(slopes.T, finite_differences(exact, np.zeros(2)), atol=1e-7)


def test_a_fit_divides_by_the_kept_share():
    model, table, values = SURVEYS["unity-dust"]
    table = table.assign(x1=[-1.4, np.nan, 0.1, 2.0])
    whole, cut = (analysed(model, table, cuts=cuts) for cuts in ({}, {"x1": CUTS["x1"]}))
    assert not any("does not correct" in warning for warning in cut.catalogue.warnings)
    before, after = (
        jax.jit(Likelihood.log_terms)(each.posterior.likelihood, values) for each in (whole, cut)
    )
    ranges = {"x1": Range(*CUTS["x1"], 0.0)}
    shares = np.exp(jax.jit(lambda p: model.log_kept_shares(p, ranges, whole.data))(values))
    weights = np.exp(np.broadcast_arrays(*model.species_log_weights(values, whole.data)))
    kept = np.sum(weights * shares, axis=0)
    np.testing.assert_allclose(after, before - np.log(kept)[:, None], atol=1e-9)
    assert kept[1] == pytest.approx(1)
    assert np.all(kept[[0, 2, 3]] < 0.99)


def test_a_cut_on_the_magnitude_is_still_warned_of():
    model, table, _ = SURVEYS["unity-dust"]
    warnings = analysed(model, table, cuts=CUTS | {"mB": (10, 30)}).catalogue.warnings
    assert any(warning.startswith("cuts.mB: a cut on a measured") for warning in warnings)

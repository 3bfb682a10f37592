"""Tables of other lengths share compiled programs. The grid of pairs checks padded likelihoods."""

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jbeams
from jbeams import models
from jbeams.analysis import _layout
from jbeams.analysis._layout import _goes_by_object, padded_length
from tests.pairs.cases import CASES
from tests.support import analysed, beams_table, fit_quietly


def test_few_lengths_waste_little():
    counts = np.arange(100, 100_000)
    lengths = np.array(list(map(padded_length, counts)))
    assert len(set(lengths)) <= 31
    assert np.all((counts <= lengths) & (lengths < 1.35 * counts))


@pytest.mark.parametrize("method", ["nuts", "importance"])
def test_a_few_more_rows_compile_nothing(method, compilations):
    jbeams.fit(models.Beams(), beams_table(0, 200), method=method)._figure_data()
    compilations.clear()
    result = jbeams.fit(models.Beams(), beams_table(1, 206), method=method)
    figures = result._figure_data()
    assert not compilations
    assert len(result._membership) == figures["objects"].sizes["object"] == 216


@pytest.mark.parametrize("size", [300, 9000], ids=["at once", "in blocks"])
@pytest.mark.integration
def test_the_padding_counts_for_nothing(size):
    class Unpadded(models.Beams):
        pass

    table = beams_table(0, size)
    assert analysed(Unpadded(), table).padded.likelihood.count is None
    ours, plain = (fit_quietly(m, table, method="map") for m in (models.Beams(), Unpadded()))
    np.testing.assert_allclose(ours.summary(), plain.summary(), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(ours._membership, plain._membership, atol=1e-5)
    for name, values in plain._figure_data()["objects"].items():
        np.testing.assert_allclose(ours._figure_data()["objects"][name], values, atol=1e-5)


@pytest.mark.integration
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", CASES)
def test_models_that_claim_independent_rows_have_them(name):
    analysis = analysed(CASES[name].model, CASES[name].table)
    at = analysis.quantities(np.full(analysis.posterior.transform.size, 0.3))
    assert _goes_by_object(analysis.posterior.likelihood, at)


@pytest.mark.integration
def test_many_lengths_keep_a_bounded_number_of_programs(monkeypatch):
    class Unpadded(models.Beams):
        pass

    def growth(limit, sizes):
        monkeypatch.setattr(_layout, "_MOST_SHAPES", limit)
        counts = []
        for size in sizes:
            fit_quietly(Unpadded(), beams_table(0, size), method="map", starts=2)
            counts.append(len(get_backend().live_executables()))
        return counts[-1] - counts[1]

    jax.clear_caches()
    assert growth(2, range(50, 54)) <= 0 < growth(100, range(60, 63))

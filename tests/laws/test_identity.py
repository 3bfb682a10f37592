"""Change any input that the likelihood reads, and it is no longer the same fit."""

import numpy as np
import pytest

from jbeams.fitting import _fingerprint
from jbeams.fitting._fingerprint import difference_of_data, differences, fingerprint
from tests.laws import cells as c
from tests.pairs import features as f

pytestmark = pytest.mark.usefixtures("float64")


def identity_of(cell):
    analysis = c.analysed(cell)
    return fingerprint(analysis) | {"n_objects": analysis.n_objects}


def are_told_apart(first, second):
    """As `compare` would: by their data, or as likelihoods of which neither holds the other."""
    return bool(
        difference_of_data(first, second) or differences(first["likelihood"], second["likelihood"])
    )


def nudged(cell):
    """Yields it with each column of each of its tables changed a little, and each matrix."""
    tables = {key: v for key, v in cell.settings.items() if hasattr(v, "columns")}
    for key, table in {"": cell.table, **tables}.items():
        for role in table.select_dtypes(float).columns.difference(["quality"]):
            other, values = c.copied(cell), table[role].to_numpy().copy()
            rows = np.flatnonzero(values != -9)[[len(values) // 10, -1]]  # that marks a blank
            values[rows] -= 1e-4 * values[rows] + 1e-6 * (role[:2] in {"d_", "lo"})
            other.settings |= {key: table.assign(**{role: values})} if key else {}
            other.table = cell.table if key else table.assign(**{role: values})
            yield f"{key} {role}", other
    for key in cell.settings.keys() & {"cov", "sys_cov", "bao_cov"}:
        other = c.copied(cell)
        other.settings[key] = 1.001 * np.array(cell.settings[key])
        yield key, other


def check(name, way):
    cell = c.cell_of(name, *way)
    usual = identity_of(cell)
    assert identity_of(c.cell_of(name, *way)) == usual
    assert are_told_apart(usual, identity_of(c.cell_of(name))) != (way == (c.plain,))
    assert not [
        label for label, other in nudged(cell) if not are_told_apart(usual, identity_of(other))
    ]


@pytest.mark.parametrize(("name", "way"), c.in_turn([(each,) for each in c.FEATURES], in_ci=2))
def test_each_feature_and_each_column_counts(name, way):
    check(name, way)


@pytest.mark.parametrize(
    ("name", "shared", "change"),
    [
        pytest.param(*v, id=f"{v[0]}+{'+'.join(v[2])}", marks=[pytest.mark.slow] * (n % 6 > 0))
        for n, v in enumerate(c.VARIANTS)
    ],
)
@pytest.mark.integration
def test_each_variant_of_a_model_changes_its_likelihood_and_its_identity(name, shared, change):
    cells = [c.varied(c.cell_of(name), each) for each in (shared, shared | change)]
    cells[0].parameters = cells[1].parameters = {"w0": np.array(-0.9)}  # −1 is the usual model
    (one, _, first), (other, _, second) = (c.log_likelihood(c.copied(cell)) for cell in cells)
    assert one != other
    assert any(
        differences(*(fingerprint(a)[p] for a in (first, second))) for p in ("likelihood", "priors")
    )


def test_a_subclass_counts_and_so_does_what_its_code_computes():
    def with_model(offset):
        class Moved(type(cell.model)):
            def log_terms(self, parameters, data):
                return super().log_terms(parameters, data) + offset

        other = c.copied(cell)
        other.model = Moved()
        return identity_of(other)

    cell = c.cell_of("selected")
    assert are_told_apart(identity_of(cell), with_model(0))
    assert are_told_apart(with_model(1e-3), with_model(0))
    assert not are_told_apart(with_model(0), with_model(0))


def test_identity_catches_a_column_that_is_left_out(monkeypatch):
    check("beams", (f.systematics,))
    in_parts = _fingerprint._in_parts
    monkeypatch.setattr(_fingerprint, "_in_parts", lambda d: in_parts(d | {"the column prob": 0}))
    with pytest.raises(AssertionError, match="prob"):
        check("beams", (f.systematics,))

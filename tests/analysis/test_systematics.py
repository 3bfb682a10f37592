import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jbeams
from jbeams.likelihood._systematics import tiled
from jbeams.models import Beams
from tests.support import analysed

pytestmark = pytest.mark.usefixtures("float64")

TABLE = {"name": ["a", "b", "c"], "y": [1.0, 2.0, 3.0], "prob": [0.9, 0.5, 0.1]}
SHIFTS = pd.DataFrame(
    {"name": list("caab"), "systematic": list("uuvv"), "d_y": [0.1, 0.2, 0.3, 0.4]}
)


def surveys(n_rows, n_columns):
    """Rows in no order, each touched by its survey's systematics and a few others, or by none."""
    rng = np.random.default_rng(0)
    touched = np.equal.outer(rng.integers(11, size=n_rows), np.arange(n_columns) % 10)
    touched |= rng.uniform(size=touched.shape) < 0.0005
    return touched * rng.normal(size=touched.shape)


@pytest.mark.parametrize("shape", [(6, 1), (70, 9), (2002, 203)])
def test_tiles_multiply_like_the_dense_matrix(shape):
    matrix = surveys(*shape)
    halves = map(scipy.sparse.csr_array, np.split(matrix, 2))
    shifts = tiled(dict(zip(("first", "second"), halves, strict=True)))

    def shifted(coefficients):
        return jax.numpy.concatenate(list(shifts.offsets(coefficients).values()))

    coefficients, cotangent = np.linspace(-1, 2, shape[1]), np.linspace(3, 4, shape[0])
    product, transposed = jax.vjp(shifted, coefficients)
    np.testing.assert_allclose(product, matrix @ coefficients, atol=1e-12)
    np.testing.assert_allclose(transposed(cotangent)[0], cotangent @ matrix, atol=1e-11)
    with pytest.raises(ValueError, match="cannot reshape"):
        shifted(coefficients[1:])


def test_tiles_leave_out_most_zeros_whatever_the_order_of_rows():
    matrix = surveys(2002, 203)
    assert tiled({"y": scipy.sparse.csr_array(matrix)}).tiles.size < matrix.size / 4


def test_shifts_follow_names_through_cuts():
    posterior = analysed(Beams(), TABLE, SHIFTS, cuts={"y": (1.5, 9)}).posterior
    shifted = posterior.likelihood.shifted_data({"systematics": jax.numpy.array([1.0, 10.0])})
    np.testing.assert_allclose(shifted["y"], [2 + 4, 3 + 0.1])


@pytest.mark.parametrize(
    ("table", "shifts", "message"),
    [
        (TABLE, SHIFTS.assign(name=list("caxb")), "row 3, object x, column name: 'x' is not in"),
        (TABLE, SHIFTS.assign(name=list("caaa")), "row 4.*repeat an earlier row"),
        (TABLE, SHIFTS.assign(d_y=[0, "big", 0, 0]), "row 2.*column d_y: 'big'"),
        (TABLE, SHIFTS.assign(d_prob=0.1), "column d_prob shifts nothing"),
        (TABLE, SHIFTS.drop(columns="d_y"), "there are no shifts"),
        (TABLE, SHIFTS.drop(columns="systematic"), "column 'systematic' is missing"),
        (TABLE | {"name": list("aba")}, SHIFTS, "row 3.*is repeated"),
        ({key: TABLE[key] for key in ("y", "prob")}, SHIFTS, "need a column 'name'"),
    ],
)
def test_bad_systematics_are_refused(table, shifts, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(Beams(), table, shifts)

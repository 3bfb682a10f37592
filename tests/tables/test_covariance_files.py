import gzip

import numpy as np
import pytest

import jbeams

MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])


def as_des(file):
    np.savez(file, nsn=[2], cov=np.linalg.inv(MATRIX)[np.triu_indices(2)].astype("float32"))


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"2\n2\n0.5\n0.5\n1\n"),
        lambda file: file.write(b"# square\n2, 0.5\n0.5, 1\n"),
        lambda file: file.write(gzip.compress(b"2 0.5 0.5 1")),
        lambda file: np.save(file, MATRIX),
        as_des,
        lambda file: file.write("2;0,5\r\n0,5;1\r\n".encode("utf-16")),
        lambda file: file.write(b"2\n2\n0,5\n0,5\n1\n"),
        lambda file: file.write(b"2.0D0 5D-1\n5d-1 1.\n"),
    ],
    ids=["with N", "square", "gzip", "npy", "des", "semicolons", "decimal commas", "fortran"],
)
def test_every_form_gives_the_matrix(tmp_path, write):
    with (tmp_path / "matrix").open("wb") as file:
        write(file)
    np.testing.assert_allclose(jbeams.read_covariance(tmp_path / "matrix"), MATRIX, rtol=1e-6)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: file.write(b""), "has 0 numbers"),
        (lambda file: file.write(b"3\n2 0.5 0.5 1"), "has 5 numbers"),
        (lambda file: file.write(b"2\n2\nhalf\n0.5\n1"), "line 3.*'half'"),
        (lambda file: np.savez(file, cov=MATRIX), "nor the .npz of DES"),
        (lambda file: file.write(b"PK\x03\x04 and no more"), "nor the .npz of DES"),
    ],
)
def test_damaged_files_are_refused(tmp_path, write, message):
    with (tmp_path / "matrix").open("wb") as file:
        write(file)
    with pytest.raises(jbeams.InputError, match=message):
        jbeams.read_covariance(tmp_path / "matrix")

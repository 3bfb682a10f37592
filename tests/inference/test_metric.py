import numpy as np

from jbeams.inference._transition import Whitening


def random_whitening(size, rng):
    return Whitening(rng.normal(size=size), np.eye(size) + rng.normal(size=(size, size)) / size)


def test_ample_draws_give_their_whole_covariance():
    rng = np.random.default_rng(0)
    positions = rng.normal(size=(500, 4)) @ (np.eye(4) * 3 + rng.normal(size=(4, 4)))
    basis = random_whitening(4, rng).corrected(positions).basis
    np.testing.assert_allclose(basis @ basis.T, np.cov(positions.T))


def test_few_draws_mend_the_worst_coordinate_and_leave_the_others_given_it():
    rng = np.random.default_rng(0)
    before = random_whitening(50, rng)
    positions = before.centre + rng.normal(size=(40, 50)) @ before.basis.T
    positions[:, 7] *= 10
    old, new = (w.basis @ w.basis.T for w in (before, before.corrected(positions)))
    np.testing.assert_allclose(new[7, 7], positions[:, 7].var(ddof=1))
    others = np.ix_(*[np.arange(50) != 7] * 2)
    np.testing.assert_allclose(np.linalg.inv(new)[others], np.linalg.inv(old)[others], atol=1e-10)


def test_gradients_whiten_a_normal_where_the_draws_alone_would_not():
    rng, size = np.random.default_rng(0), 100
    before = random_whitening(size, rng)
    true = (
        before.basis @ np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.5, 2, size)
    )
    normals = rng.normal(size=(600, size))
    positions, gradients = normals @ true.T, normals @ np.linalg.inv(true) @ before.basis

    def condition(root):
        return np.linalg.cond(np.linalg.solve(root, true))

    found = condition(before.balanced(positions, gradients).basis)
    assert found < 1.3 < 2 < condition(np.linalg.cholesky(np.cov(positions.T)))


def test_fewer_draws_than_coordinates_leave_a_right_whitening_as_it_is():
    rng = np.random.default_rng(0)
    right, normals = random_whitening(50, rng), rng.normal(size=(10, 50))
    found = right.balanced(normals @ right.basis.T, normals)
    np.testing.assert_allclose(found.basis, right.basis, atol=1e-10)


def test_an_axis_that_is_too_narrow_is_widened_part_of_the_way():
    rng = np.random.default_rng(0)
    before, normals = random_whitening(30, rng), rng.normal(size=(20_000, 30))
    normals[:, 7] *= 3
    found = before.widened(before.centre + normals @ before.basis.T)
    stretch = np.diag(np.linalg.solve(before.basis, found.basis))
    assert 1.5 < stretch[7] < 3
    np.testing.assert_allclose(np.delete(stretch, 7), 1, atol=0.03)

import numpy as np

from jbeams.inference._metric import Whitening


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

import itertools

import jax
import numpy as np
import pytest
from astropy.cosmology import w0waCDM

from jbeams import InputError
from jbeams.cosmology import distance_grid, distance_modulus
from jbeams.parts._cosmology import _NODES
from tests.support import finite_differences

pytestmark = pytest.mark.usefixtures("float64")

Z = np.geomspace(1e-4, 3, 30)
MATTER = (0.01, 0.3, 1.0)
UNIVERSES = {
    "flat-lcdm": [{"omega_m": m} for m in (0.0, *MATTER)],
    "lcdm": [
        {"omega_m": m, "omega_de": de}
        for m, de in [*itertools.product(MATTER, (0.0, 0.7, 0.99)), (0.3, 1.5), (1.0, 2.0)]
    ],
    "flat-wcdm": [{"omega_m": m, "w0": w0} for m in MATTER for w0 in (-3.0, -0.8, 1.0)],
    "flat-w0wa": [
        {"omega_m": m, "w0": w0, "wa": wa}
        for m, w0, wa in itertools.product(MATTER, (-3.0, -0.7, 1.0), (-10.0, -1.0, 5.0))
    ],
}


def astropy_moduli(z, omega_m, omega_de=None, w0=-1.0, wa=0.0):
    dark_energy = 1 - omega_m if omega_de is None else omega_de
    return w0waCDM(70, omega_m, dark_energy, w0=w0, wa=wa, Tcmb0=0).distmod(z).value


@pytest.mark.parametrize("family", UNIVERSES)
def test_a_millionth_of_a_magnitude_out_to_the_corners_of_the_priors(family):
    for universe in UNIVERSES[family]:
        exact = astropy_moduli(Z, **universe)
        for grid in (distance_grid(Z), distance_grid(Z, nodes=_NODES[family])):
            found = distance_modulus(grid, **universe)
            np.testing.assert_allclose(found, exact, atol=1e-6, rtol=0, err_msg=str(universe))


def test_the_heliocentric_redshift_sets_only_the_dimming():
    found = distance_modulus(distance_grid(Z, Z + 0.001), 0.3)
    np.testing.assert_allclose(found, astropy_moduli(Z, 0.3) + 5 * np.log10((1.001 + Z) / (1 + Z)))


def test_the_gradient_is_right_where_the_universe_is_flat():
    def moduli(p):
        return distance_modulus(distance_grid(Z), p[0], omega_de=p[1], w0=p[2], wa=p[3])

    point = np.array([0.25, 0.75, -1.0, 0.0])
    exact = finite_differences(lambda p: astropy_moduli(Z, *p), point, step=1e-4)
    np.testing.assert_allclose(jax.jacobian(moduli)(point).T, exact, atol=1e-6)


def test_a_universe_without_a_big_bang_has_no_distances():
    assert np.isnan(distance_modulus(distance_grid(Z), 0.05, omega_de=1.8)).all()


@pytest.mark.parametrize("z", [0.0, -0.1, np.nan])
def test_impossible_redshifts_are_refused(z):
    with pytest.raises(InputError, match="z > 0"):
        distance_grid([0.5, z])

import jax
import numpy as np
import pandas as pd
import pytest

from jbeams.cosmology import Background, distance_grid
from tests.cosmology import reference
from tests.support import finite_differences

pytestmark = pytest.mark.usefixtures("float64")

UNIVERSES = [
    Background(0.31),
    Background(0.25, 75.0, 0.02, 0.08, -0.6, -1.3),
    Background(0.4, 60.0, 0.026, -0.1, -1.4, 0.5),
]
Z = np.array([0.1, 0.51, 0.934, 1.484, 2.33])


@jax.jit
def outputs(background):
    z = background.z_star
    late = {"D_M": background.transverse_distance(Z), "D_H": background.hubble_distance(Z)}
    return {
        name: getattr(background, name) for name in ("z_star", "z_drag", "r_d", "theta_star")
    } | {
        "r_star": background.sound_horizon(z),
        "D_M_star": background.transverse_distance(z),
        **{f"{kind}_{at}": v[i] for kind, v in late.items() for i, at in enumerate(Z)},
    }


def test_against_camb(public_data):
    camb = pd.read_csv(public_data / "probes/camb_reference.csv").assign(h0=lambda t: 100 * t.h)
    found = jax.vmap(outputs)(Background(*(camb[name].to_numpy() for name in Background._fields)))
    assert set(found) == set(camb.columns[8:-1])
    for name, values in found.items():
        tolerance = 3e-6 if name[-1].isdigit() else 3e-5
        np.testing.assert_allclose(values, camb[name], rtol=tolerance, err_msg=name)


@pytest.mark.parametrize("background", UNIVERSES)
def test_against_quadrature(background):
    """astropy's neutrino is a little heavier than CAMB's while it slows down."""
    cosmos, found = reference.universe(*background), jax.device_get(outputs(background))
    z = float(found["z_star"])
    for name, expected, tolerance in [
        ("r_star", reference.sound_horizon(cosmos, z), 5e-5),
        ("D_M_star", cosmos.comoving_transverse_distance(z).value, 2e-5),
        ("D_M_2.33", cosmos.comoving_transverse_distance(2.33).value, 1e-5),
        ("D_H_2.33", reference.LIGHT / cosmos.H(2.33).value, 2e-5),
    ]:
        assert found[name] == pytest.approx(expected, rel=tolerance), name
    moduli = jax.jit(Background.distance_modulus)(background, distance_grid(Z))
    expected = cosmos.distmod(Z).value - 5 * np.log10(70 / background.h0)
    np.testing.assert_allclose(moduli, expected, atol=2e-5, rtol=0)


def test_the_gradient_is_smooth_through_a_flat_universe():
    point = np.array(UNIVERSES[0])
    angle = jax.jit(lambda v: 100 * Background(*v).theta_star)
    expected = finite_differences(angle, point, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.grad(angle))(point), expected, rtol=1e-5)


def test_omega_de_stands_in_for_the_curvature():
    assert Background.of({"omega_m": 0.25, "omega_de": 0.5, "other": 1}).omega_k == 0.25

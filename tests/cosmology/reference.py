"""The background again, by adaptive quadrature over astropy's expansion rate."""

import functools

import numpy as np
from astropy import constants, units
from astropy.cosmology import w0waCDM
from scipy import integrate

LIGHT = constants.c.to_value("km/s")


@functools.cache
def universe(omega_m, h0=67.36, omega_b_h2=0.02237, omega_k=0.0, w0=-1.0, wa=0.0):
    """astropy counts the massive neutrino apart from matter, and all three apart from Ode0."""
    mass = [0, 0, 0.06] * units.eV
    usual = {"Tcmb0": 2.7255, "Neff": 3.044, "m_nu": mass, "w0": w0, "wa": wa}
    rough = w0waCDM(h0, omega_m, 0.7, **usual)
    cold = omega_m - 6.449e-4 / rough.h**2
    dark = 1 - omega_k - cold - rough.Ogamma0 - rough.Onu0
    return w0waCDM(h0, cold, dark, Ob0=omega_b_h2 / rough.h**2, **usual)


def sound_horizon(cosmos, z):
    def slope(a):
        speed = LIGHT / np.sqrt(3 + 2.25 * a * cosmos.Ob0 / cosmos.Ogamma0)
        return speed / (a**2 * cosmos.H(1 / a - 1).value)

    return integrate.quad(slope, 0, 1 / (1 + z))[0]


def bao_ratios(cosmos, r_d, z, labels):
    across, along = cosmos.comoving_transverse_distance(z).value, LIGHT / cosmos.H(z).value
    kinds = {"DM": across, "DH": along, "DV": np.cbrt(z * across**2 * along)}
    return np.array([kinds[label[:2]][i] for i, label in enumerate(labels)]) / r_d

"""The expansion of the universe since its beginning, and the sound horizons in it."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jbeams.cosmology._distances import DistanceGrid, moduli_at_rates, sinh_ratio

_HUBBLE_LENGTH = 2997.92458  # c / (100 km/s/Mpc), in Mpc

# Densities Ω h² at 2.7255 K and N_eff = 3.044.
_PHOTONS = 2.472975e-5
_FAST_NEUTRINO = 5.69868e-6  # one of three kinds, while it is relativistic
_MASSIVE_NEUTRINO = 6.4490e-4  # that of 0.06 eV, today
_RADIATION = _PHOTONS + 2 * _FAST_NEUTRINO
# How it slows down (Komatsu et al. 2011, eq. 26).
_SLOWING_POWER = 1.83
_SLOWING = (_MASSIVE_NEUTRINO / _FAST_NEUTRINO) ** _SLOWING_POWER - 1

FITTED_RANGES = {"omega_b_h2": (0.018, 0.027), "omega_bc_h2": (0.08, 0.24)}
"""Where the redshifts of last scattering and of the drag epoch have been fitted to CAMB's."""

# ln z* and ln z_d as cubics: the coefficients of xⁱ yʲ by (i, j), for x = ln(ω_b / 0.0222) and
# y = ln(ω_bc / 0.142).
_LOG_REDSHIFTS = {
    (0, 0): (6.994028, 6.965574),
    (1, 0): (-0.027749, 0.047282),
    (0, 1): (0.011434, 0.009675),
    (2, 0): (0.011742, 0.004964),
    (1, 1): (-0.009065, -0.005122),
    (0, 2): (0.002941, 0.002413),
    (3, 0): (-0.002371, -0.000538),
    (2, 1): (0.002773, 0.000748),
    (1, 2): (-0.002182, -0.000983),
    (0, 3): (0.000329, 0.000268),
}
_SOUND_NODES, _LIGHT_NODES = 8, 16


class Background(NamedTuple):
    """A universe of photons, neutrinos, matter, curvature and dark energy, in pure JAX.

    One of its three neutrinos weighs 0.06 eV, and counts in `omega_m`. Dark energy has
    w = `w0` + `wa` (1 − a). Lengths are in Mpc, and `h0` is in km/s/Mpc. Each attribute is one
    number: for many universes, use `jax.vmap`.
    """

    omega_m: Any
    h0: Any = 67.36
    omega_b_h2: Any = 0.02237
    omega_k: Any = 0.0
    w0: Any = -1.0
    wa: Any = 0.0

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "Background":
        """Builds a universe from a fit's parameters. `omega_de` may stand in for `omega_k`."""
        omega_m = parameters["omega_m"]
        known = {name: parameters[name] for name in cls._fields if name in parameters}
        if "omega_de" in parameters:
            known.setdefault("omega_k", 1 - omega_m - parameters["omega_de"])
        return cls(**known)

    @property
    def h(self) -> Array:
        """H0 over 100 km/s/Mpc."""
        return self.h0 / 100

    @property
    def omega_bc_h2(self) -> Array:
        """Baryons and cold dark matter."""
        return self.omega_m * self.h**2 - _MASSIVE_NEUTRINO

    @property
    def z_star(self) -> Array:
        """Of last scattering."""
        return self._last_redshifts()[0]

    @property
    def z_drag(self) -> Array:
        """At which the photons let go of the baryons."""
        return self._last_redshifts()[1]

    @property
    def r_d(self) -> Array:
        """The ruler of BAO: the sound horizon at `z_drag`."""
        return self._horizons()[1]

    @property
    def theta_star(self) -> Array:
        """The angle of the sound horizon at last scattering, in radians."""
        return self._horizons()[0]

    def expansion_rate(self, z: ArrayLike) -> Array:
        """Returns H(z) / H0. It is NaN at a redshift that this universe never had."""
        growth = 1 + jnp.asarray(z)
        return jnp.sqrt(self._density(1 / growth)) * growth**2 / self.h

    def dark_energy_share(self, z: ArrayLike) -> Array:
        """Returns dark energy's share of the critical density at that time."""
        a = 1 / (1 + jnp.asarray(z))
        return self._dark_energy(a, jnp.log(a)) / self._density(a)

    def hubble_distance(self, z: ArrayLike) -> Array:
        """Returns D_H = c / H(z)."""
        return _HUBBLE_LENGTH / (self.h * self.expansion_rate(z))

    def transverse_distance(self, z: ArrayLike) -> Array:
        """Returns the comoving D_M, from c ∫ da / (a² H). Nodes in √a reach as far as the CMB."""
        roots, weights = _gauss((1 + jnp.asarray(z)) ** -0.5, 1.0, _LIGHT_NODES)
        along = jnp.sum(2 * roots * weights / jnp.sqrt(self._density(roots**2)), axis=0)
        return _HUBBLE_LENGTH * along * sinh_ratio(self.omega_k * (self.h * along) ** 2)

    def sound_horizon(self, z: ArrayLike) -> Array:
        """Returns the comoving ∫ c_s da / (a² H) up to an early z, for c_s = c / √(3 + 3 R)."""
        a, weights = _gauss(0.0, 1 / (1 + jnp.asarray(z)), _SOUND_NODES)
        inertia = 3 * (1 + 0.75 * self.omega_b_h2 / _PHOTONS * a)
        return _HUBBLE_LENGTH * jnp.sum(weights / jnp.sqrt(inertia * self._density(a)), axis=0)

    def distance_modulus(self, grid: DistanceGrid) -> Array:
        """Returns the distance modulus for H0 = 70. For `h0`, add 5 log10(70 / `h0`)."""
        rates = self.expansion_rate(jnp.expm1(jnp.asarray(grid.nodes)))
        is_flat = isinstance(self.omega_k, float) and self.omega_k == 0
        return moduli_at_rates(grid, 1 / rates, None if is_flat else self.omega_k)

    def _density(self, a: Array) -> Array:
        """Returns (a² H / 100)², which stays finite at the beginning."""
        log_a = jnp.log(a)
        slowed = jnp.log1p(_SLOWING * jnp.exp(_SLOWING_POWER * log_a)) / _SLOWING_POWER
        matter = a * (self.omega_bc_h2 + a * self.omega_k * self.h**2)
        return _RADIATION + _FAST_NEUTRINO * jnp.exp(slowed) + matter + self._dark_energy(a, log_a)

    def _dark_energy(self, a: Array, log_a: Array) -> Array:
        today = self.h**2 * (1 - self.omega_k - self.omega_m) - _RADIATION
        return today * jnp.exp((1 - 3 * (self.w0 + self.wa)) * log_a - 3 * self.wa * (1 - a))

    def _last_redshifts(self) -> Array:
        x, y = jnp.log(self.omega_b_h2 / 0.0222), jnp.log(self.omega_bc_h2 / 0.142)
        terms = (x**i * y**j * np.array(pair) for (i, j), pair in _LOG_REDSHIFTS.items())
        return jnp.exp(functools.reduce(jnp.add, terms))

    def _horizons(self) -> Array:
        """Returns θ* and r_d, which share most of their work."""
        z = self._last_redshifts()
        return self.sound_horizon(z) / jnp.append(self.transverse_distance(z[0]), 1)


def _gauss(low: Any, high: Any, count: int) -> tuple[Array, Array]:
    """Returns Gauss-Legendre nodes and weights, along a new first axis."""
    half = (high - low) / 2
    nodes, weights = (
        each.reshape(-1, *[1] * np.ndim(half)) for each in np.polynomial.legendre.leggauss(count)
    )
    along = functools.partial(jnp.expand_dims, axis=0)
    return along(low + half) + along(half) * nodes, along(half) * weights


MATTER = 0.1427
"""Ω_m h², which the CMB measures whatever the dark energy."""

_ROOTS, _WEIGHTS = (each / 2 for each in np.polynomial.legendre.leggauss(8))
_A = (_ROOTS + 0.5) ** 2
_USUAL_DARK_ENERGY = 0.311  # Ω_de h² in flat ΛCDM
_NEWTON_STEPS = 2


def h0_at_acoustic_scale(background: Background) -> Array:
    """Returns the H0 that keeps the CMB as far away as in ΛCDM, for this late universe."""
    w0, wa, flatness = background.w0, background.wa, 1 - background.omega_k
    evolution = jnp.exp(-3 * (w0 + wa) * np.log(_A) - 3 * wa * (1 - _A))
    usual = 2 * _WEIGHTS @ (MATTER + _USUAL_DARK_ENERGY * _A**3) ** -0.5
    today = jnp.asarray(_USUAL_DARK_ENERGY)
    for _ in range(_NEWTON_STEPS):
        curvature, dark = (1 / flatness - 1) * (MATTER + today), today * evolution
        density = MATTER + curvature * _A + dark
        parts = 2 * _WEIGHTS * density**-0.5
        along, slope = jnp.stack([parts, parts * dark / (2 * density)]).sum(axis=1)
        excess = along * (1 + curvature * along**2 / 6) - usual
        today *= jnp.exp(jnp.clip(excess / slope, -1, 1))
    return 100 * jnp.sqrt((MATTER + today) / flatness)

"""What the early universe says of the densities: the CMB, and the abundance of deuterium."""

from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jbeams.cosmology._background import FITTED_RANGES, Background
from jbeams.likelihood._contract import Parameters
from jbeams.probes._normal import NormalProbe

_TOLERATED = 0.025  # the share of draws that may lie outside
_EARLY_DARK_ENERGY, _LAST_SCATTERING = 0.01, 1090.0


class _OfQuantities(NormalProbe):
    """Its labels are the names of the quantities that it measures."""

    def needed_quantities(self) -> Collection[str]:
        return self.labels

    def predicted(self, parameters: Parameters) -> Array:
        return jnp.stack([parameters[name] for name in self.labels])


class CMB(_OfQuantities):
    """Planck's θ*, ω_b and ω_bc, which hold whatever the late universe does.

    These are the numbers of DESI Collaboration (2025, arXiv:2503.14738, Appendix A), from the
    chains of Lemos & Lewis (2023). Their third mean includes the massive neutrino. DESI compares it
    with baryons and cold dark matter alone, and so does this term, to give DESI's results.
    """

    def __init__(self) -> None:
        covariance = [
            [6.6209942e-12, 1.24442058e-10, -1.19287532e-09],
            [1.24442058e-10, 2.13441666e-08, -9.40008323e-08],
            [-1.19287532e-09, -9.40008323e-08, 1.48841714e-06],
        ]
        names = ("theta_star", "omega_b_h2", "omega_bc_h2")
        super().__init__(names, [0.01041027, 0.02223208, 0.14207901], covariance)


class BBN(_OfQuantities):
    """ω_b = 0.02218 ± 0.00055 from nucleosynthesis (Schöneberg 2024, arXiv:2401.15054).

    It sets the length of BAO's ruler without the CMB.
    """

    def __init__(self) -> None:
        super().__init__(["omega_b_h2"], [0.02218], [[0.00055**2]])


def doubts_about_horizons(draws: Mapping[str, NDArray[np.float64]]) -> list[str]:
    """Where a posterior leaves the range in which the sound horizons follow CAMB's."""
    if not {"omega_m", "h0", "omega_b_h2", "r_d"} <= draws.keys():
        return []
    background, faults = Background.of(draws), []
    for name, (low, high) in FITTED_RANGES.items():
        values = getattr(background, name)
        if np.mean((values < low) | (values > high)) > _TOLERATED:
            faults.append(f"{name} lies outside {low:g} to {high:g}")
    if np.max(background.w0 + background.wa) > -1 / 2:
        early = jax.jit(Background.dark_energy_share)(background, _LAST_SCATTERING)
        if np.mean(np.asarray(early) > _EARLY_DARK_ENERGY) > _TOLERATED:
            faults.append(f"dark energy is over {_EARLY_DARK_ENERGY:.0%} of the early universe")
    return [
        f"In part of the posterior {fault}. The fitting formulas of the sound horizon do not reach "
        "there, so r_d and what follows from it may be wrong. Narrow the priors, or add a probe."
        for fault in faults
    ]

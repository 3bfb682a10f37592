"""Differentiable cosmological distances and sound horizons."""

from jbeams.cosmology._background import Background
from jbeams.cosmology._distances import distance_grid, distance_modulus

__all__ = ["Background", "distance_grid", "distance_modulus"]

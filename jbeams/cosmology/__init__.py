"""Differentiable cosmological distances."""

from jbeams.cosmology._distances import distance_grid, distance_modulus

__all__ = ["distance_grid", "distance_modulus"]

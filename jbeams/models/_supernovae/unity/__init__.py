"""Supernova cosmology as published by Rubin et al. (2015)."""

from jbeams.models._supernovae.unity.model import Unity

__all__ = ["Unity"]

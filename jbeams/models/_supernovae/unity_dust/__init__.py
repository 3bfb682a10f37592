"""Supernova cosmology with two populations, dust, selection and outliers (UNITY 1.8)."""

from jbeams.models._supernovae.unity_dust.model import UnityDust

__all__ = ["UnityDust"]

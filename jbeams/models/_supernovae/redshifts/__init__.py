"""Photometric redshifts, with the true ones integrated out."""

from jbeams.models._supernovae.redshifts.model import PhotometricRedshifts

__all__ = ["PhotometricRedshifts"]

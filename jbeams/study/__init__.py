"""Simulated catalogues whose truth is known. Nothing here is public."""

__all__: list[str] = []

"""Modes, draws, diagnostics and the evidence, for any log-density of a vector. None is public."""

__all__: list[str] = []

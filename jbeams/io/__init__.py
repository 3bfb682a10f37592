"""Catalogues and settings in, results out. Nothing here is public but `jbeams.read`."""

__all__: list[str] = []

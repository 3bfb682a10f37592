"""What fits and studies have found, and the files that keep it."""

__all__: list[str] = []

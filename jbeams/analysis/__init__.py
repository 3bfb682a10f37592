"""An analysis as one value, and all that follows from it: posterior, simulator and estimates."""

__all__: list[str] = []

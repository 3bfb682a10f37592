"""MAP, NUTS and diagnostics for anything that keeps the model contract. Nothing here is public."""

__all__: list[str] = []

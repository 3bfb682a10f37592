"""What JAX computes on, as far as that decides how work is laid out."""

import jax

_USUAL_BYTES = 2**32


def is_accelerator() -> bool:
    """Says whether JAX runs on a GPU, which wants many chains or runs in one array.

    On a CPU they would wait for each other. XLA can even hang there, if batches of linear algebra
    take all of its threads at once.
    """
    return jax.default_backend() != "cpu"


def memory() -> int:
    """Returns the bytes that an accelerator has for JAX."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_BYTES)

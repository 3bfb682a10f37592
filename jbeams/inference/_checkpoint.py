"""Where a computation keeps its finished steps, so that it can go on after an interruption.

A fit is a fixed function of its seed. A resumed one takes the same path, and looks up the costly
steps in place of computing them.
"""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


class Checkpoint:
    """This one keeps nothing."""

    def load(self, name: str) -> Arrays | None:
        return None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        pass

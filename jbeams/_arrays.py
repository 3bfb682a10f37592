"""Names for NumPy's arrays in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Vector = Floats
Matrix = Floats
Positions = Floats
"""Vectors along a last axis."""
Arrays = dict[str, NDArray[Any]]

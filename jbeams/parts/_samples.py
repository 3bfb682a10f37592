"""The samples of a catalogue, each of which has a selection and a scatter of its own."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

SAMPLE = Column("sample", kind="text", required=False, aliases=("IDSURVEY", "set"))


def samples_of(catalogue: Catalogue) -> tuple[NDArray[np.int_], tuple[str, ...]]:
    """Each object's index, and the names."""
    index, names = pd.factorize(
        catalogue.get("sample", np.full(catalogue.rows.size, "all")), sort=True
    )
    return index, tuple(names)

"""A sample has one magnitude limit. Its fields on the sky may show that it needs several."""

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from jbeams._errors import listing
from jbeams.models._supernovae.simulations import samples_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column

FIELD = Column("field", kind="text", required=False, blanks=True)

FAINT_END = 0.8
"""The quantile of a sample's magnitudes that stands for its limit."""

_LEAST_OBJECTS = 30
_DEEPER = 0.5  # magnitudes
_BY_CHANCE = 1e-4


def warn_of_unequal_depths(catalogue: Catalogue, selected: NDArray[np.float64]) -> None:
    """`selected` are the magnitudes that the limits apply to."""
    if FIELD.role not in catalogue:
        return
    sample, names = samples_of(catalogue)
    rows = pd.DataFrame({"field": catalogue[FIELD.role], "magnitude": selected})
    for name, (_, own) in zip(names, rows.groupby(sample), strict=True):
        fields = {
            field: values
            for field, values in own.groupby("field")["magnitude"]
            if field and values.size >= _LEAST_OBJECTS
        }
        depths = pd.Series({field: v.quantile(FAINT_END) for field, v in fields.items()})
        deep = list(depths.index[depths > depths.min() + _DEEPER])
        if deep and scipy.stats.kruskal(*fields.values()).pvalue < _BY_CHANCE:
            catalogue.warn(
                f"Sample {name} is fitted with one magnitude limit, but its fields differ in depth "
                f"by {np.ptp(depths):.1f} mag. That can bias the cosmology. Give the deep ones "
                f"({listing(deep)}) a name of their own in a column sample."
            )

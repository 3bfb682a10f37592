"""The settings that say how the table and its matrix are to be taken."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

CovForm = Literal["covariance", "inverse"]


class TableSettings(NamedTuple):
    """As in `jbeams.fit`.

    Attributes:
        by_object: Whether the likelihood must go object by object.
        named: The parameters that have a prior or a value from the settings.
    """

    columns: Mapping[str, Any] = {}
    cuts: Mapping[str, tuple[float, float]] = {}
    drop_incomplete: bool = False
    cov_form: CovForm | None = None
    by_object: bool = False
    named: frozenset[str] = frozenset()

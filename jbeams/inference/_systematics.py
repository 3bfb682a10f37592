"""Tables of systematics."""

from collections.abc import Sequence

import pandas as pd
import scipy.sparse

from jbeams._errors import InputError
from jbeams.inference._shifts import Directions
from jbeams.models._catalogue import Catalogue, Column
from jbeams.models._table import Table


def read_systematics(table: Table, catalogue: Catalogue, columns: Sequence[Column]) -> Directions:
    """From rows of `name`, `systematic` and `d_ROLE`."""
    shiftable = [column.role for column in columns if column.shiftable]
    if not shiftable:
        raise InputError(f"{table._source}: this model takes no systematics.")
    if "name" not in catalogue._headers:
        raise InputError(
            f"{catalogue._source}: systematics need a column 'name' to find their objects. "
            "Add it, or choose one with the setting columns.name=NAME."
        )
    catalogue.reject(
        pd.Index(catalogue["name"]).duplicated(),
        ["name"],
        "is repeated, so systematics cannot tell these objects apart. Make the names unique.",
    )
    entries = Catalogue(
        table,
        [
            *(Column(role, kind="text") for role in ("name", "systematic")),
            *(Column(f"d_{role}", required=False) for role in shiftable),
        ],
    )
    roles = tuple(role for role in shiftable if f"d_{role}" in entries)
    stray = [h for h in table if h.startswith("d_") and h not in entries._headers.values()]
    if stray or not roles:
        problem = (
            f"column {stray[0]} shifts nothing in this model" if stray else "there are no shifts"
        )
        names = ", ".join(f"d_{role}" for role in shiftable)
        raise InputError(f"{table._source}: {problem}. Give shifts in any of the columns {names}.")
    entries.reject(
        ~pd.Index(entries["name"]).isin(catalogue._all_names),
        ["name"],
        f"is not in {catalogue._source}. Correct the name, or remove the row.",
    )
    entries.reject(
        pd.MultiIndex.from_arrays([entries["name"], entries["systematic"]]).duplicated(),
        ["name", "systematic"],
        "repeat an earlier row. Give one row for each object and systematic.",
    )

    rows = pd.Index(catalogue["name"]).get_indexer(entries["name"])
    kept = rows >= 0  # the others have left through cuts
    systematics, labels = pd.factorize(entries["systematic"], sort=True)
    places, shape = (rows[kept], systematics[kept]), (len(catalogue["name"]), len(labels))
    shifts = {r: scipy.sparse.coo_array((entries[f"d_{r}"][kept], places), shape) for r in roles}
    return Directions(shifts, list(labels))

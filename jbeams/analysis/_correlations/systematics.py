"""Tables of systematics."""

from collections.abc import Sequence

import pandas as pd
import scipy.sparse

from jbeams._errors import InputError, refuse
from jbeams.analysis._correlations.tiles import Directions
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table


def read_systematics(table: Table, catalogue: Catalogue, columns: Sequence[Column]) -> Directions:
    """From rows of `name`, `systematic` and `d_ROLE`."""
    shiftable = [column.role for column in columns if column.shiftable]
    if not shiftable:
        raise InputError(f"{table.source}: this model takes no systematics.")
    if "name" not in catalogue.headers:
        raise InputError(
            f"{catalogue.source}: systematics need a column 'name' to find their objects. "
            "Add it, or choose one with the setting columns.name=NAME."
        )
    problems = catalogue.describe(
        pd.Index(catalogue["name"]).duplicated(),
        ["name"],
        "is repeated, so systematics cannot tell these objects apart. Make the names unique.",
    )
    keys = [Column(role, kind="text") for role in ("name", "systematic")]
    named = Catalogue(table, keys)
    problems += named.describe(
        ~pd.Index(named["name"]).isin(catalogue.all_names),
        ["name"],
        f"is not in {catalogue.source}. Correct the name, or remove the row.",
    )
    problems += named.describe(
        pd.MultiIndex.from_arrays([named["name"], named["systematic"]]).duplicated(),
        ["name", "systematic"],
        "repeat an earlier row. Give one row for each object and systematic.",
    )
    try:
        entries = Catalogue(table, [*keys, *(Column(f"d_{r}", required=False) for r in shiftable)])
    except InputError as error:
        raise InputError("\n".join([*problems, str(error)])) from None
    roles = tuple(role for role in shiftable if f"d_{role}" in entries)
    used = entries.headers.values()
    stray = [header for header in table if header.lower().startswith("d_") and header not in used]
    if stray or not roles:
        problem = (
            f"column {stray[0]} shifts nothing in this model" if stray else "there are no shifts"
        )
        names = ", ".join(f"d_{role}" for role in shiftable)
        problems.append(f"{table.source}: {problem}. Give shifts in any of the columns {names}.")
    refuse(problems)
    for warning in entries.warnings:
        catalogue.warn(warning)

    rows = pd.Index(catalogue["name"]).get_indexer(entries["name"])
    kept = rows >= 0  # the others have left through cuts
    systematics, labels = pd.factorize(entries["systematic"], sort=True)
    places, shape = (rows[kept], systematics[kept]), (len(catalogue["name"]), len(labels))
    shifts = {r: scipy.sparse.coo_array((entries[f"d_{r}"][kept], places), shape) for r in roles}
    return Directions(shifts, list(labels))

"""What two fits have in common that makes them depend on each other."""

import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jbeams._errors import InputError, listing
from jbeams.results._fit import FitNumbers
from jbeams.results._objects import ROW_HASHES

_COUNTING = 10  # names up to so many times the number of objects only count the rows
_CORRELATING = ("cov", "sys_cov", "systematics", "simulations")
_UNIFORM = re.compile(r"\s*uniform", re.IGNORECASE)


def checked_independence(first: FitNumbers, second: FitNumbers) -> list[str]:
    """Raises an error for data that both fits have. Returns warnings about what they may share."""
    fits = first, second
    a, b = (_kinds_of_inputs(fit._record) for fit in fits)
    inputs = [(a[key], b[key]) for key in a if key in b]
    objects = _shared_objects(first, second, same_table=("data", "data") in inputs)
    ours, theirs = ({*fit._record["data"].get("terms", ())} for fit in fits)
    terms = [term.rpartition(" ")[0] for term in sorted(ours & theirs)]
    what = listing(terms) or "BAO" * any("bao" in kinds for kinds in inputs)
    if objects:
        what = f"{len(objects)} object{'s' * (len(objects) > 1)} ({listing(objects)})"
    if what:
        raise InputError(
            f"The fits share {what}. They are not independent, and would seem to agree better than "
            "they do. Leave out of one of them what they share."
        )
    messages = [
        "Neither the names nor the columns of these fits can tell whether they share objects. The "
        "tension holds only if they do not."
    ] * (objects is None)
    if common := [kind for kind, _ in inputs if kind in _CORRELATING]:
        messages.append(
            f"The fits have the same {listing(common)}, so their errors may be correlated. The "
            "tension takes them as independent."
        )
    a, b = (_informative_priors(fit._config) for fit in fits)
    if twice := [key for key in a if a[key] == b.get(key)]:
        messages.append(f"The fits have the same {listing(twice)}, which may draw them together.")
    return messages


def _kinds_of_inputs(record: Mapping[str, Any]) -> dict[str, Any]:
    inputs = record.get("provenance", {}).get("inputs", {})
    return {each["sha256"]: key.split()[0] for key, each in inputs.items()}


def _informative_priors(config: Mapping[str, Any]) -> dict[str, Any]:
    given = config.get("prior", {}).items()
    single = {f"prior.{name}": text for name, text in given if not _UNIFORM.match(text)}
    return single | {key: config[key] for key in ["gaussian_prior"] if key in config}


def _shared_objects(first: FitNumbers, second: FitNumbers, same_table: bool) -> list[str] | None:
    """Returns their names in the first fit, or None if the results cannot tell."""
    fits = first, second
    a, b = (fit._membership.index.astype(str) for fit in fits)
    if same_table and len({str(f._config.get("columns", {}).get("name")) for f in fits}) == 1:
        return list(a[a.isin(b)])
    if sum(fit._record["model"] == "bao" for fit in fits) == 1:
        return []
    named = not (same_table or _only_count(a) or _only_count(b))
    if named and (shared := _bare(a).isin(_bare(b))).any():
        return list(a[shared])
    same_columns = first._record["data"]["hashes"].keys() == second._record["data"]["hashes"].keys()
    if not (same_columns and all(ROW_HASHES in fit._tree for fit in fits)):
        return [] if named else None
    ours, theirs = (pd.Index(fit._tree[ROW_HASHES]["hash"].values) for fit in fits)
    # Rounded values meet by chance, between the tables no more often than within them.
    chance, shared = ours.duplicated().sum() + theirs.duplicated().sum(), ours.isin(theirs)
    beyond_chance = ours[shared].nunique() > chance + 3 * math.sqrt(chance) + 2
    return list(a[shared]) if beyond_chance or ours.equals(theirs) else []


def _bare(names: pd.Index) -> pd.Index:
    """Catalogues call one supernova SN 2005ef, sn2005ef or 2005ef."""
    return names.str.lower().str.replace(r"^sn|[\s_]", "", regex=True)


def _only_count(names: pd.Index) -> bool:
    numbers = pd.to_numeric(names.str.replace(r"^\D*", "", regex=True), errors="coerce")
    return bool((numbers <= _COUNTING * len(names)).all())

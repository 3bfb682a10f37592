"""Rows that would mislead a fit: those chosen by what was measured, and those that come twice."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._cells import LOWER, UPPER
from jbeams.tables._choice import header_of
from jbeams.tables._columns import Column

_FITTED = re.compile(r"mu|mures|m_b_corr|.*(resid|pull).*", re.IGNORECASE)
_ALIKE = 0.99  # a correlation of ranks
_FEWEST, _MOST = 10, 5000  # rows, to judge that by


def refuse_conditions_on(catalogue: Catalogue, role: str) -> None:
    """Only a range in `cuts` is corrected for."""
    for condition in catalogue._choice.conditions:
        own = {role, catalogue.headers.get(role, role)}
        if any(own & {name, header_of(catalogue, name)} for name in condition.names):
            raise InputError(
                f"Setting {condition.shown}: {role} is measured, so a condition on it is a "
                f"selection. Give that as cuts.{role}=[LOW, HIGH], which the fit corrects for."
            )


def check_conditions(catalogue: Catalogue, columns: Sequence[Column]) -> None:
    """Refuses those on measured columns, and warns of those on columns that follow them."""
    measured = [column for column in columns if column.shiftable]
    for column in measured:
        refuse_conditions_on(catalogue, column.role)
    tied = {UPPER, LOWER, *(s.role for c in measured if c.formula for s in c.formula.sources)}
    of_roles = {header: role for role, header in catalogue.headers.items()}
    chosen = [(f"cuts.{role}", role) for role in catalogue.cuts]
    chosen += [(each.setting, name) for each in catalogue._choice.conditions for name in each.names]
    for setting, name in chosen if measured else ():
        header = header_of(catalogue, name)
        if header is None or (header in of_roles and of_roles[header] not in tied):
            continue
        if header in of_roles or _follows(catalogue, header, [c.role for c in measured]):
            catalogue.warn(
                f"{setting}: column {header} follows the measured values, so a condition on it is "
                "a selection. This fit does not correct for it, and may be biased. It would for a "
                f"range in cuts.{measured[-1].role}."
            )


def _follows(catalogue: Catalogue, header: str, measured: list[str]) -> bool:
    """Says whether it is a residual, or goes with a measured column more than with any other."""
    numbers = {role: values for role, values in catalogue.items() if values.dtype.kind == "f"}
    own = pd.Series(catalogue.table.numbers(header)[catalogue.rows][:_MOST]).rank()
    if _FITTED.fullmatch(header) or own.nunique() < _FEWEST:
        return bool(_FITTED.fullmatch(header))
    with np.errstate(all="ignore"):
        strengths = pd.DataFrame(numbers)[:_MOST].rank().corrwith(own).abs().fillna(0)
    return strengths.idxmax() in measured and strengths.max() > _ALIKE


def warn_of_repeated_rows(catalogue: Catalogue, columns: Sequence[Column]) -> None:
    """Rounded values coincide by chance, so there must be more repeats than that explains."""
    measured = [column.role for column in columns if column.shiftable]
    if not measured or len(pd.unique(catalogue[measured[0]])) == catalogue.rows.size:
        return
    rows = pd.DataFrame({role: v for role, v in catalogue.items() if v.dtype.kind == "f"})
    is_value = rows.filter([UPPER, LOWER]).sum(axis=1).eq(0) & rows[measured].notna().all(axis=1)
    repeated = (rows.duplicated() & is_value).to_numpy()
    if "name" in catalogue.headers:  # a repeated name has a warning of its own
        repeated = repeated & ~pd.Index(catalogue["name"], dtype=object).duplicated()
    if not repeated.any():
        return
    distinct = rows[is_value].drop_duplicates()
    pairs = max(len(distinct) * (len(distinct) - 1) / 2, 1)
    counts = [_coincidences(distinct[role].to_numpy()) for role in rows if "_err" not in role]
    expected = pairs * np.prod(np.minimum(np.sort(counts)[:2] / pairs, 1))
    if special.pdtrc(repeated.sum() - 1, 3 * expected) < 0.01:
        catalogue.note(repeated, "repeat an earlier one in all that the fit reads, and count twice")


def _coincidences(values: Floats) -> float:
    """Returns how many pairs are equal, or but one step of their rounding apart."""
    levels, counts = np.unique(values, return_counts=True)
    gaps = np.diff(levels)
    near = counts[1:] * counts[:-1] @ (gaps < 1.5 * gaps.min(initial=np.inf))
    return float(counts @ (counts - 1) / 2 + near)

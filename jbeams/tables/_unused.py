"""Warnings about columns whose names or marks suggest that the answer depends on them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jbeams._errors import listing
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import SENTINELS

_ERROR = "(?:err|errors?|sig|sigma|sd|std|unc|uncertainty)"
_SIDE = "(?:_?(?:lo|low|lower|hi|high|up|upper|plus|minus|sys|stat|tot|total))?"
_COVARIANCE = re.compile(r"^cov(?!er)|(^|_)(cov|corr?|rho)(_|$)")
# The first two are a light curve's goodness of fit, and BBC's own result.
_PROBABILITY = re.compile(r"(?!fitprob|.*_beams$|.*err$)(.*prob(?!e).*|p(nn)?_?(ia|mem\w*|cc))")


def warn_of_unused(catalogue: Catalogue, columns: Sequence[Column]) -> None:
    table, used = catalogue.table, set(catalogue.headers.values())
    names = {h: re.sub(r"\W+", "_", h.lower()).strip("_") for h in table if h not in used}
    # What a formula would have needed only repeats a column that is used.
    spare = {source.role for c in columns if c.formula for source in c.formula.sources}
    names = {header: name for header, name in names.items() if name not in spare}
    kinds = {
        "errors": _errors(catalogue, names),
        "covariances": _covariances(catalogue, names, sum(c.shiftable for c in columns)),
        "probabilities": _probabilities(catalogue, names),
    }
    for kind, headers in kinds.items():
        if telling := [header for header in headers if _values(catalogue, header).any()]:
            several = len(telling) > 1
            catalogue.warn(
                f"{'Columns' if several else 'Column'} {listing(telling)} may hold {kind}, and "
                f"{'are' if several else 'is'} not used. If the fit should allow for that, name "
                "the role with columns.ROLE=NAME, or choose a model or setting that has one."
            )


def _errors(catalogue: Catalogue, names: dict[str, str]) -> list[str]:
    """Lists unread errors of values that are used. SNANA's and JLA's tables have none."""
    if catalogue.table._is_snana or "dmb" in catalogue.headers.values():
        return []
    values = [
        re.escape(re.sub(r"\W+", "_", name.lower()))
        for role, header in catalogue.headers.items()
        if catalogue[role].dtype.kind == "f"
        for name in (role, header)
    ]
    value = f"(?:{'|'.join(values)})"
    forms = [f"{value}_?{_ERROR}", f"(?:{_ERROR}_?|e_|d){value}"]
    if not any(role.endswith("_err") for role in catalogue):
        forms.append(_ERROR)
    pattern = re.compile(f"(?:{'|'.join(forms)}){_SIDE}")
    return [header for header, name in names.items() if pattern.fullmatch(name)]


def _covariances(catalogue: Catalogue, names: dict[str, str], measured: int) -> list[str]:
    """Lists unread covariances, unless those of all measured columns have been found."""
    found = sum(bool(_COVARIANCE.search(role.lower())) for role in catalogue)
    if found >= max(math.comb(measured, 2), int(not catalogue.table._is_snana)):
        return []
    return [header for header, name in names.items() if _COVARIANCE.search(name)]


def _probabilities(catalogue: Catalogue, names: dict[str, str]) -> list[str]:
    if catalogue._disregards_probabilities or any(
        r.startswith(("prob", "chi2_")) for r in catalogue
    ):
        return []
    named = [header for header, name in names.items() if _PROBABILITY.fullmatch(name)]
    return [header for header in named if np.any(_values(catalogue, header) != 1)]


def _values(catalogue: Catalogue, header: str) -> np.ndarray:
    values = catalogue.table.numbers(header)[catalogue.rows]
    return values[np.isfinite(values) & ~np.isin(values, SENTINELS)]


def warn_of_unclassified(catalogue: Catalogue) -> None:
    """SNANA's mark says only that no classifier was run, which is usual with a spectrum."""
    marked = catalogue.has_sentinel("prob") & (catalogue.get("confirmed", 0) != 1)
    if not marked.any():
        return
    samples = catalogue.get("sample")
    if samples is None and "IDSURVEY" in catalogue.table:
        samples = catalogue.table.text("IDSURVEY", catalogue.rows)
    where = ""
    if samples is not None:
        where = f" They are in the samples {listing(sorted(set(samples[marked])), limit=30)}."
    catalogue.warn(
        f"{marked.sum()} of {marked.size} rows have -9 for a probability, and count as confirmed."
        f"{where} Check that these have spectra: SNANA writes -9 wherever no classifier was run."
    )


def is_for_plots(header: str | None) -> bool:
    """Says whether a column has errors like Pantheon+'s, which only a covariance can replace."""
    return str(header).upper().endswith("_DIAG")

"""Warnings about unused columns that may bear on the answer, by what they hold or are called."""

import math
import re
from collections.abc import Sequence

import numpy as np

from jbeams._errors import listing
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._cells import LOWER, SIGNS, UPPER, flags_in, limits_marked_in
from jbeams.tables._choice import tested_headers
from jbeams.tables._columns import Column, response_of
from jbeams.tables._table import SENTINELS

_ERROR = "(?:err|errors?|sig|sigma|sd|std|unc|uncertainty)"
_SIDE = "(?:_?(?:lo|low|lower|hi|high|up|upper|plus|minus|sys|stat|tot|total))?"
_COVARIANCE = re.compile(
    r"^cov(?!er)|(^|_)(cov|corr?|rho)(_|$)|^(corr?|rho|r_?)?(xy|yx)(cov|corr?)?$"
)
# The first two are a light curve's goodness of fit, and BBC's own result.
_PROBABILITY = re.compile(r"(?!fitprob|.*_beams$|.*err$)(.*prob(?!e).*|p(nn)?_?(ia|mem\w*|cc))")
_LIMIT = re.compile(r"^l_|lim|cens|det|upper|lower|(^|_)(u|ul|ll|nd|lt)(_|$)")
_OF_OTHER_USES = re.compile(r"true_.*|confirmed|is_calibrator|in_cluster")
_FEW = 12  # unused columns. Among more, as in a survey's table, some resemble anything by chance.

Names = dict[str, str]
"""Each unused header, in lower case and with underscores."""


def warn_of_unused(catalogue: Catalogue, columns: Sequence[Column], has_covariance: bool) -> None:
    # What a formula would have needed only repeats a column that is used.
    spare = {source.role for c in columns if c.formula for source in c.formula.sources}
    names = {header: _plain(header) for header in unused_headers(catalogue)}
    names = {h: n for h, n in names.items() if not (n in spare or _OF_OTHER_USES.fullmatch(n))}
    if not names:
        return
    _warn_of_limits(catalogue, names, columns)
    kinds = {
        "errors": _errors(catalogue, names),
        "covariances": _covariances(catalogue, names, sum(c.shiftable for c in columns)),
        "probabilities": _probabilities(catalogue, names),
    }
    exact = [] if has_covariance else without_errors(catalogue, columns)
    others = [header for header, name in names.items() if not _PROBABILITY.fullmatch(name)]
    kinds["errors"] += [
        header
        for header in others
        if all(header not in each for each in kinds.values())
        and any(_is_like_errors(catalogue, header, role, columns) for role in exact)
    ]
    for kind, headers in kinds.items():
        if telling := [header for header in headers if _values(catalogue, header).any()]:
            example = f"{exact[-1]}_err" if exact and kind == "errors" else "ROLE"
            catalogue.warn(
                f"{_subject(telling, f'may hold {kind}')} If the fit should allow for that, name "
                f"the role with columns.{example}=NAME, or choose a model or setting that has one."
            )


def unused_headers(catalogue: Catalogue) -> list[str]:
    used = {*catalogue.headers.values(), *tested_headers(catalogue)}
    return [header for header in catalogue.table if header not in used]


def _plain(header: str) -> str:
    return re.sub(r"\W+", "_", header.lower()).strip("_")


def _subject(headers: list[str], suspicion: str) -> str:
    noun, verb = ("Columns", "are") if headers[1:] else ("Column", "is")
    return f"{noun} {listing(headers)} {suspicion}, and {verb} not used."


def without_errors(catalogue: Catalogue, columns: Sequence[Column]) -> list[str]:
    """Returns the measured roles that could have errors, and have none."""
    roles = {column.role for column in columns}
    return [
        role
        for role in (column.role for column in columns if column.shiftable)
        if f"{role}_err" in roles and not {f"{role}_err", f"{role}_err_low"} & catalogue.keys()
    ]


def _warn_of_limits(catalogue: Catalogue, names: Names, columns: Sequence[Column]) -> None:
    response, table = response_of(columns), catalogue.table
    by_content = response is not None and not table._is_snana and len(names) <= _FEW
    by_content &= not {UPPER, LOWER} & catalogue.keys()
    owners = {_plain(h): None for h in names} | {_plain(h): r for r, h in catalogue.headers.items()}
    of_the_response = []
    for header, name in names.items():
        rest = re.sub(r"^l_|_?(is_)?(upper_?|lower_?|up|lo)?(limit|lim|ul|detected)s?_?", "", name)
        owner = owners.get(rest, "") if rest != name else ""
        if owner is None or not _may_mark_limits(catalogue, header, by_content):
            continue
        if response is not None and owner in {"", response.role}:
            of_the_response.append(header)
        elif owner or limits_marked_in(table, header):
            only = f"Only {response.role} can have" if response else "This model takes no"
            subject = _subject([header], f"may mark limits on {owner or 'a value'}")
            catalogue.warn(
                f"{subject} {only} limits, so these count as values, which biases the fit. Choose "
                "other roles, or leave those rows out with the setting where."
            )
    if response is not None:
        others = [header for header in names if header not in of_the_response]
        of_the_response += _filled_where_lacking(catalogue, others, response.role)
    if response is not None and of_the_response:
        catalogue.warn(
            f"{_subject(of_the_response, 'may mark limits')} If so, have each limit's value in the "
            f"column of {response.role}, and name a column that has 1 or < for it with "
            f"columns.{UPPER}=NAME, or columns.{LOWER}=NAME."
        )


def _filled_where_lacking(catalogue: Catalogue, headers: list[str], role: str) -> list[str]:
    """Returns those that single out the rows which lack a value, or have an error of zero."""
    lacking = np.isnan(catalogue[role]) | (catalogue.get(f"{role}_err", 1) == 0)
    lacking &= catalogue.get(UPPER, 0) + catalogue.get(LOWER, 0) == 0
    if lacking.all() or not lacking.any():
        return []
    numbers = {header: catalogue.table.numbers(header)[catalogue.rows] for header in headers}
    return [
        header
        for header, values in numbers.items()
        if any(
            np.array_equal(rows, lacking) for rows in (~np.isnan(values), values == 1, values == 0)
        )
    ]


def _may_mark_limits(catalogue: Catalogue, header: str, by_content: bool) -> bool:
    """Signs always may. Two or three values may under a telling name, or else `by_content`."""
    table, is_named = catalogue.table, bool(_LIMIT.search(_plain(header)))
    if limits_marked_in(table, header):
        return not SIGNS.keys().isdisjoint(table.text(header, catalogue.rows))
    if not (is_named or by_content) or len({*table.text(header, slice(100))}) > 3:
        return False
    held = {cell.lower() for cell in table.text(header, catalogue.rows)}
    is_flag = np.isin(flags_in(table, header)[catalogue.rows], (-1, 0, 1)).all()
    has_words = any(_LIMIT.search(_plain(cell)) for cell in held)
    return 2 <= len(held) <= 3 and bool(is_named or is_flag or has_words)


def _is_like_errors(
    catalogue: Catalogue, header: str, role: str, columns: Sequence[Column]
) -> bool:
    """Errors are small positive numbers, and come right after their value or after all values."""
    places, measured = list(catalogue.table), [c.role for c in columns if c.shiftable]
    used = [places.index(catalogue.headers[r]) for r in measured if r in catalogue.headers]
    if role not in catalogue.headers or catalogue.table._is_snana:
        return False
    after = places.index(header) - places.index(catalogue.headers[role])
    if after != 1 and not 0 < places.index(header) - max(used) <= 2 * len(used):
        return False
    values = _values(catalogue, header)
    if 2 * values.size < catalogue.rows.size or values.min() < 0 or np.all(values % 1 == 0):
        return False
    return bool(0 < np.median(values) < np.nanstd(catalogue[role]))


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

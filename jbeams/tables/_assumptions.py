"""Sentences that say how a table was understood, and what was assumed for want of a column."""

from collections.abc import Sequence

import numpy as np

from jbeams._errors import listing
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._cells import LOWER, UPPER, marks_detections
from jbeams.tables._columns import Column, response_of
from jbeams.tables._unused import unused_headers, without_errors


def understanding_of(
    catalogue: Catalogue, columns: Sequence[Column], has_covariance: bool
) -> list[str]:
    used = [h if h == role else f"{h} as {role}" for role, h in catalogue.headers.items()]
    lines = [f"{catalogue.rows.size} objects, with columns {', '.join(used)}", *catalogue.notes]
    if assumed := _assumptions(catalogue, columns, has_covariance):
        lines.append(f"Assumed: {'; '.join(assumed)}")
    for role in (role for role in (UPPER, LOWER) if role in catalogue and catalogue[role].any()):
        count, header = int(catalogue[role].sum()), catalogue.headers[role]
        mark = "a 0 in column" if marks_detections(header) else "column"
        lines.append(f"{role[:5].title()} limits: {count}, marked by {mark} {header}")
    if hard := _count_hard_bounds(catalogue):
        lines.append(f"Limits without an error, which are hard bounds: {hard}")
    if unused := unused_headers(catalogue):
        lines.append(f"Columns not used: {listing(unused, limit=12)}")
    return lines


def _count_hard_bounds(catalogue: Catalogue) -> int:
    filled = [rows[catalogue.rows] for role, rows in catalogue._overruled.items() if "_err" in role]
    is_limit = catalogue.get(UPPER, 0) + catalogue.get(LOWER, 0) > 0
    return int(np.sum(np.any(filled, axis=0) & is_limit))


def _assumptions(
    catalogue: Catalogue, columns: Sequence[Column], has_covariance: bool
) -> list[str]:
    response, lacking = response_of(columns), {c.role for c in columns} - catalogue.keys()
    exact = without_errors(catalogue, columns)
    exact = [role for role in exact if not (has_covariance and response and role == response.role)]

    def lacks_all(*words: str) -> bool:
        named = {c.role for c in columns if any(word in c.role for word in words)}
        return bool(named) and named <= lacking

    measured = sum(column.shiftable for column in columns)
    has_limits = any(catalogue[role].any() for role in (UPPER, LOWER) if role in catalogue)
    found = {f"{role} has no errors": True for role in exact} | {
        "an object's errors are uncorrelated": measured - len(exact) > 1
        and lacks_all("corr_", "cov_"),
        "no row is a limit": response is not None and not has_limits,
        "no probabilities are given": lacks_all("prob", "chi2_"),
        "all rows are of one sample": "sample" in lacking,
    }
    return [assumption for assumption, holds in found.items() if holds]

"""A matrix against the table's own errors: is it the whole covariance, a systematic part or an
inverse, and are its rows in the table's order?"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jbeams._errors import InputError
from jbeams.analysis._covariance import Covariance, measured_role, whole_matrix
from jbeams.analysis._settings import CovForm
from jbeams.mixture._rules import Floats
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._covariance import inverted
from jbeams.tables._unused import is_for_plots

# Ratios of a matrix's variances to the squares of the table's errors.
_TOO_SMALL, _TOO_LARGE, _ABSURD = 0.5, 30.0, 1000.0
_FOR_PLOTS = 10.0  # by how much errors that are meant for plots may differ, either way
_UNEVEN = 0.1  # in the logarithms of variances: enough to tell one row from another

_OVERRULE = "If it is right as given, set cov_form=covariance, or cov_form=inverse for an inverse."


@dataclass(frozen=True)
class _Reading:
    """One way to take the numbers. Only the `rows` that have errors are compared."""

    covariance: Floats
    rows: np.ndarray
    squares: Floats

    @functools.cached_property
    def inverse(self) -> "_Reading | None":
        other = inverted(self.covariance)
        return None if other is None else _Reading(other, self.rows, self.squares)

    @property
    def variances(self) -> Floats:
        return np.diag(self.covariance)[self.rows]

    @property
    def scale(self) -> float:
        return float(np.median(self.variances / self.squares))

    @property
    def own_ratios(self) -> Floats:
        """For each row's variance given all others, which shared errors hardly change."""
        precisions = np.inf if self.inverse is None else self.inverse.variances
        return 1 / precisions / self.squares

    @property
    def own_scale(self) -> float:
        return float(np.median(self.own_ratios))

    @property
    def mismatch(self) -> float:
        return _spread(self.variances / self.squares)

    @property
    def suits_a_total(self) -> bool:
        if self.scale < _TOO_SMALL:
            return False
        return self.scale < _TOO_LARGE or _TOO_SMALL < self.own_scale < _TOO_LARGE

    @property
    def holds_the_errors(self) -> bool:
        own, uneven = self.own_ratios, _spread(self.squares)
        follows = uneven > _UNEVEN and _spread(own) < uneven / 3
        return self.scale > 0.95 and 0.95 < self.own_scale < 1.5 and follows

    @property
    def is_shuffled(self) -> bool:
        """Some rows lack their own errors, and sorting both would mend that."""
        in_order = _spread(np.sort(self.variances) / np.sort(self.squares))
        lacking = np.any(self.variances < 0.8 * self.squares)
        return bool(lacking) and self.mismatch > max(_UNEVEN, 3 * in_order)


def matched(
    given: Covariance, catalogue: Catalogue, columns: Sequence[Column], form: CovForm | None
) -> Covariance:
    """With a covariance in place of any inverse. With a `form`, doubts are only warnings."""
    matrix, source = whole_matrix(given, catalogue), given.source
    header = catalogue.headers.get(f"{measured_role(columns, given)}_err")
    errors = np.zeros(len(matrix)) if header is None else catalogue.table.numbers(header)
    rows = np.flatnonzero(errors > 0)
    stored = _Reading(matrix, rows, errors[rows] ** 2)
    has_errors, for_plots = 2 * rows.size > len(matrix), is_for_plots(header)

    if form is not None or given.settled:
        is_inverse = form == "inverse" and not given.settled
    else:
        is_inverse = _is_inverse(given, stored if has_errors and not for_plots else None, matrix)
        if is_inverse != (given.packed and given.inverse is not False):
            catalogue.warn(
                f"{source} is taken for {'an inverse' if is_inverse else 'a covariance'}, by its "
                "name or by the table's errors. The setting cov_form says which it is."
            )
    reading = stored.inverse if is_inverse else stored
    if reading is None:
        raise InputError(
            f"{source} is not positive definite, so it is no inverse. If it holds systematics, "
            "give it as sys_cov (--sys-cov), with cov_form=covariance."
        )
    if has_errors:
        fault, certain = (_as_total if given.whole else _as_part)(reading, for_plots)
        message = f"{source}, against column {header} of {catalogue.source}: {fault}"
        if fault and certain and form is None:
            raise InputError(f"{message} {_OVERRULE}")
        if fault:
            catalogue.warn(message)
    return given._replace(matrix=reading.covariance, inverse=False, packed=False)


def _is_inverse(given: Covariance, stored: _Reading | None, matrix: Floats) -> bool:
    """The errors decide if they can, and otherwise the file's name."""
    presumed = bool(given.inverse) if not given.packed else given.inverse
    if stored is not None and given.whole:
        first = stored if presumed is False else stored.inverse
        if first is not None and first.suits_a_total and first.mismatch < _UNEVEN:
            return first is not stored
        options = [r for r in (stored, stored.inverse) if r is not None and r.suits_a_total]
        if len(options) == 2 and _spread(stored.squares) > _UNEVEN:
            best, other = sorted(options, key=lambda reading: reading.mismatch)
            options = [best] if 4 * best.mismatch < other.mismatch else options
        if len(options) == 1 and (presumed is None or not options[0].is_shuffled):
            return options[0] is not stored
        if presumed is None and stored.scale < _TOO_SMALL:
            return False
    elif stored is not None and presumed is None:
        if stored.inverse is None:
            return False
        if (plausible := stored.inverse.scale < _TOO_LARGE) != (stored.scale < _TOO_LARGE):
            return plausible
    if presumed is None and inverted(matrix) is not None:
        raise InputError(
            f"{given.source} may hold a covariance or its inverse, and neither its name nor the "
            "table's errors say which. Set cov_form=covariance or cov_form=inverse."
        )
    return bool(presumed)


def _as_total(reading: _Reading, for_plots: bool) -> tuple[str, bool]:
    """Any fault, and whether it is certain."""
    slack = _FOR_PLOTS if for_plots else 1
    size = f"its errors are {np.sqrt(reading.scale):.2g} times those."
    if reading.scale < _TOO_SMALL / slack:
        return f"{size} If it holds systematics only, give it as sys_cov (--sys-cov).", True
    if reading.scale > _TOO_LARGE * slack and reading.own_scale > _TOO_LARGE * slack:
        looks_inverse = reading.inverse is not None and reading.inverse.suits_a_total
        return f"{size} Check its units, and whether it is an inverse.", looks_inverse
    if for_plots:
        return "", False
    if reading.is_shuffled:
        return (
            "its diagonal does not follow those errors, but would in another order. Give the "
            "table whose rows are in the order of the matrix."
        ), True
    if (short := np.mean(reading.variances < _TOO_SMALL * reading.squares)) > 0.05:
        return (
            f"{short:.0%} of its variances are under half of those. Check that it belongs.",
            False,
        )
    return "", False


def _as_part(reading: _Reading, for_plots: bool) -> tuple[str, bool]:
    if reading.scale > 0.95 and not for_plots and reading.holds_the_errors:
        return "it holds those errors already. Give the whole covariance as cov (--cov).", True
    if reading.scale > _ABSURD and reading.own_scale > _ABSURD:
        looks_inverse = reading.inverse is not None and reading.inverse.scale < _TOO_LARGE
        return (
            f"its errors are {np.sqrt(reading.scale):.2g} times those. Check its units. The "
            "inverse of a whole covariance goes after --cov."
        ), looks_inverse
    return "", False


def _spread(positive: Floats) -> float:
    """Of their logarithms, about the median."""
    logs = np.log(np.maximum(positive, 1e-300))
    return float(np.mean(np.abs(logs - np.median(logs))))

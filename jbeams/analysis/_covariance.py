"""A covariance between objects: checked against the table, and split into own and shared errors.

The table's errors show whether a matrix is the whole covariance, a systematic part or an inverse,
and whether its rows are in the table's order.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jbeams._arrays import Floats
from jbeams._errors import InputError, refuse
from jbeams.analysis._parameters import shape_of
from jbeams.analysis._settings import CovForm
from jbeams.likelihood._contract import Data, Model
from jbeams.likelihood._dense import normal_of
from jbeams.likelihood._limits import has_limits
from jbeams.likelihood._mixture import is_plainly_normal
from jbeams.likelihood._species import quadrature_size, species_of
from jbeams.likelihood._systematics import Directions
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column, response_of
from jbeams.tables._covariance import inverse_from_root, inverted, usually_inverse
from jbeams.tables._unused import is_for_plots

_ASYMMETRY = 1e-3  # in a correlation: what printing with few digits can leave
_NEGLIGIBLE = 1e-5  # a mode's variance, relative to the objects' own

_BARRIERS = 10.0 ** -np.arange(10)
_MOST_STEPS = 50


class Covariance(NamedTuple):
    """`whole` if it replaces the table's errors, and does not add to them. The last four are a
    `MatrixFile`'s."""

    matrix: Any
    source: str
    whole: bool
    file_hash: str | None = None
    inverse: bool | None = None
    packed: bool = False
    settled: bool = False


def relaxed(columns: Sequence[Column], covariance: Covariance) -> list[Column]:
    """Returns the columns with errors that may be zero, or absent beside a whole covariance."""
    error = f"{measured_role(columns, covariance)}_err"
    return [
        dataclasses.replace(
            c, above=-np.inf, within=(0, np.inf), required=c.required and not covariance.whole
        )
        if c.role == error
        else c
        for c in columns
    ]


def total_of(
    covariance: Covariance, catalogue: Catalogue, columns: Sequence[Column]
) -> Floats | None:
    """Returns the covariance plus any errors that it adds to. It is None if the model's own scatter
    is the only other part."""
    error = f"{measured_role(columns, covariance)}_err"
    if all(column.role != error for column in columns):
        raise InputError(f"{covariance.source}: this model has no column {error} to go with it.")
    total = covariance.matrix[np.ix_(catalogue.rows, catalogue.rows)]
    if not covariance.whole:
        if error not in catalogue:
            return None
        total = total + np.diag(catalogue[error] ** 2)
    _require_positive(total, covariance, catalogue)
    return total


def split(total: Floats, errors: Floats | None) -> tuple[Floats, Floats]:
    """Splits a covariance into errors of the objects' own and a shared part A Aᵀ.

    Given `errors` are kept if they leave a valid remainder, which is then usually of low rank.
    Otherwise as much as possible counts as the objects' own.
    """
    if np.count_nonzero(total) == len(total):
        return np.sqrt(np.diag(total)), total[:, :0]
    if errors is not None and errors.all():
        shared = _factor(total - np.diag(errors**2), errors)
        if shared is not None:
            return errors, shared
    own = own_variances(total)
    shared = _factor(total - np.diag(own), np.sqrt(own), lenient=True)
    assert shared is not None
    return np.sqrt(np.diag(total) - np.sum(shared**2, axis=1)), shared


def all_shared(covariance: Covariance, catalogue: Catalogue) -> Floats:
    """Returns A such that A Aᵀ is the matrix, for a table without errors."""
    matrix = covariance.matrix[np.ix_(catalogue.rows, catalogue.rows)]
    shared = _factor(matrix, np.full(len(matrix), np.sqrt(np.abs(matrix).max()) or 1))
    if shared is None:
        raise InputError(f"{covariance.source} is not positive semi-definite. Check its entries.")
    return shared


def as_directions(role: str, shared: Floats) -> Directions:
    labels = [f"covariance mode {index + 1}" for index in range(shared.shape[1])]
    return Directions({role: scipy.sparse.coo_array(shared)} if labels else {}, labels)


def measured_role(columns: Sequence[Column], covariance: Covariance) -> str:
    if (response := response_of(columns)) is None:
        raise InputError(
            f"{covariance.source}: a covariance suits a model of one measured column, and this "
            f"one has {sum(c.shiftable for c in columns)}. Give shared errors as systematics."
        )
    return response.role


def checked_matrix(covariance: Covariance, catalogue: Catalogue) -> Floats:
    """Returns the symmetric matrix of all the table's rows."""
    source, n_rows = covariance.source, catalogue.table.n_rows
    try:
        matrix = np.asarray(covariance.matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{source} is neither an array of numbers nor the path of a file."
        ) from None
    if matrix.shape != (n_rows, n_rows):
        raise InputError(
            f"{source} has shape {matrix.shape}, but {catalogue.source} has {n_rows} rows. It "
            "needs a row and a column for each, in the same order, before any cuts."
        )

    sd = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(invalid="ignore"):
        lopsided = np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(sd, sd)
    faults = {
        "is not a finite number. Correct it.": ~np.isfinite(matrix),
        "is a negative variance. Correct it.": np.diag(np.diag(matrix) < 0),
        "differs from its mirror image. A covariance must be symmetric.": lopsided,
    }
    firsts = {
        fault: divmod(int(bad.argmax()), n_rows) for fault, bad in faults.items() if bad.any()
    }
    refuse(
        [
            f"{source}, row {row + 1}, column {column + 1}: {matrix[row, column]:g} {fault}"
            for fault, (row, column) in firsts.items()
        ]
    )
    return (matrix + matrix.T) / 2


def _require_positive(total: Floats, covariance: Covariance, catalogue: Catalogue) -> None:
    _, failed = scipy.linalg.lapack.dpotrf(total, lower=True)
    if failed:
        row = catalogue.rows[failed - 1] + 1
        hint = "Check it, and the errors that it adds to."
        if covariance.whole:
            hint = "If it holds systematics only, give it as sys_cov (--sys-cov)."
        raise InputError(
            f"{covariance.source}, row {row}, column {row}: up to here the covariance is not "
            f"positive definite. {hint}"
        )


def _factor(matrix: Floats, scale: Floats, lenient: bool = False) -> Floats | None:
    """Returns A with A Aᵀ = matrix, of as few columns as will do; None if there is no such A."""
    variances, modes = np.linalg.eigh(matrix / np.outer(scale, scale))
    if variances[0] < -_NEGLIGIBLE and not lenient:
        return None
    kept = variances > _NEGLIGIBLE
    return (scale[:, None] * modes[:, kept] * np.sqrt(variances[kept]))[:, ::-1]


def has_only_errors(model: Model, data: Data, errors: Floats) -> bool:
    """Says whether the model has one normal species, with no variance but that of the errors."""
    is_integral = has_limits(data) or quadrature_size(model, data)
    if is_integral or not is_plainly_normal(model) or len(species_of(model, data) or ()) > 1:
        return False
    unknown = {name: np.full(shape_of(prior), np.nan) for name, prior in model.priors(data).items()}
    return np.allclose(normal_of(model, unknown, data)[1], errors**2, rtol=1e-6, atol=0)


def own_variances(covariance: Floats) -> Floats:
    """Returns the diagonal D of greatest determinant that leaves C − D positive semi-definite.

    Newton's method maximises log det D + t log det (C − D), for ever smaller t.
    """
    own = np.diag(covariance).copy()
    linked = np.count_nonzero(covariance, axis=1) > 1
    sd = np.sqrt(own[linked])
    correlation = covariance[np.ix_(linked, linked)] / np.outer(sd, sd)
    shares = np.full(sd.size, scipy.linalg.eigvalsh(correlation, subset_by_index=(0, 0))[0] / 2)
    for barrier in _BARRIERS:
        for _ in range(_MOST_STEPS):
            better = _newton_step(correlation, shares, barrier)
            if better is None:
                break
            shares = better
    own[linked] *= shares
    return own


def _newton_step(correlation: Floats, shares: Floats, barrier: float) -> Floats | None:
    value, root = _objective(correlation, shares, barrier)
    inverse = inverse_from_root(root)
    slope = 1 / shares - barrier * np.diag(inverse)
    *_, step, failed = scipy.linalg.lapack.dposv(np.diag(shares**-2) + barrier * inverse**2, slope)
    if failed or slope @ step < 0.1 * barrier:
        return None
    trials = (shares + step / 2**halvings for halvings in range(_MOST_STEPS))
    return next((t for t in trials if _objective(correlation, t, barrier)[0] > value), None)


def _objective(correlation: Floats, shares: Floats, barrier: float) -> tuple[float, Floats]:
    root, failed = scipy.linalg.lapack.dpotrf(correlation - np.diag(shares), lower=True)
    if failed or shares.min() <= 0:
        return -np.inf, root
    return np.log(shares).sum() + 2 * barrier * np.log(np.diag(root)).sum(), root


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
    """Checks a matrix against the table's errors, and inverts it if it is an inverse. With a
    `form`, caveats are only warnings."""
    matrix, source = checked_matrix(given, catalogue), given.source
    header = catalogue.headers.get(f"{measured_role(columns, given)}_err")
    errors = np.zeros(len(matrix)) if header is None else catalogue.table.numbers(header)
    rows = np.flatnonzero(errors > 0)
    stored = _Reading(matrix, rows, errors[rows] ** 2)
    has_errors, for_plots = 2 * rows.size > len(matrix), is_for_plots(header)
    if not (has_errors and np.allclose(stored.squares, 1)):
        check_for_correlations(given._replace(matrix=matrix), catalogue, form is not None)

    if form is not None or given.settled:
        is_inverse = form == "inverse" and not given.settled
    else:
        is_inverse = _is_inverse(given, stored if has_errors and not for_plots else None, matrix)
        if is_inverse != usually_inverse(given.packed, given.inverse):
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
    matrix = (reading.covariance + reading.covariance.T) / 2
    return given._replace(matrix=matrix, inverse=False, packed=False)


def check_for_correlations(given: Covariance, catalogue: Catalogue, overruled: bool) -> None:
    """An array of unit variances may be meant, so only a file of them is an error."""
    matrix = given.matrix
    if not (np.all(np.abs(np.diag(matrix) - 1) < 1e-6) and np.count_nonzero(matrix) > len(matrix)):
        return
    message = (
        f"{given.source} has 1 all along its diagonal, as a matrix of correlations has. A "
        "covariance is that times the errors of each pair of rows."
    )
    if given.file_hash is None or overruled:
        catalogue.warn(message)
    else:
        raise InputError(f"{message} Give that.")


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
    logs = np.log(np.maximum(positive, 1e-300))
    return float(np.mean(np.abs(logs - np.median(logs))))

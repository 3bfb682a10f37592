"""From a table to a catalogue: the columns that a model asks for, found, cut and checked."""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing, refuse, shortened, suggestion
from jbeams.tables._cells import SIGNS, flags_in
from jbeams.tables._choice import Choice
from jbeams.tables._columns import (
    NAME,
    Column,
    broken_rules,
    find_headers,
    lacks_value,
    with_formulas,
)
from jbeams.tables._table import SENTINELS, Table

_ROWS_SHOWN = 5
_ROWS_NAMED = 30


class Catalogue(Mapping[str, NDArray[Any]]):
    """Checked columns by role, as `Model.prepare` gets them. Every catalogue has `name`.

    Attributes:
        table, source: The table as it was read, and its name in messages.
        headers: The table's header for each role that it fills. A role that comes from a formula
            has none.
        rows: The indices of the table's rows that are left.
        replaced: The roles whose values a covariance has replaced.
        cuts: The range of each role that is cut, whether by its own name or by its header.
        notes: What the user should know of how the table was read, and is no warning.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[Column],
        headers: Mapping[str, str | int] | None = None,
        cuts: Mapping[str, Sequence[Any]] | None = None,
        *,
        drop_incomplete: bool | None = None,
        where: str | None = None,
    ) -> None:
        """`drop_incomplete` is None for a table to which that setting does not apply."""
        asked = {column.role: column for column in (NAME, *columns)}
        declared, self._formulas = with_formulas(table, asked, headers or {})
        self.drop_incomplete = drop_incomplete
        self.table = table
        self.headers, problems = find_headers(table, declared, headers or {})
        self.rows = np.arange(table.n_rows)
        self.source = table.source
        self.warnings = list(table.warnings)
        self.notes: list[str] = []
        self.replaced: frozenset[str] = frozenset()
        self.blinded = False
        self._disregards_probabilities = False
        self._is_selected = False  # whether the fit corrects for a selection, or for cuts
        self._injected_into: Any = None  # for injections: the arrays of the real catalogue
        self._values: dict[str, NDArray[Any]] = {
            role: _read(table, header, declared[role]) for role, header in self.headers.items()
        }
        self._overruled: dict[str, NDArray[np.bool_]] = {}
        self._given_errors: dict[str, Floats] = {}
        self._correlated: list[tuple[NDArray[np.int_], str]] = []
        self._marked: dict[str, NDArray[np.bool_]] = {}
        for role in self.headers:
            if table._is_snana and declared[role].blanks and declared[role].kind != "text":
                self._marked[role] = np.isin(self[role], SENTINELS)
                self._values[role] = np.where(self._marked[role], np.nan, self[role])
        if "name" not in self:
            self._values["name"] = _row_numbers(table.n_rows)
        self.all_names = self._values["name"]
        if not self.rows.size:
            refuse([*problems, f"{table.source}: there are no rows to fit."])
        if not problems:
            self._compute()
            self._overrule(declared)
            if drop_incomplete:
                self._drop_incomplete(declared)
        self.cuts: dict[str, tuple[float, float]] = {}
        self._choice = Choice(dict(cuts or {}), where)
        problems += self._choice.apply(self, leniently=bool(problems))
        problems += [line for role in self.headers for line in self._check(declared[role])]
        refuse(problems)
        text = (v for role, v in self.items() if (asked | declared)[role].kind == "text")
        if table._encoding_is_a_guess and not all("".join(values).isascii() for values in text):
            self.warn(
                f"{table.source} is not UTF-8, and was read as Windows-1252. If names look "
                "wrong, save it in UTF-8."
            )

    def __getitem__(self, role: str) -> NDArray[Any]:
        return self._values[role]

    def __contains__(self, role: object) -> bool:
        return role in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def reject(self, bad: NDArray[np.bool_], roles: Sequence[str], problem: str) -> None:
        """Raise an `InputError` that names the rows where `bad` holds, if there are any."""
        if np.any(bad):
            refuse(self.describe(bad, roles, problem))

    def warn(self, message: str) -> None:
        """Put a warning into the result of the fit."""
        if message not in self.warnings:
            self.warnings.append(message)

    def mark_blinded(self) -> None:
        """Say that the values have been shifted by blinding, so that results are marked."""
        self.blinded = True
        self.warn(f"{self.source} holds blinded values, so this result is blinded too.")

    def disregard_probabilities(self) -> None:
        """Say that any columns of probabilities go unused on purpose, so that no warning comes."""
        self._disregards_probabilities = True

    def expect_correlations(self, rows: NDArray[np.bool_], otherwise: str) -> None:
        """Give that warning unless a covariance or a systematic joins some of these rows."""
        self._correlated.append((self.rows[rows], otherwise))

    def with_errors(self, role: str, errors: Floats, replaced: bool) -> "Catalogue":
        """Returns a copy with other errors, which either replace the table's or include them."""
        other = self.with_values(role, errors)
        other.replaced = self.replaced | ({role} if replaced else set())
        other._given_errors = {role: self.get(role, np.full(errors.size, np.nan))}
        return other

    def _correlation(self, role: str, errors: str) -> Floats:
        """Returns a column of correlations, rescaled if a covariance has changed the errors."""
        if errors not in self._given_errors:
            return self[role]
        if np.isnan(given := self._given_errors[errors]).all():
            raise InputError(f"{role} belongs to {errors}, which {self.source} lacks. Add it.")
        scaled = self[role] * given / self[errors]
        self.reject(np.abs(scaled) > 1, [role], "is too strong for the covariance. Check both.")
        return scaled

    def with_values(self, role: str, values: Floats) -> "Catalogue":
        """Returns a copy with other values in one column."""
        other = copy.copy(self)
        other._values = self._values | {role: values}
        return other

    def note(self, rows: NDArray[np.bool_], fate: str) -> None:
        """Adds a warning that counts and names some rows, if there are any."""
        if rows.any():
            places = [
                f"{row + 1} ({shortened(self.all_names[row])})"
                if "name" in self.headers
                else str(row + 1)
                for row in self.rows[rows][:_ROWS_NAMED]
            ]
            more = f" and {rows.sum() - len(places)} more" * int(rows.sum() > len(places))
            self.warn(f"{rows.sum()} of {rows.size} rows {fate}: {', '.join(places)}{more}.")

    def has_sentinel(self, role: str) -> NDArray[np.bool_]:
        """Returns where SNANA marks the value as missing. The catalogue has NaN there.

        A role that has not been read is looked for as ROLE or ROLE_*. Of several such columns, all
        that use the mark must agree.
        """
        marked = [self._marked[role]] if role in self._marked else []
        if role not in self and self.table._is_snana:
            alike = (h for h in self.table if h.lower().partition("_")[0] == role)
            marked = [m for h in alike if (m := np.isin(self.table.numbers(h), SENTINELS)).any()]
        return np.all(marked, axis=0)[self.rows] if marked else np.zeros(self.rows.size, bool)

    def cut(self, role: str, low: float, high: float) -> None:
        """Keep the rows from `low` to `high`, ends included. A note counts the others."""
        numeric = [name for name, values in self.items() if values.dtype.kind == "f"]
        if role not in numeric:
            raise InputError(
                f"cuts.{role}: the fit reads no such column of numbers. {suggestion(role, numeric)}"
            )
        # A row without a number stays, to be reported by the checks.
        outside = (self[role] < low) | (self[role] > high)
        if role in self._overruled:
            outside &= ~self._overruled[role][self.rows]
        self.notes += self._without(outside, f"cuts.{role} = [{low:g}, {high:g}]")

    def drop(self, gone: NDArray[np.bool_], cause: str) -> None:
        """Leave out the rows that are `gone`, with a warning that gives the `cause`."""
        for message in self._without(gone, cause):
            self.warn(message)

    def _without(self, gone: NDArray[np.bool_], cause: str) -> list[str]:
        if gone.all():
            raise InputError(f"{self.source}: {cause} leaves no rows to fit.")
        rows = listing([str(row + 1) for row in self.rows[gone]])
        self.rows = self.rows[~gone]
        self._values = {role: values[~gone] for role, values in self.items()}
        return [f"{cause} removed {gone.sum()} of {gone.size} rows: {rows}."] * bool(rows)

    def keep_only(self, columns: Sequence[Column]) -> None:
        """Forget all other columns."""
        sources = [source for each in self._formulas.values() for source in each.sources]
        for role in set(self.headers) - {column.role for column in (NAME, *columns, *sources)}:
            del self.headers[role], self._values[role]

    def require(self, roles: Sequence[str]) -> None:
        """Raises an `InputError` if one of these columns is absent."""
        needed = {role: Column(role) for role in roles if role not in self}
        refuse(find_headers(self.table, needed, {})[1])

    def _compute(self) -> None:
        with np.errstate(all="ignore"):  # the checks of the sources name any such row
            for role, (sources, compute) in self._formulas.items():
                self._values[role] = compute(*(self[source.role] for source in sources))

    def _overrule(self, declared: Mapping[str, Column]) -> None:
        for role in self.headers:
            if (rule := declared[role].overrule) is not None:
                self._overruled[role] = chosen = ~np.isnan(values := rule(self))
                # A cell that cannot be read is left for the checks to report.
                unread = np.flatnonzero(chosen & np.isnan(self.table.numbers(self.headers[role])))
                chosen[unread] = self.table._is_blank(self.headers[role], unread)
                self._values[role] = np.where(chosen, values, self[role])

    def _drop_incomplete(self, declared: Mapping[str, Column]) -> None:
        lacking = np.zeros(self.rows.size, bool)
        for role, header in self.headers.items():
            if (column := declared[role]).blanks:
                continue
            if column.kind == "text":
                lacking |= (self[role] == "") & (role != "name")
            else:
                lacking |= lacks_value(column, self[role], self.table, header)
        self.drop(lacking, "drop_incomplete")

    def _check(self, column: Column) -> Iterator[str]:
        role = column.role
        if column.kind == "text":
            rules = {"is blank. Fill it in.": (self[role] == "") & (not column.blanks)}
        else:
            header, may_drop = self.headers[role], self.drop_incomplete is not None
            rules = broken_rules(column, self[role], self.table, header, self.rows, may_drop)
            rules[
                "is a limit, which this column cannot have. Limits go on the response, such as "
                "y. Make it that, or leave such rows out with the setting where."
            ] = self._unheeded_limits(column)
        for problem, bad in rules.items():
            if bad.any():
                yield from self.describe(bad & ~self.has_sentinel(role), [role], problem)

    def _unheeded_limits(self, column: Column) -> NDArray[np.bool_]:
        """Returns where a cell has the sign of a limit, and the fit would take it for a value."""
        unheeded = np.zeros(self.rows.size, bool)
        if (signs := self.table._signs.get(header := self.headers[column.role])) is None:
            return unheeded
        for sign, role in SIGNS.items():
            is_read = column.shiftable and self.headers.get(role) == f"l_{header}"
            unheeded |= (signs[self.rows] == sign) & (not is_read)
        return unheeded

    def describe(self, bad: NDArray[np.bool_], roles: Sequence[str], problem: str) -> list[str]:
        """Returns messages that name the `bad` rows and their columns, for an error."""
        sources = (s.role for r in roles if r in self._formulas for s in self._formulas[r].sources)
        headers = [self.headers[role] for role in (*roles, *sources) if role in self.headers]
        return self._about_cells(bad, headers, problem)

    def _about_cells(self, bad: NDArray[np.bool_], headers: list[str], problem: str) -> list[str]:
        label = f"column{'s' * (len(headers) > 1)} {', '.join(headers)}"
        rows = self.rows[bad]
        lines = []
        for row in rows[:_ROWS_SHOWN]:
            name = shortened(self.all_names[row]) if "name" in self.headers else ""
            place = self.table.place(row) + (f", object {name}" if name else "")
            cells = ", ".join(f"'{shortened(self.table.text(h, [row])[0])}'" for h in headers)
            lines.append(f"{place}, {label}: {cells} {problem}")
        if rows.size > _ROWS_SHOWN:
            lines.append(f"The same holds for {rows.size - _ROWS_SHOWN} more rows of {label}.")
        return lines


def _read(table: Table, header: str, column: Column) -> NDArray[Any]:
    if column.kind == "flag":
        return flags_in(table, header, column.role)
    return table.text(header) if column.kind == "text" else table.numbers(header)


@functools.lru_cache(maxsize=1)
def _row_numbers(count: int) -> NDArray[np.str_]:
    """Returns names for the rows of a table that has none. Tables of one length share them."""
    names = np.arange(1, count + 1).astype(f"U{len(str(count))}")
    names.flags.writeable = False
    return names

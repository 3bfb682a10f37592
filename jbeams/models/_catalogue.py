"""From a table to a catalogue: the columns that a model asks for, found, cut and checked."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jbeams._errors import InputError, suggestion
from jbeams.models._table import Table

_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Column:
    """A column that a model reads, and the values that it may hold.

    `shiftable` lets a table of systematics move the values. `prepare` must then pass the column
    on under its role, and precompute nothing from it.
    """

    role: str
    _: KW_ONLY
    kind: Literal["number", "flag", "text"] = "number"
    required: bool = True
    above: float = -math.inf
    within: tuple[float, float] = (-math.inf, math.inf)
    shiftable: bool = False


class Catalogue(Mapping[str, NDArray[Any]]):
    """Checked columns by role, as `Model.prepare` gets them. Every catalogue has `name`."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[Column],
        headers: Mapping[str, str] | None = None,
        cuts: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        declared = {"name": Column("name", kind="text", required=False)}
        declared |= {column.role: column for column in columns}
        self._table = table
        self._headers = _find_headers(table, declared, headers or {})
        self._rows = np.arange(table._n_rows)
        self._warnings: list[str] = []
        self._values: dict[str, NDArray[Any]] = {
            role: table._text(header) if declared[role].kind == "text" else table._numbers(header)
            for role, header in self._headers.items()
        }
        self._values.setdefault("name", (self._rows + 1).astype(str))
        self._all_names = self._values["name"]
        for role, limits in (cuts or {}).items():
            self._cut(role, *limits)
        if not self._rows.size:
            reason = "the cuts leave no rows. Widen them" if cuts else "there are no rows to fit"
            raise InputError(f"{table._source}: {reason}.")
        problems = [line for role in self._headers for line in self._check(declared[role])]
        if problems:
            raise InputError("\n".join(problems))

    def __getitem__(self, role: str) -> NDArray[Any]:
        return self._values[role]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def reject(self, bad: NDArray[np.bool_], roles: Sequence[str], problem: str) -> None:
        """Raise an `InputError` that names the rows where `bad` holds, if there are any."""
        if bad.any():
            raise InputError("\n".join(self._describe(bad, roles, problem)))

    def warn(self, message: str) -> None:
        """Put a warning into the result of the fit."""
        self._warnings.append(message)

    def _cut(self, role: str, low: float, high: float) -> None:
        numeric = [name for name, values in self.items() if values.dtype.kind == "f"]
        if role not in numeric:
            raise InputError(
                f"cuts.{role}: the fit reads no such column of numbers. {suggestion(role, numeric)}"
            )
        # A row without a number stays, to be reported by the checks.
        keep = ~((self[role] < low) | (self[role] > high))
        if not keep.all():
            self.warn(
                f"cuts.{role} = [{low:g}, {high:g}] removed {np.sum(~keep)} of {keep.size} rows."
            )
        self._rows = self._rows[keep]
        self._values = {name: values[keep] for name, values in self.items()}

    def _check(self, column: Column) -> Iterator[str]:
        values, (low, high) = self[column.role], column.within
        if column.kind == "text":
            rules = {"is blank. Fill it in.": values == ""}
        else:
            finite = np.isfinite(values)
            rules = {
                "is not a finite number. Correct it, or remove the row.": ~finite,
                f"must be above {column.above:g}.": finite & (values <= column.above),
                f"must lie between {low:g} and {high:g}.": finite
                & ((values < low) | (values > high)),
            }
            if column.kind == "flag":
                rules["must be 0 or 1."] = finite & (values != 0) & (values != 1)
        for problem, bad in rules.items():
            yield from self._describe(bad, [column.role], problem)

    def _describe(self, bad: NDArray[np.bool_], roles: Sequence[str], problem: str) -> list[str]:
        headers = [self._headers[role] for role in roles if role in self._headers]
        label = f"column{'s' * (len(headers) > 1)} {', '.join(headers)}"
        rows = self._rows[bad]
        lines = []
        for row in rows[:_ROWS_SHOWN]:
            name = self._all_names[row] if "name" in self._headers else ""
            place = self._table._place(row) + (f", object {name}" if name else "")
            cells = ", ".join(f"'{self._table._text(header, [row])[0]}'" for header in headers)
            lines.append(f"{place}, {label}: {cells} {problem}")
        if rows.size > _ROWS_SHOWN:
            lines.append(f"The same holds for {rows.size - _ROWS_SHOWN} more rows of {label}.")
        return lines


def _find_headers(
    table: Table, declared: Mapping[str, Column], chosen: Mapping[str, str]
) -> dict[str, str]:
    """The table's header for each role that it fills. An exact match goes before any other case."""
    problems = [
        f"columns.{role}: the model reads no such column. {suggestion(role, declared)}"
        for role in chosen
        if role not in declared
    ]
    found = {}
    for role, column in declared.items():
        wanted = chosen.get(role, role)
        matches = [header for header in table if header == wanted] or [
            header for header in table if header.lower() == wanted.lower()
        ]
        remedy = f"choose one with the setting columns.{role}=NAME"
        if len(matches) == 1:
            found[role] = matches[0]
        elif matches:
            problems.append(f"{table._source}: {' and '.join(matches)} both match; {remedy}.")
        elif column.required or role in chosen:
            problems.append(
                f"{table._source}: column '{wanted}' is missing; the header has "
                f"{', '.join(table)}. Add it, or {remedy}."
            )
    if problems:
        raise InputError("\n".join(problems))
    return found

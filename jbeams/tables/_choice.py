"""The settings `cuts` and `where`, applied to a catalogue."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError, shortened, suggestion
from jbeams.tables._columns import matching
from jbeams.tables._conditions import UNDECIDED, Cells, Condition

if TYPE_CHECKING:
    from jbeams.tables._catalogue import Catalogue


@dataclass(frozen=True)
class Choice:
    """A range of a role goes into the catalogue's `cuts`. All else becomes `conditions`."""

    cuts: Mapping[str, Sequence[Any]]
    where: str | None
    conditions: list[Condition] = field(default_factory=list)

    def apply(self, catalogue: "Catalogue", leniently: bool) -> list[str]:
        """Returns the faults of rows that cannot be judged. `leniently`, it passes over columns
        that are absent, which a catalogue with other faults may only seem to lack."""
        self.conditions.extend([Condition(self.where)] if self.where else [])
        for name, kept in self.cuts.items():
            if (role := _numeric_role(catalogue, name)) and (ends := _as_range(kept)):
                low, high = catalogue.cuts.get(role, ends)
                catalogue.cuts[role] = max(low, ends[0]), min(high, ends[1])
            else:
                self.conditions.append(Condition.of_cut(name, kept))
        for role, ends in catalogue.cuts.items():
            catalogue.cut(role, *ends)
        usable = (c for c in self.conditions if not (leniently and lacking(catalogue, c)))
        return [problem for condition in usable for problem in choose(catalogue, condition)]


def _numeric_role(catalogue: "Catalogue", name: str) -> str | None:
    header = header_of(catalogue, name)
    roles = (
        [name] if name in catalogue else [r for r, h in catalogue.headers.items() if h == header]
    )
    return next((role for role in roles if catalogue[role].dtype.kind == "f"), None)


def _as_range(kept: Sequence[Any]) -> tuple[float, float] | None:
    """For a role of numbers, two numbers in order are a range even if they are quoted."""
    with contextlib.suppress(ValueError):
        low, high = map(float, kept)
        return (low, high) if low < high else None
    return None


def header_of(catalogue: "Catalogue", name: str) -> str | None:
    """Finds a column by its role, or else by its header."""
    if name in catalogue.headers:
        return catalogue.headers[name]
    return found[0] if len(found := matching(catalogue.table, [name])) == 1 else None


def lacking(catalogue: "Catalogue", condition: Condition) -> list[str]:
    return [n for n in condition.names if n not in catalogue and header_of(catalogue, n) is None]


def tested_headers(catalogue: "Catalogue") -> set[str | None]:
    return {header_of(catalogue, n) for each in catalogue._choice.conditions for n in each.names}


def choose(catalogue: "Catalogue", condition: Condition) -> list[str]:
    """Keeps the rows for which it holds. Returns the faults of those that it cannot judge."""
    for name in lacking(catalogue, condition):
        raise InputError(
            f"Setting {condition.shown}: {catalogue.source} has no column '{name}'. "
            f"{suggestion(name, [*catalogue, *catalogue.table])} A label goes between quotes."
        )

    def numbers(name: str) -> Floats:
        if (header := header_of(catalogue, name)) is None:
            return catalogue[name].astype(float)
        is_limit = catalogue.table._signs.get(header, "") != ""
        return np.where(is_limit, np.nan, catalogue.table.numbers(header))[catalogue.rows]

    def text(name: str) -> NDArray[Any]:
        header = header_of(catalogue, name)
        return (
            catalogue[name].astype(str)
            if header is None
            else catalogue.table.text(header, catalogue.rows)
        )

    def unseen(name: str, label: str) -> None:
        hint = suggestion(label, dict.fromkeys(text(name)[:1000]))
        catalogue.warn(f"{condition.setting}: no row has '{shortened(label)}' for {name}. {hint}")

    holds = condition.holds(Cells(numbers, text, unseen))
    problems, undecided = [], holds == UNDECIDED
    if catalogue.drop_incomplete:
        catalogue.drop(undecided, "drop_incomplete")
        holds = holds[~undecided]
    elif undecided.any():
        problem = (
            f"leaves {condition.setting} undecided. Say what holds for such rows, as in "
            "NAME != '' and NAME > 0, or leave them out with the setting drop_incomplete=true."
        )
        headers = [h for name in condition.names if (h := header_of(catalogue, name))]
        problems = catalogue._about_cells(undecided, headers, problem)
    removed = catalogue._without(holds == 0, condition.shown)
    catalogue.notes += removed or [f"{condition.shown} removed no row."]
    return problems

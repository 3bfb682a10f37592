"""The command `settings`. What each means comes from the docstrings, so it cannot go stale."""

import functools
import json
import typing
from collections.abc import Iterator, Sequence

import docstring_parser
import pydantic

from jbeams._errors import InputError, suggestion
from jbeams._fit import fit
from jbeams.analysis._settings import Settings
from jbeams.cli._output import print_rows
from jbeams.likelihood._cuts import Selection
from jbeams.likelihood._parts import part_of
from jbeams.models._registry import MODELS
from jbeams.parts._cosmology import Cosmology
from jbeams.probes._settings import SWITCHES
from jbeams.study._scenarios import SCENARIOS

_print = functools.partial(print_rows, ("key", "default", "meaning"), wraps=True)


def run_settings(name: str) -> int:
    if name not in MODELS and name not in SCENARIOS:
        hint = suggestion(name, {**MODELS, **SCENARIOS})
        raise InputError(f"There is no model or scenario '{name}'. {hint}")
    if name in MODELS:
        model = MODELS[name]()
        roles = [c.role for c in model.columns() if c.required]
        print(f"The model {name}. It needs the columns {', '.join(roles)}.\n")
        _print(rows_of(type(model)))
        print("\nEvery fit. A blank default follows from the data, or is off.\n")
        _print(common_rows(model.is_density, bool(part_of(model, Cosmology))))
    if name in SCENARIOS:
        print(f"\nThe scenario {name}, for simulate and study.\n")
        _print(rows_of(SCENARIOS[name], "sim."))
    return 0


def common_rows(is_density: bool, is_cosmological: bool) -> list[tuple[str, str, str]]:
    common = (row for row in rows_of(Settings, doc=fit.__doc__) if row[0] != "selection")
    selection = ["injections"] * is_density
    cosmic = ["simulations", "bao", "bao_cov", *SWITCHES] * is_cosmological
    meanings = _meanings([fit.__doc__])
    files = [
        (key, "", meanings[key]) for key in ("systematics", "cov", "sys_cov", *selection, *cosmic)
    ]
    return [*common, *(rows_of(Selection, "selection.") if is_density else ()), *files]


def rows_of(
    kind: type[pydantic.BaseModel], prefix: str = "", doc: str | None = None
) -> Iterator[tuple[str, str, str]]:
    docs = [doc] if doc else [base.__doc__ for base in reversed(kind.__mro__[:-2])]
    meanings = _meanings(docs)
    for name, field in kind.model_fields.items():
        if field.exclude:
            continue
        default = "" if field.default in (None, {}) else json.dumps(field.default)
        choices = ", ".join(_choices(field.annotation))
        yield prefix + name, default, meanings.get(name, "") + f" One of {choices}." * bool(choices)


def _meanings(docs: Sequence[str | None]) -> dict[str, str]:
    return {
        name: " ".join((entry.description or "").split())
        for text in filter(None, docs)
        for entry in docstring_parser.parse(text, docstring_parser.Style.GOOGLE).params
        for name in entry.arg_name.split(", ")
    }


def _choices(annotation: object) -> Iterator[str]:
    for inner in typing.get_args(annotation):
        yield from [inner] if isinstance(inner, str) else _choices(inner)

"""Conditions on rows, such as `FITPROB > 0.01 and IDSURVEY != 150`. They are parsed, never run.

A condition is true, false or undecided for each row, as 1, 0 and ½. So `and` is the lesser of two,
`or` the greater, and a missing value matters only where it would change the outcome.
"""

import ast
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jbeams._arrays import Floats
from jbeams._errors import InputError, listing, shortened
from jbeams.tables._table import MISSING

UNDECIDED = 0.5

_LONGEST, _DEEPEST = 10_000, 100
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10}
_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive},
}
_COMPARISONS: dict[type, Any] = {
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal},
}
_JOINS: dict[type, Any] = dict.fromkeys((ast.And, ast.BitAnd), np.minimum)
_JOINS |= dict.fromkeys((ast.Or, ast.BitOr), np.maximum)
_GRAMMAR = (
    "Write comparisons of columns, numbers and quoted labels, joined by and, or and not. A name "
    f"with spaces or signs goes between backticks. The functions are {', '.join(_FUNCTIONS)}."
)


class Cells(NamedTuple):
    """Give a column by its name. `unseen` is told of each label that no row of a column has."""

    numbers: Callable[[str], Floats]
    text: Callable[[str], NDArray[Any]]
    unseen: Callable[[str, str], None]


class Condition:
    """`setting` is its key, and `shown` the setting with its value, for messages."""

    def __init__(self, text: str, setting: str = "where", shown: str = "") -> None:
        self.setting, self.shown = setting, shown or f'{setting} = "{shortened(text, 200)}"'
        self._odd_names: dict[str, str] = {}
        try:
            with warnings.catch_warnings(action="ignore"):
                plain = _QUOTED.sub(self._as_identifier, text[:_LONGEST].replace("\n", " "))
                self._tree = ast.parse(plain.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal(f"this cannot be read. Equality is ==. {_GRAMMAR}") from None
        if len(text) > _LONGEST or _is_deeper(self._tree, _DEEPEST):
            raise self._refusal("this is too long. Put its outcome into a column of 0 and 1.")
        seen: dict[str, Any] = {}

        def note(name: str) -> Any:
            return seen.setdefault(name, np.zeros(0))

        self.holds(Cells(note, note, lambda *_: None))
        self.names = tuple(seen)
        if not self.names:
            raise self._refusal(f"this names no column. {_GRAMMAR}")

    @classmethod
    def of_cut(cls, name: str, kept: Sequence[Any]) -> "Condition":
        """`kept` has the two ends of a range, or else labels."""
        if isinstance(kept[0], str):
            shown, text = listing(kept), f"`{name}` in {list(kept)!r}"
        else:
            low, high = map(float, kept)
            shown, text = f"{low:g}, {high:g}", f"{low!r} <= `{name}` <= {high!r}"
        return cls(text, f"cuts.{name}", f"cuts.{name} = [{shown}]")

    def holds(self, cells: Cells) -> Floats:
        with np.errstate(all="ignore"):
            return self._truth(self._tree, cells)

    def _as_identifier(self, quoted: re.Match[str]) -> str:
        if quoted[1]:
            return quoted[1]
        self._odd_names[identifier := f"_quoted_{len(self._odd_names)}_"] = quoted[2]
        return f" {identifier} "

    def _truth(self, node: ast.expr, cells: Cells) -> Any:
        match node:
            case ast.BoolOp(op, values):
                return functools.reduce(_JOINS[type(op)], (self._truth(v, cells) for v in values))
            case ast.BinOp(left, op, right) if type(op) in _JOINS:
                return _JOINS[type(op)](self._truth(left, cells), self._truth(right, cells))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return 1 - self._truth(operand, cells)
            case ast.Compare(first, ops, others):
                steps = zip(ops, itertools.pairwise([first, *others]), strict=True)
                each = (self._compared(op, *pair, cells) for op, pair in steps)
                return functools.reduce(np.minimum, each)
            case ast.Name():
                flags = self._value(node, cells)
                return np.where((flags == 0) | (flags == 1), flags, UNDECIDED)
        raise self._unknown(node)

    def _compared(self, op: ast.cmpop, left: ast.expr, right: ast.expr, cells: Cells) -> Any:
        match op, left, right:
            case ast.In() | ast.NotIn(), _, ast.List(items) | ast.Tuple(items) | ast.Set(items):
                each = (self._compared(ast.Eq(), left, item, cells) for item in items)
                found = functools.reduce(np.maximum, each, np.zeros(()))
                return found if isinstance(op, ast.In) else 1 - found
            case ast.Eq() | ast.NotEq(), ast.Constant(str()), ast.Name():
                return self._compared(op, right, left, cells)
            case ast.Eq() | ast.NotEq(), ast.Name(name), ast.Constant(str(label)):
                text = cells.text(name := self._odd_names.get(name, name))
                same = np.array([c == label if label else c.lower() in MISSING for c in text], bool)
                if label and not same.any():
                    cells.unseen(name, label)
                return 1.0 * (same == isinstance(op, ast.Eq))
        if type(op) not in _COMPARISONS:
            raise self._unknown(ast.Compare(left, [op], [right]))
        one, other = self._value(left, cells), self._value(right, cells)
        outcome = _COMPARISONS[type(op)](one, other)
        return np.where(np.isnan(one) | np.isnan(other), UNDECIDED, outcome)

    def _value(self, node: ast.expr, cells: Cells) -> Any:
        match node:
            case ast.Constant(int(number) | float(number)) if abs(number) < 10**308:
                return np.float64(number)
            case ast.Name("inf"):
                return np.inf
            case ast.Name(name):
                return cells.numbers(self._odd_names.get(name, name))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(operand, cells))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(left, cells), self._value(right, cells))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._value(argument, cells))
        raise self._unknown(node)

    def _unknown(self, node: ast.expr) -> InputError:
        text = re.sub(r"_quoted_\d+_", lambda m: self._odd_names.get(m[0], ""), ast.unparse(node))
        return self._refusal(f"{shortened(text)} is not understood here. {_GRAMMAR}")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"Setting {self.shown}: {reason}")


def _is_deeper(node: ast.AST, depth: int) -> bool:
    return depth < 0 or any(_is_deeper(child, depth - 1) for child in ast.iter_child_nodes(node))

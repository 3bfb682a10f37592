"""What jbeams raises and warns with, and the phrases that its messages share."""

import difflib
from collections.abc import Iterable, Sequence

_LONGEST_LINE = 3000


class InputError(ValueError):
    """Bad data or settings. The message names the place and the remedy, one problem to a line."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(_with_short_lines(a) if isinstance(a, str) else a for a in args))


class FitWarning(UserWarning):
    """Something that the user must know before trusting a result."""


def refuse(problems: Sequence[str]) -> None:
    """Raise all of them at once, if there are any."""
    if problems:
        raise InputError("\n".join(problems))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known word, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"The choices are {listing(list(by_lower_case.values()), limit=40) or 'none'}."


def listing(names: Sequence[str], limit: int = 6) -> str:
    shown = ", ".join(map(shortened, names[:limit]))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def shortened(text: str, length: int = 100) -> str:
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"


def _with_short_lines(message: str) -> str:
    """It may quote a library that quotes a whole file."""
    return "\n".join(shortened(line, _LONGEST_LINE) for line in message.split("\n"))

"""A table of one fit or of several, in LaTeX that needs no package."""

import itertools
import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jbeams.report._fits import GREEK, Fits, caveats_of, named, record_with, shared_parameters
from jbeams.results._display import label_of

# LaTeX makes \@nodocument equal to \relax once a document has begun.
_OPENING = r"""% This compiles on its own, and can be \input in a document.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\jbeamsbegin{}\def\jbeamsend{}
\else
  \def\jbeamsbegin{\documentclass{article}\begin{document}}\def\jbeamsend{\end{document}}
\fi
\jbeamsbegin"""

_SPECIAL = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{character}{{}}" for character in "-!?'`,"},  # against ligatures
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # which would be an argument of the line break before it
    "*": "{*}",
    "–": "--",
    "−": "$-$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_ROWS_ON_A_PAGE, _FITS_ACROSS = 30, 4  # LaTeX lets a larger table run off the paper
_DECIMALS = range(-3, 7)  # beyond which a power of ten is taken out


def latex(result: Fits, parameters: Sequence[str] | None = None) -> str:
    """Returns a table of medians and 68 % intervals, each rounded to two digits of its error.

    The text compiles on its own, and can be `\\input` in a document.

    Args:
        result: A fit; or several, as a list or by their names for the columns.
        parameters: By default the main ones.
    """
    fits = named(result)
    summaries = [fit.summary() for fit in fits.values()]
    names = shared_parameters(fits, [summary.index for summary in summaries], parameters)
    rows = [
        [
            _label(name, record_with(name, fits)),
            *(_interval(each.loc[name]) if name in each.index else "" for each in summaries),
        ]
        for name in names
    ]
    caption = [r"Medians and 68\,\% intervals."]
    caption += [f"{as_text(n)}: {', '.join(d)}." for n, f in fits.items() if (d := caveats_of(f))]
    if next(iter(fits.values()))._record.get("blinded"):
        caption.append("The cosmological parameters are blinded.")
    header = ["Parameter", *map(as_text, fits)]
    groups = np.array_split(np.arange(1, len(header)), math.ceil(len(fits) / _FITS_ACROSS))
    lines = [_OPENING]
    for group, first in itertools.product(groups, range(0, len(rows), _ROWS_ON_A_PAGE)):
        part = np.array([header, *rows[first : first + _ROWS_ON_A_PAGE]])[:, [0, *group]]
        lines += _table(part.tolist(), "Continued. " * (len(lines) > 1) + " ".join(caption))
    return "\n".join([*lines, r"\jbeamsend", ""])


def _table(cells: Sequence[Sequence[str]], caption: str) -> list[str]:
    header, *body = (" & ".join(row) + r" \\" for row in cells)
    return [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{caption}}}",
        r"\renewcommand{\arraystretch}{1.3}",
        rf"\begin{{tabular}}{{l{'c' * (len(cells[0]) - 1)}}}",
        *(r"\hline", header, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]


def as_text(text: str) -> str:
    """A character that LaTeX's own fonts lack is given by its code point."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(character: str) -> str:
    if character in _SPECIAL or (character.isascii() and character.isprintable()):
        return _SPECIAL.get(character, character)
    if character in GREEK:
        return f"${GREEK[character]}$"
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"(U+{ord(character):04X})"


def _label(row: str, record: Mapping[str, Any]) -> str:
    own = label_of(row, record)
    text = f"${own['symbol']}$" if "symbol" in own else as_text(own["name"])
    text += f" ({as_text(own['element'])})" if "element" in own else ""
    return text + (f" [{as_text(own['unit'])}]" if "unit" in own else "")


def _interval(row: pd.Series) -> str:
    """Gives one error if the two differ by under a tenth."""
    median, above, below = row["median"], row["q84"] - row["median"], row["median"] - row["q16"]
    if not (least := min(above, below)) > 0:
        return f"${median:.6g}$"
    alike = abs(above - below) < 0.1 * max(above, below)
    decimals = 1 - math.floor(math.log10(float(f"{(above + below) / 2 if alike else least:.1e}")))
    power = 0 if decimals in _DECIMALS else math.floor(math.log10(max(abs(median), least)))

    def digits(value: float) -> str:
        return f"{round(value, decimals) / 10.0**power + 0.0:.{max(decimals + power, 0)}f}"

    errors = f"^{{+{digits(above)}}}_{{-{digits(below)}}}"
    text = digits(median) + (rf" \pm {digits((above + below) / 2)}" if alike else errors)
    return rf"$({text}) \times 10^{{{power}}}$" if power else f"${text}$"

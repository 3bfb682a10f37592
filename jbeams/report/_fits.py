"""One fit or several, by the names that legends and tables give them."""

import copy
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from matplotlib.mathtext import MathTextParser

from jbeams._errors import InputError, listing, suggestion
from jbeams.report._style import COLOURS, MOST_MAIN, main_parameters
from jbeams.results._display import labels_in, ranked
from jbeams.results._fit import FitNumbers
from jbeams.results._study import Study

GREEK = {
    letter: "\\" + (name.title() if letter.isupper() else name)
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_COMMANDS = GREEK | {"µ": r"\mu", "⊙": r"\odot", "☉": r"\odot", "⊕": r"\oplus", "★": r"\star"}
_COMMANDS |= {"×": r"\times", "−": "-", "±": r"\pm"}

Fits = FitNumbers | Sequence[FitNumbers] | Mapping[str, FitNumbers]
Shown = TypeVar("Shown", bound=FitNumbers | Study)


def named(fits: Fits) -> dict[str, FitNumbers]:
    """A fit in a list is called after its folder, or else after its place."""
    if not isinstance(fits, Mapping):
        listed = [*fits] if isinstance(fits, list | tuple) else [fits]
        folders = [getattr(fit, "_source", None) for fit in listed]
        names = [f.name if isinstance(f, Path) else f"fit {i}" for i, f in enumerate(folders, 1)]
        if len({*names}) < len(names):
            names = [f"{name} ({place})" for place, name in enumerate(names, 1)]
        fits = dict(zip(names, listed, strict=True))  # type: ignore[arg-type]
    if not fits or not all(isinstance(fit, FitNumbers) for fit in fits.values()):
        raise InputError(
            "Give the result of a fit, or a list or a mapping of them. A study does not go with "
            "others, and jbeams.load opens a folder."
        )
    phrases = {
        (bool(fit._record.get("blinded")), fit._record.get("provenance", {}).get("phrase_check"))
        for fit in fits.values()
    }
    if len({blinded for blinded, _ in phrases}) > 1 or len({c for _, c in phrases} - {None}) > 1:
        raise InputError(
            f"{listing(list(map(str, fits)))} are not all blinded by the same phrase. Side by side "
            "they would give the shifts away, or differ by them."
        )
    return {str(name): fit for name, fit in fits.items()}


def colour_of(place: int) -> str:
    if place >= len(COLOURS):
        raise InputError(f"A figure can tell at most {len(COLOURS)} fits apart.")
    return COLOURS[place]


def shared_parameters(
    fits: Mapping[str, FitNumbers], rows: Sequence[Sequence[str]], chosen: Sequence[str] | None
) -> list[str]:
    """Returns the `chosen` rows, or else the cosmology of any fit and the main rows of all."""
    records = [fit._record for fit in fits.values()]
    every = list(dict.fromkeys(name for own in rows for name in own))
    if chosen is not None:
        return main_parameters(records[0], every, chosen)
    pairs = list(zip(records, rows, strict=True))
    headline = [name for record, own in pairs for name in ranked(record, own, "headline")]
    main = [name for record, own in pairs for name in main_parameters(record, own)]
    common = [name for name in main if all(name in own for own in rows)]
    return list(dict.fromkeys([*headline, *common] or main))[:MOST_MAIN]


def record_with(name: str, fits: Mapping[str, FitNumbers]) -> Mapping[str, object]:
    return next(fit._record for fit in fits.values() if name in fit._record["parameters"])


def caveats_of(fit: FitNumbers) -> list[str]:
    found = {
        "not converged": not fit.converged,
        fit._misfit: fit.fits_data is False,
        "Laplace approximation": fit._record["method"] == "map",
    }
    return [caveat for caveat, holds in found.items() if holds]


def labelled(
    result: Shown, symbols: Mapping[str, str] | None = None, units: Mapping[str, str] | None = None
) -> Shown:
    """Returns a copy of a fit or a study, whose figures and tables use your own symbols and units.

    Args:
        result: From `jbeams.fit`, `jbeams.study.run` or `jbeams.load`.
        symbols: In LaTeX without dollar signs, by the names of parameters. `x` and `y` stand for
            the axes of the figure `data`.
        units: As plain text, by the same names.
    """
    labels = copy.deepcopy(labels_in(result._record))
    for key, given in (("symbol", symbols), ("unit", units)):
        for name, text in (given or {}).items():
            if name not in (known := nameable(result)):
                raise InputError(f"There is no parameter '{name}'. {suggestion(name, known)}")
            labels.setdefault(name, {})[key] = _as_symbol(name, text) if key == "symbol" else text
    return replace(result, _record=result._record | {"quantities": labels})  # type: ignore[type-var]


def nameable(result: FitNumbers | Study) -> set[str]:
    rows = result.summary().index.get_level_values(-1)
    return {"x", "y", *rows, *(row.partition("[")[0] for row in rows)}


def _as_symbol(name: str, text: str) -> str:
    """One that is typed without LaTeX, as σ_int, is put into it."""
    symbol = text.strip("$")
    if not re.search(r"[\\{]", symbol):
        symbol = re.sub(r"_([A-Za-z]{2,})", r"_\\mathrm{\1}", symbol)
    symbol = re.sub(
        r"[^ -~]", lambda m: f"{{{_COMMANDS[m[0]]}}}" if m[0] in _COMMANDS else m[0], symbol
    )
    try:
        symbol.encode("ascii")
        MathTextParser("path").parse(f"${symbol}$")
    except ValueError:
        raise InputError(
            f"The symbol of {name}, {text}, is no LaTeX that figures can show. Write it as in "
            r"\sigma_\mathrm{int}."
        ) from None
    return symbol

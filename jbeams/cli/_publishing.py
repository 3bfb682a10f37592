"""The commands `report` and `export`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jbeams._errors import InputError, suggestion
from jbeams._result import Result, load
from jbeams.cli._output import say
from jbeams.fitting._estimation import LOG_POSTERIOR
from jbeams.report._figures import written_figures
from jbeams.report._fits import caveats_of, labelled, nameable, named
from jbeams.report._latex import latex
from jbeams.report._page import written_page
from jbeams.results._claims import LATEX, require_own
from jbeams.results._folder import REPORT, read_result, written_aside

_OF_SEVERAL = Path("jbeams-report.html")


def run_report(
    folders: Sequence[Path],
    out: Path | None,
    figures: Path | None,
    symbols: Sequence[str],
    units: Sequence[str],
) -> int:
    results = _opened(folders, symbols, units)
    subject = named(results) if results[1:] else results[0]
    page = out or (_OF_SEVERAL if results[1:] else folders[0] / REPORT)
    if page.is_dir():
        page /= REPORT
    _, failures = written_page(subject, page)
    if figures is not None:
        paths, more = written_figures(subject, figures)
        failures += more
        say(f"Wrote {', '.join(path.name for path in paths)} in {figures}")
    for failure in dict.fromkeys(failures):
        say(f"warning: {failure}")
    if failures:
        raise InputError(f"The report {page} is incomplete.")
    say(f"Wrote {page}")
    return 0


def run_latex(
    folders: Sequence[Path],
    out: Path | None,
    overwrite: bool,
    parameters: Sequence[str] | None,
    symbols: Sequence[str],
    units: Sequence[str],
) -> int:
    fits = named(_opened(folders, symbols, units))
    text = latex(fits, parameters)
    for name, fit in fits.items():
        if caveats := caveats_of(fit):
            say(f"warning: {name}: {', '.join(caveats)}. The table's caption says so.")
    if out is None:
        sys.stdout.write(text)
        return 0
    require_own(out, LATEX)
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already. Give --overwrite.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with written_aside(out.parent, [out.name]) as (path,):
        path.write_text(text, encoding="utf-8")
    say(f"Wrote {out}")
    return 0


def run_export(folders: Sequence[Path], out: Path | None, overwrite: bool) -> int:
    if len(folders) != 1:
        raise InputError("Chains are those of one fit. For a table of several, add --latex.")
    (folder,) = folders
    root = out or folder / "getdist" / "chain"
    result = Result(*read_result(folder))
    result.to_getdist(root, overwrite=overwrite)
    if not any(LOG_POSTERIOR in group for group in result._tree.children.values()):
        say("warning: The second column is zero: a blinded or older result has no log-posterior.")
    say(f"Wrote the chains. To open them: getdist.loadMCSamples({str(root.absolute())!r})")
    return 0


def _opened(folders: Sequence[Path], symbols: Sequence[str], units: Sequence[str]) -> list[Any]:
    """Each takes the symbols and units of the parameters that it has."""
    if not folders:
        raise InputError("Name the folder of a result, or several.")
    results: list[Any] = [load(folder) for folder in folders]
    given = [_pairs("--symbol", symbols), _pairs("--unit", units)]
    known = set[str]().union(*map(nameable, results))
    for name in {*given[0], *given[1]} - known:
        raise InputError(f"There is no parameter '{name}'. {suggestion(name, known)}")
    return [
        labelled(
            result, *({n: v for n, v in each.items() if n in nameable(result)} for each in given)
        )
        for result in results
    ]


def _pairs(flag: str, assignments: Sequence[str]) -> dict[str, str]:
    for text in assignments:
        if "=" not in text:
            raise InputError(f"{flag} {text}: write NAME=TEXT.")
    return {name.strip(): text for name, _, text in (each.partition("=") for each in assignments)}

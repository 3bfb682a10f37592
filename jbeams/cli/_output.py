"""What a command says on its way, and its results as tables."""

import itertools
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import rich.box
import rich.console
import rich.table

from jbeams._result import Result
from jbeams._tension import Tension
from jbeams.results._display import (
    about_dark_energy,
    main_rows,
    rounded,
    with_error,
    without_vectors,
)
from jbeams.results._folder import REPORT
from jbeams.results._study import Study

NOT_CONVERGED = 3


def say(message: str) -> None:
    print(message, file=sys.stderr)


def numbered_folders(stem: str) -> tuple[list[Path], Path]:
    """Returns those of STEM, STEM-2, … that exist, and the first that does not."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    taken = list(itertools.takewhile(Path.exists, map(Path, names)))
    return taken, Path(f"{stem}-{len(taken) + 1}" if taken else stem)


def prepare_report(result: Result) -> None:
    """Computes the numbers behind the figures, which are saved with the result."""
    say("Comparing the data with the model")
    result._figure_data()


def draw_report(result: Result | Study, folder: Path) -> bool:
    from jbeams.report._page import write_or_explain

    say("Drawing the report")
    failures = write_or_explain(result, folder / REPORT)
    for failure in failures:
        say(f"warning: {failure}")
    return not failures


_ESTIMATES = ("mean", "sd", "q16", "median", "q84")


def print_summary(result: Result) -> None:
    summary = result.summary()
    shown = main_rows(result._record, summary)
    rows = [
        (
            name,
            *(rounded(row[field], row["sd"]) for field in _ESTIMATES),
            *(
                "" if math.isnan(row[f]) else f"{row[f]:.{n}f}"
                for f, n in (("ess", 0), ("rhat", 3))
            ),
        )
        for name, row in shown.iterrows()
    ]
    print_rows(("parameter", *summary.columns), rows)
    _mention_rest(summary, shown)
    for line in about_dark_energy(result._record):
        print(line)
    if result._record.get("blinded"):
        print("BLINDED: the cosmological parameters are shifted by hidden amounts.")
    if "chi2" in (diagnostics := result._record["diagnostics"]):
        print(f"chi2 at the best fit: {diagnostics['chi2']:.1f}")
    if parts := diagnostics.get("goodness_of_fit", {}).get("parts"):
        each = (
            f"{part['chi2']:.1f} for {part['count']} values of {part['name']}" for part in parts
        )
        print(f"chi2 at the best fit: {'; '.join(each)}")
    if result._record["method"] == "importance":
        print(f"importance weights: Pareto k {diagnostics['pareto_k']:.2f}")
    selection = result._record["diagnostics"].get("selection", {})
    if "variance" in selection:
        print(f"variance of the log-likelihood from the selection: {selection['variance']:.2g}")
    if "pareto_k" in selection:
        shape = math.inf if selection["pareto_k"] is None else selection["pareto_k"]
        print(f"weights: Pareto k {shape:.2f}, {selection['effective_draws']:.0f} effective draws")
    if evidence := result.log_evidence:
        value, error = (math.nan if number is None else number for number in evidence)
        print(f"log evidence: {with_error(value, error)}")


def print_study(study: Study) -> None:
    for part in study._parts:
        if "value" in part:
            print(f"{study._record['sweep']['key']} = {part['value']}")
        table = pd.DataFrame.from_dict(part["parameters"], orient="index", dtype=float)
        shown = without_vectors(table)
        rates = [
            key
            for key in ("pull_sd", "coverage68", "coverage95", "rank_p", "contraction")
            if key in table
        ]
        rows = [
            (
                name,
                *(_blank_or(rounded(row[key], row["mean_sd"])) for key in ("truth", "mean")),
                with_error(row["bias"], row["bias_err"]),
                rounded(row["mean_sd"], row["mean_sd"]),
                *(_blank_or(f"{row[key]:.3f}") for key in rates),
                _blank_or(f"{row['ess']:.0f}"),
            )
            for name, row in shown.iterrows()
        ]
        print_rows(("parameter", "truth", "mean", "bias", "mean_sd", *rates, "ess"), rows)
        _mention_rest(table, shown)
        for line in about_dark_energy(part):
            print(line)
        if calibration := part.get("calibration"):
            verdict = "passed" if calibration["passed"] else "FAILED"
            print(f"ranks of the log-likelihood: p = {calibration['log_likelihood_p']:.2g}")
            print(f"calibration {verdict}: p = {calibration['p']:.2g}")
    if study._record.get("blinded"):
        print("BLINDED: the truth is the fit's shifted cosmology, unless it was set.")


def _mention_rest(summary: pd.DataFrame, shown: pd.DataFrame) -> None:
    if len(shown) < len(summary):
        print(f"{len(summary) - len(shown)} elements of vectors are in summary.json.")


def _blank_or(number: str) -> str:
    return "" if number == "nan" else number


def print_comparison(table: pd.DataFrame) -> None:
    rows = [
        (
            name,
            row["model"],
            "yes" if row["converged"] else "NO",
            with_error(row["log_evidence"], row["log_evidence_err"]),
            *(
                "" if math.isnan(row[key]) else f"{row[key]:.2f}"
                for key in ("d_log_evidence", "elpd_loo")
            ),
            with_error(row["d_elpd_loo"], row["d_elpd_loo_err"]),
        )
        for name, row in table.iterrows()
    ]
    print_rows(
        ("fit", "model", "converged", "log evidence", "difference", "elpd (LOO)", "difference"),
        rows,
    )
    for name, row in table[table["extra_parameters"] > 0].iterrows():
        count = int(row["extra_parameters"])
        print(
            f"{name} against {row['against']}: delta chi2 = {row['delta_chi2']:.2f} for {count} "
            f"more parameter{'s' * (count > 1)}, {row['sigma']:.1f} sigma"
        )


def print_tension(found: Tension, title: str) -> None:
    rows = [(str(name), with_error(*row)) for name, row in found.differences.iterrows()]
    print_rows(("parameter", title), rows)
    print(f"tension: {found.sigma:.1f} sigma (p = {found.p_value:.2g})")


def print_predictions(table: pd.DataFrame, level: float) -> None:
    predictors = list(table.columns[: list(table.columns).index("mean")])
    rows = [
        (
            *(f"{row[name]:.10g}" for name in predictors),
            with_error(row["mean"], row["sd"]),
            " to ".join(rounded(row[end], row["sd"]) for end in ("low", "high")),
            " to ".join(rounded(row[end], row["line_sd"]) for end in ("line_low", "line_high")),
        )
        for _, row in table.iterrows()
    ]
    print_rows((*predictors, "y", f"{level:.0%} of new objects", f"{level:.0%} for the line"), rows)


def print_truth(result: Result, truth: Mapping[str, Any]) -> None:
    rows = [
        (
            name,
            *(rounded(value, row["sd"]) for value in (truth[name], row["mean"], row["sd"])),
            f"{(row['mean'] - truth[name]) / row['sd']:+.1f}",
        )
        for name, row in result.summary().iterrows()
        if name in truth
    ]
    print_rows(("parameter", "truth", "mean", "sd", "(mean - truth) / sd"), rows)


def print_rows(header: Sequence[str], rows: Iterable[Sequence[str]], wraps: bool = False) -> None:
    """Prints numbers, which are never cut short to fit a window, or text that `wraps`."""
    table = rich.table.Table(*header, box=rich.box.SIMPLE_HEAD, show_edge=False)
    table.columns[0].no_wrap = True
    for column in table.columns[1:]:
        column.justify, column.overflow = "left" if wraps else "right", "fold"
    for row in rows:
        table.add_row(*row)
    console = rich.console.Console(markup=False, emoji=False, highlight=False)
    console.width = 400 if not wraps else console.width if console.is_terminal else 120
    console.print(table)

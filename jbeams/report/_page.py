"""The report: one page of HTML that needs no network."""

import base64
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import tomli_w

from jbeams._errors import listing
from jbeams.report import _studies
from jbeams.report._figures import Subject, gallery, settled
from jbeams.report._fits import shared_parameters
from jbeams.report._style import MOST_MAIN, main_parameters
from jbeams.results._claims import PAGE, require_own
from jbeams.results._display import about_dark_energy, rounded, with_error
from jbeams.results._fit import FitNumbers
from jbeams.results._folder import FORMAT, written_aside
from jbeams.results._study import Study

_DPI = 170
_DOUBTFUL = 10

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jbeams.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)


class _Table(NamedTuple):
    """On a narrow page a row is `folded` into two lines, or `stacked` with one for each cell."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    of_fits: bool = False

    @property
    def layout(self) -> str:
        return "stacked" if self.of_fits else "folded" * (len(self.header) > 4)


def page(result: Subject, path: str | os.PathLike[str] | None = None) -> str:
    """Returns the report of a fit, a study or several fits as HTML, and writes it to any `path`."""
    return written_page(result, path)[0]


def write_or_explain(result: Subject, path: Path) -> list[str]:
    """Returns what went wrong. Nothing is raised, since the result is saved already."""
    try:
        return written_page(result, path)[1]
    except Exception as error:
        return [
            f"The report could not be made ({error}). `jbeams report {path.parent}` tries again."
        ]


def written_page(subject: Subject, path: str | os.PathLike[str] | None) -> tuple[str, list[str]]:
    if path is not None:
        require_own(Path(path), PAGE)
    found = gallery(result := settled(subject), format="png", dpi=_DPI, metadata={"Software": None})
    if isinstance(result, dict):
        about = _about_several(result)
    else:
        about = _about_study(result) if isinstance(result, Study) else _about_fit(result)
        settings = tomli_w.dumps({key: v for key, v in result._config.items() if v != {}})
        about |= {"record": result._record, "settings": settings}
    text = _TEMPLATES.get_template("page.html").render(
        **found._asdict(), **about, encoded=lambda content: base64.b64encode(content).decode()
    )
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with written_aside(Path(path).parent, [Path(path).name]) as (aside,):
            aside.write_text(text, encoding="utf-8")
    return text, found.failures


def _about_several(fits: Mapping[str, FitNumbers]) -> dict[str, Any]:
    summaries = [fit.summary() for fit in fits.values()]
    every = list(dict.fromkeys(name for summary in summaries for name in summary.index))
    main = shared_parameters(fits, [summary.index for summary in summaries], None)

    def side_by_side(title: str, names: Sequence[str]) -> _Table:
        rows = [
            [
                n,
                *(
                    _plus_minus(*s.loc[n, ["mean", "sd"]]) if n in s.index else ""
                    for s in summaries
                ),
            ]
            for n in names
        ]
        return _Table(f"{title}: mean ± sd", ["parameter", *fits], rows, of_fits=True)

    about = [
        [name, fit._record["model"], f"{fit._record['n_objects']:,}", fit._record["method"]]
        for name, fit in fits.items()
    ]
    poor = [name for name, fit in fits.items() if not fit.converged or fit.fits_data is False]
    warnings = [f"{name}: {warning}" for name, fit in fits.items() for warning in fit.warnings]
    blinded = next(iter(fits.values()))._record.get("blinded")
    return {
        "title": f"{len(fits)} fits together",
        "passed": not poor,
        "verdict": f"Not converged, or fitting the data poorly or too well: {listing(poor)}."
        if poor
        else "All have converged.",
        "notes": [],
        "main": [
            _Table("Fits", ["fit", "model", "objects", "method"], about),
            side_by_side("Main parameters", main),
        ],
        "more": [side_by_side("All parameters", every)] * (len(every) > len(main)),
        "record": {"format": FORMAT, "warnings": warnings, "blinded": blinded},
        "settings": "",
    }


def _about_fit(result: FitNumbers) -> dict[str, Any]:
    record, summary, diagnostics = result._record, result.summary(), result._record["diagnostics"]
    if not result.converged:
        verdict = "Not converged. Do not quote these numbers; the warnings say what to try."
    elif record["method"] == "map":
        verdict = (
            "The mode was found. Its errors are approximate: for a paper, use the method nuts."
        )
    elif record["method"] == "importance":
        verdict = (
            f"Converged. {diagnostics['draws']:,} weighted draws count as "
            f"{summary['ess'].min():,.0f}, and their Pareto k is {diagnostics['pareto_k']:.2f}."
        )
    else:
        verdict = (
            f"Converged. {diagnostics['chains']} chains of {diagnostics['draws']:,} draws agree: "
            f"R-hat is at most {summary['rhat'].max():.3f}, and each parameter has "
            f"{summary['ess'].min():,.0f} effective draws or more."
        )
    notes = [f"χ² at the best fit: {diagnostics['chi2']:.1f}"] if "chi2" in diagnostics else []
    if result._goodness:
        notes = [result._goodness.replace("chi2", "χ²")]
    if (evidence := result.log_evidence) and None not in evidence:
        notes.append(f"Log-evidence: {_plus_minus(*evidence)}")
    notes += [line.replace("+/-", "±") for line in about_dark_energy(record)]
    main = main_parameters(record, summary.index)
    more = [_parameters("All parameters", summary)] if len(main) < len(summary) else []
    return {
        "title": f"{record['model']} fit of {record['n_objects']:,} objects",
        "passed": result.converged and result.fits_data is not False,
        "verdict": verdict,
        "notes": notes,
        "main": [_parameters("Main parameters", summary.loc[main]), *_parts(diagnostics)],
        "more": [
            *_doubtful(result._membership),
            *_systematics(result.systematics()),
            *_prior_pulls(record),
            *more,
        ],
    }


def _parameters(title: str, summary: pd.DataFrame) -> _Table:
    header = ["parameter", "mean ± sd", "median", "68 % interval", "ESS", "R-hat"]
    rows = [
        [
            name,
            _plus_minus(row["mean"], row["sd"]),
            rounded(row["median"], row["sd"]),
            " to ".join(rounded(row[end], row["sd"]) for end in ("q16", "q84")),
            _number(row["ess"], ",.0f"),
            _number(row["rhat"], ".3f"),
        ]
        for name, row in summary.iterrows()
    ]
    width = len(header) - summary[["ess", "rhat"]].isna().all().sum()
    return _Table(title, header[:width], [row[:width] for row in rows])


def _parts(diagnostics: Mapping[str, Any]) -> list[_Table]:
    parts = diagnostics.get("goodness_of_fit", {}).get("parts", [])
    rows = [[part["name"], f"{part['count']:,}", f"{part['chi2']:.1f}"] for part in parts]
    return [_Table("χ² at the best fit", ["data", "values", "χ²"], rows)] if rows else []


def _systematics(table: pd.DataFrame) -> list[_Table]:
    furthest = table.loc[table["mean"].abs().nlargest(_DOUBTFUL).index]
    rows = [[str(name), _plus_minus(*row)] for name, row in furthest.iterrows()]
    title = "Systematics that the data move furthest" if len(rows) < len(table) else "Systematics"
    return [_Table(title, ["systematic", "coefficient; its prior is 0 ± 1"], rows)] * bool(rows)


def _prior_pulls(record: Mapping[str, Any]) -> list[_Table]:
    if not (found := record.get("prior_pulls")):
        return []
    errors = [record["parameters"][name]["sd"] or math.nan for name in found]
    pulls = (pd.DataFrame(found) / errors).iloc[:, :MOST_MAIN]
    largest = pulls.loc[pulls.abs().max(axis=1).nlargest(_DOUBTFUL).index]
    rows = [*largest.iterrows(), *[("all together", pulls.sum())] * (len(pulls) > 1)]
    cells = [[str(name), *(_number(pull, "+z.2f") for pull in row)] for name, row in rows]
    return [_Table("How far the priors pull, in standard deviations", ["prior", *pulls], cells)]


def _doubtful(membership: pd.DataFrame) -> list[_Table]:
    if membership.shape[1] == 1:
        return []
    orders = {
        "Objects whose species is most in doubt": membership.max(axis=1),
        f"Objects least likely to be of species {membership.columns[0][2:]}": membership.iloc[:, 0],
    }
    return [
        _Table(
            title,
            ["object", *membership.columns],
            [
                [name, *(f"{value:.3f}" for value in row)]
                for name, row in membership.iloc[
                    key.to_numpy().argsort(kind="stable")[:_DOUBTFUL]
                ].iterrows()
            ],
        )
        for title, key in orders.items()
    ]


def _about_study(study: Study) -> dict[str, Any]:
    record, names = study._record, _studies.with_truths(study)
    verdict = f"{record['failed']:,} of {record['runs']:,} runs failed."
    chances = [part["calibration"] for part in study._parts if "calibration" in part]
    if chances:
        held = all(each["passed"] for each in chances)
        verdict += f" The calibration {'passed' if held else 'failed'}."
    if not study.passed:
        verdict += " Check the model and its priors, with a single fit of one simulation."
    notes, main, more = [], [], []
    for part in study._parts:
        where = f" at {record['sweep']['key']} = {part['value']}" if "value" in part else ""
        table = pd.DataFrame.from_dict(part["parameters"], orient="index", dtype=float)
        chosen = table.loc[[name for name in names if name in table.index]]
        main.append(_biases(f"Main parameters{where}", chosen))
        more += [_biases(f"All parameters{where}", table)] * (len(chosen) < len(table))
        notes += [line.replace("+/-", "±") for line in about_dark_energy(part, where)]
        notes += [
            f"{name} is biased{where}, by {row['bias'] / row['mean_sd']:.2g} of one fit's error."
            for name, row in chosen.iterrows()
            if abs(row["bias"]) > 4 * row["bias_err"] and row["mean_sd"] > 0
        ]
    if not chances and record["method"] != "map":
        notes.append(
            "Ranks are only roughly uniform unless the truths come from the prior: --calibrate."
        )
    return {
        "title": f"Simulation study of {record['model']}",
        "passed": study.passed,
        "verdict": verdict,
        "notes": notes,
        "main": main,
        "more": more,
    }


def _biases(title: str, table: pd.DataFrame) -> _Table:
    header = ["parameter", "truth", "bias", "mean error", "sd of pulls", "68 % cover", "95 % cover"]
    rows = [
        [
            name,
            "" if math.isnan(row["truth"]) else rounded(row["truth"], row["mean_sd"]),
            _plus_minus(row["bias"], row["bias_err"]),
            _number(row["mean_sd"], ".2g"),
            *(_number(row[key], ".2f") for key in ("pull_sd", "coverage68", "coverage95")),
        ]
        for name, row in table.iterrows()
    ]
    return _Table(title, header, rows)


def _plus_minus(value: float, error: float) -> str:
    return with_error(value, error).replace("+/-", "±")


def _number(value: float, form: str) -> str:
    return "" if math.isnan(value) else format(value, form)

"""What the commands do."""

import itertools
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jbeams import models
from jbeams._errors import InputError, listing, suggestion
from jbeams._fit import problem_of, solve
from jbeams._result import Result
from jbeams.cli._tables import print_summary, print_truth
from jbeams.inference._problem import Problem
from jbeams.inference._settings import Settings, checked
from jbeams.io._config import FILE_KEYS, apply_assignments, read_config
from jbeams.io._csv import read
from jbeams.io._results import claim_folder, summary_text
from jbeams.models._contract import Model
from jbeams.study._survey import TRUTH, simulate_survey

_NOT_CONVERGED = 3
_DEMO_SIZE = 800

_MODELS: dict[str, type[Model]] = {
    kind.name: kind for kind in (getattr(models, name) for name in models.__all__)
}


def run_fit(
    model_name: str,
    data: Path,
    config_file: Path | None,
    assignments: Sequence[str],
    flags: Mapping[str, Any],
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> int:
    config = {} if config_file is None else read_config(config_file)
    apply_assignments(config, assignments)
    config |= {key: value for key, value in flags.items() if value is not None}
    systematics = config.pop("systematics", None)
    model, settings = _model_and_settings(model_name, config)
    shifts = None if systematics is None else read(str(systematics))
    problem = problem_of(model, read(data), shifts, settings)
    _announce_columns(problem)
    result, folder = _solve_and_save(problem, settings, out, model_name, overwrite)
    if as_json:
        sys.stdout.write(summary_text(result._record))
    else:
        print_summary(result)
    return _conclude(result, folder)


def run_demo(out: Path | None, overwrite: bool) -> int:
    _say(f"Simulating {_DEMO_SIZE} supernovae in three magnitude-limited surveys, with outliers")
    survey, settings = simulate_survey(_DEMO_SIZE, seed=0), Settings()
    problem = problem_of(models.UnityDust(), survey, None, settings)
    result, folder = _solve_and_save(problem, settings, out, "demo", overwrite)
    survey.to_csv(folder / "survey.csv", index=False)
    print_truth(result, TRUTH)
    return _conclude(result, folder)


def _model_and_settings(name: str, config: dict[str, Any]) -> tuple[Model, Settings]:
    if name not in _MODELS:
        raise InputError(f"There is no model '{name}'. {suggestion(name, _MODELS)}")
    if (stated := config.pop("model", name)) != name:
        raise InputError(f"The settings are for the model '{stated}', not '{name}'.")
    fields = _MODELS[name].model_fields
    own = {key: config.pop(key) for key in fields if key in config}
    return checked(_MODELS[name], own), checked(Settings, config, [*fields, *FILE_KEYS])


def _announce_columns(problem: Problem) -> None:
    """A misspelt optional column would otherwise go unnoticed."""
    catalogue = problem.catalogue
    used = [h if h == role else f"{h} as {role}" for role, h in catalogue._headers.items()]
    _say(f"{len(catalogue['name'])} objects, with columns {', '.join(used)}")
    if unused := [h for h in catalogue._table if h not in catalogue._headers.values()]:
        _say(f"Columns not used: {listing(unused, limit=12)}")


def _solve_and_save(
    problem: Problem, settings: Settings, out: Path | None, label: str, overwrite: bool
) -> tuple[Result, Path]:
    folder = out or _unused_folder(f"jbeams-{label}")
    claim_folder(folder, overwrite)
    result = solve(problem, settings, show_progress=True)
    result.save(folder, overwrite=overwrite)
    return result, folder


def _unused_folder(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(Path(name) for name in names if not Path(name).exists())


def _conclude(result: Result, folder: Path) -> int:
    for warning in result.warnings:
        _say(f"warning: {warning}")
    _say(f"{'Converged' if result.converged else 'NOT converged'}. Saved in {folder}")
    return 0 if result.converged else _NOT_CONVERGED


def _say(message: str) -> None:
    print(message, file=sys.stderr)

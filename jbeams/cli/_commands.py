"""The commands that simulate, and those that work on saved results."""

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbeams._compare import comparison
from jbeams._configuration import checked
from jbeams._errors import InputError, suggestion
from jbeams._result import Result, load
from jbeams._tension import tension_of
from jbeams.analysis._settings import Settings
from jbeams.cli import _output
from jbeams.cli._fitting import Destination
from jbeams.cli._output import (
    NOT_CONVERGED,
    numbered_folders,
    print_comparison,
    print_predictions,
    print_study,
    print_tension,
    say,
)
from jbeams.results._config import apply_assignments, overruled, read_config
from jbeams.results._folder import read_result, summary_text, write_simulation
from jbeams.study._scenarios import SCENARIOS, scenario_of
from jbeams.study._study import conduct


def run_simulate(
    name: str, out: Path, assignments: Sequence[str], seed: int, overwrite: bool
) -> int:
    config: dict[str, Any] = {"sim": {}}
    apply_assignments(config, assignments)
    scenario = scenario_of(name, config.pop("sim"))
    if config:
        known = (f"sim.{key}" for key in type(scenario).model_fields)
        hint = suggestion(f"sim.{next(iter(config))}", known)
        raise InputError(f"The keys of a scenario start with 'sim.'. {hint}")
    table = scenario.catalogue(checked(Settings, {"seed": seed}).seed)
    record = {
        "model": scenario.model.name,
        **scenario.fit_settings(),
        "sim": {"seed": seed, **scenario.settled(seed)},
    }
    beside = write_simulation(out, table, scenario.systematics(), record, overwrite)
    say(
        f"Wrote {len(table)} objects. To fit them: "
        f"jbeams fit {scenario.model.name} {out} --config {beside}"
    )
    return 0


def run_study(
    scenario: str,
    runs: int,
    config_file: Path | None,
    assignments: Sequence[str],
    flags: Mapping[str, Any],
    destination: Destination,
    scheduler: str | None,
    as_json: bool,
) -> int:
    config = {} if config_file is None else read_config(config_file)
    if isinstance(sim := config.get("sim"), dict) and sim.pop("file", None):  # from simulate
        sim.pop("seed", None)
        config.pop("systematics", None)
    if scenario in SCENARIOS and Path(scenario, "posterior.nc").exists():
        say(f"warning: This is a scenario. For the fit in that folder, write ./{scenario}")
    if (stated := config.pop("scenario", scenario)) != scenario:
        raise InputError(f"The settings are for the scenario '{stated}', not '{scenario}'.")
    config = overruled(config, assignments, flags)
    out, overwrite, resume, report = destination
    folder = out if out or resume else numbered_folders(f"jbeams-study-{Path(scenario).name}")[1]
    study = conduct(_subject(scenario), runs, config, folder, resume, overwrite, scheduler, True)
    if report and folder is not None:
        _output.draw_report(study, folder)
    if as_json:
        sys.stdout.write(summary_text(study._record))
    else:
        print_study(study)
    for note in study._record["notes"]:
        say(note)
    for warning in study.warnings:
        say(f"warning: {warning}")
    say(f"{study._record['failed']} of {study._record['runs']} runs failed. Saved in {folder}")
    return 0 if study.passed else NOT_CONVERGED


def _subject(name: str) -> str | Result:
    """A scenario's name is never a folder's: ./NAME is."""
    if name in SCENARIOS:
        return name
    if not Path(name).is_dir():
        raise InputError(
            f"There is no scenario '{name}', and no folder of a fit. {suggestion(name, SCENARIOS)}"
        )
    if not isinstance(result := load(name), Result):
        raise InputError(f"{name} holds a study, not a fit.")
    return result


def run_compare(folders: Sequence[Path], as_json: bool) -> int:
    table, warnings = comparison(folders)
    if as_json:
        fits = json.loads(table.reset_index().to_json(orient="records", double_precision=15))
        sys.stdout.write(summary_text({"fits": fits, "warnings": warnings}))
    else:
        print_comparison(table)
    for warning in warnings:
        say(f"warning: {warning}")
    return 0


def run_tension(folders: Sequence[Path], parameters: Sequence[str] | None, as_json: bool) -> int:
    if len(folders) != 2:
        raise InputError(f"--tension is between two fits, not {len(folders)}.")
    found = tension_of(folders[0], folders[1], parameters)
    if as_json:
        differences = found.differences.to_dict("index")
        sys.stdout.write(summary_text(found._asdict() | {"differences": differences}))
    else:
        print_tension(found, f"{folders[0]} minus {folders[1]}")
    for warning in found.warnings:
        say(f"warning: {warning}")
    return 0


def run_predict(folder: Path, points: Sequence[str], level: float, as_json: bool) -> int:
    result = Result(*read_result(folder))
    table = result.predict([point.split(",") for point in points] or np.nan, level)
    if as_json:
        sys.stdout.write(summary_text({"level": level, "points": table.to_dict("records")}))
    else:
        print_predictions(table, level)
    if not result.converged or result.fits_data is False:
        say(f"warning: {folder} {result._misfit or 'has not converged'}. See its warnings.")
    return 0

"""The commands `fit` and `demo`."""

import json
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jbeams import models
from jbeams._errors import InputError
from jbeams._fit import analysis_of, run
from jbeams._result import Result
from jbeams.analysis._analysis import Analysis
from jbeams.cli import _output
from jbeams.cli._output import NOT_CONVERGED, numbered_folders, print_summary, print_truth, say
from jbeams.fitting._arguments import FILE_KEYS, hashes_of, inputs_for, opened
from jbeams.fitting._fingerprint import fingerprint, flattened, stored_fingerprints
from jbeams.fitting._simulations import analysed
from jbeams.probes._settings import SWITCHES
from jbeams.probes._terms import NormalProbe
from jbeams.results import _folder
from jbeams.results._assembly import config_of, identity_of
from jbeams.results._checkpoint import CHECKPOINT, discard_checkpoint, has_checkpoint, require_same
from jbeams.results._claims import claim_folder, require_own, sole_writer
from jbeams.results._config import model_and_settings, overruled, read_config
from jbeams.results._folder import (
    read_result,
    result_files,
    summary_text,
    write_result,
    written_aside,
)
from jbeams.study._scenarios.survey import TRUTH, simulate_survey

_DEMO_SIZE = 800


class Destination(NamedTuple):
    out: Path | None
    overwrite: bool
    resume: bool = False
    report: bool = True

    def folder(self, label: str) -> Path:
        if self.out is not None:
            return self.out
        taken, unused = numbered_folders(f"jbeams-{label}")
        unfinished = [folder for folder in taken if has_checkpoint(folder / CHECKPOINT)]
        return unfinished[-1] if self.resume and unfinished else unused


def run_fit(
    model_name: str,
    data: Path,
    config_file: Path | None,
    assignments: Sequence[str],
    flags: Mapping[str, Any],
    phrase: str | None,
    destination: Destination,
    as_json: bool,
) -> int:
    config = {} if config_file is None else read_config(config_file)
    truth = config.pop("sim", None)  # the record of a simulation, which has no say in a fit
    config = overruled(config, assignments, flags)
    if (marked := config.pop("blind", False)) is not False and (
        marked is not True or phrase is None
    ):
        raise InputError("Give the phrase to blind with as --blind. To unblind, --set blind=false.")
    given = {key: config.pop(key) for key in (*FILE_KEYS, *SWITCHES) if key in config}
    given |= {key: _as_paths(given[key]) for key in FILE_KEYS if key in given}
    model, settings = model_and_settings(model_name, config)
    with jax.enable_x64():
        inputs = inputs_for(model, **opened({"table": data, **given}))
        if inputs.simulations is not None:
            say(f"Fitting the {inputs.simulations.n_rows} simulated objects first")
        analysis = analysed(model, inputs, settings, phrase)
    _announce(analysis)
    folder = destination.folder(model_name)
    result = _finish(analysis, folder, destination, _truth_of(data, config_file, truth))
    if as_json:
        sys.stdout.write(summary_text(result._record))
    else:
        print_summary(result)
    return _conclude(result, folder)


def run_demo(destination: Destination) -> int:
    say(f"Simulating {_DEMO_SIZE} supernovae in three magnitude-limited surveys, with outliers")
    survey, folder = simulate_survey(_DEMO_SIZE, seed=0), destination.folder("demo")
    header, first, _ = survey[:1].to_csv(index=False, lineterminator="\n").encode().split(b"\n")
    start = re.escape(header) + rb"\s+" + re.escape(first[:20])
    require_own(folder / "survey.csv", re.compile(start))
    result = _finish(analysis_of(models.UnityDust(), survey), folder, destination, TRUTH, False)
    with written_aside(folder, ["survey.csv"]) as (path,):
        survey.to_csv(path, index=False)
    print_truth(result, TRUTH)
    return _conclude(result, folder)


def _truth_of(data: Path, config_file: Path | None, record: Any) -> dict[str, float]:
    if config_file is None or not isinstance(record, dict):
        return {}
    if data.resolve() != (config_file.parent / str(record.get("file"))).resolve():
        return {}
    return {name: value for name, value in record.items() if type(value) is float}


def _as_paths(given: Any) -> str | list[str]:
    return list(map(str, given)) if isinstance(given, list) else str(given)


def _announce(analysis: Analysis) -> None:
    """A misspelt optional column would otherwise go unnoticed."""
    for note in analysis.notes:
        say(note)
    if chosen := analysis.model.model_dump(exclude_none=True):
        say(", ".join(f"{key} = {value}" for key, value in chosen.items()))
    if analysis.selection is not None:
        chosen = analysis.selection.model_dump(exclude_defaults=True)
        say(", ".join(f"selection.{key} = {value}" for key, value in chosen.items()))
    if probes := [t.title for t in analysis.inputs.terms if isinstance(t, NormalProbe)]:
        say(f"Together with {', '.join(probes)}")


def _finish(
    analysis: Analysis,
    folder: Path,
    destination: Destination,
    truth: Mapping[str, Any],
    resumable: bool = True,
) -> Result:
    """Run or resume the fit, and save it."""
    is_finished = (folder / "summary.json").exists() and not has_checkpoint(folder / CHECKPOINT)
    if destination.resume and is_finished:
        done = Result(*read_result(folder))
        _require_same_fit(folder, done, analysis)
        say(f"{folder} holds this fit, finished.")
        return done
    with sole_writer(folder):
        result = _run_and_save(analysis, folder, destination, truth, resumable)
        if destination.report:
            _output.draw_report(result, folder)
    return result


def _run_and_save(
    analysis: Analysis,
    folder: Path,
    destination: Destination,
    truth: Mapping[str, Any],
    resumable: bool,
) -> Result:
    checkpoint = folder / CHECKPOINT
    resuming = destination.resume and has_checkpoint(checkpoint)
    if has_checkpoint(checkpoint) and not (destination.resume or destination.overwrite):
        raise InputError(
            f"{folder} holds an unfinished fit. Continue it with --resume, start again with "
            "--overwrite, or choose another folder."
        )
    # A checkpoint shows that its fit had the right to this folder.
    names, inputs = result_files(binned="nodes" in config_of(analysis)), hashes_of(analysis.inputs)
    claim_folder(folder, "fit", destination.overwrite or resuming, names, inputs.values())
    if destination.resume:
        say(f"Resuming the fit in {folder}" if resuming else "Nothing to resume: starting afresh")
    if not resuming:
        discard_checkpoint(checkpoint)
    try:
        result = run(analysis, True, checkpoint)
        known = {name: v for name, v in truth.items() if name in result._record["parameters"]}
        if known and not analysis.blinding:
            result._tree.attrs[_folder.TRUTH] = json.dumps(known)
        if destination.report:
            _output.prepare_report(result)
        write_result(folder, result._stored())
    except (KeyboardInterrupt, OSError):
        if resumable:
            say(f"To go on from the checkpoint, repeat the command with --resume --out {folder}")
        raise
    except InputError:
        if not resuming:
            discard_checkpoint(checkpoint)
        raise
    discard_checkpoint(checkpoint)
    return result


def _require_same_fit(folder: Path, done: Result, analysis: Analysis) -> None:
    provenance = done._record.get("provenance", {})
    if done._config.get("blind") and "phrase_check" not in provenance:
        raise InputError(
            f"{folder} holds a finished, blinded fit of an earlier release, whose phrase cannot be "
            "checked. There is nothing to resume: use it as it is, or choose another folder."
        )
    now = identity_of(analysis, fingerprint(analysis)), config_of(analysis)
    require_same(folder, *map(flattened, stored_fingerprints((done._record, done._config), now)))


def _conclude(result: Result, folder: Path) -> int:
    for warning in result.warnings:
        say(f"warning: {warning}")
    if result._goodness:
        say(result._goodness)
    say(f"{'Converged' if result.converged else 'NOT converged'}. Saved in {folder}")
    return 0 if result.converged else NOT_CONVERGED

"""The façade of studies: a simulation in, a summary of many fits out."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jbeams._errors import FitWarning, InputError
from jbeams.analysis._settings import Method
from jbeams.fitting._arguments import hashes_of
from jbeams.fitting._fingerprint import fields_of, fingerprint, settings_of, users_classes
from jbeams.inference._progress import showing_progress
from jbeams.likelihood._contract import Model
from jbeams.likelihood._species import name_of
from jbeams.results._assembly import provenance, versions
from jbeams.results._checkpoint import (
    BATCHES,
    SavedCheckpoint,
    discard_checkpoint,
    has_checkpoint,
    require_same,
)
from jbeams.results._claims import claim_folder, sole_writer
from jbeams.results._display import labels_for
from jbeams.results._fit import FitNumbers
from jbeams.results._folder import FORMAT, read_summary
from jbeams.results._study import ON_HOST, STUDY_FILES, Study, read_study, write_study
from jbeams.study._batch import compile_runs
from jbeams.study._executors import executor
from jbeams.study._plan import Plan
from jbeams.study._replica import Replica
from jbeams.study._scenarios import Scenario
from jbeams.study._settings import Subject, Variant, subject_of, variants
from jbeams.study._simulation import Simulation
from jbeams.study._summary import summarise, verdicts

_OF_THE_SOURCE = ("scenario", "sim", "truth", "sweep")
_LARGEST_BATCH = 25
_FEWEST_BATCHES = 32  # so that cores finish together, and a kill loses little


def run(
    simulation: str | Simulation | FitNumbers,
    runs: int,
    *,
    model: Model | None = None,
    method: Method | None = None,
    seed: int | None = None,
    sim: Mapping[str, Any] | None = None,
    truth: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    calibrate: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Study:
    """Simulate many catalogues, and fit each. None leaves a setting at its default.

    Args:
        simulation: The name of a scenario, a `Simulation`, or the `Result` of a fit. After a fit,
            the catalogues are like its own, and are fitted as that was.
        runs: How many. Each one's random numbers depend on the seed and its index alone.
        model: What is fitted. By default the scenario's model, or the one that simulates.
        method: "nuts" (the default), "importance" or "map".
        seed: 0 by default.
        sim: The scenario's settings, or values in place of a `Simulation`'s truth.
        truth: After a fit, true values in place of its posterior's means.
        sweep: One setting and its values, as in `{"sim.shift": [0, 0.1]}`. Each gets all `runs`.
        calibrate: Draw each run's truth from the fit's priors, and test the ranks.
        out: A folder for the result, and for finished batches on the way.
        resume: Continue the study in that folder.
        overwrite: Replace it.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show it on standard error. By default, if that is a terminal.
        settings: Those of `jbeams.fit`, and `width`. The catalogues are simulated with the same
            selection, cuts, systematics, covariance and terms. A file may be given by its path.
            `data` says where the catalogue of a saved fit is now.

    Raises:
        InputError: For a bad simulation or settings.

    Warns:
        FitWarning: For failed runs, and a failed calibration.
    """
    given = settings | {"model": model, "method": method, "seed": seed, "calibrate": calibrate}
    given |= {"sim": sim, "truth": truth, "sweep": sweep}
    config = {key: value for key, value in given.items() if value is not None}
    folder = None if out is None else Path(out)
    study = conduct(simulation, runs, config, folder, resume, overwrite, scheduler, progress)
    for message in study.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return study


def conduct(
    subject: str | Simulation | FitNumbers,
    runs: int,
    config: Mapping[str, Any],
    folder: Path | None,
    resume: bool,
    overwrite: bool,
    scheduler: str | None,
    show_progress: bool | None,
) -> Study:
    if not (isinstance(runs, int) and runs >= 2):
        raise InputError(f"A study needs a whole number of runs, 2 or more, not {runs!r}.")
    if resume and folder is None:
        raise InputError("To resume a study, name its folder with --out.")
    source, config = subject_of(subject, config)
    swept = variants(source, config)
    if folder is None:
        return _conducted(source, runs, swept, None, False, scheduler, show_progress)
    with sole_writer(folder):
        _claim(folder, resume, overwrite)
        study = _conducted(source, runs, swept, folder, resume, scheduler, show_progress)
        write_study(folder, study)
        discard_checkpoint(folder / BATCHES)
    return study


def _conducted(
    source: Subject,
    runs: int,
    sweep: tuple[str | None, list[Any], list[Variant]],
    folder: Path | None,
    resume: bool,
    scheduler: str | None,
    show_progress: bool | None,
) -> Study:
    swept, values, all_variants = sweep
    with executor(scheduler) as execute, jax.enable_x64(), showing_progress(show_progress) as bar:
        compile_here = compile_runs if scheduler is None else None
        plans = [Plan.of(variant, bar, compile_here) for variant in all_variants]
        caveats = [plan.warnings() for plan in plans]
        record = _config_of(source, all_variants[0], swept, values)
        identity = _identity(record, [plan.fingerprint() for plan in plans])
        earlier = _as_db9a46c_had_it(record, plans) if resume else None
        store = None if folder is None else _checkpoint(folder, identity, earlier)
        parts = [] if store is None else store.load_runs()
        # Runs that an earlier release stored lack this column, and were all fitted there.
        parts = [part if ON_HOST in part else part.assign(**{ON_HOST: 1.0}) for part in parts]
        if parts and (most := max(part["run"].max() for part in parts)) >= runs:
            raise InputError(f"{folder} has runs up to number {most}. Ask for more, not fewer.")
        for number, plan in enumerate(plans):

            def keep(rows: pd.DataFrame, number: int = number) -> None:
                rows.insert(0, "variant", number)
                if store is not None:
                    store.save_runs(rows)
                parts.append(rows)
                bar.advance(len(rows))

            done = {run for part in parts for run in part["run"][part["variant"] == number]}
            stage = f"Fitting on the host, since {plan.obstacle}" if plan.obstacle else "Fitting"
            bar.begin(f"{stage}, {swept} = {values[number]}" if swept else stage, runs)
            bar.advance(len(done))
            execute(plan, partial(_batches, [i for i in range(runs) if i not in done]), keep)

    rows = pd.concat(parts).sort_values(["variant", "run"], ignore_index=True)
    pilot = plans[0].pilot
    inputs = {key: each for key, each in hashes_of(pilot.inputs).items() if key != "data"}
    summary: dict[str, Any] = _summary_of(rows, plans, caveats, record, swept, values) | {
        "quantities": {
            n: v for p in plans for n, v in labels_for(p.pilot.described, p.pilot.described).items()
        },
        "notes": [f"In the first catalogue, {note}" for note in pilot.catalogue.notes],
        "identity": identity,
        "provenance": provenance(pilot.settings.seed, inputs),
    }
    if isinstance(source, Replica):
        summary["warnings"][:0] = source.warnings
        summary["provenance"]["fitted"] = hashes_of(source.origin.inputs)
        summary |= {"blinded": True} if source.blinded else {}
    return Study(summary, rows, record)


def _claim(folder: Path, resume: bool, overwrite: bool) -> None:
    if (unfinished := has_checkpoint(folder / BATCHES)) and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished study. Continue it with --resume, start again with "
            "--overwrite, or choose another folder."
        )
    resumable = unfinished or (folder / STUDY_FILES[0]).exists()
    claim_folder(folder, "study", overwrite or (resume and resumable), STUDY_FILES)


def _checkpoint(
    folder: Path, identity: Mapping[str, Any], earlier: Mapping[str, Any] | None
) -> SavedCheckpoint:
    """Resumes if it gets the `earlier` identity. A finished study's rows go back into batches."""
    finished = None
    if earlier is None:
        discard_checkpoint(folder / BATCHES)
    elif not has_checkpoint(folder / BATCHES) and (folder / STUDY_FILES[-1]).exists():
        finished = read_study(folder, read_summary(folder))
        require_same(folder, finished._record.get("identity", {}), identity, earlier)
    checkpoint = SavedCheckpoint(folder / BATCHES, identity, earlier=earlier)
    if finished is not None:
        checkpoint.save_runs(finished.runs)
    return checkpoint


def _batches(indices: list[int], width: int, at_once: int) -> list[list[int]]:
    wanted = min(max(_LARGEST_BATCH, at_once), math.ceil(len(indices) / _FEWEST_BATCHES))
    size = width * max(wanted // width, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _config_of(
    source: Subject, variant: Variant, swept: str | None, values: list[Any]
) -> dict[str, Any]:
    """Returns the settings that repeat the study. Where the model is swept, so are its defaults."""
    config = {"format": FORMAT, "model": name_of(variant.model), "method": variant.settings.method}
    config |= users_classes(variant.model, variant.settings.selection)
    config |= fields_of(variant.model, exclude_defaults=swept == "model")
    config |= variant.config(changes_only=swept is not None)
    if isinstance(variant.source, Scenario):
        config |= {"scenario": source, "sim": variant.source.model_dump(exclude_none=True)}
    if isinstance(variant.source, Replica) and (changes := variant.source.changes):
        config["truth"] = {key: np.asarray(value).tolist() for key, value in changes.items()}
    if swept is None:
        return config
    return config | {"sweep": {swept: [name_of(v) if isinstance(v, Model) else v for v in values]}}


def _identity(config: Mapping[str, Any], prints: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Returns what must stay the same for a study to be resumed. Its files may have moved."""
    found: dict[str, Any] = {key: repr(config[key]) for key in _OF_THE_SOURCE if key in config}
    found |= {key: [each.get(key) for each in prints] for each in prints for key in each}
    found |= {"jbeams": versions()["jbeams"]}
    return {key: value for key, value in found.items() if key != "width"}


def _as_db9a46c_had_it(config: Mapping[str, Any], plans: Sequence[Plan]) -> dict[str, Any]:
    """Returns the identity that this study would have had in that release, for resuming one."""
    prints = []
    for plan in plans:
        own, terms = plan.fingerprint(), fingerprint(plan.pilot)["data"].get("terms")
        found = settings_of(plan.pilot) | ({"the terms": terms} if terms else {})
        keys = {*hashes_of(plan.pilot.inputs), "design", "truth"}
        prints.append(found | {f"the {key}": own[f"the {key}"] for key in keys})
    found = _identity(config, prints)
    return {key: v if key in _OF_THE_SOURCE else repr(v) for key, v in found.items()}


def _summary_of(
    rows: pd.DataFrame,
    plans: Sequence[Plan],
    caveats: Sequence[Sequence[str]],
    config: Mapping[str, Any],
    swept: str | None,
    values: list[Any],
) -> dict[str, Any]:
    results, messages = [], []
    for number, plan in enumerate(plans):
        result = summarise(
            rows[rows["variant"] == number],
            list(plan.pilot.reported),
            plan.variant.settings.calibrate,
        )
        results.append(result)
        where = f"At {swept} = {values[number]}: " if swept else ""
        messages += [where + message for message in (*caveats[number], *verdicts(result))]
    header = {
        key: config[key] for key in ("format", "scenario", "model", "method") if key in config
    }
    if swept is None:
        return header | results[0] | {"warnings": messages}
    results = [{"value": v} | r for v, r in zip(config["sweep"][swept], results, strict=True)]
    totals = {key: sum(result[key] for result in results) for key in ("runs", "failed")}
    return header | totals | {"sweep": {"key": swept, "results": results}, "warnings": messages}

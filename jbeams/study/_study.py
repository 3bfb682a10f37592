"""The façade of studies: a simulation in, a summary of many fits out."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import jax
import pandas as pd

from jbeams._errors import FitWarning, InputError
from jbeams.inference._progress import showing_progress
from jbeams.models._contract import Model
from jbeams.results._display import html_table
from jbeams.results._folder import FORMAT
from jbeams.results._provenance import provenance
from jbeams.study._executors import executor
from jbeams.study._plan import Plan, plan_of
from jbeams.study._scenarios import Scenario
from jbeams.study._settings import Variant, variants
from jbeams.study._simulation import Simulation
from jbeams.study._store import Store
from jbeams.study._summary import summarise, verdicts

MAX_FAILED_SHARE = 0.05

_LARGEST_BATCH = 25
_FEWEST_BATCHES = 32  # so that cores finish together, and a kill loses little


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `jbeams.study.run` returns. It is not meant to be constructed by hand."""

    _record: dict[str, Any]
    _rows: pd.DataFrame
    _config: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """A row for each parameter, and in a sweep for each value too."""
        tables = [
            pd.DataFrame.from_dict(part["parameters"], orient="index", dtype=float)
            for part in self._parts
        ]
        if "sweep" not in self._record:
            return tables[0]
        values = [tuple(v) if isinstance(v := part["value"], list) else v for part in self._parts]
        keys = pd.Index(values, tupleize_cols=False)
        return pd.concat(tables, keys=keys, names=[self._record["sweep"]["key"], "parameter"])

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each: `variant`, `run`, `failure`, and `PARAMETER.FIELD`."""
        return self._rows.copy()

    @property
    def passed(self) -> bool:
        """Whether at most 5 % of the runs failed, and any calibration held."""
        return all(
            part["failed"] <= MAX_FAILED_SHARE * part["runs"]
            and part.get("calibration", {}).get("passed", True)
            for part in self._parts
        )

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    @property
    def _parts(self) -> list[dict[str, Any]]:
        return self._record["sweep"]["results"] if "sweep" in self._record else [self._record]

    def __repr__(self) -> str:
        record = self._record
        return f"<Study of {record['model']}: {record['runs']} runs, {record['failed']} failed>"

    def _repr_html_(self) -> str:
        return html_table(repr(self)[1:-1], self.summary(), self.warnings)


def run(
    simulation: str | Simulation,
    runs: int,
    *,
    model: Model | None = None,
    method: Literal["nuts", "map"] | None = None,
    seed: int | None = None,
    sim: Mapping[str, Any] | None = None,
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
        simulation: The name of a scenario, or a `Simulation`.
        runs: How many. Each one's random numbers depend on the seed and its index alone.
        model: What is fitted. By default the scenario's model, or the one that simulates.
        method: "nuts" (the default) or "map".
        seed: 0 by default.
        sim: The scenario's settings, or values in place of a `Simulation`'s truth.
        sweep: One setting and its values, as in `{"sim.shift": [0, 0.1]}`. Each gets all `runs`.
        calibrate: Draw each run's truth from the fit's priors, and test the ranks.
        out: A folder for the result, and for finished batches on the way.
        resume: Continue the study in that folder.
        overwrite: Replace it.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show it on standard error. By default, if that is a terminal.
        settings: `warmup`, `draws`, `width`, `injections` (a path), and as for `jbeams.fit`:
            `selection`, `columns`, `fix`, `prior` and `gaussian_prior`.

    Raises:
        InputError: For a bad simulation or settings.

    Warns:
        FitWarning: For failed runs, and a failed calibration.
    """
    given = settings | {"model": model, "method": method, "seed": seed, "calibrate": calibrate}
    given |= {"sim": sim, "sweep": sweep}
    config = {key: value for key, value in given.items() if value is not None}
    folder = None if out is None else Path(out)
    study = conduct(simulation, runs, config, folder, resume, overwrite, scheduler, progress)
    for message in study.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return study


def conduct(
    source: str | Simulation,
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
    swept, values, all_variants = variants(source, config)
    with executor(scheduler) as execute, jax.enable_x64(), showing_progress(show_progress) as bar:
        store = None if folder is None else Store(folder, resume, overwrite)
        plans = [plan_of(variant, bar) for variant in all_variants]
        record = _config_of(source, all_variants[0], swept, values)
        identity = _identity(record, plans)
        parts = [] if store is None else store.begin(identity)
        if parts and (most := max(part["run"].max() for part in parts)) >= runs:
            raise InputError(f"{folder} has runs up to number {most}. Ask for more, not fewer.")
        for number, plan in enumerate(plans):

            def keep(rows: pd.DataFrame, number: int = number) -> None:
                rows.insert(0, "variant", number)
                if store is not None:
                    store.keep(rows)
                parts.append(rows)
                bar.advance(len(rows))

            done = {run for part in parts for run in part["run"][part["variant"] == number]}
            bar.begin(f"Fitting, {swept} = {values[number]}" if swept else "Fitting", runs)
            bar.advance(len(done))
            execute(plan, _batches([i for i in range(runs) if i not in done], plan), keep)

    rows = pd.concat(parts).sort_values(["variant", "run"], ignore_index=True)
    study = Study(
        _summary_of(rows, plans, record, swept, values)
        | {"identity": identity, "provenance": provenance(all_variants[0].settings.seed, {})},
        rows,
        record,
    )
    if store is not None:
        store.finish(study._record, rows, record)
    return study


def _batches(indices: list[int], plan: Plan) -> list[list[int]]:
    lanes, wanted = plan.lanes(), min(_LARGEST_BATCH, math.ceil(len(indices) / _FEWEST_BATCHES))
    size = lanes * max(wanted // lanes, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _config_of(
    source: str | Simulation, variant: Variant, swept: str | None, values: list[Any]
) -> dict[str, Any]:
    """It repeats the study of a scenario. Where the model is swept, so are its defaults."""
    model, settings = variant.model, variant.settings
    config = {"format": FORMAT, "model": _name(model), "method": settings.method}
    config |= model.model_dump(mode="json", exclude_none=True, exclude_defaults=swept == "model")
    config |= settings.model_dump(exclude_none=True, exclude_defaults=swept is not None)
    if isinstance(variant.source, Scenario):
        config |= {"scenario": source, "sim": variant.source.model_dump(exclude_none=True)}
    if swept is None:
        return config
    return config | {"sweep": {swept: [_name(v) if isinstance(v, Model) else v for v in values]}}


def _name(model: Model) -> str:
    return model.name or type(model).__name__


def _identity(config: Mapping[str, Any], plans: Sequence[Plan]) -> dict[str, str]:
    """What must stay the same for a study to be resumed."""
    kept = {key: repr(value) for key, value in config.items() if key != "width"}
    return kept | {"the simulated data": " ".join(plan.fingerprint for plan in plans)}


def _summary_of(
    rows: pd.DataFrame,
    plans: Sequence[Plan],
    config: Mapping[str, Any],
    swept: str | None,
    values: list[Any],
) -> dict[str, Any]:
    results, messages = [], []
    for number, plan in enumerate(plans):
        result = summarise(rows[rows["variant"] == number], plan.names, plan.setup.calibrate)
        results.append(result)
        where = f"At {swept} = {values[number]}: " if swept else ""
        messages += [where + message for message in (*plan.warnings, *verdicts(result))]
    header = {
        key: config[key] for key in ("format", "scenario", "model", "method") if key in config
    }
    if swept is None:
        return header | results[0] | {"warnings": messages}
    results = [{"value": v} | r for v, r in zip(config["sweep"][swept], results, strict=True)]
    totals = {key: sum(result[key] for result in results) for key in ("runs", "failed")}
    return header | totals | {"sweep": {"key": swept, "results": results}, "warnings": messages}

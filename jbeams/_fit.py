"""The façade: a model and a table in, a result out."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jbeams._errors import FitWarning, InputError
from jbeams._job import Job
from jbeams._result import Result
from jbeams.inference._covariance import Covariance
from jbeams.inference._numpyro import model_function
from jbeams.inference._problem import Problem, pose
from jbeams.inference._selection.settings import Selection
from jbeams.inference._settings import Settings, checked
from jbeams.models._contract import Model
from jbeams.results._provenance import of_input
from jbeams.tables._table import Table, as_table


def fit(
    model: Model,
    table: Any,
    *,
    systematics: Any = None,
    cov: Any = None,
    sys_cov: Any = None,
    selection: Selection | Mapping[str, Any] | None = None,
    injections: Any = None,
    method: Literal["nuts", "map"] | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    starts: int | None = None,
    seed: int | None = None,
    evidence: bool | None = None,
    loo: bool | None = None,
    latents: bool | None = None,
    devices: int | None = None,
    precision: Literal["float64", "float32"] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    fix: Mapping[str, float | Sequence[float]] | None = None,
    prior: Mapping[str, str] | None = None,
    gaussian_prior: Mapping[str, Any] | None = None,
    cuts: Mapping[str, Sequence[float]] | None = None,
    progress: bool | None = None,
    blind: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Fit a model to a catalogue, in float64. None leaves a setting at its default.

    Args:
        model: For example `jbeams.models.UnityDust()`.
        table: From `jbeams.read`, or a mapping of columns, a DataFrame or an astropy Table.
        systematics: A table of `name`, `systematic` and shifts `d_ROLE` of one standard deviation.
        cov: The whole covariance of the measured column, as an array, in place of its errors.
        sys_cov: A covariance to add to those errors.
        selection: Which objects the survey detects, as in `{"lower": 85}`. See `Selection`.
        injections: A table of detected simulated objects, with the data's columns and `log_q`.
        method: "nuts" (the default), or "map" for the mode and its Laplace approximation.
        chains: 4 by default.
        warmup: Draws for each chain to adapt in. By default 300, or 100 from 100,000 objects on.
        draws: For each chain. By default, as many as it takes to converge.
        max_draws: Where that ends, 10,000 by default.
        starts: Of the search for the mode. By default 32, or 8 with over 20 free parameters.
        seed: 0 by default. The same seed gives the same draws on the same machine.
        evidence: Whether to compute it, by bridge sampling.
        loo: Whether to compute PSIS-LOO, for `compare`. By default, for up to 5,000 objects.
        latents: Whether to draw each supernova's true x1 and c, into the group `latent`.
        devices: How many of JAX's devices share the objects, 1 by default.
        precision: Of each object's terms in NUTS. Their sums are always in float64.
        columns: The table's name for a role, as in `{"z": "zHD"}`.
        fix: Values for parameters, as in `{"omega_m": 0.3}`.
        prior: Priors in place of the model's, as in `{"omega_m": "normal(0.3, 0.02)"}`.
        gaussian_prior: The `parameters`, `mean` and `cov` of a normal that multiplies those.
        cuts: Ranges of the rows to keep, ends included, as in `{"z": (0.01, 1)}`.
        progress: Whether to show it on standard error. By default, if that is a terminal.
        blind: A phrase, from which hidden shifts of the cosmological parameters follow.
        checkpoint: A folder to keep finished steps in. The same fit goes on from those it holds.

    Raises:
        InputError: For bad data or settings.

    Warns:
        FitWarning: For each of the result's warnings, such as a failure to converge.
    """
    settings = _settings(
        selection=selection,
        method=method,
        chains=chains,
        warmup=warmup,
        draws=draws,
        max_draws=max_draws,
        starts=starts,
        seed=seed,
        evidence=evidence,
        loo=loo,
        latents=latents,
        devices=devices,
        precision=precision,
        columns=columns,
        fix=fix,
        prior=prior,
        gaussian_prior=gaussian_prior,
        cuts=cuts,
    )
    problem = problem_of(model, table, settings, systematics, cov, sys_cov, injections)
    tables = {"data": table, "systematics": systematics, "injections": injections}
    given = {key: as_table(t, key) for key, t in tables.items() if t is not None}
    given |= {key: m for key, m in (("cov", cov), ("sys_cov", sys_cov)) if m is not None}
    inputs = {key: of_input(each) for key, each in given.items()}
    job = Job.of(
        problem, settings, _files(systematics=systematics, injections=injections), inputs, blind
    )
    result = job.run(progress, None if checkpoint is None else Path(checkpoint))
    _raise_warnings(result.warnings)
    return result


def numpyro_model(
    model: Model,
    table: Any,
    *,
    systematics: Any = None,
    cov: Any = None,
    sys_cov: Any = None,
    selection: Selection | Mapping[str, Any] | None = None,
    injections: Any = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    fix: Mapping[str, float | Sequence[float]] | None = None,
    prior: Mapping[str, str] | None = None,
    gaussian_prior: Mapping[str, Any] | None = None,
    cuts: Mapping[str, Sequence[float]] | None = None,
) -> Callable[[], None]:
    """The posterior of `fit` as a plain NumPyro model, which takes no arguments.

    It runs in JAX's global precision: call `numpyro.enable_x64()` first. A selection is never
    approximated here, whatever `reweight` says.
    """
    settings = _settings(
        selection=selection,
        columns=columns,
        fix=fix,
        prior=prior,
        gaussian_prior=gaussian_prior,
        cuts=cuts,
    )
    float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    problem = problem_of(model, table, settings, systematics, cov, sys_cov, injections, float64)
    _raise_warnings(problem.catalogue.warnings)
    return model_function(problem)


def problem_of(
    model: Model,
    table: Any,
    settings: Settings,
    systematics: Any = None,
    cov: Any = None,
    sys_cov: Any = None,
    injections: Any = None,
    float64: bool = True,
    sources: Mapping[str, str] | None = None,
) -> Problem:
    """`sources` gives the files that covariances came from, for messages."""
    if not isinstance(model, Model):
        raise InputError(f"Give a model such as jbeams.models.Beams(), not {model!r}.")
    covariances = [
        Covariance(matrix, (sources or {}).get(key, key), whole=key == "cov")
        for key, matrix in (("cov", cov), ("sys_cov", sys_cov))
        if matrix is not None
    ]
    if len(covariances) > 1:
        raise InputError("cov is the whole covariance, so sys_cov cannot add to it. Give one.")
    shifts = None if systematics is None else as_table(systematics, "the systematics")
    injected = None if injections is None else as_table(injections, "the injections")
    covariance = covariances[0] if covariances else None
    with jax.enable_x64(float64):
        return pose(model, as_table(table, "the table"), settings, shifts, covariance, injected)


def _files(**tables: Any) -> dict[str, str]:
    return {
        key: str(Path(table.source).absolute())
        for key, table in tables.items()
        if isinstance(table, Table) and table.file_hash is not None
    }


def _settings(**given: Any) -> Settings:
    return checked(Settings, {key: value for key, value in given.items() if value is not None})


def _raise_warnings(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)

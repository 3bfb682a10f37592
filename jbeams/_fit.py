"""The façade: a model and a table in, a result out."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

import jax
from numpyro.distributions import Distribution

from jbeams._configuration import checked
from jbeams._errors import FitWarning
from jbeams._result import Result
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._settings import CovForm, Method, Settings
from jbeams.fitting._arguments import INPUT_KEYS, inputs_for
from jbeams.fitting._disclosure import disclosed
from jbeams.fitting._estimation import estimate
from jbeams.fitting._figure_data import figure_data
from jbeams.fitting._fingerprint import fingerprint, flattened
from jbeams.fitting._residuals import residuals_of
from jbeams.fitting._simulations import analysed
from jbeams.inference._progress import Checkpoint, showing_progress
from jbeams.inference._store import code_digest
from jbeams.likelihood._contract import Model
from jbeams.likelihood._cuts import Selection
from jbeams.likelihood._term import Term
from jbeams.results._assembly import assembled, versions
from jbeams.results._checkpoint import SavedCheckpoint
from jbeams.results._claims import sole_writer
from jbeams.results._origin import Origin


def fit(
    model: Model,
    table: Any,
    *,
    systematics: Any = None,
    cov: Any = None,
    sys_cov: Any = None,
    selection: Selection | Mapping[str, Any] | None = None,
    injections: Any = None,
    simulations: Any = None,
    terms: Sequence[Term | Callable[..., Any]] | None = None,
    bao: Any = None,
    bao_cov: Any = None,
    cmb: bool | None = None,
    bbn: bool | None = None,
    method: Method | None = None,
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
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    drop_incomplete: bool | None = None,
    cov_form: CovForm | None = None,
    fix: Mapping[str, float | Sequence[float]] | None = None,
    prior: Mapping[str, str | Distribution] | None = None,
    gaussian_prior: Mapping[str, Any] | None = None,
    cuts: Mapping[str, Sequence[float | None] | Sequence[str]] | None = None,
    where: str | None = None,
    progress: bool | None = None,
    blind: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Fit a model to a catalogue, in float64. None leaves a setting at its default.

    Args:
        model: For example `jbeams.models.UnityDust()`.
        table: A file's path, a table from `jbeams.read`, a mapping of columns, a DataFrame or an
            astropy Table. Every other table and matrix may be given by its path too.
        systematics: A table of `name`, `systematic` and shifts `d_ROLE` of one standard deviation.
        cov: The whole covariance of the measured column, as an array, in place of its errors.
        sys_cov: A covariance to add to the table's errors.
        selection: Which objects the survey detects, as in `{"lower": 85}`. See `Selection`.
        injections: A table of detected simulated objects, with the data's columns and `log_q`.
        simulations: A table of the survey's detected simulated supernovae, with the data's columns
            and `SIM_DLMAG` or `true_mu`. It gives each sample's limit, and its distance error.
        terms: Further log-likelihoods: pure JAX functions of the parameters, or of type `Term`.
        bao: A survey's file of BAO, or a list of them, to fit together with the catalogue.
        bao_cov: The covariances of those BAO. By default the files beside them.
        cmb: Whether to add Planck's measurement of the early universe, as DESI compresses it.
        bbn: Whether to add the density of baryons from nucleosynthesis, in place of the CMB.
        method: How to explore the posterior. "nuts", the default, samples it. "importance" weights
            draws about the mode, and goes on by NUTS if the weights are poor. "map" gives the mode
            and its Laplace approximation.
        chains: The number of chains, 4 by default.
        warmup: The number of draws in which each chain tunes itself. By default 100 to 300, by the
            problem's size.
        draws: The number of draws that each chain keeps. By default, as many as it takes to
            converge.
        max_draws: The most draws that a chain makes in trying to converge, 10,000 by default.
        starts: The number of points from which the mode is sought. By default 32, or 8 with over 20
            free parameters.
        seed: The random seed, 0 by default. It gives the same draws again on the same machine.
        evidence: Whether to compute the Bayesian evidence, by bridge sampling.
        loo: Whether to compute PSIS-LOO, for `compare`. By default, for up to 5,000 objects.
        latents: Whether to draw each object's true values, into the group `latent`.
        devices: How many of JAX's devices share the objects, 1 by default.
        precision: The precision of each object's terms in NUTS. Their sums are always in float64.
        columns: The table's name for a role, as in `{"z": "zHD"}`, or its number from 1.
        drop_incomplete: Whether to leave out, and count, the rows that lack a needed value.
        cov_form: What `cov` or `sys_cov` holds. By default that is judged by the table's errors.
        fix: Values for parameters, as in `{"omega_m": 0.3}`.
        prior: Priors in place of the model's, as in `{"omega_m": "normal(0.3, 0.02)"}`, or as
            NumPyro's distributions.
        gaussian_prior: A normal that multiplies the priors, given by its `parameters`, `mean` and
            `cov`.
        cuts: The rows to keep, by any column: a range with its ends, as in `{"z": (0.01, None)}`,
            or labels. A cut on a measured column is a selection, and is corrected for.
        where: A condition on the rows to keep, as in `"FITPROB > 0.01 and IDSURVEY != 150"`. It
            cannot be on a measured column.
        progress: Whether to show progress on standard error. By default, if that is a terminal.
        blind: A phrase, from which hidden shifts of the cosmological parameters follow.
        checkpoint: A folder to keep finished steps in. The same fit goes on from those it holds.

    Raises:
        InputError: For bad data or settings.

    Warns:
        FitWarning: For each of the result's warnings, such as a failure to converge.
    """
    given = {key: v for key, v in locals().items() if key in {*Settings.model_fields, *INPUT_KEYS}}
    analysis = analysis_of(model, table, blind, **given)
    result = run(analysis, progress, None if checkpoint is None else Path(checkpoint))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def analysis_of(model: Model, table: Any, phrase: str | None = None, /, **given: Any) -> Analysis:
    given = {key: value for key, value in given.items() if value is not None}
    inputs = {key: given.pop(key) for key in INPUT_KEYS if key in given}
    settings = checked(Settings, given, INPUT_KEYS)
    with jax.enable_x64():
        return analysed(model, inputs_for(model, table, **inputs), settings, phrase)


def run(analysis: Analysis, show_progress: bool | None, folder: Path | None = None) -> Result:
    with jax.enable_x64(), nullcontext() if folder is None else sole_writer(folder, "a checkpoint"):
        checkpoint, blinding = Checkpoint(), analysis.blinding
        identity = fingerprint(analysis)
        if folder is not None:
            key = None if blinding is None else blinding.phrase.key
            known = flattened(identity) | versions() | {"the code of jbeams": code_digest()}
            checkpoint = SavedCheckpoint(folder, known, key)
        with showing_progress(show_progress) as progress:
            found = estimate(analysis, progress, checkpoint)
    if isinstance(checkpoint, SavedCheckpoint) and checkpoint.failure:
        found.warnings.append(checkpoint.failure)
    stored = assembled(analysis, identity, disclosed(analysis, found))
    origin = Origin(analysis.model, analysis.inputs, analysis.settings)
    residuals = functools.partial(residuals_of, analysis, found)
    return Result(*stored[:4], residuals, [functools.partial(figure_data, analysis, found)], origin)

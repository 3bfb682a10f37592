"""The fit of an analysis, by the method that its settings ask for."""

import json
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jbeams._errors import InputError
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._correlations.tiles import COEFFICIENTS
from jbeams.analysis._fitting.marginal import doubts_about_mode
from jbeams.analysis._fitting.objects import assess_objects, draw_latents
from jbeams.analysis._fitting.reweighting import describe_weights, doubts_about, tuned
from jbeams.analysis._fitting.search import search, target_of, undefined_everywhere
from jbeams.analysis._fitting.selection_errors import assess_selection, precision_at
from jbeams.analysis._layout import laid_out
from jbeams.analysis._likelihood import Likelihood
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.inference._checkpoint import Arrays, Checkpoint
from jbeams.inference._estimate import Estimate
from jbeams.inference._evidence import log_evidence
from jbeams.inference._laplace import Mode
from jbeams.inference._map import estimate_at_mode
from jbeams.inference._mixing import rhat
from jbeams.inference._modes import Undefined
from jbeams.inference._nuts import Effort, estimate_by_nuts
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.inference._workers import Progress, in_order
from jbeams.models._capabilities import HasLatents
from jbeams.models._species import name_of

_FIRST_DRAWS, _FIRST_COSTLY_DRAWS = 1000, 300
_FEW_STARTS = 4
_CHECKED_DRAWS = 100  # of a Laplace approximation

# Among hundreds of coefficients that have all converged, some pass 1.01 by chance.
_MAX_COEFFICIENT_RHAT = 1.05


@dataclass(frozen=True)
class Findings:
    """What a fit has found. `values` and `statistics` go by chain and draw.

    Attributes:
        approximate: The draws as sampled, with their log-weights, if `values` are resampled.
    """

    mode: Mode
    summary: pd.DataFrame
    values: Arrays
    statistics: Arrays
    membership: pd.DataFrame
    diagnostics: dict[str, Any]
    warnings: list[str]
    loo: pd.DataFrame | None = None
    log_evidence: dict[str, float] | None = None
    approximate: Arrays | None = None
    latents: Arrays | None = None


def estimate(analysis: Analysis, progress: Progress, checkpoint: Checkpoint) -> Findings:
    settings, rng = analysis.settings, np.random.default_rng(analysis.settings.seed)
    if settings.latents and not isinstance(analysis.model, HasLatents):
        raise InputError(
            f"Setting latents: {name_of(analysis.model)} has none. The models unity and unity-dust "
            "do, and any of your own that inherits from jbeams.HasLatents."
        )
    with in_order(settings.devices > 1):
        analysis, modes = explored(analysis, rng, progress, checkpoint)
        if settings.method == "map":
            found = _at_mode(analysis, modes, rng)
        else:
            found = _by_nuts(analysis, modes, rng, progress, checkpoint)
    if not analysis.model.is_density:
        at_mode = analysis.quantities(modes[0].position)
        total = jax.jit(Likelihood.total)(analysis.posterior.likelihood, at_mode)
        found.diagnostics["chi2"] = -2 * float(total)
    return found


def explored(
    analysis: Analysis, rng: np.random.Generator, progress: Progress, checkpoint: Checkpoint
) -> tuple[Analysis, list[Mode]]:
    """The analysis with any approximate selection tuned, and its modes."""

    def modes_of(analysis: Analysis, name: str) -> list[Mode]:
        if (kept := checkpoint.load(name)) is not None:
            rng.bit_generator.state = json.loads(str(kept.pop("rng")))
            rows = zip(*(kept[field.name] for field in fields(Mode)), strict=True)
            return [Mode(at, float(low), basis, bool(sure)) for at, low, basis, sure in rows]
        progress.begin("Compiling")
        try:
            count = analysis.settings.starts or _FEW_STARTS
            modes = search(analysis, target_of(analysis), count, rng, progress)
        except Undefined as failure:
            raise undefined_everywhere(analysis, failure.args[0]) from None
        arrays = {field.name: [getattr(m, field.name) for m in modes] for field in fields(Mode)}
        checkpoint.save(name, arrays | {"rng": json.dumps(rng.bit_generator.state)})
        return modes

    modes = modes_of(analysis, "modes")
    if analysis.selection and analysis.selection.reweight and analysis.selection.tune:
        progress.begin("Tuning the approximate selection")
        analysis = tuned(analysis, modes[0], rng)
        modes = modes_of(analysis, "tuned-modes")
    return analysis, modes


def _at_mode(analysis: Analysis, modes: list[Mode], rng: np.random.Generator) -> Findings:
    target = target_of(analysis)
    found = estimate_at_mode(target, modes, rng)
    found.warnings.extend(doubts_about_mode(analysis, target, modes[0]))
    if analysis.selection is not None:
        some = found.positions[:, :_CHECKED_DRAWS]
        _assess_selection(analysis, replace(found, positions=some), precision_at(analysis, some))
    return _findings(analysis, modes[0], found, assess_objects(analysis, modes[0].position)[0], rng)


def _by_nuts(
    analysis: Analysis,
    modes: list[Mode],
    rng: np.random.Generator,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Findings:
    settings, target = analysis.settings, target_of(analysis)
    first = _FIRST_DRAWS if analysis.n_objects < MANY_OBJECTS else _FIRST_COSTLY_DRAWS
    most = settings.draws or settings.max_draws
    effort = Effort(settings.chains, settings.warmup or 0, settings.draws or min(first, most), most)
    found = estimate_by_nuts(target, modes, effort, rng, progress, checkpoint)
    found.warnings[:0] = doubts_about(found.weights)
    if analysis.selection is not None:
        progress.begin("Checking the selection")
        if found.weights is None:
            found.statistics.update(precision_at(analysis, found.positions))
        _assess_selection(analysis, found, found.statistics)
    progress.begin("Computing membership")
    membership, loo = assess_objects(analysis, found.positions, bool(settings.loo))
    evidence = None
    if settings.evidence:
        progress.begin("Computing the evidence")
        exact = replace(target, density=laid_out(analysis.posterior, analysis.summation))
        evidence = log_evidence(exact, found.positions, modes[0], rng)
        found.warnings.extend(evidence.warnings())
    findings = _findings(analysis, modes[0], found, membership, rng)
    if COEFFICIENTS in findings.values and (
        loose := np.sum(rhat(findings.values[COEFFICIENTS]) > _MAX_COEFFICIENT_RHAT)
    ):
        findings.warnings.append(
            f"{loose} coefficients of systematics have R-hat above {_MAX_COEFFICIENT_RHAT}. "
            "Take more draws before quoting them."
        )
    return replace(findings, loo=loo, log_evidence=evidence and evidence._asdict())


def _assess_selection(analysis: Analysis, found: Estimate, precision: Arrays) -> None:
    figures, doubts = assess_selection(analysis, found.positions, precision)
    found.diagnostics["selection"] = figures | describe_weights(analysis, found.weights)
    found.warnings.extend(doubts)


def _findings(
    analysis: Analysis,
    mode: Mode,
    found: Estimate,
    membership: pd.DataFrame,
    rng: np.random.Generator,
) -> Findings:
    approximate = None
    if (weighted := found.weighted) is not None:
        approximate = analysis.quantities(weighted["position"]) | {LOG_WEIGHT: weighted[LOG_WEIGHT]}
    return Findings(
        mode,
        found.summary,
        analysis.quantities(found.positions),
        found.statistics,
        membership,
        {"converged": not found.failure, **found.diagnostics},
        found.warnings,
        approximate=approximate,
        latents=draw_latents(analysis, found.positions, rng) if analysis.settings.latents else None,
    )

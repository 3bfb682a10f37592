"""The fit of an analysis, by the method that its settings ask for."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jbeams._arrays import Arrays, Positions, Vector
from jbeams._errors import InputError, listing
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._layout import laid_out
from jbeams.analysis._settings import MANY_OBJECTS
from jbeams.analysis._transform import Transform
from jbeams.fitting._budget import error_budget
from jbeams.fitting._catalogues import Catalogues
from jbeams.fitting._goodness import GOODNESS, chi2_at, compile_goodness, goodness_of_fit
from jbeams.fitting._maximum import MAXIMUM, best_fit, compile_maximum, likeliest
from jbeams.fitting._objects import Objects, assess_objects, compile_objects, draw_latents
from jbeams.fitting._prior_pulls import Pulls, compile_prior_pulls, prior_pulls
from jbeams.fitting._pruning import nodes_to_keep, pruned
from jbeams.fitting._search import (
    for_nuts,
    search,
    target_of,
    undefined_everywhere,
    warnings_about_mode,
    weighted_about_mode,
)
from jbeams.fitting._selection import (
    assess_selection,
    describe_weights,
    precision_at,
    tuned,
    warnings_about_weights,
)
from jbeams.inference._convergence import Criteria, rhat
from jbeams.inference._density import log_density_at_each, mapped
from jbeams.inference._evidence import Evidence, log_evidence
from jbeams.inference._laplace import MANY_COORDINATES, Mode
from jbeams.inference._map import estimate_at_mode
from jbeams.inference._modes import Undefined
from jbeams.inference._nuts import BLOCK, Effort, compile_chains, densities_of, estimate_by_nuts
from jbeams.inference._progress import Checkpoint
from jbeams.inference._ridge import expected_ridge, straightened
from jbeams.inference._target import LEVELS, Estimate
from jbeams.inference._weights import LOG_WEIGHT
from jbeams.inference._workers import Progress, in_order, meanwhile
from jbeams.likelihood._capabilities import HasLatents
from jbeams.likelihood._limits import has_limits, is_limit
from jbeams.likelihood._species import name_of
from jbeams.likelihood._summation import FEW_OBJECTS
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.probes._terms import warnings_about_horizons

_FEW_STARTS = 4
_CURVED, _CURVED_IF_COSTLY = 50.0, 5.0  # see Effort
_CHECKED_DRAWS = 100  # of a Laplace approximation

# Among hundreds of coefficients that have all converged, some pass 1.01 by chance.
_MAX_COEFFICIENT_RHAT = 1.05

LOG_POSTERIOR = "log_posterior"


_NARROWER, _MOVED = 0.85, 0.125  # in widths of the prior's 68 % interval
_FEW_OBJECTS, _FEW_OF_THE_EXPECTED = 5, 0.05


@dataclass(frozen=True)
class Findings:
    """What a fit has found. `positions`, `values` and `statistics` go by chain and draw.

    Attributes:
        method: The one that gave them, which is NUTS if importance sampling gave way to it.
        best_fit: The position at which χ² is taken.
        approximate: The draws as sampled, with their log-weights, if `values` are resampled.
    """

    method: str
    mode: Mode
    best_fit: Vector
    summary: pd.DataFrame
    positions: Positions
    values: Arrays
    statistics: Arrays
    catalogues: Catalogues
    membership: pd.DataFrame
    diagnostics: dict[str, Any]
    warnings: list[str]
    loo: pd.DataFrame | None = None
    log_likelihood: np.ndarray | None = None
    log_evidence: dict[str, float] | None = None
    approximate: Arrays | None = None
    latents: Arrays | None = None
    budget: dict[str, dict[str, float]] | None = None
    prior_pulls: Pulls | None = None


def estimate(analysis: Analysis, progress: Progress, checkpoint: Checkpoint) -> Findings:
    settings, rng = analysis.settings, np.random.default_rng(analysis.settings.seed)
    if settings.latents and not isinstance(analysis.model, HasLatents):
        raise InputError(
            f"Setting latents: {name_of(analysis.model)} has none. The models regression, unity "
            "and unity-dust do, and any of your own that inherits from jbeams.HasLatents."
        )
    kept_nodes = 0 if settings.method == "map" else nodes_to_keep(for_nuts(analysis))
    with in_order(settings.devices > 1), meanwhile(_compilations(analysis, kept_nodes)):
        analysis, modes = explored(analysis, rng, progress, checkpoint)
        if settings.method == "map":
            found = _at_mode(analysis, modes, rng)
        elif settings.method == "importance":
            found = _by_importance(analysis, modes, kept_nodes, rng, progress, checkpoint)
        else:
            found = _by_nuts(analysis, modes, kept_nodes, rng, progress, checkpoint)
        progress.begin("Checking the fit to the data")
        maximum = likeliest(analysis, modes[0])
        best, budget = best_fit(analysis, modes[0], maximum), error_budget(analysis, modes[0])
        pulls, about_priors = prior_pulls(analysis, found.values)
        found = replace(found, best_fit=best, budget=budget, prior_pulls=pulls)
        goodness = goodness_of_fit(analysis, found.best_fit, found.catalogues)
    found.diagnostics[GOODNESS] = goodness
    if np.isfinite(log_value := maximum.log_likelihood):
        found.diagnostics[MAXIMUM] = {
            "log_likelihood": log_value,
            "parameters": analysis.n_free,
            **maximum.notes,
        }
    found.warnings.extend(warnings_about_information(analysis, found.positions, found.membership))
    found.warnings.extend(about_priors)
    found.warnings.extend(warnings_about_horizons(found.values))
    if not analysis.model.is_density:
        found.diagnostics["chi2"] = chi2_at(analysis, found.best_fit)
    return found


def _compilations(analysis: Analysis, kept_nodes: int) -> list[Callable[[], None]]:
    """Returns tasks that compile the programs which follow the search for the mode."""
    if analysis.settings.devices > 1 or analysis.n_objects >= MANY_OBJECTS:
        return []
    first = [partial(_compile_sampler, analysis, kept_nodes)] * (analysis.settings.method == "nuts")
    steps = (compile_objects, compile_maximum, compile_prior_pulls, compile_goodness)
    return [*first, *(partial(step, analysis) for step in steps)]


def _compile_sampler(analysis: Analysis, kept_nodes: int) -> None:
    size = analysis.posterior.transform.size
    target = pruned(target_of(analysis), np.zeros(size), kept_nodes)
    if ridge := expected_ridge(target, size):
        target = straightened(target, ridge)
    compile_chains(densities_of(target), analysis.settings.chains, size, BLOCK)


def explored(
    analysis: Analysis, rng: np.random.Generator, progress: Progress, checkpoint: Checkpoint
) -> tuple[Analysis, list[Mode]]:
    """Returns the analysis with any approximate selection tuned, and its modes."""

    def modes_of(analysis: Analysis, name: str) -> list[Mode]:
        if (kept := checkpoint.load(name)) is not None:
            rng.bit_generator.state = json.loads(str(kept.pop("rng")))
            rows = zip(*(kept[field] for field in Mode._fields), strict=True)
            return [Mode(at, float(low), basis, bool(sure)) for at, low, basis, sure in rows]
        progress.begin("Compiling")
        try:
            count = analysis.settings.starts or _FEW_STARTS
            modes = search(analysis, target_of(analysis), count, rng, progress)
        except Undefined as failure:
            raise undefined_everywhere(analysis, failure.args[0]) from None
        arrays = dict(zip(Mode._fields, zip(*modes, strict=True), strict=True))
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
    found.warnings.extend(warnings_about_mode(analysis, target, modes[0]))
    if analysis.selection is not None:
        some = found.positions[:, :_CHECKED_DRAWS]
        _assess_selection(analysis, replace(found, positions=some), precision_at(analysis, some))
    return _findings(analysis, modes[0], found, assess_objects(analysis, modes[0].position), rng)


def _by_importance(
    analysis: Analysis,
    modes: list[Mode],
    kept_nodes: int,
    rng: np.random.Generator,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Findings:
    attempt = weighted_about_mode(analysis, target_of(analysis), modes, Criteria(), rng, progress)
    if attempt.estimate is None:
        found = _by_nuts(for_nuts(analysis), modes, kept_nodes, rng, progress, checkpoint)
        found.warnings.append(
            f"Importance sampling found {attempt.reason}, so this result is by NUTS."
        )
        shape = attempt.pareto_k
        found.diagnostics["pareto_k"] = shape if np.isfinite(shape) else None
        return found
    has_evidence = analysis.model.is_density and analysis.blinding is None
    evidence = attempt.evidence if has_evidence else None
    return _from_draws(analysis, modes[0], attempt.estimate, evidence, rng, progress)


def _by_nuts(
    analysis: Analysis,
    modes: list[Mode],
    kept_nodes: int,
    rng: np.random.Generator,
    progress: Progress,
    checkpoint: Checkpoint,
) -> Findings:
    settings = analysis.settings
    target = pruned(target_of(analysis), modes[0].position, kept_nodes)
    most = settings.draws or settings.max_draws
    first = settings.draws or min(_first_draws(analysis), most)
    curved = _CURVED_IF_COSTLY if analysis.n_objects > FEW_OBJECTS else _CURVED
    effort = Effort(settings.chains, settings.warmup or 0, first, most, curved)
    found = estimate_by_nuts(target, modes, effort, rng, progress, checkpoint)
    found.warnings[:0] = warnings_about_weights(found.weights)
    evidence = None
    if settings.evidence:
        progress.begin("Computing the evidence")
        exact = replace(target, density=laid_out(analysis.padded, analysis.summation))
        evidence = log_evidence(exact, found.positions, modes[0], rng)
        found.warnings.extend(evidence.warnings())
    findings = _from_draws(analysis, modes[0], found, evidence, rng, progress)
    if COEFFICIENTS in findings.values and (
        loose := np.sum(rhat(findings.values[COEFFICIENTS]) > _MAX_COEFFICIENT_RHAT)
    ):
        findings.warnings.append(
            f"{loose} coefficients of systematics have R-hat above {_MAX_COEFFICIENT_RHAT}. "
            "Take more draws before quoting them."
        )
    return findings


def _first_draws(analysis: Analysis) -> int:
    """Returns how many draws come before the first look at convergence."""
    if analysis.n_objects >= MANY_OBJECTS:
        return 300
    return 1000 if analysis.posterior.transform.size <= MANY_COORDINATES else 600


def _from_draws(
    analysis: Analysis,
    mode: Mode,
    found: Estimate,
    evidence: Evidence | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Findings:
    if analysis.selection is not None:
        progress.begin("Checking the selection")
        if found.weights is None:
            found.statistics.update(precision_at(analysis, found.positions))
        _assess_selection(analysis, found, found.statistics)
    progress.begin("Computing membership" if analysis.species[1:] else "Scoring the objects")
    objects = assess_objects(analysis, found.positions, bool(analysis.settings.loo))
    findings = _findings(analysis, mode, found, objects, rng)
    return replace(findings, log_evidence=evidence and evidence._asdict())


def _assess_selection(analysis: Analysis, found: Estimate, precision: Arrays) -> None:
    figures, caveats = assess_selection(analysis, found.positions, precision)
    found.diagnostics["selection"] = figures | describe_weights(analysis, found.weights)
    found.warnings.extend(caveats)


def _findings(
    analysis: Analysis, mode: Mode, found: Estimate, objects: Objects, rng: np.random.Generator
) -> Findings:
    approximate = None
    if (weighted := found.weighted) is not None:
        approximate = analysis.quantities(weighted["position"]) | {LOG_WEIGHT: weighted[LOG_WEIGHT]}
    return Findings(
        analysis.settings.method,
        mode,
        mode.position,
        found.summary,
        found.positions,
        analysis.quantities(found.positions),
        found.statistics | {LOG_POSTERIOR: log_posterior(analysis, mode, found)},
        Catalogues(analysis, mode, found.positions),
        objects.membership,
        {"converged": not found.failure, **found.diagnostics},
        found.warnings,
        objects.loo,
        objects.log_likelihood,
        approximate=approximate,
        latents=draw_latents(analysis, found.positions, rng) if analysis.settings.latents else None,
    )


def log_posterior(analysis: Analysis, mode: Mode, found: Estimate) -> Positions:
    """Returns the log-posterior of the parameters at each draw, up to the evidence."""
    log_values = found.statistics.get("lp")
    if log_values is None:
        log_values = _about_the_mode(analysis, mode, found.positions)
    return log_values - mapped(_log_jacobian, analysis.posterior.transform)(found.positions)


def _about_the_mode(analysis: Analysis, mode: Mode, positions: Positions) -> Positions:
    """Returns each draw's log-density, or if that is costly the Laplace approximation's."""
    if analysis.n_objects <= FEW_OBJECTS and analysis.injected is None:
        return log_density_at_each(target_of(analysis).sampled, positions)
    normals = (positions - mode.position) @ np.linalg.inv(mode.basis).T
    return -mode.potential - np.sum(normals**2, axis=-1) / 2


def _log_jacobian(position: Array, transform: Transform) -> Array:
    return transform.log_jacobian(position)


def warnings_about_information(
    analysis: Analysis, positions: Positions, membership: pd.DataFrame
) -> list[str]:
    return [
        *_only_the_prior(analysis, positions),
        *_empty_species(analysis, membership),
        *_few_values(analysis),
    ]


def _few_values(analysis: Analysis) -> list[str]:
    if not has_limits(analysis.data):
        return []
    count = int(np.sum(~is_limit(analysis.data)))
    return [
        f"All but {count} of the {analysis.n_objects} objects are limits or blank, so the result "
        "depends on the priors."
    ] * (count < min(_FEW_OBJECTS, analysis.n_objects / 2))


def _only_the_prior(analysis: Analysis, positions: Positions) -> list[str]:
    """Warns if the headline parameters, or without any all parameters, follow their priors."""
    transform = analysis.posterior.transform
    free = [name for family in transform.families for name in family.names]
    ranked = [name for name, each in analysis.described.items() if each.rank == "headline"]
    names = [name for name in ranked if name in free] or free
    places = np.concatenate([transform.places_of(name) for name in names])
    prior = np.array([transform.quantile(np.full(transform.size, q)) for q in LEVELS])[:, places]
    found = np.quantile(positions.reshape(-1, transform.size)[:, places], LEVELS, axis=0)
    width = prior[2] - prior[0]
    alike = (found[2] - found[0] > _NARROWER * width) & (abs(found[1] - prior[1]) < _MOVED * width)
    return [
        f"The posterior of {listing(names)} is little more than the prior, so the result says next "
        "to nothing about the data. Check the size of the errors and of any covariance, and that "
        "the prior is not too narrow."
    ] * bool(alike.all())


def _empty_species(analysis: Analysis, membership: pd.DataFrame) -> list[str]:
    count, held = len(membership), membership.iloc[:, 0].sum()
    expected = np.nansum(analysis.catalogue.get("prob", count))
    if held >= max(min(_FEW_OBJECTS, count / 5), _FEW_OF_THE_EXPECTED * expected):
        return []
    return [
        f"The species {analysis.species[0]} holds only {held:.1f} of {count} objects, so its "
        "parameters describe almost none of the data. Its errors may be too small, it may lack a "
        "scatter, or the probabilities may be those of another species."
    ]

"""An analysis: a model, its data, the selection, correlations, further terms and priors."""

import functools
import math
import string
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray

from jbeams._arrays import Matrix, Positions
from jbeams._errors import InputError, listing
from jbeams.analysis import _selecting as selecting
from jbeams.analysis._agreement import Pieces
from jbeams.analysis._blinding import Blinding
from jbeams.analysis._injections import Injected, read_injections
from jbeams.analysis._joint_priors import JointNormal, log_allowed_share
from jbeams.analysis._layout import can_be_padded, limit_compiled_programs, padded, summation_for
from jbeams.analysis._parameters import Labels, Resolved, element_names, resolve
from jbeams.analysis._posterior import Posterior, quantities
from jbeams.analysis._preparation import Inputs, Prepared, prepare
from jbeams.analysis._settings import Settings
from jbeams.analysis._symmetry import symmetries
from jbeams.analysis._transform import Coupling, Transform
from jbeams.inference._density import mapped
from jbeams.likelihood._capabilities import ABUNDANCE, PULLS, Described, Quantity
from jbeams.likelihood._contract import Data, Model, Priors
from jbeams.likelihood._cuts import Cut, Selection
from jbeams.likelihood._dense import DenseNormal, normal_of
from jbeams.likelihood._likelihood import Likelihood
from jbeams.likelihood._limits import has_limits
from jbeams.likelihood._species import name_of, quadrature_size, species_of
from jbeams.likelihood._summation import Summation
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.likelihood._term import MeasuredTerm, is_users
from jbeams.tables._assumptions import understanding_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._table import Table

LOO_OBJECTS = 5000
"""How many objects' log-likelihoods are held at once. Larger catalogues get no LOO unasked."""

MEASURED_NORMALS = (COEFFICIENTS, PULLS)
"""Parameters whose unit normal priors stand for measurements."""

_TRIALS, _SPANNING = 8, 100
_MOST_MAIN = 10


@dataclass(frozen=True)
class Analysis:
    """Fits, studies and other samplers all start from this.

    Attributes:
        settings, selection: With their defaults decided.
        posterior: With all objects in float64 on one device.
        summation: How a gradient adds them up, if not all at once.
        approximation: A cut to sample under, if the draws are to be reweighted.
        reported: For each name of the summary, a quantity and a flat index into it.
        symmetries: Orders of the species that leave the posterior as it is.
        reads_measurements: False if other measurements would need another `prepare`.
    """

    inputs: Inputs
    settings: Settings
    prepared: Prepared
    parameters: Resolved
    posterior: Posterior
    summation: Summation | None
    selection: Selection | None
    injected: Injected | None
    approximation: Cut | None
    labels: Labels
    species: list[str]
    reported: dict[str, tuple[str, int]]
    symmetries: NDArray[np.int_]
    reads_measurements: bool
    blinding: Blinding | None = None

    @property
    def model(self) -> Model:
        return self.prepared.model

    @property
    def catalogue(self) -> Catalogue:
        return self.prepared.catalogue

    @property
    def data(self) -> Data:
        """In NumPy, and with its labels."""
        return self.prepared.data

    @property
    def n_objects(self) -> int:
        return len(self.catalogue["name"])

    @property
    def n_free(self) -> int:
        """Without `MEASURED_NORMALS`, or the coordinates of elements that a setting overwrites."""
        transform, resolved = self.posterior.transform, self.parameters
        shadowed = [n for n, _ in resolved.elements.values() if n in resolved.free]
        apart = sum(resolved.elements.get(e, ("",))[0] in MEASURED_NORMALS for e in resolved.free)
        idle = sum(name not in MEASURED_NORMALS for name in shadowed) + apart
        return transform.size - sum(transform.places_of(n).size for n in MEASURED_NORMALS) - idle

    @property
    def notes(self) -> list[str]:
        """How the table was understood."""
        has_covariance = self.inputs.covariance is not None
        return understanding_of(self.catalogue, self.prepared.columns, has_covariance)

    @property
    def secret(self) -> frozenset[str]:
        """The quantities whose values no message may give."""
        return frozenset() if self.blinding is None else self.blinding.secret

    @property
    def described(self) -> dict[str, Quantity]:
        """The model's descriptions of the quantities that are reported."""
        known = self.model.quantities() if isinstance(self.model, Described) else {}
        names = {name for name, _ in self.reported.values()}
        return {name: quantity for name, quantity in known.items() if name in names}

    @functools.cached_property
    def main_rows(self) -> dict[str, tuple[str, int]]:
        """The first few of `reported` that have the highest rank, and that no blinding hides."""
        hidden = self.blinding.hidden if self.blinding else ()
        rows = [(row, at) for row, at in self.reported.items() if at[0] not in hidden]
        for rank in ("headline", "main"):
            ranked = [name for name, own in self.described.items() if own.rank == rank]
            if chosen := [(row, at) for row, at in rows if at[0] in ranked]:
                return dict(chosen[:_MOST_MAIN])
        return dict(rows[:_MOST_MAIN])

    def with_padding(self, likelihood: Likelihood) -> Likelihood:
        """Pads this catalogue, or a part of it, so that other lengths can share its programs."""
        return padded(likelihood) if can_be_padded(likelihood, self.settings) else likelihood

    @functools.cached_property
    def padded(self) -> Posterior:
        return replace(self.posterior, likelihood=self.with_padding(self.posterior.likelihood))

    def quantities(self, positions: Positions) -> dict[str, Positions]:
        """Returns parameters and derived quantities, with the leading axes of `positions`."""
        return self._quantities(positions)

    @functools.cached_property
    def _quantities(self) -> Any:
        return mapped(quantities, self.posterior.without_data())

    def for_table(self, table: Table, terms: tuple[MeasuredTerm, ...]) -> "Analysis":
        """Returns this analysis, with the same parameters and priors, of a similar table."""
        likelihood, summation = self.posterior.likelihood, self.summation
        if (prepared := self.prepared.for_table(table)) is None:
            prepared = prepared_for(self.model, replace(self.inputs, table=table), self.settings)
            likelihood = prepared.likelihood(likelihood.correction)
            summation = summation and summation.of_count(prepared.data.n_objects)
        if _labels_of(prepared).keys() != self.labels.keys() or any(
            list(own) != list(self.labels[name]) for name, own in _labels_of(prepared).items()
        ):
            raise OtherGroups(table.source)
        correction = likelihood.correction and selecting.for_objects(
            likelihood.correction, self.selection, prepared, self.settings.seed
        )
        if correction and self.injected and quadrature_size(self.model, self.data):
            table, count = self.injected.catalogue.table, int(self.injected.integral.injected)
            on_new_nodes = read_injections(table, count, prepared)
            correction = replace(correction, integral=on_new_nodes.integral)
        likelihood = jax.device_put(replace(likelihood.of(prepared.data), correction=correction))
        posterior = replace(self.posterior, likelihood=likelihood, terms=terms)
        return replace(self, prepared=prepared, posterior=posterior, summation=summation)


class OtherGroups(Exception):
    """A table has other samples, bins or systematics, and so would have other parameters."""


def analyse(
    model: Model, inputs: Inputs, settings: Settings, phrase: str | None = None
) -> Analysis:
    """Checks all inputs and settings, and builds their analysis. It needs JAX to be in float64."""
    prepared = prepared_for(model, inputs, settings)
    model, data = prepared.model, prepared.data
    if not model.is_density and (settings.evidence or settings.loo):
        raise InputError(
            f"The chi2 of {name_of(model)} is no density: it has no evidence and no loo."
        )
    if phrase is not None and (settings.evidence or settings.loo):
        raise InputError("The evidence and loo would give a blinded result away. Drop them.")
    selection = selecting.resolved(settings.selection, model, data, bool(inputs.injections))
    labels = _labels_of(prepared)
    priors = all_priors(prepared, selection, inputs)
    parameters = resolve(priors, labels, settings.prior, settings.fix)
    joint = JointNormal.of(settings.gaussian_prior, parameters) if settings.gaussian_prior else None
    terms = tuple(map(MeasuredTerm.of, inputs.terms))
    transform = Transform.of(parameters, Coupling.of(model, parameters))
    log_allowed = log_allowed_share(transform, parameters, settings.gaussian_prior)
    posterior = jax.device_put(
        Posterior(transform, prepared.likelihood(), joint, terms, log_allowed)
    )
    trials = trial_positions(posterior.transform)
    with _explaining_absent_parameters(model, priors):
        values = mapped(quantities, posterior.without_data())(trials)
        typical = {name: values[name][0] for name in priors}
        species = _species(posterior, typical, prepared)
        pieces = _checked_pieces(prepared, parameters, {name: values[name] for name in priors})
        injected = None
        if selection is not None and inputs.injections is not None:
            injected = read_injections(inputs.injections, selection.injected or 0, prepared)
        correction = selecting.correction_for(selection, prepared, injected, pieces, settings.seed)
        dense = _spanned(posterior, priors)
    posterior = posterior.but(**jax.device_put({"correction": correction, "dense": dense}))
    reported = {
        element: (name, index)
        for name in dict.fromkeys([*priors, *values])
        if name != COEFFICIENTS
        for index, element in enumerate(element_names(name, values[name].shape[1:], labels))
        if not parameters.is_fixed(element, name)
    }
    if not reported:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
    loo_limit = LOO_OBJECTS if model.is_density and phrase is None else 0
    analysis = Analysis(
        inputs,
        settings.resolved(len(prepared.catalogue["name"]), posterior.transform.size, loo_limit),
        prepared,
        parameters,
        posterior,
        summation_for(posterior.likelihood, typical, settings),
        selection,
        injected,
        selecting.approximation_for(selection, model) if selection else None,
        labels,
        species,
        reported,
        np.zeros((1, 0), int),
        pieces.reads_measurements,
    )
    some_unpadded = correction is not None or settings.latents
    limit_compiled_programs(model, posterior if some_unpadded else analysis.padded)
    analysis = replace(analysis, symmetries=symmetries(analysis.padded, data, trials))
    if phrase is None:
        return analysis
    at_trials = {name: values[name] for name in priors}
    return replace(analysis, blinding=Blinding.of(phrase, analysis.described, posterior, at_trials))


def prepared_for(model: Model, inputs: Inputs, settings: Settings) -> Prepared:
    selected = bool(inputs.injections) or settings.selection not in (None, Selection())
    return prepare(model, inputs, settings.of_the_table, selected)


def _labels_of(prepared: Prepared) -> Labels:
    systematics = prepared.directions.labels
    return {**prepared.data.labels, **({COEFFICIENTS: systematics} if systematics else {})}


def _spanned(posterior: Posterior, priors: Priors) -> DenseNormal | None:
    """Returns any whole covariance, with the directions in which the priors let the mean move."""
    dense, model, data = posterior.likelihood.dense, posterior.model, posterior.data
    if dense is None or posterior.likelihood.systematics:  # whose shifts would leave the span
        return dense
    positions = trial_positions(posterior.transform, _SPANNING, margin=0.001)
    values = mapped(quantities, posterior.without_data())(positions)
    means = [normal_of(model, {n: values[n][i] for n in priors}, data)[0] for i in range(_SPANNING)]
    return dense.spanning(np.array(means), model, jax.device_get(data))


def trial_positions(transform: Transform, count: int = _TRIALS, margin: float = 0.1) -> Matrix:
    """Returns a few positions at which to try the posterior, the first near the prior's median."""
    levels = np.random.default_rng(0).uniform(margin, 1 - margin, (count, transform.size))
    levels[0] = np.linspace(0.45, 0.55, transform.size)
    return np.array([transform.quantile(row) for row in levels])


def all_priors(prepared: Prepared, selection: Selection | None, inputs: Inputs) -> Priors:
    count = len(prepared.directions.labels)
    priors = dict(prepared.model.priors(prepared.data))
    groups = len(prepared.data.labels.get(ABUNDANCE, ())) if inputs.injections else 0
    for more in (
        {ABUNDANCE: dist.Normal(np.zeros(groups), 5.0)} if groups else {},
        {COEFFICIENTS: dist.Normal(np.zeros(count), 1.0)} if count else {},
        selection.priors(prepared.data) if selection else {},
        *(term.priors() for term in inputs.terms),
    ):
        if twice := [name for name in more if name in priors]:
            raise InputError(
                f"{listing(twice)} would have two priors. Choose another name, or set the prior "
                "with the setting prior."
            )
        priors |= more
    return priors


@contextmanager
def _explaining_absent_parameters(model: Model, priors: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except KeyError as absent:
        raise InputError(
            f"{type(model).__name__} or a term asks for {absent}, which is neither a parameter nor "
            f"in the data. The parameters are {listing(list(priors), limit=40)}. In a subclass, "
            "priors, columns and prepare must each include the result of super()."
        ) from absent


def _checked_pieces(prepared: Prepared, resolved: Resolved, trials: Mapping[str, Any]) -> Pieces:
    """They are tried at the `trials`, and at the model's guess, where small errors matter more."""
    model, data = prepared.model, prepared.data
    points = [{name: values[i] for name, values in trials.items()} for i in range(_TRIALS)]
    if is_users(model):
        guess = given if isinstance(given := model.guess(data), Mapping) else next(iter(given), {})
        known = {
            n: np.full(trials[n].shape[1:], v, float)
            for n, v in guess.items()
            if n in resolved.free and n in trials
        }
        points.insert(1, points[0] | known)
    pieces = Pieces(prepared, points)
    if (
        prepared.directions.labels or quadrature_size(model, data)
    ) and not pieces.reads_measurements:
        raise InputError(
            f"{type(model).__name__}.prepare computes from the measured columns, so systematics, a "
            "covariance or a quadrature cannot move them. Do that in the density instead."
        )
    if has_limits(data):
        pieces.require_normal_response()
    if fault := pieces.fault_of_simulate():
        prepared.catalogue.warn(f"{fault} So the check of fit, and any study, may mislead.")
    return pieces


def _species(posterior: Posterior, parameters: Any, prepared: Prepared) -> list[str]:
    """Returns their names, once the shapes of all terms have been checked."""
    jax.eval_shape(Posterior.log_others, posterior, parameters)
    shape = jax.eval_shape(Likelihood.log_terms, posterior.likelihood, parameters).shape
    model, n_objects = prepared.model, len(prepared.catalogue["name"])
    species = list(
        species_of(model, prepared.data) or string.ascii_lowercase[: math.prod(shape[1:])]
    )
    if shape != (n_objects, len(species)):
        raise InputError(
            f"{type(model).__name__}.log_terms gives shape {shape}. It must have a row "
            f"for each object and a column for each species: {(n_objects, len(species))}."
        )
    return species

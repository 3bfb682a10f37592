"""From a model, tables and settings to a posterior, with the names that results need."""

import hashlib
import math
import string
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray

from jbeams._errors import InputError
from jbeams.inference._covariance import Covariance, absorb, relaxed
from jbeams.inference._gaussian_prior import GaussianFactor
from jbeams.inference._inputs import also_checking, checked_catalogue, warn_of_correlations
from jbeams.inference._layout import laid_out
from jbeams.inference._parameters import Labels, Resolved, element_names, resolve, shape_of
from jbeams.inference._posterior import Posterior
from jbeams.inference._selection import setup as selecting
from jbeams.inference._selection.cut import Cut
from jbeams.inference._selection.settings import Selection
from jbeams.inference._settings import Settings
from jbeams.inference._shifts import COEFFICIENTS, Directions, combined
from jbeams.inference._space import Space
from jbeams.inference._systematics import read_systematics
from jbeams.models._contract import Data, Model
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._table import Table


@dataclass(frozen=True)
class Problem:
    """All that a fit needs.

    Attributes:
        posterior: With all objects in float64 on one device.
        searched, sampled: The same, laid out for the gradients of the search and of NUTS.
        reported: For each name of the summary, a quantity and a flat index into it.
        symmetries: Orders of the species that leave the posterior as it is.
        fingerprint: Tells whether two fits had the same data.
        selection: The settings of the posterior's correction, with their defaults decided.
        approximation: A cut to sample under, if the draws are to be reweighted.
        hidden: Parameters whose values no message may give.
    """

    posterior: Posterior
    searched: Posterior
    sampled: Posterior
    catalogue: Catalogue
    data: Data
    parameters: Resolved
    labels: Labels
    species: list[str]
    reported: dict[str, tuple[str, int]]
    symmetries: NDArray[np.int_]
    fingerprint: dict[str, Any]
    selection: Selection | None
    approximation: Cut | None
    hidden: frozenset[str] = frozenset()

    @property
    def n_objects(self) -> int:
        return len(self.catalogue["name"])


def pose(
    model: Model,
    table: Table,
    settings: Settings,
    systematics: Table | None = None,
    covariance: Covariance | None = None,
    injections: Table | None = None,
) -> Problem:
    model, headers = model._with_headers(settings.columns, table)
    columns = model.columns() if covariance is None else relaxed(model.columns(), covariance)
    catalogue = checked_catalogue(table, columns, headers, settings.cuts, systematics, covariance)
    model = model._resolved(catalogue)
    columns = model.columns()
    catalogue.keep_only(columns)
    fingerprint = _fingerprint(catalogue, model)
    if model._is_chi2() and (settings.evidence or settings.loo):
        raise InputError(f"The chi2 of {model.name} is no density: it has no evidence and no loo.")
    warn_of_correlations(catalogue, covariance)

    sources: list[Directions] = []
    if systematics is not None:
        with also_checking(covariance, catalogue):
            sources.append(read_systematics(systematics, catalogue, columns))
    if covariance is not None:
        whole = model._takes_whole_covariance() and not (settings.selection or injections)
        shared = absorb(covariance, catalogue, columns, whole)
        sources += [shared] if shared else []

    data = model.prepare(catalogue)
    priors, labels, shifts = dict(model.priors(data)), dict(data.labels), None
    if sources:
        shifts = combined(sources, len(catalogue["name"]))
        labels[COEFFICIENTS] = [label for source in sources for label in source.labels]
        priors[COEFFICIENTS] = dist.Normal(np.zeros(len(labels[COEFFICIENTS])), 1.0)
    selection = selecting.resolved(settings.selection, model, data, bool(injections), bool(sources))
    correction = approximation = None
    if selection is not None:
        priors |= selection.priors(data)
        correction = selecting.correction_for(
            selection, model, catalogue, data, injections, settings.seed
        )
        approximation = selecting.approximation_for(selection, model)
    parameters = resolve(priors, labels, settings)
    gaussian = None
    if settings.gaussian_prior is not None:
        scalars = [name for name, prior in priors.items() if not shape_of(prior)]
        gaussian = GaussianFactor.of(settings.gaussian_prior, scalars)
    space = Space.of(parameters)
    posterior = jax.device_put(Posterior(space, data, shifts, correction, gaussian, model))
    if selection is not None:
        middle = posterior.space.quantile(np.full(posterior.space.size, 0.5))
        values = jax.jit(Posterior.quantities)(posterior, middle)
        selecting.check_species(selection, model, values, posterior.data)

    quantities = jax.eval_shape(Posterior.quantities, posterior, np.zeros(posterior.space.size))
    reported = {
        element: (name, index)
        for name in dict.fromkeys([*priors, *quantities])
        if name != COEFFICIENTS
        for index, element in enumerate(element_names(name, quantities[name].shape, labels))
        if not parameters.is_fixed(element, name)
    }
    if not reported:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
    species = _species(posterior, quantities, data, len(catalogue["name"]))
    overridden = {name.partition("[")[0] for name in (*settings.fix, *settings.prior)}
    symmetries = model._symmetries(data, overridden)
    return Problem(
        posterior,
        *laid_out(posterior, data, len(catalogue["name"]), settings),
        catalogue,
        data,
        parameters,
        labels,
        species,
        reported,
        symmetries,
        fingerprint,
        selection,
        approximation,
    )


def _species(posterior: Posterior, parameters: Any, data: Data, n_objects: int) -> list[str]:
    shape = jax.eval_shape(Posterior.log_terms, posterior, parameters).shape
    species = list(
        posterior.model._all_species(data) or string.ascii_lowercase[: math.prod(shape[1:])]
    )
    if shape != (n_objects, len(species)):
        raise InputError(
            f"{type(posterior.model).__name__}.log_terms gives shape {shape}. It must have a row "
            f"for each object and a column for each species: {(n_objects, len(species))}."
        )
    return species


def _fingerprint(catalogue: Catalogue, model: Model) -> dict[str, Any]:
    """Prior weights of species are left out: they are part of a model, not of the data."""
    return {
        "measured": [column.role for column in model.columns() if column.shiftable],
        "hashes": {
            role: hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
            for role, values in catalogue.items()
            if values.dtype.kind == "f" and not role.startswith(("prob", "chi2_", "confirmed"))
        },
    }

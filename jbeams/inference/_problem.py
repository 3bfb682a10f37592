"""From a model, tables and settings to a posterior, with the names that results need."""

import math
import string
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

from jbeams._errors import InputError
from jbeams.inference._parameters import Labels, Resolved, element_names, resolve
from jbeams.inference._posterior import Posterior
from jbeams.inference._settings import Settings
from jbeams.inference._space import Space
from jbeams.inference._systematics import COEFFICIENTS, prepare_shifts
from jbeams.models._catalogue import Catalogue
from jbeams.models._contract import Data, Model
from jbeams.models._table import Table


@dataclass(frozen=True)
class Problem:
    """`reported` maps each name of the summary to a quantity and a flat index into it. `files`
    has the inputs, beside the catalogue, that a repeat of the fit needs."""

    posterior: Posterior
    catalogue: Catalogue
    data: Data
    parameters: Resolved
    labels: Labels
    species: list[str]
    reported: dict[str, tuple[str, int]]
    files: dict[str, str]


def pose(model: Model, table: Table, systematics: Table | None, settings: Settings) -> Problem:
    catalogue = Catalogue(table, model.columns(), settings.columns, settings.cuts)
    data = model.prepare(catalogue)
    priors, labels, shifts = dict(model.priors(data)), dict(data.labels), None
    if systematics is not None:
        shifts, labels[COEFFICIENTS] = prepare_shifts(systematics, catalogue, model.columns())
        priors[COEFFICIENTS] = dist.Normal(np.zeros(len(labels[COEFFICIENTS])), 1.0)
    parameters = resolve(priors, labels, settings)
    posterior = jax.device_put(Posterior(Space.of(parameters), data, shifts, model))

    quantities = jax.eval_shape(Posterior.quantities, posterior, np.zeros(posterior.space.size))
    reported = {
        element: (name, index)
        for name in dict.fromkeys([*priors, *quantities])
        if name != COEFFICIENTS
        for index, element in enumerate(element_names(name, quantities[name].shape, labels))
        if not parameters.is_fixed(element, name)
    }
    shape = jax.eval_shape(Posterior.log_terms, posterior, quantities).shape
    n_objects, n_species = len(catalogue["name"]), math.prod(shape[1:])
    species = list(model.species_names(data) or string.ascii_lowercase[:n_species])
    if shape != (n_objects, len(species)):
        raise InputError(
            f"{type(model).__name__}.log_terms gives shape {shape}. It must have a row for each "
            f"object and a column for each species: {(n_objects, len(species))}."
        )
    files = {}
    if systematics is not None and systematics._lines is not None:
        files["systematics"] = str(Path(systematics._source).absolute())
    return Problem(posterior, catalogue, data, parameters, labels, species, reported, files)

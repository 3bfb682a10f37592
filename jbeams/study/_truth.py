"""The true parameters of catalogues that are simulated after a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jbeams._errors import InputError, suggestion
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._priors.parameters import Labels, elements_of
from jbeams.fitting._search import guessed_positions
from jbeams.likelihood._contract import Model
from jbeams.likelihood._parts import part_of, updated
from jbeams.likelihood._systematics import COEFFICIENTS
from jbeams.parts._cosmology import LCDM, Cosmology

Truth = dict[str, NDArray[np.float64]]


def posterior_means(analysis: Analysis, means: pd.Series) -> tuple[Truth, frozenset[str]]:
    """With the fixed parameters; and the quantities that `means` lack, as blinding hides them.

    Those get the model's first guess, which owes nothing to the fit.
    """
    transform, resolved = analysis.posterior.transform, analysis.parameters
    guess, median = guessed_positions(analysis)[0], transform.quantile(np.full(transform.size, 0.5))
    values = analysis.quantities(np.where(np.isfinite(guess), guess, median))
    names = {*resolved.free, *resolved.fixed} - {*resolved.elements, COEFFICIENTS}
    truth = {name: np.array(values[name], float) for name in values if name in names}
    for row, (name, index) in analysis.reported.items():
        if name in truth and row in means:
            truth[name].flat[index] = means[row]
    return truth, frozenset(n for row, (n, _) in analysis.reported.items() if row not in means)


def with_changes(model: Model, means: Truth, changes: Mapping[str, Any], labels: Labels) -> Truth:
    """Under the settings `truth.*`. What the fit's cosmology lacks is as in flat ΛCDM."""
    truth = {name: np.array(value) for name, value in {**_implied(model), **means}.items()}
    elements = elements_of({name: values.shape for name, values in truth.items()}, labels)
    for key, value in changes.items():
        if key not in truth and key not in elements:
            hint = suggestion(key, elements if "[" in key else truth)
            raise InputError(f"Setting truth.{key}: the fit has no such parameter. {hint}")
        numbers, size = np.asarray(value), truth[key].size if key in truth else 1
        if numbers.dtype.kind not in "if" or numbers.size not in {1, size} or numbers.ndim > 1:
            raise InputError(f"Setting truth.{key}: give one number{f', or {size}' * (size > 1)}.")
        if not np.isfinite(numbers).all():
            raise InputError(f"Setting truth.{key}: give a finite number.")
        name, place = elements.get(key, (key, slice(None)))
        truth[name].flat[place] = numbers
    if "omega_k" in truth:
        bent = "omega_de" in means and "omega_k" not in changes
        rest, given = ("omega_k", "omega_de") if bent else ("omega_de", "omega_k")
        truth[rest] = np.asarray(1 - truth["omega_m"] - truth[given])
    return truth


def able_to_simulate(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model itself, unless the truth leaves its family of cosmologies."""
    if (cosmology := part_of(model, Cosmology)) is None:
        return model
    beyond = (changes.keys() & _implied(model).keys()) - {*cosmology.names}
    return updated(model, Cosmology, family="w0wa") if beyond else model


def _implied(model: Model) -> Mapping[str, Any]:
    cosmology = part_of(model, Cosmology)
    return LCDM if cosmology and cosmology.family != "binned" else {}

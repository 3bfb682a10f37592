"""What tells one fit from another, for checkpoints, studies, saved fits and comparisons.

A fingerprint has four parts. Each maps names that a message can use to settings or to digests.

- Fits of the same `data` can be compared.
- With the same `likelihood` too, one may be a special case of the other.
- With the same `priors` too, they have one posterior.
- With the same `sampler` too, one may go on where the other stopped.
"""

import hashlib
import json
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
import pydantic
from jax import Array
from numpyro.distributions import Distribution, constraints

from jbeams._errors import listing
from jbeams.analysis._analysis import Analysis, all_priors
from jbeams.analysis._parameters import ends_of, with_true_support
from jbeams.analysis._posterior import Posterior
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import FILE_KEYS, hashes_of
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._capabilities import Adaptive
from jbeams.likelihood._contract import Model, Parameters
from jbeams.likelihood._parts import part_of, updated
from jbeams.likelihood._species import measured_roles, name_of, quadrature_size
from jbeams.likelihood._term import is_users
from jbeams.parts import Cosmology
from jbeams.probes._settings import as_settings
from jbeams.tables._cells import LOWER, UPPER

Fingerprint = dict[str, dict[str, Any]]

CLASSES = "python_classes"
"""Among the settings of a fit, it names the classes that are a user's own."""

_OF_THE_PRIORS = {"cosmology", "fix", "prior", "the priors"}
_OF_THE_SAMPLER = {*Settings.model_fields, "blind", "the table", "the phrase of --blind"} - {
    *("selection", "gaussian_prior", "cuts", "where", "cov_form", *_OF_THE_PRIORS)
}
_VALUES = "the log-density"
_WEIGHT_ROLES = ("prob", "chi2_", "confirmed")


def settings_of(analysis: Analysis) -> dict[str, Any]:
    """Returns every setting of every part, as a TOML file holds them."""
    settings = analysis.settings
    selection = analysis.selection and fields_of(analysis.selection)
    return {
        "model": name_of(analysis.model),
        "method": settings.method,
        **({"blind": True} if analysis.blinding else {}),
        **users_classes(analysis.model, analysis.selection),
        **as_settings(analysis.inputs.terms),
        **fields_of(analysis.model),
        **settings.model_dump(exclude_none=True, exclude={"selection"}),
        **({"selection": selection} if selection else {}),
        "columns": dict(analysis.catalogue.headers),
    }


def users_classes(*values: object) -> dict[str, list[str]]:
    """A subclass has the name and the settings of its parent, and must not pass for it."""
    names = [type(each).__name__ for each in values if each is not None and is_users(each)]
    return {CLASSES: names} if names else {}


def fields_of(part: pydantic.BaseModel, **options: Any) -> dict[str, Any]:
    """A field that no file can hold, such as a function, is given as the name of its type."""
    return part.model_dump(
        mode="json", exclude_none=True, fallback=lambda value: type(value).__name__, **options
    )


def fingerprint(analysis: Analysis) -> Fingerprint:
    prepared, measured = analysis.prepared, measured_roles(analysis.model)
    columns = {role: values for role, values in analysis.catalogue.items() if role != "name"}
    columns |= {prepared.error_role: prepared.given_errors} if prepared.error_role else {}
    digests = {role: digest(values) for role, values in columns.items() if values is not None}
    plain, cosmology = _as_in_all_special_cases(analysis.model), part_of(analysis.model, Cosmology)

    found = settings_of(analysis) | fields_of(plain) | _of_the_inputs(hashes_of(analysis.inputs))
    found |= {"cosmology": cosmology.family} if cosmology else {}
    found |= {f"the column {role}": v for role, v in digests.items() if role not in measured}
    found["the phrase of --blind"] = analysis.blinding and analysis.blinding.phrase.check
    if CLASSES in found or any(map(is_users, analysis.inputs.terms)):
        priors = jax.tree.leaves(analysis.posterior.transform)
        found["the priors"] = digest(np.concatenate(list(map(np.ravel, priors))).astype("<f4"))
        found[_VALUES] = _what_it_computes(analysis, plain)

    # The weights of species are part of a model, and not of the data.
    numbers = (role for role in digests if columns[role].dtype.kind == "f")
    # A quadrature's weights are a density of further columns, such as measured redshifts.
    beyond = ["quadrature"] * bool(quadrature_size(analysis.model, analysis.data))
    terms = sorted(f"{term.name} {digest(term.measurements())}" for term in analysis.inputs.terms)
    data = {
        "measured": [*measured, *beyond],
        "hashes": {role: digests[role] for role in numbers if not role.startswith(_WEIGHT_ROLES)},
        **({"terms": terms} if terms else {}),
    }
    return {"data": data, **_in_parts(found)}


def stored_fingerprints(*fits: tuple[Mapping[str, Any], Mapping[str, Any]]) -> list[Fingerprint]:
    """Returns fingerprints without `data`, from each fit's summary and settings.

    Releases up to db9a46c stored none. If any fit is so old, all get one made from their settings.
    """
    if all("fingerprint" in summary for summary, _ in fits):
        return [summary["fingerprint"] for summary, _ in fits]
    prints = []
    for summary, config in fits:
        provenance, hashed = summary.get("provenance", {}), {"name", *summary["data"]["hashes"]}
        found = {key: value for key, value in config.items() if key not in {*FILE_KEYS, "format"}}
        found |= _of_the_inputs(provenance.get("inputs", {}))
        found["the phrase of --blind"] = provenance.get("phrase_check")
        for role, header in config.get("columns", {}).items():
            found[f"the column {role}"] = role in hashed or [header, found.get("the table")]
        prints.append(_in_parts(found))
    return prints


def flattened(parts: Fingerprint) -> dict[str, Any]:
    named = {key: v for name, part in parts.items() if name != "data" for key, v in part.items()}
    return ({"the data": parts["data"]} if "data" in parts else {}) | named


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Returns the keys in which two parts, or two flattened fingerprints, differ."""

    def agree(key: str, one: Any, other: Any) -> bool:
        if key != _VALUES or np.shape(one) != np.shape(other):
            return one == other
        # Another processor, or another cosmology's quadrature, may differ in the last digits.
        return np.allclose(np.array(one, float), np.array(other, float), 1e-9, 0, equal_nan=True)

    first, second = json.loads(json.dumps([first, second]))
    found = [key for key in {**first, **second} if not agree(key, first.get(key), second.get(key))]
    # Other data explain the differences of their table and its columns.
    explained = ("the table", "the column ") if "the data" in found else ()
    return [key for key in found if not key.startswith(explained)]


def difference_of_data(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """Says how the data of two summaries differ. A column that only one reads is no difference."""
    counts, (a, b) = (first["n_objects"], second["n_objects"]), (first["data"], second["data"])
    if counts[0] != counts[1]:
        return f"they have {counts[0]} and {counts[1]} objects"
    if a["measured"] != b["measured"] or a["hashes"].keys().isdisjoint(b["hashes"]):
        return "they model different columns"
    no_limits = dict.fromkeys((UPPER, LOWER), digest(np.zeros(counts[0])))
    ours, theirs = no_limits | a["hashes"], no_limits | b["hashes"]
    if unlike := [role for role in ours if theirs.get(role, ours[role]) != ours[role]]:
        return f"they differ in {listing(unlike)}"
    return "they have different terms" if a.get("terms") != b.get("terms") else None


def digest(arrays: Any) -> str:
    """Returns a short hash of an array of numbers or of text, or of a mapping of them."""
    if isinstance(arrays, Mapping):
        content = repr(sorted((name, digest(values)) for name, values in arrays.items())).encode()
    elif np.asarray(arrays).dtype.kind in "OUT":
        codes, names = pd.factorize(arrays)
        content = repr((digest(codes), list(map(str, names)))).encode()
    else:
        content = np.asarray(arrays, "<f8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def _in_parts(found: Mapping[str, Any]) -> Fingerprint:
    parts: Fingerprint = {"likelihood": {}, "priors": {}, "sampler": {}}
    for key, value in json.loads(json.dumps(found), parse_constant=str).items():
        part = "sampler" if key in _OF_THE_SAMPLER else "likelihood"
        parts["priors" if key in _OF_THE_PRIORS else part][key] = value
    return parts


def _of_the_inputs(hashes: Mapping[str, Mapping[str, str]]) -> dict[str, str]:
    return {f"the {'table' if k == 'data' else k}": each["sha256"] for k, each in hashes.items()}


def _as_in_all_special_cases(model: Model) -> Model:
    """Returns the model without the choices that only free or fix its parameters."""
    model = model.for_priors(()) if isinstance(model, Adaptive) else model
    if (cosmology := part_of(model, Cosmology)) is None or cosmology.family == "binned":
        return model
    return updated(model, Cosmology, family="flat-lcdm")


def _what_it_computes(analysis: Analysis, model: Model) -> list[float]:
    """A user's code has no version, so it is known by its values at a point.

    The point follows from the names and default ranges of the parameters, and from no setting.
    """
    point = {}
    prepared = replace(analysis.prepared, model=model)
    for name, prior in all_priors(prepared, analysis.selection, analysis.inputs).items():
        if not isinstance(prior, Distribution):
            point[name] = np.asarray(prior, float)
            continue
        low, high = ends_of(with_true_support(prior))
        levels = np.random.default_rng(zlib.crc32(name.encode())).uniform(0.3, 0.7, low.shape)
        low = np.where(np.isfinite(low), low, np.minimum(high - 1, 0))
        point[name] = low + levels * np.where(np.isfinite(high), high - low, 1)
        if prior.support is constraints.simplex:
            point[name] = levels / levels.sum(axis=-1, keepdims=True)
    with jax.enable_x64():
        return list(map(float, _log_factors(point, analysis.padded.but(model=model))))


@compiled_quickly
def _log_factors(parameters: Parameters, posterior: Posterior) -> tuple[Array, Array]:
    return posterior.likelihood.total(parameters), posterior.log_others(parameters)

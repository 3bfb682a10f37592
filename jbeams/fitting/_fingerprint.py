"""What tells one analysis from another, for checkpoints, studies and comparisons."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from jbeams.analysis._analysis import Analysis, trial_positions
from jbeams.analysis._posterior import Posterior
from jbeams.fitting._arguments import hashes_of
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._species import measured_roles, name_of, quadrature_size
from jbeams.likelihood._term import is_users
from jbeams.probes._settings import as_settings

_WEIGHT_ROLES = ("prob", "chi2_", "confirmed")
_log_density = compiled_quickly(Posterior.log_density)


def settings_of(analysis: Analysis) -> dict[str, Any]:
    """Every setting of every part, as a TOML file holds them."""
    settings = analysis.settings
    selection = analysis.selection and fields_of(analysis.selection)
    return {
        "model": name_of(analysis.model),
        "method": settings.method,
        **({"blind": True} if analysis.blinding else {}),
        **as_settings(analysis.inputs.terms),
        **fields_of(analysis.model),
        **settings.model_dump(exclude_none=True, exclude={"selection"}),
        **({"selection": selection} if selection else {}),
        "columns": dict(analysis.catalogue.headers),
    }


def fields_of(part: pydantic.BaseModel, **options: Any) -> dict[str, Any]:
    """A field that no file can hold, such as a function, is given as the name of its type."""
    return part.model_dump(
        mode="json", exclude_none=True, fallback=lambda value: type(value).__name__, **options
    )


def fingerprint(analysis: Analysis) -> dict[str, Any]:
    """The settings and a hash of every input, each under a name that a message can use."""
    found = settings_of(analysis)
    found |= {f"the {key}": each["sha256"] for key, each in hashes_of(analysis.inputs).items()}
    parts = [analysis.model, analysis.selection, *analysis.inputs.terms]
    if any(is_users(part) for part in parts if part is not None):
        # A user's code has no version, so it is known by what it computes. Another processor may
        # differ in the last digits.
        probes = trial_positions(analysis.posterior.transform)[:3]
        found["the log-density"] = [
            f"{float(_log_density(analysis.posterior, p)):.9e}" for p in probes
        ]
    return found | ({"the terms": _terms(analysis)} if analysis.inputs.terms else {})


def data_fingerprint(analysis: Analysis) -> dict[str, Any]:
    """The part that fits must share to be compared. Weights of species and covariances are left
    out: they are part of a model, not of the data."""
    prepared, columns = analysis.prepared, dict(analysis.catalogue)
    if prepared.error_role is not None:
        columns[prepared.error_role] = prepared.given_errors
    # A quadrature's weights are a density of further columns, such as measured redshifts.
    beyond = ["quadrature"] * bool(quadrature_size(analysis.model, analysis.data))
    return {
        "measured": [*measured_roles(analysis.model), *beyond],
        "hashes": {
            role: digest(values)
            for role, values in columns.items()
            if values is not None
            and values.dtype.kind == "f"
            and not role.startswith(_WEIGHT_ROLES)
        },
        **({"terms": _terms(analysis)} if analysis.inputs.terms else {}),
    }


def digest(arrays: Any) -> str:
    """Of an array of numbers, or of a mapping of them."""
    if isinstance(arrays, Mapping):
        content = repr(sorted((name, digest(values)) for name, values in arrays.items())).encode()
    else:
        content = np.asarray(arrays, "<f8").tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def _terms(analysis: Analysis) -> list[str]:
    return sorted(f"{term.name} {digest(term.measurements())}" for term in analysis.inputs.terms)

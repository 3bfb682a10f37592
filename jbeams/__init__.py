"""Bayesian inference from contaminated and selection-biased catalogues."""

import importlib
import typing

if typing.TYPE_CHECKING:
    from jbeams import (
        cosmology,
        densities,
        mixture,
        models,
        parts,
        probes,
        report,
        selection,
        study,
    )
    from jbeams._compare import compare
    from jbeams._errors import FitWarning, InputError
    from jbeams._fit import fit
    from jbeams._load import load
    from jbeams._posterior import Posterior, build_posterior, numpyro_model
    from jbeams._result import Result
    from jbeams.likelihood._capabilities import (
        Adaptive,
        Axes,
        Conditional,
        Constrained,
        Described,
        Exchangeable,
        HasConditionals,
        HasKeptShares,
        HasLatents,
        HasQuadrature,
        HasResiduals,
        HasSurrogate,
        Learning,
        Quantity,
        Reviewing,
        SelfSelecting,
        Weighted,
    )
    from jbeams.likelihood._contract import Data, Model
    from jbeams.likelihood._mixture import MixtureModel, NormalSpecies
    from jbeams.likelihood._parts import Composite, Part
    from jbeams.likelihood._selection.cuts import Selection
    from jbeams.likelihood._term import Term
    from jbeams.tables._catalogue import Catalogue
    from jbeams.tables._columns import Column, Formula
    from jbeams.tables._covariance import read_covariance
    from jbeams.tables._reading import read

__all__ = [
    "Adaptive",
    "Axes",
    "Catalogue",
    "Column",
    "Composite",
    "Conditional",
    "Constrained",
    "Data",
    "Described",
    "Exchangeable",
    "FitWarning",
    "Formula",
    "HasConditionals",
    "HasKeptShares",
    "HasLatents",
    "HasQuadrature",
    "HasResiduals",
    "HasSurrogate",
    "InputError",
    "Learning",
    "MixtureModel",
    "Model",
    "NormalSpecies",
    "Part",
    "Posterior",
    "Quantity",
    "Result",
    "Reviewing",
    "Selection",
    "SelfSelecting",
    "Term",
    "Weighted",
    "build_posterior",
    "compare",
    "cosmology",
    "densities",
    "fit",
    "load",
    "mixture",
    "models",
    "numpyro_model",
    "parts",
    "probes",
    "read",
    "read_covariance",
    "report",
    "selection",
    "study",
]

# Names load on first use, so that `jbeams --help` does not wait for JAX.
_HOMES = {
    "_errors": ("FitWarning", "InputError"),
    "_fit": ("fit",),
    "_posterior": ("Posterior", "build_posterior", "numpyro_model"),
    "likelihood._term": ("Term",),
    "likelihood._capabilities": (
        "Adaptive",
        "Axes",
        "Conditional",
        "Constrained",
        "HasConditionals",
        "Described",
        "Exchangeable",
        "HasKeptShares",
        "HasLatents",
        "HasQuadrature",
        "HasResiduals",
        "HasSurrogate",
        "Learning",
        "Quantity",
        "Reviewing",
        "SelfSelecting",
        "Weighted",
    ),
    "likelihood._parts": ("Composite", "Part"),
    "_load": ("load",),
    "_result": ("Result",),
    "likelihood._selection.cuts": ("Selection",),
    "tables._reading": ("read",),
    "tables._catalogue": ("Catalogue",),
    "tables._columns": ("Column", "Formula"),
    "likelihood._contract": ("Data", "Model"),
    "likelihood._mixture": ("MixtureModel", "NormalSpecies"),
    "_compare": ("compare",),
    "tables._covariance": ("read_covariance",),
}


def __getattr__(name: str) -> typing.Any:
    if name == "__version__":
        metadata = importlib.import_module("importlib.metadata")
        try:
            return metadata.version(__name__)
        except metadata.PackageNotFoundError:  # run from its source tree
            return "unknown"
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

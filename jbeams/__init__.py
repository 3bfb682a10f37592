"""Bayesian inference from contaminated and selection-biased catalogues."""

import importlib.util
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
    from jbeams._posterior import Posterior, build_posterior, numpyro_model
    from jbeams._result import Result, load
    from jbeams._tension import tension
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
    from jbeams.likelihood._cuts import Selection
    from jbeams.likelihood._mixture import MixtureModel, NormalSpecies
    from jbeams.likelihood._parts import Composite, Part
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
    "tension",
]

# Names load on first use, from the first of these modules that defines them. So `jbeams --help` and
# `jbeams.read` do not wait for JAX.
_HOMES = (
    "_errors tables._columns tables._catalogue tables._covariance tables._reading "
    "likelihood._contract likelihood._capabilities likelihood._term likelihood._cuts "
    "likelihood._mixture likelihood._parts _result _fit _compare _tension _posterior"
)


def __getattr__(name: str) -> typing.Any:
    if name == "__version__":
        metadata = importlib.import_module("importlib.metadata")
        try:
            return metadata.version(__name__)
        except metadata.PackageNotFoundError:  # run from its source tree
            return "unknown"
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    for home in _HOMES.split():
        found = getattr(importlib.import_module(f"{__name__}.{home}"), name, None)
        if getattr(found, "__module__", None) == f"{__name__}.{home}":
            return globals().setdefault(name, found)
    raise AssertionError(f"{name} has no home")


def __dir__() -> list[str]:
    return __all__

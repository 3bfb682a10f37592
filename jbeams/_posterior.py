"""The posterior on its own, for other samplers."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jbeams._errors import FitWarning, InputError, listing
from jbeams._fit import analysis_of
from jbeams.analysis import _posterior
from jbeams.analysis._analysis import Analysis
from jbeams.analysis._parameters import log_prior_of, shape_of
from jbeams.analysis._settings import CovForm, Settings
from jbeams.analysis._transform import Transform
from jbeams.fitting._arguments import INPUT_KEYS
from jbeams.fitting._search import search, target_of, undefined_everywhere
from jbeams.inference._modes import Undefined
from jbeams.inference._progress import Silent
from jbeams.likelihood._contract import Model
from jbeams.likelihood._cuts import Selection
from jbeams.likelihood._term import Term

_OF_THE_POSTERIOR = {"selection", "columns", "fix", "prior", "gaussian_prior", "cuts", "seed"}
_OF_THE_POSTERIOR |= {"drop_incomplete", "cov_form", "where"}
_ENABLE_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) first.'

_log_likelihood = jax.jit(_posterior.Posterior.log_likelihood)
_log_density = jax.jit(_posterior.Posterior.log_density)
_with_derived = jax.jit(_posterior.Posterior.with_derived)
_constrain = jax.jit(Transform.constrain)
_locate = jax.jit(Transform.locate)
_from_unit_cube = jax.jit(Transform.from_unit_cube)


def _has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _in_float64(method: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(method)
    def precise(self: Any, *arguments: Any, **named: Any) -> Any:
        if _has_float64():
            return method(self, *arguments, **named)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, named))):
            raise InputError(
                f"Under jit, grad and vmap, {method.__name__} needs JAX to be in float64. "
                + _ENABLE_FLOAT64
            )
        with jax.enable_x64():
            return jax.device_get(method(self, *arguments, **named))

    return precise


class Posterior:
    """What `jbeams.build_posterior` returns. Its methods are pure JAX functions, in float64.

    `parameters` are a mapping by name. A `position` is the same point as one unbounded vector.

    Attributes:
        names: Of the parameters that are not fixed. Some may be vectors.
        size: The length of a position, and the number of dimensions of the unit cube.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._whole, self._resolved = analysis.posterior, analysis.parameters
        elements = self._resolved.elements
        owners = (elements[name][0] if name in elements else name for name in self._resolved.free)
        self.names = tuple(dict.fromkeys(owners))
        self.size = self._whole.transform.size

    def __repr__(self) -> str:
        return f"<Posterior of {listing(self.names)}: {self.size} dimensions>"

    @_in_float64
    def log_likelihood(self, parameters: Mapping[str, ArrayLike]) -> Array:
        """Returns the log-likelihood of the catalogue and all further terms. A `gaussian_prior`
        counts as one of those, and so does a rule among the parameters, such as w0 + wa < 0."""
        return _log_likelihood(self._whole, self._completed(parameters))

    @_in_float64
    def log_prior(self, parameters: Mapping[str, ArrayLike]) -> Array:
        """Returns the normalised log-density of the prior, which is −∞ outside it."""
        values, total = self._completed(parameters), jnp.zeros(())
        elements = self._resolved.elements
        for name, prior in self._resolved.free.items():
            owner, index = elements.get(name, (name, None))
            value = values[name] if index is None else values[owner].ravel()[index]
            apart = np.array([i for vector, i in elements.values() if vector == name], int)
            total += log_prior_of(prior, value).ravel().at[apart].set(0).sum()
        return total

    @_in_float64
    def log_density(self, position: ArrayLike) -> Array:
        """Returns the log of prior times likelihood at a position, with the Jacobian."""
        return _log_density(self._whole, self._vector(position))

    @_in_float64
    def constrain(self, position: ArrayLike) -> dict[str, Array]:
        """Returns the parameters at a position."""
        values, _ = _constrain(self._whole.transform, self._vector(position))
        return {name: values[name] for name in self.names}

    @_in_float64
    def unconstrain(self, parameters: Mapping[str, ArrayLike]) -> Array:
        """Returns the position of some parameters. It is not finite outside their priors."""
        values = self._completed(parameters)
        elements = {e: values[name].ravel()[i] for e, (name, i) in self._resolved.elements.items()}
        return _locate(self._whole.transform, values | elements)

    def mode(self) -> np.ndarray:
        """Returns the position at which `log_density` is highest, for other samplers to start near.

        Warns:
            FitWarning: If the search found no clear maximum, or several.
        """
        analysis, rng = replace(self._analysis, approximation=None), np.random.default_rng(0)
        with jax.enable_x64():
            target = replace(target_of(analysis), surrogate=None)
            try:
                modes = search(analysis, target, analysis.settings.starts or 1, rng, Silent())
            except Undefined as failure:
                raise undefined_everywhere(analysis, failure.args[0]) from None
        if modes[1:] or not modes[0].settled:
            message = (
                "This posterior has no one clear maximum, so start your sampler elsewhere too."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        return np.array(modes[0].position)

    @_in_float64
    def from_unit_cube(self, u: ArrayLike) -> dict[str, Array]:
        """Returns the parameters at a point of the unit cube. Uniform points give the prior."""
        values = _from_unit_cube(self._whole.transform, self._vector(u))
        return {name: values[name] for name in self.names}

    @_in_float64
    def quantities(self, parameters: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """Returns the parameters, with the fixed ones and all that the model derives."""
        return _with_derived(self._whole.without_data(), self._completed(parameters))

    def _vector(self, numbers: ArrayLike) -> Array:
        if (vector := jnp.asarray(numbers, float)).shape != (self.size,):
            raise InputError(
                f"Give {self.size} numbers, not an array of shape {vector.shape}. For many points "
                "at once, use jax.vmap."
            )
        return vector

    def _completed(self, given: Mapping[str, ArrayLike]) -> dict[str, Array]:
        resolved, values = self._resolved, {}
        if absent := [name for name in self.names if name not in given]:
            raise InputError(f"The parameters lack {listing(absent)}.")
        for name, default in (resolved.free | resolved.fixed).items():
            if name not in resolved.elements:
                values[name] = jnp.asarray(given.get(name, default), float)
                if values[name].shape != shape_of(default):
                    raise InputError(
                        f"The parameter {name} has shape {values[name].shape}, and must have "
                        f"{shape_of(default)}. For many points at once, use jax.vmap."
                    )
        for element, (name, index) in resolved.elements.items():
            if element in resolved.fixed:
                flat = values[name].ravel().at[index].set(resolved.fixed[element])
                values[name] = flat.reshape(values[name].shape)
        return values


def build_posterior(model: Model, table: Any, **settings: Any) -> Posterior:
    """Returns the posterior of `fit`, as functions for a sampler or an optimiser of your own.

    Args:
        model, table: As for `fit`.
        settings: As for `fit`: `systematics`, `cov`, `sys_cov`, `injections`, `simulations`,
            `terms`, `bao`, `bao_cov`, `cmb`, `bbn`, `selection`, `columns`, `fix`, `prior`,
            `gaussian_prior`, `cuts`, `where`, and the `seed` of any fresh draws.
            A selection is never approximated, whatever `reweight` says.

    Raises:
        InputError: For bad data or settings.

    Warns:
        FitWarning: For each warning about the data.
    """
    return Posterior(_analysed(model, table, settings))


def numpyro_model(
    model: Model,
    table: Any,
    *,
    systematics: Any = None,
    cov: Any = None,
    sys_cov: Any = None,
    selection: Selection | Mapping[str, Any] | None = None,
    injections: Any = None,
    simulations: Any = None,
    terms: Sequence[Term | Callable[..., Any]] | None = None,
    bao: Any = None,
    bao_cov: Any = None,
    cmb: bool | None = None,
    bbn: bool | None = None,
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None,
    drop_incomplete: bool | None = None,
    cov_form: CovForm | None = None,
    fix: Mapping[str, float | Sequence[float]] | None = None,
    prior: Mapping[str, str | Distribution] | None = None,
    gaussian_prior: Mapping[str, Any] | None = None,
    cuts: Mapping[str, Sequence[float | None] | Sequence[str]] | None = None,
    where: str | None = None,
) -> Callable[[], None]:
    """Returns the posterior of `fit` as a plain NumPyro model, which takes no arguments.

    It runs in JAX's global precision: call `numpyro.enable_x64()` first. A selection is never
    approximated here, whatever `reweight` says.

    Warns:
        FitWarning: If JAX is in float32, and for each warning about the data.
    """
    given = {key: v for key, v in locals().items() if key in {*_OF_THE_POSTERIOR, *INPUT_KEYS}}
    analysis = _analysed(model, table, given)
    posterior, priors = analysis.posterior, analysis.parameters.free
    if not _has_float64():
        message = f"This model will run in float32, which can spoil its result. {_ENABLE_FLOAT64}"
        warnings.warn(message, FitWarning, stacklevel=2)
        posterior, priors = jax.device_put(jax.device_get((posterior, priors)))

    def as_numpyro() -> None:
        free = {name: numpyro.sample(name, priors[name]) for name in analysis.parameters.free}
        parameters = posterior.transform.complete(free)
        for name, value in posterior.model.derived(parameters).items():
            numpyro.deterministic(name, value)
        numpyro.factor("catalogue", _log_likelihood(posterior, parameters))

    return as_numpyro


def _analysed(model: Model, table: Any, settings: Mapping[str, Any]) -> Analysis:
    of_a_fit = {*Settings.model_fields, "blind", "checkpoint", "progress"} - _OF_THE_POSTERIOR
    if idle := [key for key, value in settings.items() if key in of_a_fit and value is not None]:
        raise InputError(f"Only jbeams.fit takes {listing(idle)}: a posterior has no use for that.")
    analysis = analysis_of(model, table, **settings)
    for message in analysis.catalogue.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return analysis

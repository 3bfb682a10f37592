"""A prior as the text of a setting, such as `normal(0, 1)`. It is parsed, and never run."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jbeams._errors import InputError, suggestion

_FAMILIES: dict[str, tuple[Callable[..., dist.Distribution], str]] = {
    "uniform": (dist.Uniform, "low, high"),
    "log_uniform": (dist.LogUniform, "low, high"),
    "normal": (dist.Normal, "mean, sd"),
    "truncated_normal": (
        lambda mean, sd, low, high: dist.TruncatedNormal(mean, sd, low=low, high=high),
        "mean, sd, low, high",
    ),
    "half_normal": (dist.HalfNormal, "sd"),
    "log_normal": (dist.LogNormal, "mean, sd"),
    "beta": (dist.Beta, "a, b"),
}
_OF_NUMPYRO = "numpyro."


def parse_prior(parameter: str, text: str) -> dist.Distribution:
    def refuse(reason: str) -> InputError:
        return InputError(f'Setting prior.{parameter} = "{text}": {reason}')

    call = re.fullmatch(r"\s*([\w.-]+)\s*\((.*)\)\s*", text)
    if call is None:
        raise refuse("write a family and its numbers, as in uniform(0, 1).")
    family = call[1].lower().replace("-", "_")
    found = _FAMILIES.get(family)
    if family.startswith(_OF_NUMPYRO):
        found = _of_numpyro((family := call[1]).partition(".")[2])
    if found is None:
        raise refuse(f"there is no such family. {suggestion(family, _FAMILIES)}")
    build, signature = found
    try:
        numbers = dict(zip(signature.split(", "), map(float, call[2].split(",")), strict=True))
    except ValueError:
        raise refuse(f"write {family}({signature}), with plain numbers.") from None

    may_be_open = ("low", "high") if family == "truncated_normal" else ()
    if not all(math.isfinite(number) or name in may_be_open for name, number in numbers.items()):
        raise refuse("the numbers must be finite.")
    if not numbers.get("low", -math.inf) < numbers.get("high", math.inf):
        raise refuse("low must be below high.")
    for name in ("sd", "a", "b", *(["low"] if family == "log_uniform" else [])):
        if numbers.get(name, 1) <= 0:
            raise refuse(f"{name} must be above 0.")
    try:
        prior = build(*(v if math.isfinite(v) else None for v in numbers.values()))
        rules = getattr(build, "arg_constraints", {}) if family.startswith(_OF_NUMPYRO) else {}
        if prior.shape() or prior.is_discrete or not all(rules[n](numbers[n]) for n in rules):
            raise ValueError
    except (ValueError, TypeError, IndexError, NotImplementedError):
        raise refuse("that is no continuous distribution of one number.") from None
    return prior


def _of_numpyro(name: str) -> tuple[Callable[..., dist.Distribution], str] | None:
    """Returns any continuous family that takes just its numbers, and their names."""
    kind: Any = getattr(dist, name, None)
    if dist.Distribution not in getattr(kind, "__mro__", ()):
        return None
    names = [name for name in inspect.signature(kind).parameters if name != "validate_args"]
    is_plain = bool(names) and {*names} == {*kind.arg_constraints}
    return (kind, ", ".join(names)) if is_plain else None


def prior_as_text(prior: Any) -> Any:
    """Turns a NumPyro distribution into text, so that a file of settings can hold it too."""
    if not isinstance(prior, dist.Distribution):
        return prior
    name, base = type(prior).__name__, getattr(prior, "base_dist", None)
    if "Truncated" in name and isinstance(base, dist.Normal):
        ends = getattr(prior, "low", -math.inf), getattr(prior, "high", math.inf)
        family, numbers = "truncated_normal", [base.loc, base.scale, *ends]
    elif (found := _of_numpyro(name)) and found[0] is type(prior):
        family = next((n for n, own in _FAMILIES.items() if own[0] is found[0]), _OF_NUMPYRO + name)
        numbers = [getattr(prior, key) for key in found[1].split(", ")]
    else:
        numbers = []
    if not numbers or prior.shape():
        raise ValueError(
            "give a distribution of one number, of a plain family or a truncated normal. For any "
            "other, override priors in a subclass of the model"
        )
    return f"{family}({', '.join(repr(np.asarray(number, float).item()) for number in numbers)})"

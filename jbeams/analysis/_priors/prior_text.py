"""Priors written as text, such as "uniform(0, 1)". The text is parsed, never evaluated."""

import math
import re
from collections.abc import Callable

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


def parse_prior(parameter: str, text: str) -> dist.Distribution:
    def refuse(reason: str) -> InputError:
        return InputError(f'Setting prior.{parameter} = "{text}": {reason}')

    call = re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*", text)
    if call is None:
        raise refuse("write a family and its numbers, as in uniform(0, 1).")
    family = call[1].lower().replace("-", "_")
    if family not in _FAMILIES:
        raise refuse(f"there is no such family. {suggestion(family, _FAMILIES)}")
    build, signature = _FAMILIES[family]
    try:
        numbers = dict(zip(signature.split(", "), map(float, call[2].split(",")), strict=True))
    except ValueError:
        raise refuse(f"write {family}({signature}), with plain numbers.") from None

    if not all(map(math.isfinite, numbers.values())):
        raise refuse("the numbers must be finite.")
    if not numbers.get("low", -math.inf) < numbers.get("high", math.inf):
        raise refuse("low must be below high.")
    for name in ("sd", "a", "b", *(["low"] if family == "log_uniform" else [])):
        if numbers.get(name, 1) <= 0:
            raise refuse(f"{name} must be above 0.")
    return build(*numbers.values())

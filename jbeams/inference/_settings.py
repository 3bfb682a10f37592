"""The settings that every fit has, whatever its model."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import Field, FiniteFloat

from jbeams._errors import InputError, suggestion

Checked = TypeVar("Checked", bound=pydantic.BaseModel)


def _ordered(limits: tuple[float, float]) -> tuple[float, float]:
    if not limits[0] < limits[1]:
        raise ValueError("give [LOW, HIGH], with LOW below HIGH")
    return limits


class Settings(pydantic.BaseModel):
    """See `jbeams.fit`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    method: Literal["nuts", "map"] = "nuts"
    chains: int = Field(default=4, ge=2)
    warmup: int = Field(default=300, ge=20)
    draws: int | None = Field(default=None, ge=4)
    max_draws: int = Field(default=10_000, ge=4)
    starts: int = Field(default=8, ge=1)
    seed: int = Field(default=0, ge=0, lt=2**63)
    columns: dict[str, str] = {}
    fix: dict[str, FiniteFloat | list[FiniteFloat]] = {}
    prior: dict[str, str] = {}
    cuts: dict[str, Annotated[tuple[float, float], pydantic.AfterValidator(_ordered)]] = {}


def checked(
    kind: type[Checked], values: Mapping[str, Any], also_known: Iterable[str] = ()
) -> Checked:
    """Build a model or settings, with pydantic's complaints put as messages for the user."""
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as failure:
        problems = {}
        for error in failure.errors():
            key = ".".join(str(part) for part in error["loc"][:2])
            if error["type"] == "extra_forbidden":
                known = [*kind.model_fields, *also_known]
                problems[key] = f"There is no setting '{key}'. {suggestion(key, known)}"
            else:
                reason = error["msg"].removeprefix("Value error, ")
                problems.setdefault(key, f"Setting {key} = {error['input']!r}: {reason}.")
        raise InputError("\n".join(problems.values())) from None

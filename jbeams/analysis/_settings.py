"""The settings that every fit has, whatever its model."""

import contextlib
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

import pydantic
from pydantic import Field, FiniteFloat, StrictInt

from jbeams.analysis._joint_priors import GaussianPrior
from jbeams.analysis._prior_text import prior_as_text
from jbeams.inference._laplace import MANY_COORDINATES
from jbeams.likelihood._cuts import Selection

MANY_OBJECTS = 100_000
"""From here on a draw is costly, and the posterior so nearly normal that fewer will do."""

Method = Literal["nuts", "importance", "map"]

CovForm = Literal["covariance", "inverse"]


_RANGE = pydantic.TypeAdapter(tuple[float | None, float | None])


def _range_or_labels(kept: Any) -> tuple[Any, ...]:
    """An end of None is open."""
    labels = [kept] if isinstance(kept, str) else kept
    if isinstance(labels, list | tuple) and {*map(type, labels)} == {str}:
        return tuple(labels)
    with contextlib.suppress(pydantic.ValidationError):
        low, high = _RANGE.validate_python(kept)
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if low < high:
            return low, high
    raise ValueError("give [LOW, HIGH], with LOW below HIGH, or labels between quotes")


class TableSettings(NamedTuple):
    """As in `jbeams.fit`.

    Attributes:
        by_object: Whether the likelihood must go object by object.
        named: The parameters that have a prior or a value from the settings.
    """

    columns: Mapping[str, Any] = {}
    cuts: Mapping[str, tuple[Any, ...]] = {}
    where: str | None = None
    drop_incomplete: bool = False
    cov_form: CovForm | None = None
    by_object: bool = False
    named: frozenset[str] = frozenset()


class Settings(pydantic.BaseModel):
    """See `jbeams.fit`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    method: Method = "nuts"
    chains: int = Field(default=4, ge=2)
    warmup: int | None = Field(default=None, ge=20)
    draws: int | None = Field(default=None, ge=4)
    max_draws: int = Field(default=10_000, ge=4)
    starts: int | None = Field(default=None, ge=1)
    evidence: bool = False
    loo: bool | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)
    latents: bool = False
    devices: int = Field(default=1, ge=1)
    precision: Literal["float64", "float32"] = "float64"
    selection: Selection | None = None
    gaussian_prior: GaussianPrior | None = None
    columns: dict[str, str | StrictInt | list[str | StrictInt]] = {}
    drop_incomplete: bool | None = None
    cov_form: CovForm | None = None
    fix: dict[str, FiniteFloat | list[FiniteFloat]] = {}
    prior: dict[str, Annotated[str, pydantic.BeforeValidator(prior_as_text)]] = {}
    cuts: dict[str, Annotated[tuple[Any, ...], pydantic.BeforeValidator(_range_or_labels)]] = {}
    where: str | None = None

    @pydantic.model_validator(mode="after")
    def _needs_draws(self) -> Self:
        if self.method == "map" and (self.evidence or self.loo):
            raise ValueError("The settings evidence and loo need draws: use the method nuts")
        if self.method == "map" and self.precision == "float32":
            raise ValueError(
                "The mode is always found in float64: precision is for the method nuts"
            )
        if self.method == "map" and self.selection and self.selection.reweight:
            raise ValueError("The setting selection.reweight needs draws: use the method nuts")
        return self

    @property
    def needs_blocks(self) -> bool:
        return self.devices > 1 or self.precision == "float32"

    @property
    def of_the_table(self) -> TableSettings:
        drop = bool(self.drop_incomplete)
        joint = self.gaussian_prior.parameters if self.gaussian_prior else ()
        named = frozenset([*self.fix, *self.prior, *joint])
        return TableSettings(
            self.columns, self.cuts, self.where, drop, self.cov_form, self.needs_blocks, named
        )

    @property
    def expects_other_lengths(self) -> bool:
        """Whether catalogues of about this length are likely to follow."""
        return True

    def resolved(self, n_objects: int, n_coordinates: int, loo_limit: int) -> Self:
        loo = self.method != "map" and n_objects <= loo_limit if self.loo is None else self.loo
        starts = self.starts or (32 if n_coordinates <= MANY_COORDINATES else 8)
        usual = 300 if n_coordinates <= MANY_COORDINATES else 200
        warmup = self.warmup or (100 if n_objects >= MANY_OBJECTS else usual)
        return self.model_copy(update={"starts": starts, "loo": loo, "warmup": warmup})

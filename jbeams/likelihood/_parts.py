"""Parts, which bring their own columns, arrays and priors to the model that holds them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import pandas as pd
import pydantic
from jax import Array

from jbeams._configuration import Configured
from jbeams._errors import InputError
from jbeams.likelihood._capabilities import (
    Adaptive,
    Centre,
    Constrained,
    Described,
    HasQuadrature,
    Learning,
    Lessons,
    Quadrature,
    Quantity,
    Reviewing,
)
from jbeams.likelihood._contract import Data, Headers, Model, Parameters, Priors, merged
from jbeams.likelihood._mixture import MixtureModel
from jbeams.likelihood._species import name_of
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._columns import Column
from jbeams.tables._table import Table

Kind = TypeVar("Kind")


class Part(Configured, Adaptive, Described, Constrained, Reviewing):
    """A piece of a model, such as its cosmology. Its settings are its fields.

    Its methods mean what a model's do. By default each joins the results of the parts that this
    one holds in turn, so a subclass defines only those to which it adds something.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    def parts(self) -> Mapping[str, "Part"]:
        """Returns the parts that it holds, by name. By default these are found among its fields."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Part)}

    def with_parts(self, parts: Mapping[str, Any]) -> Self:
        """Returns a copy that holds these in place of those of the same names."""
        return self.model_copy(update=parts) if parts else self

    def columns(self) -> Sequence[Column]:
        return [column for part in self.parts().values() for column in part.columns()]

    def for_terms(self, needed: Collection[str]) -> Self:
        return self._changed(lambda part: part.for_terms(needed))

    def for_priors(self, named: Collection[str]) -> Self:
        return self._changed(lambda part: part.for_priors(named))

    def covariance_file(self, table: Table) -> Path | None:
        return next(filter(None, (p.covariance_file(table) for p in self.parts().values())), None)

    def for_table(self, table: Table, headers: Headers) -> tuple[Self, Headers]:
        changed = {}
        for name, part in self.parts().items():
            changed[name], headers = part.for_table(table, headers)
        return self.with_parts(changed), headers

    def for_catalogue(self, catalogue: Catalogue) -> Self:
        return self._changed(lambda part: part.for_catalogue(catalogue))

    def prepare(self, catalogue: Catalogue) -> Data:
        return merged(*(part.prepare(catalogue) for part in self.parts().values()))

    def priors(self, data: Data) -> Priors:
        return self._joined(lambda part: part.priors(data))

    def guess(self, data: Data) -> Any:
        return self._joined(lambda part: part.guess(data))

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        return self._joined(lambda part: part.derived(parameters))

    def ceilings(self, parameters: Parameters) -> Mapping[str, Array]:
        return self._joined(lambda part: part.ceilings(parameters))

    def centres(self) -> Mapping[str, Centre]:
        return self._joined(lambda part: part.centres())

    def ridge_parameter(self) -> str | None:
        return next(filter(None, (part.ridge_parameter() for part in self.parts().values())), None)

    def quantities(self) -> Mapping[str, Quantity]:
        return self._joined(lambda part: part.quantities())

    def review_summary(self, summary: pd.DataFrame, data: Data) -> list[str]:
        return [w for part in self.parts().values() for w in part.review_summary(summary, data)]

    def _joined(self, ask: Callable[["Part"], Mapping[str, Any]]) -> dict[str, Any]:
        return {name: value for part in self.parts().values() for name, value in ask(part).items()}

    def _changed(self, change: Callable[[Any], Any]) -> Self:
        return self.with_parts({name: change(part) for name, part in self.parts().items()})


class Composite(Part, Model, HasQuadrature, Learning):
    """A model that holds parts as fields, as in `survey: Survey = Survey()`.

    Include the result of `super()` in your `columns`, your `priors` and any `prepare`. Among the
    bases of your class, name this one after `NormalSpecies` or `MixtureModel`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if MixtureModel in cls.__mro__[cls.__mro__.index(Composite) :]:
            raise TypeError(f"Name Composite last among the models that {cls.__name__} extends.")

    def prepare(self, catalogue: Catalogue) -> Data:
        return merged(Model.prepare(self, catalogue), super().prepare(catalogue))

    def quadrature_size(self, data: Data) -> int:
        return 0 if (part := self._only(HasQuadrature)) is None else part.quadrature_size(data)

    def quadrature(self, parameters: Parameters, data: Data) -> Quadrature:
        return self._only(HasQuadrature).quadrature(parameters, data)

    def for_simulations(self) -> Self:
        if self._only(Learning) is None:
            raise takes_no_simulations(self)
        return self._changed(lambda p: p.for_simulations() if isinstance(p, Learning) else p)

    def lessons(self, parameters: Parameters) -> Array:
        return self._only(Learning).lessons(parameters)

    def taught(self, lessons: Lessons | None) -> Self:
        return self._changed(lambda p: p.taught(lessons) if isinstance(p, Learning) else p)

    def _only(self, capability: type) -> Any:
        if len(able := [p for p in self.parts().values() if isinstance(p, capability)]) > 1:
            raise InputError(f"Only one part of {name_of(self)} may be {capability.__name__}.")
        return next(iter(able), None)


def takes_no_simulations(model: Model) -> InputError:
    return InputError(
        f"The model {name_of(model)} takes no simulations. To describe a selection by simulated "
        "objects, give them as injections."
    )


def all_parts(holder: Any) -> list[Any]:
    """Returns a model or part, and all that it holds at any depth."""
    held = holder.parts().values() if isinstance(holder, Part) else ()
    return [holder, *(each for part in held for each in all_parts(part))]


def part_of(holder: Any, kind: type[Kind]) -> Kind | None:
    return next((part for part in all_parts(holder) if isinstance(part, kind)), None)


def updated(holder: Any, kind: Any, **settings: Any) -> Any:
    """Returns a copy with these settings in every part of that kind, itself included."""
    if isinstance(holder, Part):
        holder = holder._changed(lambda part: updated(part, kind, **settings))
    return holder.model_copy(update=settings) if isinstance(holder, kind) else holder

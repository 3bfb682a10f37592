"""Classes of settings, whose faults are told in messages for the user."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import pydantic

from jbeams._errors import InputError, suggestion

Checked = TypeVar("Checked", bound=pydantic.BaseModel)


class Configured(pydantic.BaseModel):
    """Raises an `InputError` if it is constructed with a bad setting."""

    if not TYPE_CHECKING:  # which must go on seeing the fields as arguments

        def __init__(self, /, **settings: Any) -> None:
            try:
                super().__init__(**settings)
            except pydantic.ValidationError as failure:
                raise _explained(failure, type(self)) from None

        __init__.__pydantic_base_init__ = True  # as a field of another, it leaves the words to that


def checked(
    kind: type[Checked], values: Mapping[str, Any], also_known: Iterable[str] = (), prefix: str = ""
) -> Checked:
    """Build a model or settings, with pydantic's complaints put as messages for the user."""
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as failure:
        raise _explained(failure, kind, also_known, prefix) from None


def _explained(
    failure: pydantic.ValidationError,
    kind: type[pydantic.BaseModel],
    also_known: Iterable[str] = (),
    prefix: str = "",
) -> InputError:
    problems = {}
    for error in failure.errors():
        unknown = error["type"] == "extra_forbidden"
        key = prefix + ".".join(str(part) for part in error["loc"][: None if unknown else 2])
        if unknown:
            known = [prefix + name for name in (*_keys(kind), *also_known)]
            problems[key] = f"There is no setting '{key}'. {suggestion(key, known)}"
        else:
            reason = error["msg"].removeprefix("Value error, ").removesuffix(".")
            setting = f"Setting {key} = {error['input']!r}: " if key else ""
            problems.setdefault(key, f"{setting}{reason}.")
    return InputError("\n".join(problems.values()))


def _keys(kind: type[pydantic.BaseModel]) -> Iterator[str]:
    for name, field in kind.model_fields.items():
        yield name
        for inner in get_args(field.annotation):
            if isinstance(inner, type) and issubclass(inner, pydantic.BaseModel):
                yield from (f"{name}.{key}" for key in _keys(inner))

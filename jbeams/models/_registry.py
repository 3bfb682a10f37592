"""The built-in models, by the names that settings and results use."""

from jbeams import models
from jbeams._errors import InputError, suggestion
from jbeams.likelihood._contract import Model

MODELS: dict[str, type[Model]] = {
    kind.name: kind for kind in (getattr(models, name) for name in models.__all__)
}


def model_named(name: str) -> type[Model]:
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"There is no model '{name}'. {suggestion(str(name), MODELS)}")
    return MODELS[name]

"""The settings of a study, and the variants that a sweep makes of them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import pydantic
from pydantic import Field, FiniteFloat

from jbeams._errors import InputError, suggestion
from jbeams.inference._gaussian_prior import GaussianPrior
from jbeams.inference._selection.settings import Selection
from jbeams.inference._settings import Settings, checked
from jbeams.models._contract import Model
from jbeams.models._registry import model_named
from jbeams.results._config import assign
from jbeams.study._scenarios import Scenario, scenario_of
from jbeams.study._simulation import Simulation

RANKED_DRAWS = 99


class StudySettings(pydantic.BaseModel):
    """See `jbeams.study.run`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    method: Literal["nuts", "map"] = "nuts"
    warmup: int | None = Field(default=None, ge=20)
    draws: int = Field(default=1000, ge=RANKED_DRAWS + 1)
    seed: int = Field(default=0, ge=0, lt=2**63)
    width: int | None = Field(default=None, ge=1)
    calibrate: bool = False
    injections: str | None = None
    selection: Selection | None = None
    gaussian_prior: GaussianPrior | None = None
    columns: dict[str, str | list[str]] = {}
    fix: dict[str, FiniteFloat | list[FiniteFloat]] = {}
    prior: dict[str, str] = {}

    @pydantic.model_validator(mode="after")
    def _can_be_compiled(self) -> Self:
        if self.calibrate and (self.method == "map" or self.gaussian_prior):
            raise ValueError("A calibration needs the method nuts, and no gaussian_prior")
        if self.selection and self.selection.reweight:
            raise ValueError("A study cannot reweight. Drop selection.reweight")
        return self

    def of_one_fit(self) -> Settings:
        shared = ("seed", "selection", "gaussian_prior", "columns", "fix", "prior")
        return Settings(**{key: getattr(self, key) for key in shared})


@dataclass(frozen=True)
class Variant:
    """One set-up to be run many times."""

    source: Scenario | Simulation
    model: Model
    settings: StudySettings

    @classmethod
    def of(cls, source: str | Simulation, config: Mapping[str, Any]) -> "Variant":
        """`config` has the keys of the TOML file. Its `model` may be a name or a `Model`."""
        config = dict(config)
        sim = config.pop("sim", {})
        made = scenario_of(source, sim) if isinstance(source, str) else _with_truths(source, sim)
        usual = type(made.model)() if isinstance(made, Scenario) else made.model
        model = config.pop("model", None) or usual
        if not isinstance(model, Model):
            model = model_named(model)()
        if isinstance(made, Scenario) and type(model) is type(usual):
            config = _over(made.fit_settings(), config)
        if config.get("selection") is False:
            del config["selection"]
        fields = type(model).model_fields
        own = model.model_dump() | {key: config.pop(key) for key in fields if key in config}
        also = [*fields, "model", "sim", "sweep"]
        return cls(made, checked(type(model), own), checked(StudySettings, config, also))


def variants(
    source: str | Simulation, config: Mapping[str, Any]
) -> tuple[str | None, list[Any], list[Variant]]:
    """The key that is swept, its values, and a variant for each; without a sweep, just one."""
    config = dict(config)
    sweep = config.pop("sweep", None)
    if not sweep:
        return None, [None], [Variant.of(source, config)]
    path = []
    while isinstance(sweep, Mapping) and len(sweep) == 1:
        ((key, sweep),) = sweep.items()
        path.append(key)
    if not (path and isinstance(sweep, list | tuple) and sweep):
        raise InputError("Sweep one setting over a list, as in sweep.sim.shift=[0, 0.1, 0.2].")
    swept, made = ".".join(path), []
    for value in sweep:
        own = copy.deepcopy(config)
        assign(own, swept, value)
        made.append(Variant.of(source, own))
    return swept, list(sweep), made


def _over(defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter with a setting of the user's loses both its default value and its prior."""
    merged = dict(chosen)
    tables = [chosen[key] for key in ("fix", "prior") if isinstance(chosen.get(key), Mapping)]
    for section, values in defaults.items():
        kept = {k: v for k, v in values.items() if not any(k in table for table in tables)}
        if isinstance(own := chosen.get(section, {}), Mapping):
            merged[section] = {**kept, **own}
    return merged


def _with_truths(simulation: Simulation, values: Mapping[str, Any]) -> Simulation:
    if not isinstance(simulation, Simulation):
        raise InputError(f"Give the name of a scenario, or a Simulation, not {simulation!r}.")
    truth = simulation.truth
    if not values:
        return simulation
    if callable(truth):
        raise InputError("The settings sim.* need a Simulation whose truth is a mapping.")
    for name in values.keys() - truth.keys():
        raise InputError(
            f"Setting sim.{name}: the truth has no such value. {suggestion(name, truth)}"
        )
    return replace(simulation, truth={**truth, **values})

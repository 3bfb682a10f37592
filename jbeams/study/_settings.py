"""The settings of a study, and the variants that a sweep makes of them."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pydantic
from pydantic import Field

from jbeams._configuration import checked
from jbeams._errors import InputError, listing, suggestion
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import INPUT_KEYS, files_of, opened
from jbeams.fitting._fingerprint import fields_of
from jbeams.inference._laplace import MANY_COORDINATES
from jbeams.likelihood._contract import Model
from jbeams.likelihood._parts import part_of, updated
from jbeams.likelihood._species import name_of
from jbeams.likelihood._term import Term, needed_by
from jbeams.models._registry import model_named
from jbeams.parts import Cosmology, PhotometricRedshifts
from jbeams.probes._settings import as_settings, terms_of
from jbeams.results._config import assign
from jbeams.results._fit import FitNumbers
from jbeams.results._origin import DATA
from jbeams.results._study import RANKED_DRAWS
from jbeams.study._replica import Replica
from jbeams.study._scenarios import Scenario, scenario_of
from jbeams.study._simulation import Simulation

Subject = str | Simulation | Replica
"""What a study simulates. A string names a scenario."""

_OF_ONE_FIT = ("evidence", "loo", "latents")


class StudySettings(Settings):
    """Those of a fit, with the defaults of one that need only place its own intervals.

    Attributes:
        width: How many runs go side by side under `vmap` on a GPU. A CPU takes them in turn.
        calibrate: Whether to draw each run's truth from the priors, and test its rank.
    """

    chains: int = Field(default=1, ge=1)
    draws: int | None = Field(default=None, ge=RANKED_DRAWS + 1)
    max_draws: int = Field(default=9000, ge=4)
    width: int | None = Field(default=None, ge=1)
    calibrate: bool = False

    @pydantic.model_validator(mode="after")
    def _suits_a_study(self) -> Self:
        if self.calibrate and self.method == "map":
            raise ValueError("A calibration needs the method nuts or importance")
        if idle := [key for key in _OF_ONE_FIT if getattr(self, key)]:
            raise ValueError(f"A study keeps only each run's parameters. Drop {listing(idle)}")
        return self

    @property
    def expects_other_lengths(self) -> bool:
        return bool(self.cuts or self.where)

    def resolved(self, n_objects: int, n_coordinates: int, loo_limit: int) -> Self:
        return self.model_copy(update={"warmup": self.warmup or 100})

    def first_draws(self, n_coordinates: int) -> int:
        """Returns the first number of NUTS draws. Where they are costly, enough for a bias: an ESS
        of 100 adds 1 % to its variance."""
        costly = n_coordinates > MANY_COORDINATES and not self.calibrate
        return self.draws or (250 if costly else 1000)


@dataclass(frozen=True)
class Variant:
    """One set-up to be run many times. `given` has the fit's other inputs, by their keys."""

    source: Scenario | Simulation | Replica
    model: Model
    settings: StudySettings
    given: dict[str, Any]

    @classmethod
    def of(cls, source: Subject, config: Mapping[str, Any]) -> "Variant":
        """`config` has the keys of the TOML file. Its `model` may be a name or a `Model`."""
        config = dict(config)
        if config.pop("blind", False):
            raise InputError("A study's truth is known, so there is nothing to blind.")
        made = _made(source, config.pop("sim", {}), config.pop("truth", {}))
        usual = type(made.model)() if isinstance(made, Scenario) else made.model
        model = config.pop("model", None) or usual
        if not isinstance(model, Model):
            kind = type(usual) if model == name_of(usual) else model_named(model)
            model = usual if isinstance(made, Replica) and kind is type(usual) else kind()
        if isinstance(made, Scenario):
            config = _over(_suited(made.fit_settings(), type(model), type(usual)), config)
        elif isinstance(made, Replica):
            config = _after_a_fit(made, model, config)
        elif "injections" not in config:
            config.setdefault("selection", made.selection)
        config.setdefault(
            "systematics", (made.simulation() if isinstance(made, Scenario) else made).systematics
        )
        for key in ("selection", *INPUT_KEYS):
            if config.get(key) is None or config[key] is False:
                config.pop(key, None)
        given = opened({key: config.pop(key) for key in INPUT_KEYS if key in config})
        fields = type(model).model_fields
        own = dict(model) | {key: config.pop(key) for key in fields if key in config}
        also = [*fields, *INPUT_KEYS, "model", "sim", "truth", "sweep"]
        return cls(made, checked(type(model), own), checked(StudySettings, config, also), given)

    @property
    def terms(self) -> tuple[Term, ...]:
        return terms_of(self.given)

    @functools.cached_property
    def simulation(self) -> Simulation | Replica:
        if not isinstance(self.source, Scenario):
            return self.source
        cosmology, needed = part_of(self.model, Cosmology), needed_by(self.terms)
        absolute = cosmology is not None and cosmology.absolute
        found = self.source.for_terms(needed | {"h0"} if absolute else needed).simulation()
        if absolute:
            found = replace(found, model=updated(found.model, Cosmology, absolute=True))
        if self.settings.calibrate and part_of(self.model, PhotometricRedshifts) is not None:
            # The model draws the true redshifts, given one set of measured ones.
            design = found._drawn(np.random.default_rng(self.settings.seed))[0]
            return replace(found, design={n: v for n, v in design.items() if "true_" not in n})
        return found

    def config(self, changes_only: bool) -> dict[str, Any]:
        """Returns the settings as a TOML file holds them, with the paths of any files."""
        settings = self.settings.model_dump(
            exclude_none=True, exclude_defaults=changes_only, exclude={*_OF_ONE_FIT, "selection"}
        )
        own = self.source.fit_settings() if isinstance(self.source, Scenario) else {}
        if isinstance(self.source, Replica):
            own = self.source.fit_settings(type(self.model))
            settings |= dict.fromkeys({*own} & {*INPUT_KEYS} - {*self.given}, False)
        if self.settings.selection is not None:
            settings["selection"] = fields_of(
                self.settings.selection, exclude_defaults=changes_only
            )
        elif "selection" in own:
            settings["selection"] = False
        if "systematics" not in self.given and self.simulation.systematics is not None:
            settings["systematics"] = False
        return settings | files_of(self.given | {"bao": self.terms}) | as_settings(self.terms)


def subject_of(
    source: str | Simulation | FitNumbers, config: Mapping[str, Any]
) -> tuple[Subject, Mapping[str, Any]]:
    """Returns what to simulate, and the settings that are left once a fit's files are found."""
    if not isinstance(source, FitNumbers):
        return source, config
    return Replica.of(source, config), {key: v for key, v in config.items() if key != DATA}


def variants(
    source: Subject, config: Mapping[str, Any]
) -> tuple[str | None, list[Any], list[Variant]]:
    """Returns the key that is swept, its values, and a variant for each, or else just one."""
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
        own = {key: copy.deepcopy(v) if type(v) is dict else v for key, v in config.items()}
        assign(own, swept, value)
        made.append(Variant.of(source, own))
    return swept, list(sweep), made


def _made(source: Subject, sim: Any, truth: Any) -> Scenario | Simulation | Replica:
    if isinstance(source, Replica):
        if sim:
            raise InputError("The study of a fit takes truth.PARAMETER=VALUE, and no sim.*.")
        return source.with_truth(truth)
    if truth:
        raise InputError("The settings truth.* are for the study of a fit. Here, use sim.*.")
    return scenario_of(source, sim) if isinstance(source, str) else _with_truths(source, sim)


def _after_a_fit(replica: Replica, model: Model, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the fit's settings under the study's, but for those that the latter make void."""
    usual = replica.fit_settings(type(model))
    if model is not replica.model:
        usual = {key: v for key, v in usual.items() if key not in model.model_fields_set}
    if chosen.keys() & {"cov", "sys_cov"}:
        usual = {key: v for key, v in usual.items() if key not in {"cov", "sys_cov"}}
    if chosen.get("cosmology", "binned") != "binned" and "nodes" in type(model).model_fields:
        usual["nodes"] = None
    return _over(usual, chosen)


def _suited(defaults: dict[str, Any], kind: type[Model], usual: type[Model]) -> dict[str, Any]:
    """Another model than the scenario's takes only those of its settings that it has too."""
    return {key: v for key, v in defaults.items() if kind is usual or key in kind.model_fields}


def _over(defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter with a setting of the user's loses both its default value and its prior."""
    merged = dict(chosen)
    tables = [chosen[key] for key in ("fix", "prior") if isinstance(chosen.get(key), Mapping)]
    for section, values in defaults.items():
        if not isinstance(values, Mapping):
            merged.setdefault(section, values)
            continue
        kept = {k: v for k, v in values.items() if not any(k in table for table in tables)}
        if isinstance(own := chosen.get(section, {}), Mapping):
            merged[section] = {**kept, **own}
    return merged


def _with_truths(simulation: Simulation, values: Mapping[str, Any]) -> Simulation:
    if not isinstance(simulation, Simulation):
        raise InputError(
            f"Give the name of a scenario, a fit's result or a Simulation, not {simulation!r}."
        )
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

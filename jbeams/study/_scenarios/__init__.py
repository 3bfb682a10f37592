"""The named set-ups of `jbeams simulate` and `jbeams study`."""

from collections.abc import Mapping
from typing import Any

from jbeams._configuration import checked
from jbeams._errors import InputError, suggestion
from jbeams.study._scenarios.base import Scenario
from jbeams.study._scenarios.survey import LadderScenario, PhotometricScenario
from jbeams.study._scenarios.toys import (
    BeamsScenario,
    HubbleScenario,
    LineScenario,
    RegressionScenario,
    SelectedPlaneScenario,
    SelectedScenario,
)
from jbeams.study._scenarios.unity import UnityScenario

SCENARIOS: dict[str, type[Scenario]] = {
    "beams": BeamsScenario,
    "line": LineScenario,
    "regression": RegressionScenario,
    "selected": SelectedScenario,
    "selected-plane": SelectedPlaneScenario,
    "hubble": HubbleScenario,
    "unity": UnityScenario,
    "photometric": PhotometricScenario,
    "ladder": LadderScenario,
}


def scenario_of(name: str, settings: Mapping[str, Any]) -> Scenario:
    if name not in SCENARIOS:
        raise InputError(f"There is no scenario '{name}'. {suggestion(name, SCENARIOS)}")
    if not isinstance(settings, Mapping):
        raise InputError("The keys of a scenario start with 'sim.', as in sim.n=1000.")
    return checked(SCENARIOS[name], settings, prefix="sim.")

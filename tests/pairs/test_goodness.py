"""With any feature, a catalogue from the simulator passes the check at its truth, and one whose
truth lies elsewhere does not."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jbeams._fit import analysis_of
from jbeams.fitting._catalogues import Catalogues
from jbeams.fitting._predictive import _with_columns, predicted
from jbeams.inference._laplace import Mode
from jbeams.likelihood._simulator import MOST_ATTEMPTS, simulate
from tests.pairs import features as f
from tests.pairs.cases import CASES
from tests.pairs.test_scores import FALSE_ALARMS, WAYS

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.integration]

CELLS = [
    *(("selected", way) for way in WAYS),
    ("selected", (f.reweighting, f.term)),
    ("selected", (f.devices, f.joint_prior)),
    ("unity-dust without limits", (f.injections, f.systematics)),
]


@pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(
            name,
            way,
            id="+".join([name, *(feature.__name__ for feature in way)]),
            marks=[pytest.mark.slow] * (name != "selected" or f.own_function in way),
        )
        for name, way in CELLS
    ],
)
def test_the_check_holds_with_other_features(name, way):
    case = CASES[name]
    cell = f.cell_of(case, way)
    analysis = analysis_of(case.model, case.table, **cell.settings)
    posterior, truth = analysis.posterior, dict(cell.parameters)
    if "systematics" in analysis.labels:
        truth["systematics"] = np.resize(f.COEFFICIENTS, len(analysis.labels["systematics"]))
    drawn = jax.device_get(simulate(jax.random.key(0), truth, MOST_ATTEMPTS, posterior.likelihood))
    observed = _with_columns(posterior.likelihood, drawn, list(case.roles))
    analysis = replace(analysis, posterior=replace(posterior, likelihood=observed))

    def chance_at(values):
        position = np.asarray(posterior.transform.locate(values))
        mode = Mode(position, 0.0, np.eye(position.size), settled=True)
        return predicted(analysis, Catalogues(analysis, mode, position)).worse

    assert FALSE_ALARMS < chance_at(truth) < 1 - FALSE_ALARMS
    if name == "selected" and f.injections not in way and f.measured_cut not in way:
        assert chance_at(truth | {"mu": truth["mu"] - 2, "sigma": truth["sigma"] / 8}) < 0.005

"""Every setting, flag and column has joined the laws, or is exempt for a reason."""

import contextlib
import inspect
import re
from pathlib import Path

import pydantic
import pytest

import jbeams
from jbeams.analysis._limits import with_limits
from jbeams.cli._app import fit as fit_command
from jbeams.models._registry import MODELS
from jbeams.study._settings import StudySettings
from tests.laws import cells as c
from tests.laws.test_idle_and_same import IDLE, SAME

EXEMPT = {
    "they explore the posterior, and do not change it": (
        "method chains warmup draws max_draws starts seed width selection.tune"
    ),
    "they add to a result, or say where it goes": (
        "evidence loo latents progress checkpoint out overwrite resume json no_report calibrate"
    ),
    "they carry the other settings": "model table data config assignments",
    "tests/pairs has them beside every feature": "devices precision blind",
    "they decide how a file is read, before any likelihood": "drop_incomplete cov_form",
    "the engine sets them from other settings": "on_demand learning learned by_intercept fiducial",
    "it only gives a warning": "field",
    "they are other forms of a column: see test_conventions.py": "cov_x1_x0 cov_c_x0",
    "the model bao has no objects to vary: see tests/probes": "value value_err quantity",
}


def all_names():
    names = {*StudySettings.model_fields, *inspect.signature(jbeams.fit).parameters}
    names |= {*inspect.signature(fit_command).parameters}
    names |= {f"selection.{key}" for key in jbeams.Selection.model_fields}
    for kind in MODELS.values():
        everything = {"photo_z": True, "calibrators": True, "x_errors": True}
        own = {key: value for key, value in everything.items() if key in kind.model_fields}
        rules = [{}, {"weights": "uncertain"}] if "weights" in kind.model_fields else [{}]
        names |= {c.role for r in rules for c in with_limits(kind(**own, **r).columns())}
        names |= {*kind.model_fields}
    return set(map(_of_any_species, names))


def covered():
    cells = [c.varied(c.cell_of(name), both | one) for name, both, one in c.VARIANTS]
    for name in c.CASES:
        for way in (*zip((*c.FEATURES, *IDLE, *SAME)), *((c.soft_cut, each) for each in SAME)):
            with contextlib.suppress(c.Meaningless):
                cells.append(c.cell_of(name, *way))
    names = set()
    for cell in cells:
        names |= {*cell.settings, *cell.table, *cell.model.model_dump(exclude_defaults=True)}
        if isinstance(selection := cell.settings.get("selection"), dict):
            names |= {f"selection.{key}" for key in selection}
    return set(map(_of_any_species, names))


def _of_any_species(name):
    return re.sub(r"^(prob|chi2)_(?!err)\w+", r"\1_SPECIES", name)


def left_out():
    exempt = {name for names in EXEMPT.values() for name in names.split()}
    assert exempt <= all_names() - covered(), "these need no exemption"
    return all_names() - covered() - exempt


def test_nothing_stays_outside_the_laws():
    assert left_out() == set()


@pytest.mark.parametrize("name", ["tilt", "airmass"])
def test_complete_catches_a_new_setting_or_column(monkeypatch, name):
    class New(MODELS["line"]):
        tilt: pydantic.FiniteFloat = 0.0

        def columns(self):
            return [*super().columns(), jbeams.Column("airmass")]

    monkeypatch.setitem(MODELS, "line", New)
    assert name in left_out()


def test_the_engine_names_no_model_probe_or_column_of_supernovae():
    words = r"supernova|snana|pantheon|unity|tripp|hubble|\b(bao|cmb|bbn|x1|mB|photo_z|omega_m)\b"
    for package in (jbeams.analysis, jbeams.likelihood, jbeams.inference):
        for path in Path(package.__file__).parent.rglob("*.py"):
            assert not re.findall(words, path.read_text(), re.IGNORECASE), path


@pytest.mark.parametrize("kind", MODELS.values())
def test_no_model_overrides_a_private_method(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jbeams.")]
    private = [
        name
        for base in ours
        for name, value in vars(base).items()
        if re.match("_[a-z]", name) and (inspect.isfunction(value) or isinstance(value, property))
    ]
    assert len(private) == len(set(private))

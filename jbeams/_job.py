"""One fit, from a posed problem to a result, with all that tells it from another."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from jbeams._result import Result, assemble
from jbeams.inference._blinding import Blind
from jbeams.inference._exhibits import exhibits
from jbeams.inference._journal import Journal
from jbeams.inference._methods import estimate
from jbeams.inference._objects import LOO_OBJECTS
from jbeams.inference._problem import Problem
from jbeams.inference._progress import showing_progress
from jbeams.inference._settings import Settings
from jbeams.results._checkpoint import Checkpoint
from jbeams.results._config import FILE_KEYS
from jbeams.results._folder import FORMAT
from jbeams.results._provenance import provenance


@dataclass(frozen=True)
class Job:
    problem: Problem
    settings: Settings
    config: dict[str, Any]
    provenance: dict[str, Any]
    blind: Blind | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        settings: Settings,
        files: Mapping[str, str],
        inputs: Mapping[str, Mapping[str, str]],
        phrase: str | None,
    ) -> "Job":
        """`files` are those that a repeat needs beside the catalogue; `inputs` have the hashes."""
        model, blind = problem.posterior.model, None if phrase is None else Blind(phrase)
        if blind is not None:
            problem, settings = blind.prepared(problem, settings)
        loo_limit = 0 if model._is_chi2() else LOO_OBJECTS
        settings = settings.resolved(problem.n_objects, problem.posterior.space.size, loo_limit)
        decided = settings.model_copy(update={"selection": problem.selection})
        config = {
            "format": FORMAT,
            "model": model.name or type(model).__name__,
            "method": settings.method,
            **({"blind": True} if blind else {}),
            **files,
            **model.model_dump(mode="json", exclude_none=True),
            **decided.model_dump(exclude_none=True),
            "columns": dict(problem.catalogue.headers),
        }
        return cls(problem, settings, config, provenance(settings.seed, inputs), blind)

    def run(self, show_progress: bool | None, checkpoint: Path | None = None) -> Result:
        journal = Journal()
        if checkpoint is not None:
            known = identity(self.config, self.provenance) | self.provenance["versions"]
            journal = Checkpoint(checkpoint, known, self.blind.key if self.blind else None)
        with jax.enable_x64(), showing_progress(show_progress) as progress:
            found = estimate(self.problem, self.settings, progress, journal)
        if isinstance(journal, Checkpoint) and journal.failure:
            found.warnings.append(journal.failure)
        shown = found if self.blind is None else self.blind.applied(self.problem, found)
        result = assemble(self.problem, shown, self.config, self.provenance)
        result._pending.append(functools.partial(exhibits, self.problem, found))
        return result


def identity(config: Mapping[str, Any], provenance: Mapping[str, Any]) -> dict[str, Any]:
    """What must be the same for a fit to be resumed. Its files may have moved."""
    hashes = {f"the {key}": each["sha256"] for key, each in provenance.get("inputs", {}).items()}
    return {key: value for key, value in config.items() if key not in FILE_KEYS} | hashes

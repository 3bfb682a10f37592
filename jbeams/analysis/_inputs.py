"""The tables, matrices and terms that an analysis is given."""

import functools
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jbeams._errors import InputError, refuse
from jbeams.analysis._correlations.covariance import Covariance
from jbeams.models._capabilities import Adaptive
from jbeams.models._contract import Model
from jbeams.probes._bao import BAO
from jbeams.probes._settings import (
    SWITCHES,
    bao_files,
    bao_hashes,
    bao_terms,
    listed,
    terms_of,
)
from jbeams.probes._term import Term
from jbeams.tables._covariance import read_matrix
from jbeams.tables._reading import read
from jbeams.tables._table import Table, as_table

FILE_KEYS = ("systematics", "cov", "sys_cov", "injections", "simulations", "bao", "bao_cov")
"""The settings that can name a file. Those of BAO can name several."""
INPUT_KEYS = (*FILE_KEYS, *SWITCHES, "terms")


@dataclass(frozen=True)
class Inputs:
    """`implied` has the keys of any files that were found, not given."""

    table: Table
    systematics: Table | None = None
    covariance: Covariance | None = None
    injections: Table | None = None
    terms: Sequence[Term] = ()
    implied: tuple[str, ...] = ()
    simulations: Table | None = None

    @classmethod
    def of(
        cls,
        table: Any,
        systematics: Any = None,
        cov: Any = None,
        sys_cov: Any = None,
        injections: Any = None,
        terms: Any = None,
        bao: Any = None,
        bao_cov: Any = None,
        cmb: Any = None,
        bbn: Any = None,
        simulations: Any = None,
    ) -> "Inputs":
        """From the arguments of `jbeams.fit`."""
        if cov is not None and sys_cov is not None:
            raise InputError("cov is the whole covariance, so sys_cov cannot add to it. Give one.")
        table = as_table(table, "the table")
        if table._covariance is not None and cov is None:
            if sys_cov is not None:
                raise InputError(f"{table.source} has its own covariance. Give the sum as cov.")
            cov = Covariance(table._covariance, table.source, whole=True, settled=True)
        key, matrix = ("cov", cov) if sys_cov is None else ("sys_cov", sys_cov)
        if not (matrix is None or isinstance(matrix, Covariance)):
            matrix = Covariance(matrix, key, whole=key == "cov")
        return cls(
            table,
            None if systematics is None else as_table(systematics, "the systematics"),
            matrix,
            None if injections is None else as_table(injections, "the injections"),
            terms_of(terms, bao, bao_cov, cmb=cmb, bbn=bbn),
            simulations=None if simulations is None else as_table(simulations, "the simulations"),
        )

    @classmethod
    def for_model(cls, model: Model, table: Any, **given: Any) -> "Inputs":
        """With any covariance that is published beside the table."""
        table = as_table(table, "the table")
        if not isinstance(model, Adaptive) or {"cov", "sys_cov"} & given.keys():
            return cls.of(table, **given)
        has_own = type(model).covariance_file is not Adaptive.covariance_file
        if has_own and not listed(given.get("bao")) and len(listed(given.get("bao_cov"))) == 1:
            return cls.of(table, **opened({"cov": listed(given.pop("bao_cov"))[0]}), **given)
        if (beside := model.covariance_file(table)) is None:
            return cls.of(table, **given)
        return replace(cls.of(table, **opened({"cov": beside}), **given), implied=("cov",))

    @property
    def by_key(self) -> dict[str, Table | Covariance]:
        """Under the keys of the settings."""
        given = {"data": self.table, "systematics": self.systematics, "injections": self.injections}
        given["simulations"] = self.simulations
        matrix = {"cov" if c.whole else "sys_cov": c for c in [self.covariance] if c is not None}
        return {key: table for key, table in given.items() if table is not None} | matrix

    @property
    def as_given(self) -> dict[str, Any]:
        """The arguments of `of` beside the table."""
        given: dict[str, Any] = {key: each for key, each in self.by_key.items() if key != "data"}
        for term in self.terms:
            if type(term) in SWITCHES.values():
                given[term.name.lower()] = True
            else:
                given.setdefault("bao" if type(term) is BAO else "terms", []).append(term)
        return given

    @property
    def files(self) -> dict[str, Any]:
        """Those that a repeat needs beside the catalogue."""
        given = {k: v for k, v in self.by_key.items() if k not in {"data", *self.implied}}
        return files_of(given | {"bao": self.terms})

    @functools.cached_property
    def hashes(self) -> dict[str, dict[str, str]]:
        """Of each file, or else of each table's cells or matrix's numbers."""
        return {key: _described(each) for key, each in self.by_key.items()} | bao_hashes(self.terms)


def files_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """The paths of those that were read from files."""
    return bao_files(given.get("bao", ())) | {
        key: str(Path(each.source).absolute())
        for key, each in given.items()
        if isinstance(each, Table | Covariance) and each.file_hash is not None
    }


def opened(given: Mapping[str, Any]) -> dict[str, Any]:
    """By the keys of the settings, with each path replaced by what its file holds."""
    contents, problems = dict(given), []
    for key, path in given.items():
        try:
            if key == "bao" and listed(path):
                contents[key] = bao_terms(path, contents.pop("bao_cov", None))
            elif key in {"bao_cov", *SWITCHES} or not isinstance(path, str | os.PathLike):
                continue
            elif key.endswith("cov"):
                stored = read_matrix(os.fspath(path))._asdict()
                contents[key] = Covariance(source=str(path), whole=key == "cov", **stored)
            else:
                contents[key] = read(path)
        except InputError as error:
            problems.append(str(error))
    refuse(problems)
    return contents


def _described(given: Table | Covariance) -> dict[str, str]:
    if given.file_hash is not None:
        return {"file": Path(given.source).name, "sha256": given.file_hash}
    if isinstance(given, Table):
        return {"sha256": given.sha256()}
    return {"sha256": hashlib.sha256(np.asarray(given.matrix, "<f8").tobytes()).hexdigest()}

"""Between the arguments of a fit that name tables, files and probes, and its `Inputs`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jbeams._errors import InputError, refuse
from jbeams.analysis._covariance import Covariance
from jbeams.analysis._preparation import Inputs
from jbeams.likelihood._capabilities import Adaptive
from jbeams.likelihood._contract import Model
from jbeams.models import Bao
from jbeams.probes._settings import SWITCHES, bao_files, bao_hashes, bao_terms, listed, terms_of
from jbeams.probes._terms import BAO
from jbeams.tables._cells import with_split_cells
from jbeams.tables._covariance import read_matrix
from jbeams.tables._reading import read
from jbeams.tables._table import Table, as_table

_TABLE_KEYS = ("systematics", "injections", "simulations")
FILE_KEYS = ("systematics", "cov", "sys_cov", "injections", "simulations", "bao", "bao_cov")
"""The settings that can name a file. Those of BAO can name several."""
INPUT_KEYS = (*FILE_KEYS, *SWITCHES, "terms")


def inputs_of(table: Any, **given: Any) -> Inputs:
    """Returns the inputs that these arguments of `jbeams.fit` stand for."""
    table = with_split_cells(as_table(table, "the table"))
    cov, sys_cov = given.get("cov"), given.get("sys_cov")
    if cov is not None and sys_cov is not None:
        raise InputError("cov is the whole covariance, so sys_cov cannot add to it. Give one.")
    if table._covariance is not None and cov is None:
        if sys_cov is not None:
            raise InputError(f"{table.source} has its own covariance. Give the sum as cov.")
        cov = Covariance(table._covariance, table.source, whole=True, settled=True)
    key, matrix = ("cov", cov) if sys_cov is None else ("sys_cov", sys_cov)
    if not (matrix is None or isinstance(matrix, Covariance)):
        matrix = Covariance(matrix, key, whole=key == "cov")
    tables: dict[str, Any] = {
        key: with_split_cells(as_table(given[key], f"the {key}"))
        for key in _TABLE_KEYS
        if given.get(key) is not None
    }
    return Inputs(table, covariance=matrix, terms=terms_of(given), **tables)


def inputs_for(model: Model, table: Any, **given: Any) -> Inputs:
    """Returns the inputs, with any covariance that is published beside the table."""
    paths = {key: v for key, v in given.items() if key.endswith("cov") or key in _TABLE_KEYS}
    given |= opened({"table": table, **paths})
    table = with_split_cells(as_table(given.pop("table"), "the table"))
    if {"cov", "sys_cov"} & given.keys():
        return inputs_of(table, **given)
    covariances = listed(given.get("bao_cov"))
    if isinstance(model, Bao) and not listed(given.get("bao")) and len(covariances) == 1:
        return inputs_of(table, **given | opened({"cov": covariances[0], "bao_cov": None}))
    if not isinstance(model, Adaptive) or (beside := model.covariance_file(table)) is None:
        return inputs_of(table, **given)
    return replace(inputs_of(table, **opened({"cov": beside}), **given), implied=("cov",))


def arguments_of(inputs: Inputs) -> dict[str, Any]:
    """Returns the arguments, beside the table, that give these inputs again."""
    given: dict[str, Any] = {key: each for key, each in inputs.by_key.items() if key != "data"}
    for term in inputs.terms:
        if type(term) in SWITCHES.values():
            given[term.name.lower()] = True
        else:
            given.setdefault("bao" if type(term) is BAO else "terms", []).append(term)
    return given


def hashes_of(inputs: Inputs) -> dict[str, dict[str, str]]:
    return inputs.hashes | bao_hashes(inputs.terms)


def files_of(given: Mapping[str, Any]) -> dict[str, Any]:
    return bao_files(given.get("bao", ())) | {
        key: str(Path(each.source).absolute())
        for key, each in given.items()
        if isinstance(each, Table | Covariance) and each.file_hash is not None
    }


def opened(given: Mapping[str, Any]) -> dict[str, Any]:
    """Replaces each path among these settings by what its file holds."""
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

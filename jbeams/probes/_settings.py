"""From the settings `bao`, `cmb` and `bbn` to terms and back. The terms must be independent."""

import hashlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jbeams._errors import InputError, refuse
from jbeams.likelihood._term import Term, as_terms
from jbeams.probes._terms import BAO, BBN, CMB
from jbeams.tables._bao import COLUMNS, Rows, covariance_beside
from jbeams.tables._catalogue import Catalogue

SWITCHES = {"cmb": CMB, "bbn": BBN}


def listed(given: Any) -> list[Any]:
    """One file, table or matrix stands for a list of one."""
    if not isinstance(given, list | tuple):
        return [] if given is None else [given]
    is_matrix = bool(given) and isinstance(given[0], list | tuple) and np.ndim(given[0]) == 1
    return [given] if is_matrix else list(given)


def bao_terms(bao: Any, bao_cov: Any) -> list[BAO]:
    means, covs = listed(bao), listed(bao_cov)
    if covs and len(covs) != len(means):
        raise InputError(
            f"bao_cov has {len(covs)} covariances, and bao {len(means)} files. Give one for each, "
            "in the same order, or none. That of the model bao's own file goes after --cov."
        )
    terms, problems = [], []
    for mean, cov in zip(means, covs or [None] * len(means), strict=True):
        try:
            is_blank = isinstance(cov, str) and not cov  # as saved for a file with its own errors
            terms.append(mean if isinstance(mean, BAO) else BAO(mean, None if is_blank else cov))
        except InputError as error:
            problems.append(str(error))
    refuse(problems)
    return terms


def terms_of(given: Mapping[str, Any]) -> tuple[Term, ...]:
    """Returns the terms that these arguments of a fit stand for."""
    for key in SWITCHES:
        if not isinstance(given.get(key), bool | None):
            raise InputError(f"Setting {key} = {given[key]!r}: give true or false.")
    early = (kind() for key, kind in SWITCHES.items() if given.get(key))
    return (
        *as_terms(given.get("terms")),
        *bao_terms(given.get("bao"), given.get("bao_cov")),
        *early,
    )


def as_settings(terms: Sequence[Term]) -> dict[str, Any]:
    """Returns the settings that make these terms again. `terms` names those that need Python."""
    found: dict[str, Any] = {}
    for term in terms:
        if type(term) in SWITCHES.values():
            found[term.name.lower()] = True
        elif not (type(term) is BAO and term._is_from_files):
            found.setdefault("terms", []).append(term.name)
    return found


def bao_files(terms: Sequence[Term]) -> dict[str, list[str]]:
    """Covariances that all lie beside their means go without saying."""
    read = [t for t in terms if type(t) is BAO and t._is_from_files]
    means, covs = [Path(t._table.source).absolute() for t in read], [t._cov_file for t in read]
    files = {"bao": means} | (
        {} if covs == list(map(covariance_beside, means)) else {"bao_cov": covs}
    )
    return {key: [str(path or "") for path in paths] for key, paths in files.items() if read}


def bao_hashes(terms: Sequence[Term]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for number, term in enumerate((t for t in terms if isinstance(t, BAO)), 1):
        mean, cov = {"sha256": term._table.sha256()}, {"sha256": term._cov_hash or ""}
        if term._table.file_hash:
            mean["file"] = term.title
        if term._cov_file:
            cov["file"] = term._cov_file.name
        else:
            cov["sha256"] = hashlib.sha256(term.covariance.astype("<f8").tobytes()).hexdigest()
        found |= {f"bao {number}": mean, f"bao_cov {number}": cov}
    return found


_SAME_SHELL = 0.05  # in redshift: surveys' bins are several times as deep


def check_together(terms: Sequence[Term], catalogue: Catalogue) -> None:
    """Checks that the probes and any BAO in the catalogue are independent."""
    early = [term for term in terms if isinstance(term, CMB | BBN)]
    if len({term.name for term in early}) > 1:
        raise InputError("The CMB and BBN both set omega_b_h2, and go one at a time. Drop bbn.")
    if len(early) > 1:
        raise InputError(f"The term {early[0].name} is given twice, and would count twice.")
    surveys = [Rows(t._table.source, t.z, t.kinds, t.values) for t in terms if isinstance(t, BAO)]
    for message in (m for term in terms if isinstance(term, BAO) for m in term._warnings):
        catalogue.warn(message)
    if all(column.role in catalogue for column in COLUMNS):
        surveys.insert(0, Rows.of(catalogue))
    for survey in surveys:
        if (twice := np.tril(survey.same_as(survey), -1).any(axis=1)).any():
            catalogue.warn(
                f"{survey.source} has the same BAO at z = {survey.z[twice][0]:g} more than once, "
                "which makes the errors too small. Remove the repeats."
            )
    if early and isinstance(early[0], BBN) and not surveys:
        catalogue.warn("BBN bears on distances only through BAO, and there are none. Add --bao.")
    for first, second in itertools.combinations(surveys, 2):
        gaps = np.abs(np.subtract.outer(first.z, second.z))
        both = f"{first.source} and {second.source}"
        if first.same_as(second).any():
            raise InputError(f"{both} hold the same BAO, which would count twice. Give one.")
        if gaps.min() < _SAME_SHELL:
            catalogue.warn(
                f"{both} both measure BAO near z = {first.z[gaps.min(axis=1).argmin()]:g}, and "
                "count as independent. If they share galaxies or sky, as DESI's releases and SDSS "
                "do, the errors are too small: give only one."
            )

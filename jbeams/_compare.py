"""Which of several fits of the same data is the better model."""

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jbeams._errors import FitWarning, InputError, listing
from jbeams._result import Result
from jbeams.fitting._fingerprint import difference_of_data
from jbeams.inference._psis import MAX_PARETO_K
from jbeams.results._folder import Stored, read_result
from jbeams.results._nesting import Candidate, ratio_tests

Fit = Result | str | os.PathLike[str]


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """The evidence and PSIS-LOO of results or saved folders, a row for each, the best first.

    The order follows the evidence if every fit has one, and otherwise PSIS-LOO. Nested fits that
    lack that too, or have further terms, go by Akaike's criterion. Differences are from the first
    row, and what a fit lacks is NaN.

    If one fit is a special case of another, that other has `delta_chi2`: its least χ² minus that
    of the fit named under `against`. `sigma` is the significance, given its `extra_parameters`.

    Raises:
        InputError: If the fits had different data.

    Warns:
        FitWarning: If a fit has not converged, or PSIS-LOO is unreliable.
    """
    table, messages = comparison(fits)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return table


def comparison(fits: Mapping[str, Fit] | Sequence[Fit]) -> tuple[pd.DataFrame, list[str]]:
    if not isinstance(fits, Mapping):
        fits = {str(n if isinstance(fit, Result) else fit): fit for n, fit in enumerate(fits)}
    if len(fits) < 2:
        raise InputError("A comparison needs two fits or more.")
    stored = {name: _contents(fit) for name, fit in fits.items()}
    records = {name: fit.summary for name, fit in stored.items()}
    _require_same_data(records)
    nested, doubts = ratio_tests({n: Candidate(f.summary, f.config) for n, f in stored.items()})

    evidence = pd.DataFrame(
        [record.get("log_evidence", {}) for record in records.values()],
        list(records),
        ["value", "error"],
        float,
    )
    nothing = np.full(next(iter(records.values()))["n_objects"], np.nan)
    elpd, pareto_k = (
        pd.DataFrame(
            {
                n: tree["loo"][part].values if "loo" in tree else nothing
                for n, (_, tree, *_) in stored.items()
            }
        )
        for part in ("elpd", "pareto_k")
    )
    total = elpd.sum(skipna=False)
    score = evidence["value"] if evidence["value"].notna().all() else total
    misses_terms = score is total and "terms" in next(iter(records.values()))["data"]
    all_nested = nested["against"].notna().all() and nested["against"].nunique() == 1
    if all_nested and (misses_terms or score.isna().any()):
        score = -nested["delta_chi2"] - 2 * nested["extra_parameters"]  # Akaike's criterion
    if score.isna().any():
        raise InputError(
            f"{listing(list(score.index[score.isna()]))} cannot be ranked. Fit all by NUTS with "
            "--evidence, or with --set loo=true."
        )
    order = score.sort_values(ascending=False).index
    differences = elpd.sub(elpd[order[0]], axis=0)
    table = pd.DataFrame(
        {
            "model": {name: record["model"] for name, record in records.items()},
            "converged": {name: r["diagnostics"]["converged"] for name, r in records.items()},
            "log_evidence": evidence["value"],
            "log_evidence_err": evidence["error"],
            "d_log_evidence": evidence["value"] - evidence["value"][order[0]],
            "elpd_loo": total,
            "d_elpd_loo": differences.sum(skipna=False),
            "d_elpd_loo_err": differences.std() * np.sqrt(len(elpd)),
            **nested,
        }
    ).loc[order]

    messages = [
        f"{name} has not converged, so its figures may be wrong."
        for name in order[~table["converged"]]
    ]
    messages += [
        f"{name}: PSIS-LOO is unreliable for {count} of {len(elpd)} objects, "
        f"whose Pareto k is over {MAX_PARETO_K}."
        for name, count in (pareto_k > MAX_PARETO_K).sum().items()
        if count
    ]
    if misses_terms and not all_nested:
        messages.append(
            "The order is that of PSIS-LOO, which scores the catalogue's objects and not the "
            "further terms. To rank by all the data, fit with --evidence."
        )
    return table.rename_axis("fit"), messages + doubts


def _contents(fit: Fit) -> Stored:
    if isinstance(fit, Result):
        return Stored(fit._record, fit._tree, fit._membership, fit._config)
    return read_result(Path(fit))


def _require_same_data(records: Mapping[str, dict[str, Any]]) -> None:
    for (first, a), (second, b) in itertools.combinations(records.items(), 2):
        if difference := difference_of_data(a, b):
            raise InputError(
                f"{first} and {second} are fits of different data: {difference}. Only fits of the "
                "same rows, in the same order, can be compared."
            )

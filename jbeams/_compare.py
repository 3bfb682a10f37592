"""Which of several fits of the same data is the better model: by evidence, PSIS-LOO or χ²."""

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jbeams._errors import FitWarning, InputError, listing
from jbeams._result import Result
from jbeams.fitting._fingerprint import difference_of_data, differences, stored_fingerprints
from jbeams.fitting._maximum import MAXIMUM
from jbeams.inference._difference import in_sigmas, log_chi2_tail
from jbeams.inference._weights import MAX_PARETO_K
from jbeams.parts._cosmology import LCDM
from jbeams.results._folder import Stored, read_result

Fit = Result | str | os.PathLike[str]


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Compares results or saved folders by evidence and PSIS-LOO, with a row each, the best first.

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
    nested, caveats = ratio_tests({n: Candidate(f.summary, f.config) for n, f in stored.items()})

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
    blinded = [name for name, fit in stored.items() if fit.config.get("blind")]
    if score.isna().any() and blinded:
        raise InputError(
            f"{listing(blinded)} cannot be compared: blinding leaves out the evidence, PSIS-LOO "
            "and chi2, which would give its result away. Compare once you have unblinded."
        )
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
    return table.rename_axis("fit"), messages + caveats


def _contents(fit: Fit) -> Stored:
    if isinstance(fit, Result):
        return Stored(fit._record, fit._tree, fit._membership, fit._config)
    return read_result(Path(fit))


def _require_same_data(records: Mapping[str, dict[str, Any]]) -> None:
    for (first, a), (second, b) in itertools.combinations(records.items(), 2):
        if difference := difference_of_data(a, b):
            raise InputError(
                f"{first} and {second} are fits of different data: {difference}. Only fits of the "
                "same rows, in the same order, can be compared. To see whether fits of "
                "independent data agree, ask for their tension."
            )


_SLACK = 0.05  # in χ², for the optimiser


class Candidate(NamedTuple):
    record: Mapping[str, Any]
    config: Mapping[str, Any]

    @property
    def maximum(self) -> Mapping[str, Any]:
        return self.record["diagnostics"][MAXIMUM]

    @property
    def held(self) -> dict[str, Any]:
        """The values of its fixed parameters, as far as the settings tell them."""
        priors = stored_fingerprints(self)[0]["priors"]
        is_cosmic = "cosmology" in priors
        implied = {
            n: v for n, v in LCDM.items() if is_cosmic and n not in self.record["parameters"]
        }
        if "omega_de" in self.record["parameters"]:
            implied.pop("omega_k", None)
        return implied | priors.get("fix", {})

    def contains(self, other: "Candidate") -> bool:
        return (
            self.maximum["parameters"] > other.maximum["parameters"]
            and self.maximum.get("integrated") == other.maximum.get("integrated")
            and not differences(*(each["likelihood"] for each in stored_fingerprints(self, other)))
            and other.record["parameters"].keys() <= self.record["parameters"].keys()
            and all(other.held.get(name) == value for name, value in self.held.items())
        )


def ratio_tests(fits: Mapping[str, Candidate]) -> tuple[pd.DataFrame, list[str]]:
    """Returns each fit against the simplest one that it contains, and any warnings."""
    known = {name: fit for name, fit in fits.items() if MAXIMUM in fit.record["diagnostics"]}
    simplest_first = sorted(known, key=lambda name: known[name].maximum["parameters"])
    rows: dict[str, tuple[Any, ...]] = dict.fromkeys(fits, (None, np.nan, np.nan, np.nan))
    messages = []
    for name, fit in known.items():
        if (base := next((n for n in simplest_first if fit.contains(known[n])), None)) is None:
            continue
        gain, extra = (
            fit.maximum[k] - known[base].maximum[k] for k in ("log_likelihood", "parameters")
        )
        sigma = in_sigmas(log_chi2_tail(2 * gain, extra))  # Wilks (1938)
        rows[name], rows[base] = (base, extra, -2 * gain, sigma), (base, 0, 0, 0)
        messages += _warnings_about(name, fit, base, known[base], -2 * gain)
    columns = ["against", "extra_parameters", "delta_chi2", "sigma"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns), messages


def _warnings_about(
    name: str, fit: Candidate, base: str, simpler: Candidate, change: float
) -> list[str]:
    messages = [
        f"{base} fixes {parameter} at the end of its range in {name}. The sigma is then too low."
        for parameter, value in simpler.held.items()
        if value in fit.record.get("bounds", {}).get(parameter, ())
    ]
    if change > _SLACK:
        messages.append(
            f"{name} fits worse than its special case {base}, so its delta_chi2 means nothing. Its "
            "priors may exclude that case, or its search has missed the maximum."
        )
    if misleading := sorted({*fit.maximum.get("misleading", ())} - {*simpler.record["parameters"]}):
        messages.append(
            f"The delta_chi2 of {name} is misleading: the coefficients of the systematics or the "
            f"covariance take up scatter that bears on {listing(misleading)}. Compare the evidence."
        )
    return messages

"""Whether two fits of independent data agree on the parameters that they share."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jbeams._compare import Fit
from jbeams._errors import FitWarning, InputError, listing, suggestion
from jbeams._result import Result
from jbeams.inference._difference import in_sigmas, log_chance_beyond_zero, mixture_of
from jbeams.results._display import ranked
from jbeams.results._folder import read_result
from jbeams.results._overlap import checked_independence

_WITHIN_THE_DRAWS = 3.0  # in sigma


class Tension(NamedTuple):
    """What `jbeams.tension` returns.

    Attributes:
        sigma: `p_value` in standard deviations of a normal, with both of its tails.
        p_value: The chance of so large a difference, if both fits are right.
        differences: The `mean` and `sd` of the first fit's parameters minus the second's.
        warnings: What you must know before you quote it.
    """

    sigma: float
    p_value: float
    differences: pd.DataFrame
    warnings: list[str]


def tension(first: Fit, second: Fit, parameters: Sequence[str] | None = None) -> Tension:
    """Says how far two results or saved folders disagree, by the posterior of their difference.

    Args:
        first: A fit.
        second: A fit of other, independent data.
        parameters: Those to compare, all at once. By default the main ones that both fits have.

    Raises:
        InputError: If the fits share objects or further terms, or are not blinded alike.

    Warns:
        FitWarning: For each of the result's warnings.
    """
    found = tension_of(first, second, parameters)
    for message in found.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return found


def tension_of(first: Fit, second: Fit, parameters: Sequence[str] | None) -> Tension:
    fits = [f if isinstance(f, Result) else Result(*read_result(Path(f))) for f in (first, second)]
    titles = [
        f"The {place} fit" if isinstance(given, Result) else str(given)
        for place, given in (("first", first), ("second", second))
    ]
    _require_same_blinding(*(fit._record for fit in fits))
    messages = checked_independence(*fits)
    names = _compared(fits[0], fits[1], [parameters] if isinstance(parameters, str) else parameters)
    a, b = draws = [fit.draws()[names] for fit in fits]
    differences = pd.DataFrame({"mean": a.mean() - b.mean(), "sd": np.hypot(a.std(), b.std())})
    if not all(map(_has_full_rank, draws)):
        raise InputError(f"Of {listing(names)}, one follows from the others. Choose fewer.")
    ours, theirs = (
        mixture_of(own.to_numpy(), np.fmin(fit.summary().loc[names, "ess"].min(), len(own)))
        for fit, own in zip(fits, draws, strict=True)
    )
    difference = ours.minus(theirs)
    sigma = in_sigmas(log_chance := log_chance_beyond_zero(difference))
    if len(difference.means) > 1 and sigma > _WITHIN_THE_DRAWS:
        messages.append(
            "The posteriors are not normal, and meet only in tails that few draws reach. So the "
            f"tension is over {_WITHIN_THE_DRAWS:g} sigma, but its exact size is uncertain."
        )
    for title, fit in zip(titles, fits, strict=True):
        messages += [f"{title} {fault}, so the tension may be wrong." for fault in _faults(fit)]
    return Tension(sigma, math.exp(log_chance), differences.rename_axis("parameter"), messages)


def _compared(first: Result, second: Result, chosen: Sequence[str] | None) -> list[str]:
    a, b = first._record, second._record
    shared = [name for name in a["parameters"] if name in b["parameters"]]
    for name in chosen or ():
        if name not in shared:
            raise InputError(f"The fits do not both have '{name}'. {suggestion(name, shared)}")
    if chosen:
        return list(dict.fromkeys(chosen))
    main, found = ranked(a, shared, "headline") or ranked(a, shared, "main") or shared, list[str]()
    draws = first.draws(), second.draws()
    for name in sorted(main, key=lambda n: sum(n in r.get("derived", ()) for r in (a, b))):
        found += [name] * all(_has_full_rank(own[[*found, name]]) for own in draws)
    if not found:
        raise InputError("The fits share no parameter.")
    return found


def _has_full_rank(draws: pd.DataFrame) -> bool:
    return bool((draws.nunique() > 1).all() and np.linalg.eigvalsh(draws.corr())[0] > 1e-10)


def _faults(fit: Result) -> Iterator[str]:
    if not fit.converged:
        yield "has not converged"
    if fit._misfit:
        yield fit._misfit
    if fit._record["method"] == "map" and fit.warnings:
        yield "is by map and has warnings"


def _require_same_blinding(first: Mapping[str, Any], second: Mapping[str, Any]) -> None:
    checks = {
        record.get("provenance", {}).get("phrase_check", place) if record.get("blinded") else None
        for place, record in enumerate((first, second))
    }
    if len(checks) > 1:
        raise InputError(
            "The fits are not blinded with the same phrase, so their difference holds a hidden "
            "shift. Blind both alike, or neither."
        )

"""A result's numbers, symbols and units, for people to read."""

import html
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from jbeams.cosmology._pivot import DARK_ENERGY, FIELDS
from jbeams.likelihood._capabilities import Described, Quantity
from jbeams.models._registry import MODELS
from jbeams.models._symbols import usual_label

_SHORT = 40


def with_error(value: float, error: float) -> str:
    return "" if math.isnan(value) else f"{rounded(value, error)} +/- {rounded(error, error)}"


def rounded(value: float, sd: float) -> str:
    """Rounds a value to the second digit of its standard deviation."""
    if not (sd > 0 and math.isfinite(value) and math.isfinite(sd)):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -4 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{max(decimals + math.floor(math.log10(abs(value) or sd)), 0)}e}"


def about_dark_energy(record: Mapping[str, Any], where: str = "") -> list[str]:
    """Returns a sentence about a fit, or a part of a study, that has both w0 and wa."""
    z, w, sd, merit = map(record.get(DARK_ENERGY, {}).get, FIELDS)
    if merit is None:
        return []
    start = f"In the median run{where}, w" if "runs" in record else "w"
    place = "at a negative scale factor" if z is None else f"at z = {z:.2f}"
    best = f"{start} is best measured {place}, as {with_error(w, sd)}."
    return [f"{best} The figure of merit is {merit:.4g}."]


def html_table(title: str, table: pd.DataFrame, warnings: Sequence[str]) -> str:
    """Returns a table for a notebook, which must not typeset what stands between dollar signs."""
    notes = "".join(f"<li>{html.escape(warning)}</li>" for warning in warnings)
    body = table.to_html(float_format="{:.4g}".format, na_rep="", escape=True)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(title)}</b>'
        f"<ul>{notes}</ul>{body}</div>"
    )


Labels = dict[str, dict[str, str]]


def labels_for(described: Mapping[str, Quantity], names: Collection[str]) -> Labels:
    return {
        name: {key: v for key in ("symbol", "unit", "rank") if (v := getattr(quantity, key))}
        for name, quantity in described.items()
        if name in names
    }


def labels_in(record: Mapping[str, Any]) -> Labels:
    """A summary without them gets those of the built-in model that it names."""
    if "quantities" in record:
        return record["quantities"]
    model = MODELS[record["model"]]() if record["model"] in MODELS else None
    described: Mapping[str, Quantity] = model.quantities() if isinstance(model, Described) else {}
    return labels_for(described, described)


def label_of(row: str, record: Mapping[str, Any]) -> dict[str, str]:
    """Returns a summary row's `name`, and any `element`, `symbol`, `unit` and `rank`."""
    name, _, element = row.partition("[")
    known = labels_in(record)
    if row in known and "symbol" in known[row]:
        return {"name": row, **known[row]}
    usual = usual_label(name) if record["model"] in MODELS else {}
    return {"name": name, **usual, **known.get(name, {})} | (
        {"element": element[:-1]} if element else {}
    )


def ranked(record: Mapping[str, Any], names: Collection[str], rank: str) -> list[str]:
    """Returns those of a summary's `names` that have this rank, a vector's elements too."""
    chosen = (name for name, own in labels_in(record).items() if own.get("rank") == rank)
    return [name for quantity in chosen for name in names if name.partition("[")[0] == quantity]


def main_rows(record: Mapping[str, Any], summary: pd.DataFrame) -> pd.DataFrame:
    """Returns those of a summary that are worth printing, the highest rank first."""
    main = [name for rank in ("headline", "main") for name in ranked(record, summary.index, rank)]
    return without_vectors(summary.loc[list(dict.fromkeys([*main, *summary.index]))])


def without_vectors(summary: pd.DataFrame) -> pd.DataFrame:
    """A short summary keeps them."""
    scalars = summary[["[" not in name for name in summary.index]]
    return summary if len(summary) <= _SHORT or scalars.empty else scalars

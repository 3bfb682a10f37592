"""Numbers and tables for people to read."""

import html
import math
from collections.abc import Sequence

import pandas as pd


def with_error(value: float, error: float) -> str:
    return "" if math.isnan(value) else f"{rounded(value, error)} +/- {rounded(error, error)}"


def rounded(value: float, sd: float) -> str:
    """To the second digit of the standard deviation."""
    if not (sd > 0 and math.isfinite(value) and math.isfinite(sd)):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(sd))
    if -4 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{max(decimals + math.floor(math.log10(abs(value) or sd)), 0)}e}"


def html_table(title: str, table: pd.DataFrame, warnings: Sequence[str]) -> str:
    """For a notebook, which would also typeset what stands between dollar signs."""
    notes = "".join(f"<li>{html.escape(warning)}</li>" for warning in warnings)
    body = table.to_html(float_format="{:.4g}".format, na_rep="", escape=True)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(title)}</b>'
        f"<ul>{notes}</ul>{body}</div>"
    )

"""Draws by the names of a summary, and as the text files that GetDist reads."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.analysis._parameters import element_names
from jbeams.fitting._estimation import LOG_POSTERIOR
from jbeams.results._claims import CHAIN, require_own
from jbeams.results._display import labels_in
from jbeams.results._folder import written_aside


def draws_by_name(summary: Mapping[str, Any], tree: xr.DataTree) -> dict[str, Floats]:
    """Returns an array of chain × draw for each of the summary's parameters."""
    found: dict[str, Floats] = {}
    for name, array in tree["posterior"].to_dataset().items():
        labels = (
            {str(name): list(map(str, array[array.dims[-1]].values))} if array.ndim == 3 else {}
        )
        columns = np.moveaxis(array.values.reshape(*array.shape[:2], -1), -1, 0)
        found.update(zip(element_names(str(name), array.shape[2:], labels), columns, strict=True))
    return {name: found[name] for name in summary["parameters"]}


def _derived(draws: Mapping[str, Floats], known: Collection[str]) -> set[str]:
    """Adds those that are linear in earlier ones, as the last of some shares is. GetDist's
    matrices would be singular with them."""
    values = pd.DataFrame({name: v.ravel() for name, v in draws.items() if name not in known})
    if len(values) <= values.shape[1] or values.empty:
        return {*known}
    centred = (values - values.mean()).to_numpy()
    left = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
    return {*known, *values.columns[left <= 1e-8 * np.linalg.norm(centred, axis=0)]}


def write_chains(
    root: Path, summary: Mapping[str, Any], tree: xr.DataTree, overwrite: bool
) -> None:
    """A row is a weight, minus the log-posterior or else zero, and the parameters."""
    draws = draws_by_name(summary, tree)
    table = np.stack(list(draws.values()), axis=-1)
    statistics = tree["sample_stats"].to_dataset() if "sample_stats" in tree else xr.Dataset()
    minus_log = 0 - np.asarray(statistics.get(LOG_POSTERIOR, np.zeros(table.shape[:2])))
    tags: dict[str, str] = {}
    for name in draws:
        tag = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
        tags[name] = f"{tag}_{len(tags)}" if tag in tags.values() else tag
    labels = {name: "\\mathrm{" + tag.replace("_", "\\_") + "}" for name, tag in tags.items()}
    labels |= {name: own["symbol"] for name, own in labels_in(summary).items() if "symbol" in own}
    derived = _derived(draws, summary.get("derived", ()))
    texts = {
        f"{root.name}.ranges": [
            " ".join([tags[name], *("N" if end is None else repr(end) for end in ends)])
            for name, ends in summary.get("bounds", {}).items()
        ],
        f"{root.name}.paramnames": [
            f"{tags[name]}{'*' * (name in derived)} {labels[name]}" for name in draws
        ],
    }
    chains = [f"{root.name}_{index + 1}.txt" for index in range(len(table))]
    try:
        root.parent.mkdir(parents=True, exist_ok=True)
        ours = re.compile(re.escape(root.name) + r"(_\d+\.txt|\.ranges|\.paramnames)")
        taken = sorted(path.name for path in root.parent.iterdir() if ours.fullmatch(path.name))
        # The names and ranges are known by their first chain.
        for name in (name for name in taken if name.endswith(".txt") or chains[0] not in taken):
            require_own(root.with_name(name), CHAIN)
        if taken and not overwrite:
            raise InputError(f"{root.with_name(taken[0])} exists already. Give --overwrite.")
        with written_aside(root.parent, [*chains, *texts], stale=taken) as paths:
            for path, rows, values in zip(paths, table, minus_log, strict=False):
                np.savetxt(path, np.column_stack([np.ones(len(rows)), values, rows]), "%.17g")
            for path in paths[len(chains) :]:
                path.write_text("".join(f"{line}\n" for line in texts[path.name]), "utf-8")
    except OSError as error:
        raise InputError(f"{root} cannot be written: {error.strerror}.") from None

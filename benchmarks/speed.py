"""The table of speed targets.

python benchmarks/speed.py DATA_FOLDER [--repeats N] [GROUP]...
"""

import argparse
import platform
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import release
import studies
from timing import processor, show

QUICK_REPEATS = 3


def rows_of(group, rivals, data, repeats):
    """By label, the target and the ratio in each repeat."""
    match group:
        case "union3":
            wall, rate = rivals.union3(data / "union3", repeats)
            return {
                "Union3 with its report: the release's time over ours": (">= 3", wall),
                "Union3: ESS per core-second over the release's": (">= 2.7", rate),
            }
        case "gradient":
            found = rivals.gradient(data / "union3")
            return {"Union3's gradient: the release's time over ours": (">= 1.7", found)}
        case "line":
            found = rivals.line(data / "hogg/table1.csv", QUICK_REPEATS)
            return {"line from a warm cache: the release's time over ours": (">= 2", found)}
        case "rows":
            found = release.longer_catalogue(QUICK_REPEATS)
            return {"3 % more rows: time over that for the same number": ("<= 1.2", found)}
        case "beams":
            nuts, importance = studies.ratios(repeats)
            return {
                "1,000 catalogues by NUTS: ESS per second over emcee's": (">= 40", nuts),
                "10,000 by importance sampling: the same": (">= 150", importance),
            }
        case "surveys":
            found = rivals.surveys(repeats)
            return {"40 photometric surveys: the release's time over ours": (">= 5", found)}
    raise SystemExit(f"There is no group {group}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    every = ["union3", "gradient", "line", "rows", "beams", "surveys"]
    parser.add_argument("groups", nargs="*", default=every, help=", ".join(every))
    parser.add_argument("--repeats", type=int, default=3, help="of the groups that take minutes")
    options, rows = parser.parse_intermixed_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        rivals = release.Rivals(scratch)
        for group in options.groups:
            rows |= rows_of(group, rivals, options.data.resolve(), options.repeats)
    table = [(goal, np.median(r), min(r), max(r), len(r)) for goal, r in rows.values()]
    print(f"{processor()}; Python {platform.python_version()}; JAX {jax.__version__}")
    show(pd.DataFrame(table, list(rows), ["target", "median", "least", "most", "repeats"]))

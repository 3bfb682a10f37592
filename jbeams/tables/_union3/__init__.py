"""Union3.1's light curves and systematics (Hoyt et al. 2026), from the files that it publishes.

The recipe is that of UNITY 1.8 (Rubin, Hoyt, Aldering & Perlmutter 2026), with its defaults.
"""

from importlib.resources import files
from pathlib import Path

COMMIT = "rubind/union3/e6759e71cb3f19391ec508f0558999330170cac4"
FOLDER = f"{COMMIT}/src/unity/data/resources"
FILES = {
    name: digest
    for digest, name in map(
        str.split, (files(__name__) / "release.sha256").read_text().splitlines()
    )
}


def tables(folder: Path) -> dict[str, bytes]:
    """Returns the tables as CSV, by the names of their files. `folder` has the published ones."""
    import pandas as pd  # listing the releases needs none of these

    from jbeams.tables._union3.conversion import Survey, light_curves, systematics

    surveys = [Survey.of(folder, name) for name in FILES if name.endswith(".parquet")]
    curves = pd.concat(map(light_curves, surveys)).sort_values("name")
    shifts = pd.concat(map(systematics, surveys)).sort_values(["name", "systematic"])
    return {
        name: table.to_csv(index=False, float_format=digits, lineterminator="\n").encode()
        for name, table, digits in (
            ("light_curves.csv", curves, "%.8g"),
            ("systematics.csv.gz", shifts, "%.6g"),
        )
    }

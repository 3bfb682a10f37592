"""Writes the median seconds of Union3's gradient to a file. It runs in the release too.

python benchmarks/gradient.py FOLDER_WITH_UNION3 FILE
"""

import sys
import timeit
from pathlib import Path

import jax
import numpy as np

import jbeams
from jbeams._fit import analysis_of
from jbeams.inference._density import compiled_potential

folder, out = map(Path, sys.argv[1:])
table, shifts = (jbeams.read(folder / f"union3{end}") for end in (".csv", "_systematics.csv.gz"))
with jax.enable_x64():
    posterior = analysis_of(jbeams.models.UnityDust(), table, systematics=shifts).posterior
    objective, position = compiled_potential(posterior), np.zeros(posterior.transform.size)
    out.write_text(
        str(np.median(timeit.repeat(lambda: objective(position), number=1, repeat=3000)))
    )

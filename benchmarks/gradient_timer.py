"""For release.py: at each line of input, prints the seconds of one gradient of Union3.

It runs on today's code and on the first release.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jbeams

try:
    from jbeams._fit import analysis_of
    from jbeams.inference._density import compiled_potential
except ImportError:
    from jbeams.inference._posterior import compiled_potential
    from jbeams.inference._settings import Settings

    from jbeams._fit import problem_of

    def analysis_of(model, table, systematics):
        return problem_of(model, table, Settings(), systematics)


jax.config.update("jax_enable_x64", True)
table, systematics = (
    jbeams.read(Path(sys.argv[1], name)) for name in ("union3.csv", "union3_systematics.csv.gz")
)
posterior = analysis_of(jbeams.models.UnityDust(), table, systematics=systematics).posterior
objective = compiled_potential(posterior)
transform = getattr(posterior, "transform", None) or posterior.space
position = np.asarray(transform.quantile(np.full(transform.size, 0.5)))
print(objective(position)[0], flush=True)
for _ in sys.stdin:
    start = time.perf_counter()
    for _ in range(100):
        objective(position)
    print((time.perf_counter() - start) / 100, flush=True)

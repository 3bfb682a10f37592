"""How long `jbeams demo` compiles with an empty cache, and with the cache that it has filled.

python benchmarks/compile_cache.py
"""

import collections
import json
import sys
import tempfile
from pathlib import Path

import jax
import pandas as pd
from timing import measure, show

from jbeams.cli import main


def demo(out):
    seconds = collections.Counter()

    def listen(event, duration, **details):
        if event.startswith("/jax/core/compile/"):
            seconds[event.rpartition("/")[2].removesuffix("_duration")] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    main(["demo", "--out", out, "--overwrite"])
    Path(out, "seconds.json").write_text(json.dumps(seconds))


def ratios(repeats=2):
    """Of XLA's time."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        environment = {
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache",
            "JBEAMS_PROGRAM_CACHE": f"{scratch}/programs",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",  # as the command sets it
        }
        for _ in range(1 + repeats):
            cost = measure([__file__, scratch], environment=environment)
            rows.append(cost | json.loads(Path(scratch, "seconds.json").read_text()))
    table = pd.DataFrame(rows).drop(columns="jaxpr_trace")  # nested traces count twice
    show(table)
    return table["backend_compile"].to_numpy()[1:] / table["backend_compile"][0]


if __name__ == "__main__":
    demo(sys.argv[1]) if sys.argv[1:] else print(ratios())

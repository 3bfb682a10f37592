"""Clocks that the benchmarks share. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

# Importing jbeams may set a flag of XLA's, which a rival must not inherit.
STARTED_WITH = {
    name: value
    for entry in Path("/proc/self/environ").read_text().split("\0")[:-1]
    for name, value in [entry.split("=", 1)]
}

# Without these, glibc's heap fragments under NumPyro's one long loop, to over 20 GB.
NUMPYRO_ALLOCATOR = {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0"}

# A child's peak memory starts from its parent's, so the parent must be a small one.
LAUNCHER = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, map(int, sys.argv[2].split(",")))
status = subprocess.call(sys.argv[3:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
with open(sys.argv[1], "w") as file:
    print(used.ru_utime + used.ru_stime, used.ru_maxrss, file=file)
sys.exit(status)
"""


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.partition(":")[2] for line in lines if line.startswith("model name")), "")
    return f"{len(os.sched_getaffinity(0))} cores of {name.strip() or 'an unknown processor'}"


def one_core():
    return {max(os.sched_getaffinity(0))}


def measure(arguments, cores=None, environment=None, statuses=(0,)):
    """Run Python in a fresh process, with no compiled programs kept from an earlier one."""
    cores = cores or os.sched_getaffinity(0)
    with tempfile.TemporaryDirectory() as scratch:
        usage, start = Path(scratch, "usage"), time.perf_counter()
        launch = [sys.executable, "-c", LAUNCHER, usage, ",".join(map(str, cores))]
        status = subprocess.call(
            [*launch, sys.executable, *map(str, arguments)],
            stdout=subprocess.DEVNULL,
            env=STARTED_WITH | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | (environment or {}),
        )
        seconds, (busy, peak) = time.perf_counter() - start, map(float, usage.read_text().split())
    if status not in statuses:
        sys.exit(f"{arguments} ended with status {status}")
    return {"cores": len(cores), "wall s": seconds, "core s": busy, "peak GB": peak * 1024 / 1e9}


def in_turns(calls, rounds=15):
    """Seconds for each call in each round. Taking turns spreads any disturbance over all."""
    seconds = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            jax.block_until_ready(call())  # a sampler repeats one call, so finds the caches warm
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {name: np.array(values) for name, values in seconds.items()}


def show(table):
    print(table.to_string(float_format="{:.4g}".format), flush=True)

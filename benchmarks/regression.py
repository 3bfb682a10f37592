"""`regression` against the same model with its true values sampled in NumPyro; and its memory.

    python benchmarks/regression.py DATA

Each is a whole process on one core, with imports and compiling. Ours leaves out the report.
"""

import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from timing import NUMPYRO_ALLOCATOR, measure, one_core, processor, show

import jbeams
from jbeams.inference._convergence import bulk_ess


def with_latents(x, x_err, y, y_err):
    """The true x is sampled. Each true y is integrated out, which only helps the peer."""
    intercept, slope, mean = (numpyro.sample(n, dist.Uniform(-50, 50)) for n in ("a", "b", "mean"))
    scatter, sd = (numpyro.sample(name, dist.Uniform(0, 20)) for name in ("scatter", "sd"))
    with numpyro.plate("objects", len(x)):
        true = numpyro.sample("true", dist.Normal(mean, sd))
        numpyro.sample("x", dist.Normal(true, x_err), obs=x)
        spread = jax.numpy.hypot(scatter, y_err)
        numpyro.sample("y", dist.Normal(intercept + slope * true, spread), obs=y)


def sample_latents(path, out):
    numpyro.enable_x64()
    table = pd.read_csv(path)
    start = {"a": 1.0, "b": 2.0, "mean": 0.0, "scatter": 0.5, "sd": 1.0, "true": table.x.to_numpy()}
    kernel = numpyro.infer.NUTS(
        with_latents, init_strategy=numpyro.infer.init_to_value(values=start)
    )
    chain = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    columns = {name: table[name].to_numpy() for name in table}
    chain.run(jax.random.key(0), extra_fields=("~z.true",), **columns)
    np.save(out, chain.get_samples()["b"])


def ours(path, folder, *more, cores=None):
    command = ["-m", "jbeams", "fit", "regression", path, "--no-report", "--overwrite", *more]
    cost = measure([*command, "--out", folder / "fit"], cores or one_core())
    return (
        cost | jbeams.load(folder / "fit").summary().loc["slope", ["mean", "sd", "ess"]].to_dict()
    )


def compared(data, folder):
    points, many = data / "regression/simulated_10000.csv", folder / "many.csv"
    rows = {
        "M-sigma": ours(data / "regression/m_sigma.csv", folder),
        "10,000 points": ours(points, folder),
        "the same, 5,000 draws a chain": ours(points, folder, "--draws", 5000),
    }
    cost = measure([__file__, points, folder / "slopes.npy"], one_core(), NUMPYRO_ALLOCATOR)
    slopes = np.load(folder / "slopes.npy")
    moments = {"mean": slopes.mean(), "sd": slopes.std(), "ess": bulk_ess(slopes[None, :, None])[0]}
    rows["the same, true x sampled"] = cost | moments
    measure(["-m", "jbeams", "simulate", "regression", "--set", "sim.n=1000000", "--out", many])
    rows["1,000,000 points"] = ours(many, folder, cores=os.sched_getaffinity(0))
    table = pd.DataFrame(rows).T
    return table.assign(rate=table["ess"] / table["core s"])


if __name__ == "__main__":
    if sys.argv[2:]:
        sample_latents(*sys.argv[1:])
    else:
        print(processor())
        with tempfile.TemporaryDirectory() as scratch:
            show(compared(Path(sys.argv[1]), Path(scratch)))

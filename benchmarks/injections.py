"""The time of a gradient against the number of injections, beside the same sum in plain NumPyro.

    python benchmarks/injections.py

The model is the plane of Hinton, Kim & Davis (2017), with 100 objects. Every injection counted
is a detected one.
"""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer.util import potential_energy
from scipy import stats
from timing import show

from jbeams._fit import analysis_of
from jbeams.inference._density import potential_and_gradient
from jbeams.models import Selected
from jbeams.selection import make_injections
from jbeams.study._scenarios import SelectedPlaneScenario

PROPOSAL = {"x": stats.norm(100, 15), "y": stats.norm(30, 7)}


def plain(data, injections, injected):
    mu = numpyro.sample("mu", dist.Normal(np.array([100.0, 30.0]), 100.0))
    sigma = numpyro.sample("sigma", dist.Uniform(0.0, np.full(2, 100.0)))

    def log_density(table):
        x, y = dist.Normal(mu[0], sigma[0]), dist.Normal(mu[1], sigma[1])
        return x.log_prob(table["x"]) + y.log_prob(table["y"])

    log_share = jax.nn.logsumexp(log_density(injections) - injections["log_q"], b=1 / injected)
    numpyro.factor("data", (log_density(data) - log_share).sum())


@jax.jit
@jax.value_and_grad
def plain_gradient(position, *arguments):
    return potential_energy(plain, arguments, {}, position)


def cost(function, *arguments):
    """The median milliseconds of a call, and the megabytes of its working memory."""
    compiled, times = function.lower(*arguments).compile(), []
    while len(times) < 7 or sum(times) < 2:
        start = time.perf_counter()
        jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - start)
    return 1e3 * np.median(times), compiled.memory_analysis().temp_size_in_bytes / 1e6


def compare(count, data):
    injected = int(1.3 * count)
    table = make_injections(PROPOSAL, lambda c: c["x"] + 0.2 * c["y"] > 92, injected)[:count]
    settings = {"selection": {"injected": injected}, "injections": table}
    posterior = analysis_of(Selected(y=("x", "y")), data, **settings).posterior
    values = {"mu": np.array([100.0, 30.0]), "sigma": np.array([10.0, 5.0])}
    ours = cost(potential_and_gradient, posterior.transform.locate(values), posterior)

    arrays = [{name: jax.device_put(t[name].to_numpy()) for name in t} for t in (data, table)]
    theirs = cost(plain_gradient, values | {"sigma": np.array([-2.2, -2.9])}, *arrays, injected)
    return {
        "jbeams ms": ours[0],
        "ns each": 1e6 * ours[0] / count,
        "NumPyro ms": theirs[0],
        "ratio": theirs[0] / ours[0],
        "jbeams MB": ours[1],
        "NumPyro MB": theirs[1],
    }


def main():
    numpyro.enable_x64()
    data = SelectedPlaneScenario().catalogue(seed=0)
    rows = {f"10^{power}": compare(10**power, data) for power in range(4, 8)}
    show(pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()

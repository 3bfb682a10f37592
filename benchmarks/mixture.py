"""The value and gradient of a mixture of two species and 10⁶ objects.

    python benchmarks/mixture.py

Also gives the error of float32 terms, at points spread over the posterior.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer.util import potential_energy
from studies import plain_model
from timing import in_turns, show

from jbeams._fit import analysis_of
from jbeams.fitting._search import target_of
from jbeams.inference._density import compiled_potential, potential_and_gradient
from jbeams.inference._laplace import refine
from jbeams.models import Beams
from jbeams.study._scenarios import BeamsScenario


def float32_error(target, start):
    exact, rough = map(compiled_potential, (target.density, target.sampled))
    mode = refine(exact, start, 1e-4 * np.eye(start.size))
    points = (
        mode.position + np.random.default_rng(0).standard_normal((50, start.size)) @ mode.basis.T
    )
    values, slopes = zip(
        *([b - a for a, b in zip(exact(p), rough(p), strict=True)] for p in points), strict=True
    )
    print(
        f"float32 moves the log-density by {np.mean(values):.2g} +/- {np.std(values):.2g}, and the "
        f"mode by {np.abs(np.mean(slopes, axis=0) @ mode.basis).max():.2g} standard deviations"
    )


def ratios(count=10**6):
    """Our time over that of one exp and one log for each object, and NumPyro's over ours."""
    numpyro.enable_x64()
    table = BeamsScenario(n=count).catalogue(seed=0)
    target = target_of(analysis_of(Beams(), table, precision="float32"))
    position = np.asarray(
        target.density.transform.locate({"mu_a": 0.0, "mu_b": 2.0, "sigma_b": 2.0})
    )
    exact, rough = map(potential_and_gradient.bound, (target.density, target.sampled))
    y, prob = (jnp.asarray(table[name].to_numpy()) for name in ("y", "prob"))
    floor = jax.jit(lambda y: jnp.log(1 + jnp.exp(y)).sum())
    plain = jax.jit(
        jax.value_and_grad(lambda at, *data: potential_energy(plain_model, data, {}, at))
    )
    seconds = in_turns(
        {
            "jbeams": lambda: exact(position),
            "jbeams, float32": lambda: rough(position),
            "exp and log": lambda: floor(y),
            "NumPyro": lambda: plain({"mu_a": 0.0, "mu_b": 0.2, "sigma_b": -3.9}, y, prob),
        },
        rounds=31,
    )
    show(1e3 * pd.DataFrame(seconds).quantile([0.1, 0.5, 0.9]).rename_axis("ms, quantile"))
    float32_error(target, position)
    return seconds["jbeams"] / seconds["exp and log"], seconds["NumPyro"] / seconds["jbeams"]


if __name__ == "__main__":
    print(*map(np.median, ratios()))

"""Catalogues and checks that several tests share."""

import contextlib
import functools
import http.server
import threading
import time
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jbeams
from jbeams._fit import analysis_of

# How many standard errors a statistical check allows. By chance, one in 15,000 would fail.
SIGMAS = 4


def beams_table(seed=0, size=1000):
    """The set-up of Kunz et al. (2007), with its 10 confirmed objects."""
    rng = np.random.default_rng(seed)
    prob = np.r_[np.ones(10), np.sqrt(rng.uniform(size=size))]
    is_a = rng.uniform(size=prob.size) < prob
    y = np.where(is_a, rng.normal(0, 0.1, prob.size), rng.normal(2, 2, prob.size))
    return pd.DataFrame({"y": y, "prob": prob, "confirmed": np.arange(prob.size) < 10})


def analysed(model, table, systematics=None, **settings):
    return analysis_of(model, table, systematics=systematics, **settings)


def fit_quietly(*arguments, **settings):
    """For tests that read the warnings from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jbeams.FitWarning)
        return jbeams.fit(*arguments, **settings)


def target(priors, log_density):
    """A model and a table whose likelihood is just `log_density(parameters)`."""

    class Target(jbeams.Model):
        def columns(self):
            return [jbeams.Column("y")]

        def priors(self, data):
            return priors

        def log_terms(self, parameters, data):
            return jnp.reshape(log_density(parameters), (1, 1))

    return Target(), {"y": [0.0]}


def assert_moments(row, mean, sd, kurtosis=3):
    """A row of a summary against exact moments, within Monte Carlo error.

    Squares mix more slowly than the values whose ESS is known: a quarter as fast is allowed for.
    """
    assert abs(row["mean"] - mean) < SIGMAS * sd / np.sqrt(row["ess"])
    assert abs(row["sd"] / sd - 1) < SIGMAS * np.sqrt((kurtosis - 1) / row["ess"])


def finite_differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps])


def gauss_grid(*ranges):
    """Gauss-Legendre nodes and weights over a box."""
    axes, weights = [], 1
    for axis, (low, high, count) in enumerate(ranges):
        nodes, own = np.polynomial.legendre.leggauss(count)
        shape = np.where(np.arange(len(ranges)) == axis, count, 1)
        axes.append((low + (high - low) * (nodes + 1) / 2).reshape(shape))
        weights = weights * (own * (high - low) / 2).reshape(shape)
    return *axes, weights


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def serving(folder):
    """The address of a server of these files, on localhost."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()

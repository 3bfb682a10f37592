"""Photometric redshifts: the cost of a gradient, and the error of the quadrature.

One simulated survey is fitted at its mode. There, the default nodes are compared with many more.
"""

import argparse

import jax
import numpy as np
from timing import in_turns

from jbeams._fit import analysis_of
from jbeams.fitting._search import search, target_of
from jbeams.inference._density import compiled_potential
from jbeams.inference._map import linearised
from jbeams.inference._progress import Silent
from jbeams.likelihood._likelihood import Likelihood
from jbeams.mixture import log_likelihoods
from jbeams.study._scenarios import SCENARIOS


def at_its_mode(model, table):
    analysis = analysis_of(model, table, method="map")
    target = target_of(analysis)
    return analysis, target, search(analysis, target, 1, np.random.default_rng(0), Silent())[0]


def measure(name, more_nodes):
    scenario = SCENARIOS[name](n=2000, photo_z=0.04)
    table, kind = scenario.catalogue(seed=0), type(scenario.model)
    analysis, target, mode = at_its_mode(kind(photo_z=True), table)
    _, exact, exact_mode = at_its_mode(kind(), type(scenario)(n=2000).catalogue(seed=0))
    objective = compiled_potential(target.density)
    plain = compiled_potential(exact.density)
    calls = {"photo": lambda: objective(mode.position), "exact": lambda: plain(exact_mode.position)}
    seconds = {key: np.median(each) for key, each in in_turns(calls).items()}
    count = analysis.model.photo_z_nodes
    print(
        f"{name}: {count} nodes, {1e3 * seconds['photo']:.1f} ms against "
        f"{1e3 * seconds['exact']:.2f} ms, {seconds['photo'] / seconds['exact']:.0f} times"
    )

    fine = analysis_of(kind(photo_z=True, photo_z_nodes=more_nodes), table, method="map")
    values, terms = analysis.quantities(mode.position), jax.jit(Likelihood.log_terms)
    ours, finer = (log_likelihoods(terms(a.posterior.likelihood, values)) for a in (analysis, fine))
    pull = (
        compiled_potential(target_of(fine).density)(mode.position)[1] - objective(mode.position)[1]
    )
    centre, sd, _ = linearised(target, mode)
    moved = target.report((mode.position - mode.basis @ (pull @ mode.basis))[None])[0] - centre
    place = target.names.index("omega_m")
    print(
        f"  against {more_nodes} nodes: ln L differs by {np.sum(finer - ours):.3f} in all, and by "
        f"{np.std(finer - ours):.1e} for an object; omega_m by {moved[place]:.1e}, for an error of "
        f"{sd[place]:.3f}; no parameter by over {np.max(np.abs(moved) / sd):.3f} of its error"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["hubble", "photometric"])
    parser.add_argument("--nodes", type=int, default=400)
    arguments = parser.parse_args()
    with jax.enable_x64():
        for name in arguments.scenarios:
            measure(name, arguments.nodes)

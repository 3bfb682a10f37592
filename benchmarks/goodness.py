"""How often the check of fit warns: on simulations of a model, and with their errors halved.

python benchmarks/goodness.py [--runs N] [--method METHOD] [CASE]...
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from timing import show

import jbeams
from jbeams.models import Beams, Hubble, Line, Selected, Tripp
from jbeams.study import Simulation

COUNT = 200


def spread(low, high, count=COUNT):
    return lambda rng: rng.uniform(low, high, count)


def simulation(model, truth, selection=None, **columns):
    def design(rng):
        return {name: make(rng) for name, make in columns.items()}

    return Simulation(model, design, truth, selection=selection)


def tripp_table(seed):
    """Its simulator takes the design's x1 and c for the true ones."""
    rng = np.random.default_rng(seed)
    design = {"z": rng.uniform(0.02, 1, COUNT), "mB_err": rng.uniform(0.05, 0.15, COUNT)}
    design |= {"true_x1": rng.normal(0, 1, COUNT), "x1_err": np.full(COUNT, 0.2)}
    design |= {"true_c": rng.normal(0, 0.1, COUNT), "c_err": np.full(COUNT, 0.02)}
    truth = {"omega_m": 0.3, "alpha": 0.14, "beta": 3.1, "abs_mag": -19.1}
    return Simulation(Tripp(sigma_int=0), design, truth).catalogue(seed)


LINE = {"slope": 2, "intercept": 1, "fraction": 0.85, "outlier_mean": 10, "outlier_log_var": 4}
HUBBLE = {"omega_m": 0.3, "offset": 0}
MIXED = HUBBLE | {"non_ia_shift": 1, "non_ia_sigma": 1}
DISTANCES = {"z": spread(0.02, 1), "mu_err": spread(0.1, 0.2)}
CUT = {"lower": 95.0}

# For each: the model, what makes a table from a seed, and the settings of its fit.
CASES = {
    "beams": (
        Beams(),
        simulation(
            Beams(),
            {"mu_a": 0, "mu_b": 2, "sigma_b": 2},
            prob=spread(0.3, 1),
            y_err=spread(0.05, 0.15),
        ).catalogue,
        {},
    ),
    "line": (
        Line(),
        simulation(Line(), LINE, x=spread(0, 10, 100), y_err=spread(0.2, 0.5, 100)).catalogue,
        {},
    ),
    # A fitted width would take up the halved errors, and rightly so.
    "selected": (
        Selected(),
        simulation(Selected(), {"mu": 100, "sigma": 3}, CUT, y_err=spread(3, 10)).catalogue,
        {"selection": CUT, "fix": {"sigma": 3}},
    ),
    "selected, with its width": (
        Selected(),
        simulation(Selected(), {"mu": 100, "sigma": 10}, CUT, y_err=spread(1, 3)).catalogue,
        {"selection": CUT},
    ),
    "hubble": (Hubble(), simulation(Hubble(), HUBBLE, **DISTANCES).catalogue, {}),
    "hubble, contaminated": (
        Hubble(),
        simulation(Hubble(), MIXED, prob=spread(0.5, 1), **DISTANCES).catalogue,
        {},
    ),
    "tripp": (Tripp(sigma_int=0), tripp_table, {}),
}


def warns(case, seed, method, factor):
    model, table_of, settings = CASES[case]
    table = table_of(seed)
    table[[name for name in table if name.endswith("_err")]] *= factor
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jbeams.FitWarning)
        result = jbeams.fit(model, table, method=method, seed=seed, starts=4, loo=False, **settings)
    assert result.fits_data is not None
    return not result.fits_data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--method", default="nuts")
    options = parser.parse_args()
    for case in options.cases:
        counts = {
            label: sum(warns(case, seed, options.method, factor) for seed in range(options.runs))
            for label, factor in (("warnings", 1), ("with errors halved", 0.5))
        }
        show(pd.DataFrame({"runs": options.runs} | counts, [case]))

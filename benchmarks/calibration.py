"""Simulation-based calibration of every model, and of some that are wrong on purpose.

    python benchmarks/calibration.py [CASE]...

Each run draws its truth from the priors, so these are narrowed to where a survey makes sense.
"""

import argparse
import sys
import time
import warnings

import pandas as pd

import jbeams
from jbeams import models


def uniform(**ranges):
    return {name: f"uniform{ends}" for name, ends in ranges.items()}


class Scaled(models.Beams):
    """Its log-likelihood is multiplied by `factor`."""

    factor: float = 1.0

    def log_terms(self, parameters, data):
        terms = super().log_terms(parameters, data)
        return terms + (self.factor - 1) * jbeams.mixture.log_likelihoods(terms)[:, None]


BEAMS = {"sim": {"n": 200}, "prior": uniform(mu_a=(-1, 1), mu_b=(1, 3), sigma_b=(1, 3))}
SURVEY = {"sim": {"n": 300}, "draws": 300, "warmup": 60}
CASES = {
    "beams": ("beams", BEAMS),
    "line": (
        "line",
        {"sim": {"n": 50}, "prior": uniform(fraction=(0.6, 1), outlier_log_var=(-1, 2))},
    ),
    "regression": (
        "regression",
        {
            "sim": {"n": 200, "slope": [2, -1], "limited": 0.4}
            | {"lower": -1, "outlier_fraction": 0.05},
            "draws": 250,
            "prior": uniform(y_mean=(0, 2), slope=(-2, 2), scatter=(0.2, 1), x_mean=(-1, 1))
            | uniform(x_sd=(0.7, 1.5), x_corr=(-0.5, 0.5))
            | uniform(outlier_fraction=(0, 0.15), outlier_scatter=(2, 5)),
        },
    ),
    "selected": ("selected", {"prior": uniform(mu=(90, 110), sigma=(5, 15))}),
    "hubble": (
        "hubble",
        {"sim": {"n": 200}, "prior": uniform(non_ia_shift=(0, 2), non_ia_sigma=(0.3, 1.5))},
    ),
    "tripp": (
        "unity",
        {
            "model": models.Tripp(sigma_int=0.1),
            "sim": {"n": 200},
            "prior": uniform(alpha=(0.1, 0.2), beta=(2.5, 3.5)),
        },
    ),
    "unity": (
        "unity",
        {
            "model": models.Unity(drift=False),
            "prior": uniform(
                omega_m=(0.1, 0.6),
                abs_mag=(-19.4, -19.1),
                alpha_small=(0.05, 0.25),
                alpha_large=(0.05, 0.25),
                beta_blue=(2, 3.5),
                beta_red=(2, 3.5),
                sigma_int=(0.08, 0.2),
                x1_mean=(-0.5, 0.5),
                x1_sd=(0.7, 1.3),
                c_mean=(-0.05, 0.05),
                c_sd=(0.06, 0.12),
                c_skew=(-0.8, 0.8),
            ),
            **SURVEY,
        },
    ),
    "unity-dust": (
        "photometric",
        {
            "prior": uniform(
                omega_m=(0.1, 0.6),
                abs_mag=(-19.5, -19.1),
                fast_offset=(0, 0.3),
                beta_blue=(1.5, 3),
                beta_red_low=(3, 4.5),
                beta_red_high=(3, 4.5),
                x1_mean_fast=(-1.5, -0.7),
                x1_mean_slow=(0.2, 0.8),
                x1_sd_fast=(0.5, 1),
                x1_sd_slow=(0.4, 0.8),
                c_mean_fast=(-0.1, 0),
                c_mean_slow=(-0.1, 0),
                c_sd_fast=(0.03, 0.08),
                c_sd_slow=(0.03, 0.08),
                sigma_int=(0.05, 0.15),
                sigma_cut=(0.3, 0.7),
                non_ia_shift=(0.5, 1.5),
                non_ia_trend=(-0.5, 0),
                non_ia_sd_mB=(0.5, 1),
                non_ia_sd_x1=(1, 2),
                non_ia_sd_c=(0.1, 0.2),
            ),
            **SURVEY,
        },
    ),
    "wrong-probabilities": ("beams", BEAMS | {"sim": {"n": 200, "shift": 0.1}}),
    "wrong-times-0": ("beams", BEAMS | {"model": Scaled(factor=0)}),
    "wrong-times-2": ("beams", BEAMS | {"model": Scaled(factor=2)}),
}
CASES |= {
    f"{name}-importance": (CASES[name][0], CASES[name][1] | {"method": "importance"})
    for name in ("beams", "line", "selected", "hubble", "wrong-times-2")
}


def calibrate(scenario, settings, runs):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jbeams.FitWarning)  # the table says it
        study = jbeams.study.run(scenario, runs, calibrate=True, **settings)
    return {
        "runs": runs,
        "failed": (study.runs["failure"] != "").sum(),
        "on the host": study._record["on_host"],
        "by NUTS": study._record.get("by_nuts", runs),
        "parameters": study.summary()["rank_p"].notna().sum(),
        "narrowed by half": (study.summary()["contraction"] > 0.5).sum(),
        **study._record["calibration"],
        "seconds": round(time.perf_counter() - start),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, help="by default 200, or 100 for the UNITY models")
    options = parser.parse_args()
    rows = {}
    for case in options.cases:
        rows[case] = calibrate(*CASES[case], options.runs or (100 if "unity" in case else 200))
        print(case, rows[case], file=sys.stderr)
    print(pd.DataFrame(rows).T.to_string())
    sys.exit(any(row["passed"] == case.startswith("wrong") for case, row in rows.items()))

"""omega_m from SNANA's mocks, which are simulated at 0.3, and w0 from our own.

Each set of mocks is split in two. Either half is fitted at its mode, alone and with the other as
its simulations. DATA has the folders mocks (Pantheon's) and pantheon_plus.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jbeams
from jbeams.models import Tripp, UnityDust
from jbeams.study._scenarios import PhotometricScenario

CUTS = {"c": (-0.3, 0.3), "x1": (-3, 3)}
QUICK = {"method": "map", "starts": 1, "progress": False}


def stacked(paths):
    """A few rows recur in several files, and a few have no error."""
    table = pd.concat([pd.DataFrame(dict(jbeams.read(path))) for path in paths], ignore_index=True)
    table = table.drop_duplicates(["CID", "IDSURVEY", "mB"])
    table = table.assign(CID=np.arange(len(table)), IDSURVEY=table["IDSURVEY"].astype(int))
    return table.query("mBERR > 0 and zHD > 0.01 and abs(c) < 0.3 and abs(x1) < 3")


def halves(data, kind):
    if kind != "Pantheon+":
        paths = [data / "mocks" / f"sim_comb{kind}{number}.FITRES.gz" for number in range(14)]
        return stacked(paths[:7]), stacked(paths[7:])
    table = stacked(sorted((data / "pantheon_plus").glob("SIM_*")))
    first = np.random.default_rng(0).permutation(len(table)) < len(table) // 2
    return table[first], table[~first]


def show(label, parameter, model, table, **settings):
    result = jbeams.fit(model, table, **QUICK, **settings)
    mean, sd = result.summary().loc[parameter, ["mean", "sd"]]
    print(f"{label}: {parameter} = {mean:.4f} +/- {sd:.4f}; {result!r}", flush=True)


def against_snana(data, taught):
    for kind in ("G10", "C11", "Pantheon+"):
        both = halves(data, kind)
        for half, (table, other) in enumerate((both, both[::-1]), 1):
            more = {"simulations": other} if taught else {}
            show(f"{kind}, half {half}", "omega_m", Tripp(), table, **more)
            show(f"{kind}, half {half}", "omega_m", UnityDust(), table, cuts=CUTS, **more)


def in_another_cosmology(count):
    """With the simulations' own seed much of the noise cancels, which leaves any pull to them."""

    def survey(w0, seed):
        table = PhotometricScenario(n=count, w0=w0, fraction=0.999).catalogue(seed)
        table = table[table["true_species"] != "non_ia"]
        return table.drop(columns=["m_cut", "sigma_cut", "prob", "confirmed"])

    model, settings = UnityDust(cosmology="flat-wcdm"), {"fix": {"omega_m": 0.3}}
    settings["simulations"] = survey(-1.0, seed=0)
    for seed, label in ((1, "Another seed"), (0, "The same seed")):
        show(f"{label}, at w0 = -0.8", "w0", model, survey(-0.8, seed), **settings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["alone", "taught", "cosmology"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jbeams.FitWarning)
    for part in arguments.parts:
        if part == "cosmology":
            in_another_cosmology(200_000)
        else:
            against_snana(arguments.data, taught=part == "taught")

"""Effective draws per CPU-second for DESI DR2 + CMB + Union3's nodes, against cobaya with CAMB.

    python benchmarks/probes.py DATA [REPEATS]

Each runs on one core. Ours is the whole command without a cache of compiled programs, and without
its report. cobaya starts at the posterior's mean, is given its covariance, and is timed only while
it samples.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import measure, one_core, processor, show

import jbeams
from jbeams.inference._convergence import bulk_ess

NAMES = ["omega_m", "w0", "wa", "h0", "omega_b_h2"]
DRAWS, WANTED_ESS, ACCEPTED = 3000, 10_000, 4000


def one_round(data, folder, seed):
    nodes, matrix = data / "union3/lcparam_full.txt", data / "union3/mag_covmat.txt"
    desi = data / "probes/bao/desi_bao_dr2/desi_gaussian_bao_ALL_GCcomb_mean.txt"
    command = ["-m", "jbeams", "fit", "hubble", nodes, "--cov", matrix, "--bao", desi]
    command += ["--set", "cmb=true", "--set", "cosmology=flat-w0wa", "--draws", DRAWS]
    command += ["--seed", seed, "--no-report", "--overwrite", "--out", folder / "fit"]
    seconds = measure(command, one_core())["core s"]
    result = jbeams.load(folder / "fit")
    if (ess := result.summary().loc[NAMES, "ess"].min()) < WANTED_ESS:
        print(f"The ESS is only {ess:.0f}.")
    ours = np.array([result.inference_data.posterior[name].values.ravel() for name in NAMES])

    table, bao, cmb = jbeams.read(nodes), jbeams.probes.BAO(desi), jbeams.probes.CMB()
    np.savez(
        folder / "inputs",
        **{"sn": table["mb"], "sn_z": table["zcmb"], "sn_cov": jbeams.read_covariance(matrix)},
        **{"bao": bao.values, "bao_z": bao.z, "bao_kinds": bao.kinds, "bao_cov": bao.covariance},
        **{"cmb": cmb.values, "cmb_cov": cmb.covariance, "seed": seed, "accepted": ACCEPTED},
        **{"mean": ours.mean(axis=1), "cov": np.cov(ours)},
    )
    peer = [Path(__file__).with_name("cobaya_chain.py"), folder / "inputs.npz", folder / "chain"]
    measure(peer, one_core(), {"OMP_NUM_THREADS": "1"})
    chain = np.load(folder / "chain.npz")
    theirs, their_seconds = bulk_ess(chain["draws"][None]).min(), float(chain["seconds"])
    offsets = (chain["draws"].mean(axis=0) - ours.mean(axis=1)) / ours.std(axis=1)
    return {
        "core s": seconds,
        "ESS": ess,
        "cobaya's core s": their_seconds,
        "cobaya's ESS": theirs,
        "largest offset in sd": np.abs(offsets).max(),
        "ratio": ess / seconds / (theirs / their_seconds),
    }


if __name__ == "__main__":
    print(processor())
    repeats = int(sys.argv[2]) if sys.argv[2:] else 3
    with tempfile.TemporaryDirectory() as scratch:
        rounds = [one_round(Path(sys.argv[1]), Path(scratch), seed) for seed in range(repeats)]
    show(pd.DataFrame(rounds))

"""DESI DR2, the compressed CMB and Union3's nodes in flat w0-wa, by cobaya and CAMB.

`probes.py` runs this. Its arguments are a file of inputs, and one for the chain.
"""

import sys
import time

import cobaya
import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.sampler import get_sampler

NAMES = ["omega_m", "w", "wa", "H0", "ombh2"]
RANGES = [(0.01, 0.99), (-3, 1), (-3, 2), (20, 100), (0.005, 0.1)]
LIGHT, NEUTRINO = 299_792.458, 6.449e-4
GIVEN = dict(np.load(sys.argv[1]))


class Probes(Likelihood):
    """The supernovae's offset is integrated out, which spares cobaya a parameter."""

    def initialize(self):
        self.precisions = {k: np.linalg.inv(GIVEN[f"{k}_cov"]) for k in ("sn", "bao", "cmb")}
        sums = self.precisions["sn"].sum(axis=0)
        self.precisions["sn"] -= np.outer(sums, sums) / sums.sum()

    def get_requirements(self):
        distances = {"z": np.r_[GIVEN["sn_z"], GIVEN["bao_z"]]}
        needed = dict.fromkeys(["rdrag", "thetastar", "ombh2", "omch2"])
        return needed | {"angular_diameter_distance": distances, "Hubble": {"z": GIVEN["bao_z"]}}

    def logp(self, **_):
        z, value = GIVEN["bao_z"], self.provider.get_param
        across = (1 + z) * self.provider.get_angular_diameter_distance(z)
        along = LIGHT / self.provider.get_Hubble(z)
        kinds = [across, along, np.cbrt(z * across**2 * along)]
        angular = self.provider.get_angular_diameter_distance(GIVEN["sn_z"])
        predicted = {
            "sn": 5 * np.log10((1 + GIVEN["sn_z"]) ** 2 * angular) + 25,
            "bao": np.choose(GIVEN["bao_kinds"], kinds) / value("rdrag"),
            "cmb": [value("thetastar") / 100, value("ombh2"), value("ombh2") + value("omch2")],
        }
        misses = {key: GIVEN[key] - values for key, values in predicted.items()}
        return -0.5 * sum(miss @ self.precisions[key] @ miss for key, miss in misses.items())


parameters = {
    name: {"prior": {"min": low, "max": high}, "ref": start, "drop": name == "omega_m"}
    for name, (low, high), start in zip(NAMES, RANGES, GIVEN["mean"], strict=True)
}
cold = f"lambda omega_m, H0, ombh2: omega_m * (H0 / 100) ** 2 - ombh2 - {NEUTRINO}"
sampler = {"covmat": GIVEN["cov"], "covmat_params": NAMES, "seed": int(GIVEN["seed"])}
sampler |= {"max_samples": int(GIVEN["accepted"]), "learn_proposal": False, "Rminus1_stop": 0}
model = cobaya.get_model(
    {
        "likelihood": {"probes": Probes},
        "theory": {"camb": {"extra_args": {"dark_energy_model": "ppf", "nnu": 3.044}}},
        "params": parameters | {"omch2": {"value": cold}, "mnu": 0.06},
        "prior": {"early": "lambda w, wa: 0 if w + wa < 0 else -np.inf"},
    }
)
chain = get_sampler({"mcmc": sampler}, model)
start = time.process_time()
chain.run()
seconds, found = time.process_time() - start, chain.products()["sample"]
draws = np.repeat(found[NAMES].to_numpy(), found["weight"].to_numpy(int), axis=0)
np.savez(sys.argv[2], draws=draws, seconds=seconds)

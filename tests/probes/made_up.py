"""BAO and supernovae of a known universe, from the reference background."""

import numpy as np
import pandas as pd

from tests.cosmology import reference

TRUTH = {"omega_m": 0.31, "h0": 67.8, "omega_b_h2": 0.0223}
COSMOS, R_D = reference.universe(**TRUTH), 147.2

_Z = np.array([0.3, 0.6, 0.6, 1.1, 1.1, 2.3, 2.3])
_LABELS = [f"{kind}_over_rs" for kind in ("DV", "DM", "DH", "DM", "DH", "DH", "DM")]
_RATIOS = reference.bao_ratios(COSMOS, R_D, _Z, _LABELS)
_CORRELATIONS = np.eye(7) - 0.4 * ((_Z[:, None] == _Z) - np.eye(7))
COV = _CORRELATIONS * np.outer(_RATIOS, _RATIOS) * 0.012**2
MEAN = pd.DataFrame({"z": _Z, "value": _RATIOS * (1 + 0.01 * np.sin(np.arange(7) * 2.2))})
MEAN["quantity"] = _LABELS

SUPERNOVAE = pd.DataFrame({"z": np.geomspace(0.02, 1.2, 30), "mu_err": 0.05})
SUPERNOVAE["mu"] = COSMOS.distmod(SUPERNOVAE.z).value + np.random.default_rng(0).normal(0, 0.05, 30)


def write(folder, mean=MEAN, cov=COV, names=("survey_mean.txt", "survey_cov.txt")):
    rows = mean.to_csv(sep=" ", header=False, index=False)
    (folder / names[0]).write_text("# [z] [value at z] [quantity]\n" + rows)
    np.savetxt(folder / names[1], cov)
    return folder / names[0]

"""BEAMS against simpler ways with doubtful objects, as in Kunz et al. (2007), Fig. 4."""

import numpy as np

import jbeams
from jbeams import mixture

rng = np.random.default_rng(0)
confirmed = np.arange(1010) < 10
prob = np.where(confirmed, 1, np.sqrt(rng.uniform(size=1010)))
y = np.where(rng.uniform(size=1010) < prob, rng.normal(0, 0.1, 1010), rng.normal(2, 2, 1010))
y_err = np.full(1010, 0.1)

fitted = jbeams.fit(jbeams.models.Beams(), {"y": y, "y_err": y_err, "prob": prob}, method="map")
estimates = {
    "BEAMS": tuple(fitted.summary().loc["mu_a", ["mean", "sd"]]),
    "confirmed only": mixture.confirmed_mean(y, y_err, confirmed),
    **{f"prob >= {cut}": mixture.cut_mean(y, y_err, prob, cut) for cut in (0.5, 0.8, 0.9)},
    **{f"errors / prob^({n}/2)": mixture.scaled_mean(y, y_err, prob, n) for n in (2, 8, 16)},
}
for method, (mean, sd) in estimates.items():
    print(f"{method:22} {mean:7.3f} +/- {sd:.3f}   off by {abs(mean / sd):5.1f} sd")

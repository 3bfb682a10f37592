"""The peer of the Union3 benchmark: `unity-dust` with its latent values sampled.

This is how the field fits the model: three latent values for each supernova, a dense matrix of
systematics, and NumPyro's default NUTS. It shares no code with jbeams, so it also checks the
posterior. Speed ratios are quoted against it, so leave it as it is.

    python benchmarks/latent_baseline.py CATALOGUE SYSTEMATICS DRAWS.npz
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import log_ndtr, logsumexp, ndtr
from numpyro.infer import MCMC, NUTS, init_to_value

WARMUP = DRAWS = 1000
HUBBLE_DISTANCE_MPC = 299792.458 / 70
LATENT_SITES = ("true_x1", "true_blue", "unit_dust", "systematics")


def load(catalogue, systematics):
    table, shifts = pd.read_csv(catalogue), pd.read_csv(systematics)
    data = {name: table[name].to_numpy(float) for name in table.select_dtypes("number")}
    data["sample"], _ = pd.factorize(table["sample"], sort=True)
    samples = table.groupby("sample")
    data["m_cut"] = samples["m_cut"].mean().to_numpy()
    data["sigma_cut"] = samples["sigma_cut"].mean().to_numpy()

    mean_z = samples["z"].transform("mean").to_numpy()
    group = np.eye(3)[np.abs(mean_z[:, None] - [0.0, 0.4, 1.0]).argmin(axis=1)]
    high = np.asarray(ndtr((data["mass"] - 10) / data["mass_err"]))[:, None]
    data["environment"] = np.hstack([group * high, group * (1 - high)])

    column, names = pd.factorize(shifts["systematic"])
    dense = np.zeros((3, len(table), len(names)))
    row = pd.Index(table["name"]).get_indexer(shifts["name"])
    dense[:, row, column] = shifts[["d_mB", "d_x1", "d_c"]].to_numpy().T
    data["shifts"] = dense.reshape(-1, len(names))
    return jax.device_put(data)


def distance_modulus(omega_m, z, z_hel):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    grid = 1 + z * (nodes[:, None] + 1) / 2
    comoving = z / 2 * (weights @ jax.lax.rsqrt(omega_m * grid**3 + 1 - omega_m))
    return 5 * jnp.log10((1 + z_hel) * comoving * HUBBLE_DISTANCE_MPC) + 25


def log_normal3(residual, variances, data):
    """Written out, since a batched Cholesky call would slow the peer unfairly."""
    l11 = jnp.sqrt(variances[0])
    l21, l31 = data["cov_mB_x1"] / l11, data["cov_mB_c"] / l11
    l22 = jnp.sqrt(variances[1] - l21**2)
    l32 = (data["cov_x1_c"] - l21 * l31) / l22
    l33 = jnp.sqrt(variances[2] - l31**2 - l32**2)
    u1 = residual[0] / l11
    u2 = (residual[1] - l21 * u1) / l22
    u3 = (residual[2] - l31 * u1 - l32 * u2) / l33
    return -0.5 * (u1**2 + u2**2 + u3**2) - jnp.log(l11 * l22 * l33) - 1.5 * np.log(2 * np.pi)


def detected_share(margin, variance, tail):
    sign = jnp.sign(tail)
    u, rho = margin / jnp.sqrt(variance), jnp.sqrt(variance) / tail
    return ndtr(u) - sign * jnp.exp(rho**2 / 2 - rho * u + log_ndtr(sign * (u - rho)))


def sample_parameters(data):
    def bounded(mean, sd, low, high):
        return dist.TruncatedNormal(mean, sd, low=low, high=high)

    def slope(name, low, high):
        angle = numpyro.sample(f"{name}_angle", dist.Uniform(low, high))
        return numpyro.deterministic(name, jnp.tan(angle))

    priors = {
        "omega_m": dist.Uniform(0, 1),
        "step_ratio": dist.Uniform(0, 1),
        "step_ratio_cluster": dist.Uniform(0, 1),
        "abs_mag": dist.Normal(-19, 0.5),
        "fast_offset": dist.Uniform(-1, 1),
        "mass_step": dist.Normal(0, 0.2),
        "step_mass": dist.Uniform(9.5, 10.5),
        "x1_mean_fast": bounded(-1, 2, -5, -0.5),
        "x1_mean_slow": bounded(1, 2, -0.5, 5),
        "dust_mean": bounded(0.1, 0.2, 0.01, 0.2).expand([6]),
        "slow_fraction": dist.Uniform(0.01, 0.99).expand([6]),
        "sigma_int": dist.Uniform(0.01, 0.3).expand(data["m_cut"].shape),
        "sigma_int_fast": dist.Uniform(0.01, 0.1),
        "scatter_share": dist.Dirichlet(jnp.ones(3)),
        "m_cut": bounded(data["m_cut"], 0.5, 14, 30),
        "sigma_cut": bounded(data["sigma_cut"], 0.25, 0.1, 3),
        "log_outlier_fraction": bounded(np.log(0.02), 0.5, np.log(0.001), np.log(0.1)),
        "outlier_sd_mB": bounded(0.5, 0.5, 0.2, 2),
        "outlier_sd_x1": bounded(3, 3, 1, 10),
        "outlier_sd_c": bounded(0.5, 0.5, 0.1, 1),
        "outlier_sd_dust": bounded(10, 3, 1, 10),
        "systematics": dist.Normal().expand(data["shifts"].shape[1:]),
    }
    for population in ("fast", "slow"):
        priors[f"x1_sd_{population}"] = bounded(1, 2, 0.1, 2)
        priors[f"c_mean_{population}"] = bounded(-0.1, 0.2, -0.5, 0.5)
        priors[f"c_sd_{population}"] = bounded(0.1, 0.2, 0.01, 0.2)
    p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    p["outlier_fraction"] = numpyro.deterministic(
        "outlier_fraction", jnp.exp(p["log_outlier_fraction"])
    )
    p |= {name: slope(name, 0, 0.35) for name in ("alpha_fast", "alpha_slow")}
    p |= {name: slope(name, 0, 1.4) for name in ("beta_red_low", "beta_red_high")}
    return p | {"beta_blue": slope("beta_blue", -1.4, 1.4)}


def model(data):
    p = sample_parameters(data)
    shape, sample, color = data["z"].shape, data["sample"], data["cut_color"]
    x = numpyro.sample("true_x1", dist.ImproperUniform(dist.constraints.real, (), shape))
    blue = numpyro.sample("true_blue", dist.ImproperUniform(dist.constraints.real, (), shape))
    unit = numpyro.sample("unit_dust", dist.ImproperUniform(dist.constraints.positive, (), shape))

    shift = (data["shifts"] @ p["systematics"]).reshape(3, -1)
    mB, x1, c = data["mB"] + shift[0], data["x1"] + shift[1], data["c"] + shift[2]
    measured = [data[f"{name}_err"] ** 2 for name in ("mB", "x1", "c")]

    floor = p["step_ratio"] + data["in_cluster"] * (1 - p["step_ratio"]) * p["step_ratio_cluster"]
    host = 1.9 * (1 - floor) / (1 + 0.9 * 10 ** (0.95 * data["z"])) + floor
    host *= ndtr((data["mass"] - p["step_mass"]) / data["mass_err"])
    beta_red = p["beta_red_low"] * (1 - host) + p["beta_red_high"] * host
    tau = data["environment"] @ p["dust_mean"]
    slow = data["environment"] @ p["slow_fraction"]
    base = p["abs_mag"] + distance_modulus(p["omega_m"], data["z"], data["z_hel"])
    base -= p["mass_step"] * host
    limit, softness = p["m_cut"][sample] - data["cut_offset"], p["sigma_cut"][sample]
    log_seen = log_ndtr((limit - mB - color * c) / softness)
    shares = p["scatter_share"] / np.array([1, 0.14**2, 3**2])

    def residual(dust_free, dust):
        return mB - dust_free - beta_red * dust, x1 - x, c - blue - dust

    terms, relations = [], []
    for name, weight, offset, extra in (
        ("fast", 1 - slow, p["fast_offset"], p["sigma_int_fast"] ** 2),
        ("slow", slow, 0.0, 0.0),
    ):
        alpha, x_mean, x_sd = p[f"alpha_{name}"], p[f"x1_mean_{name}"], p[f"x1_sd_{name}"]
        c_mean, c_sd = p[f"c_mean_{name}"], p[f"c_sd_{name}"]
        scatter = p["sigma_int"][sample] ** 2 + extra
        variances = [measured[k] + scatter * shares[k] for k in range(3)]
        relations.append(base + offset - alpha * (x - x_mean) + p["beta_blue"] * blue)
        detected = detected_share(
            limit - base - offset - (p["beta_blue"] + color) * c_mean,
            softness**2
            + variances[0]
            + color * (color * variances[2] + 2 * data["cov_mB_c"])
            + (alpha * x_sd) ** 2
            + ((p["beta_blue"] + color) * c_sd) ** 2,
            (beta_red + color) * tau,
        )
        terms.append(
            jnp.log(weight * (1 - p["outlier_fraction"]) / (1e-4 + detected))
            + log_normal3(residual(relations[-1], tau * unit), variances, data)
            + dist.Normal(x_mean, x_sd).log_prob(x)
            + dist.Normal(c_mean, c_sd).log_prob(blue)
            - unit
            + log_seen
        )

    # An outlier's dust may have either sign, and the latent value stands for its size.
    variances = [measured[0] + p["outlier_sd_mB"] ** 2, *measured[1:]]
    log_outlier = (
        p["log_outlier_fraction"]
        + dist.Normal(0, p["outlier_sd_x1"]).log_prob(x)
        + dist.Normal(0, p["outlier_sd_c"]).log_prob(blue)
        + dist.Normal(0, p["outlier_sd_dust"]).log_prob(unit)
    )
    for dust in (tau * unit, -tau * unit):
        terms.append(log_outlier + log_normal3(residual(sum(relations) / 2, dust), variances, data))
    numpyro.factor("supernovae", logsumexp(jnp.stack(terms), axis=0).sum())


def starting_point(data):
    """Near the answer: from NumPyro's random start the chain settles in a false mode."""
    start = {
        "omega_m": 0.3,
        "abs_mag": -19.2,
        "fast_offset": 0.1,
        "mass_step": 0.0,
        "beta_blue_angle": np.arctan(2.0),
        "beta_red_low_angle": np.arctan(4.0),
        "beta_red_high_angle": np.arctan(3.5),
        "x1_mean_fast": -1.0,
        "x1_mean_slow": 0.5,
        "sigma_int": np.full(data["m_cut"].shape, 0.08),
        "dust_mean": np.full(6, 0.08),
        "m_cut": data["m_cut"],
        "sigma_cut": data["sigma_cut"],
        "systematics": np.zeros(data["shifts"].shape[1]),
        "true_x1": data["x1"],
        "true_blue": 0.3 * data["c"] - 0.06,
        "unit_dust": jnp.maximum((0.7 * data["c"] + 0.06) / 0.08, 0.1),
    }
    for population in ("fast", "slow"):
        start |= {
            f"alpha_{population}_angle": 0.18,
            f"x1_sd_{population}": 0.7,
            f"c_mean_{population}": -0.06,
            f"c_sd_{population}": 0.05,
        }
    return start


def main(catalogue, systematics, out):
    numpyro.enable_x64()
    data = load(catalogue, systematics)
    kernel = NUTS(model, init_strategy=init_to_value(values=starting_point(data)))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(0), data, extra_fields=("num_steps", "diverging"))
    draws = {k: v for k, v in mcmc.get_samples().items() if k not in LATENT_SITES}
    np.savez(out, **draws, **mcmc.get_extra_fields())


if __name__ == "__main__":
    main(*sys.argv[1:])

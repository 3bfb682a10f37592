"""The `unity` model, put together from its parts, with the priors of the paper's Appendix A."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jbeams.densities._trivariate import Covariance
from jbeams.likelihood._capabilities import HasSurrogate, Quantity
from jbeams.likelihood._contract import Data, Parameters, Priors, merged
from jbeams.mixture import log_weight
from jbeams.models._supernovae.light_curves.contaminants import Cloud
from jbeams.models._supernovae.light_curves.cuts import Blend
from jbeams.models._supernovae.light_curves.limits import (
    DETECTION_FLOOR,
    Limit,
    fitted_limits,
    observed,
)
from jbeams.models._supernovae.light_curves.model import (
    SupernovaModel,
    uniform_in_angle,
)
from jbeams.models._supernovae.light_curves.table import MEASURED, unknown_variance
from jbeams.models._supernovae.unity import density
from jbeams.models._supernovae.unity.population import (
    Population,
    splines,
    standardisation,
    x1_color_correlation,
)
from jbeams.models._switch import switch
from jbeams.tables._catalogue import Catalogue

_PAPERS_FLOOR = 0.01  # the ε of eq. B7
_CORRELATIONS = ("corr_mB_x1", "corr_mB_c", "partial_corr_x1_c")
_GUESS = {
    "abs_mag": -19.1,
    **dict.fromkeys(("alpha", "alpha_small", "alpha_large"), 0.14),
    **dict.fromkeys(("beta", "beta_blue", "beta_red"), 2.5),
    "sigma_int": 0.1,
    "outlier_sd_mB": 1.0,
}


class Unity(SupernovaModel, HasSurrogate):
    """Cosmology from light-curve fits, by Rubin et al. (2015), §2 and Appendices A and B.

    Attributes:
        breaks: Where alpha and beta change their slopes.
        drift: Whether each sample's populations change with redshift.
        skew: Whether each sample's colours are skewed.
        outliers: "fixed" is the paper's unit normal about the true values. "fitted" is its
            cross-check of §4.9, a normal with its own means and widths.
        exact_selection: Whether to compute the detected share with the colours' real shape, and
            without the paper's floor of 0.01. That matters where a sample is very incomplete.
    """

    name = "unity"
    independent_rows = True

    breaks: Annotated[Literal["none", "zero", "fitted"], switch("zero")] = "zero"
    drift: bool = True
    skew: bool = True
    outliers: Annotated[Literal["none", "fixed", "fitted"], switch("fixed")] = "fixed"
    exact_selection: bool | None = None

    def prepare(self, catalogue: Catalogue) -> Data:
        data = super().prepare(catalogue)
        own = Data(
            {"step_fading": 1.9 / (0.9 + 10 ** (0.95 * data["z"]))},
            {"limits_are_given": np.array(self._fixes_limits(catalogue))},
            {"scatter_share": MEASURED, **dict.fromkeys(("x1_sd", "c_sd"), data.labels["sample"])},
        )
        return merged(data, own)

    def guess(self, data: Data) -> Mapping[str, Any]:
        return {**super().guess(data), **_GUESS}

    def species_names(self) -> Sequence[str]:
        return ("ia",) if self.outliers == "none" else ("ia", "outlier")

    def derived(self, parameters: Parameters) -> Mapping[str, Array]:
        found = dict(super().derived(parameters))
        if self.breaks != "none":
            alpha, beta = standardisation(parameters, broken=True)
            found |= {
                "alpha": alpha.slope,
                "d_alpha": alpha.change,
                "beta": beta.slope,
                "d_beta": beta.change,
            }
        if self.dispersion == "full":
            found["corr_x1_c"] = x1_color_correlation(parameters)
        return found

    def quantities(self) -> Mapping[str, Quantity]:
        main = ("alpha", "beta", "beta_blue", "beta_red", "mass_step")
        return {**super().quantities(), **dict.fromkeys(main, Quantity(rank="main"))}

    def _fixes_limits(self, catalogue: Catalogue) -> bool:
        return "m_cut" in catalogue

    def _grouped(self, data: Data, survey: Data) -> Data:
        return splines(data, survey, self.drift)

    def _population(self, p: Parameters, data: Data) -> Population:
        return Population.of(p, data, broken=self.breaks != "none")

    def _ia_priors(self, data: Data) -> Priors:
        samples, nodes = np.ones_like(data["m_cut"]), np.ones(data["node_sample"].shape)
        hosts, fitted = self._has_hosts(data), fitted_limits(data)
        limits = {role: data[role] for role in fitted} if data["limits_are_given"] else fitted
        return {
            "abs_mag": dist.Uniform(-20.0, -18.0),
            **self._slope_priors(),
            "mass_step": dist.Uniform(-0.2, 0.3) if hosts else 0.0,
            "step_ratio": dist.Uniform(0.0, 1.0) if hosts and self.host == "fading" else 1.0,
            **self._outlier_priors(),
            **(_lkj() if self.dispersion == "full" else dict.fromkeys(_CORRELATIONS, 0.0)),
            "scatter_share": dist.Dirichlet(np.ones(3)),
            "sigma_int": dist.LogUniform(0.05 * samples, 0.5),
            "x1_sd": dist.LogUniform(10**-0.5 * samples, 10**0.5),
            "c_sd": dist.LogUniform(10**-1.5 * samples, 10**-0.5),
            "x1_mean": dist.Cauchy(0 * nodes, 1.0),
            "c_mean": dist.Cauchy(0 * nodes, 0.3),
            "c_skew": dist.Uniform(-0.995 * nodes, 0.995) if self.skew else 0 * nodes,
            **limits,
            **self._dispersion_overrides(data),
        }

    def _slope_priors(self) -> Priors:
        if self.breaks == "none":
            return {"alpha": uniform_in_angle(-0.2, 0.3), "beta": uniform_in_angle(-1.4, 1.4)}
        fitted = self.breaks == "fitted"
        return {
            "alpha_small": uniform_in_angle(-0.2, 0.3),
            "alpha_large": uniform_in_angle(-0.2, 0.3),
            "beta_blue": uniform_in_angle(-1.4, 1.4),
            "beta_red": uniform_in_angle(-1.0, 1.4),
            "x1_break": dist.Uniform(-1.5, 1.5) if fitted else 0.0,
            "c_break": dist.Uniform(-0.15, 0.15) if fitted else 0.0,
        }

    def _outlier_priors(self) -> Priors:
        if self.outliers == "none":
            return {}
        log_fraction = dist.TruncatedNormal(-3.0, 0.5, low=-8.0, high=0.0)
        fraction = dist.TransformedDistribution(log_fraction, transforms.ExpTransform())
        own = {
            "outlier_mean_mB": dist.Normal(0.0, 1.0),
            "outlier_mean_x1": dist.Normal(0.0, 1.0),
            "outlier_mean_c": dist.Normal(0.0, 0.3),
            "outlier_sd_mB": dist.Uniform(0.3, 3.0),
            "outlier_sd_x1": dist.Uniform(0.5, 5.0),
            "outlier_sd_c": dist.Uniform(0.1, 1.0),
        }
        return {"outlier_fraction": fraction} | (own if self.outliers == "fitted" else {})

    def surrogate(self) -> "Unity | None":
        # A subclass may have other densities.
        costly = type(self) is Unity and self.breaks != "none"
        return _RoughUnity(**dict(self)) if costly else None

    def _unselected(self, population: Population, data: Data) -> Sequence[Array]:
        """The log-densities of normal supernovae, and of any fixed outliers."""
        covariances = [population.cov, *([_unit_covariance(data)] * (self.outliers == "fixed"))]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *covariances)
        broken = self.breaks != "none"
        return jnp.unstack(density.log_density(observed(data), population, stacked, broken))

    def _ia_weights(self, p: Parameters, data: Data) -> list[Array]:
        if self.outliers == "none":
            return [jnp.ones(())]
        return [1 - p["outlier_fraction"], p["outlier_fraction"]]

    def _ia_terms(self, p: Parameters, data: Data, weights: Sequence[Array]) -> list[Array]:
        population, limit = self._population(p, data), self._limit(p, data)
        normal, *outlier = self._unselected(population, data)
        if limit is not None:
            normal += limit.log_detection(data) - jnp.log(self._detected(population, limit))
        if self.outliers == "none":
            return [normal]
        wide = outlier[0] if outlier else _fitted_outliers(p, data).log_density(data)
        return [normal + log_weight(weights[0]), wide + log_weight(weights[1])]

    def _detected(self, population: Population, limit: Limit) -> Array:
        if self.exact_selection:
            return DETECTION_FLOOR + population.exact_share(limit)
        return _PAPERS_FLOOR + population.detected_share(limit)

    def _ia_blends(self, p: Parameters, data: Data) -> list[Blend]:
        population = self._population(p, data)
        blends = [population.blend(population.cov, self._limit(p, data))]
        if self.outliers == "fixed":
            blends.append(Blend(1.0, population.straightened(_unit_covariance(data)), None))
        elif self.outliers == "fitted":
            blends.append(Blend(1.0, _fitted_outliers(p, data), None))
        return blends

    def _ia_from_normals(self, p: Parameters, normals: Array, data: Data) -> list[Array]:
        population = self._population(p, data)
        drawn = [population.at(normals, population.cov)]
        if self.outliers == "fixed":
            drawn.append(population.at(normals, _unit_covariance(data)))
        elif self.outliers == "fitted":
            drawn.append(_fitted_outliers(p, data).at(normals[1]))
        return drawn

    def _ia_sampler(
        self, key: Array, p: Parameters, data: Data
    ) -> tuple[Array, Callable[[Array], Array]]:
        population = self._population(p, data)
        fraction = 0.0 if self.outliers == "none" else p["outlier_fraction"]
        is_outlier = jax.random.uniform(key, data["z"].shape) < fraction

        def draw(key: Array) -> Array:
            if self.outliers == "fitted":
                outlier = _fitted_outliers(p, data).draw(key)
            else:
                outlier = population.draw(key, _unit_covariance(data))
            return jnp.where(is_outlier[None], outlier, population.draw(key, population.cov))

        return is_outlier.astype(int), draw

    def _true_values(self, key: Array, p: Parameters, data: Data) -> dict[str, Array]:
        return density.draw_true_values(key, observed(data), self._population(p, data))


class _RoughUnity(Unity):
    """Without quadrature, but for an exact detected share: a rough one errs alike for all."""

    def _unselected(self, population: Population, data: Data) -> Sequence[Array]:
        normal = density.rough_log_density(observed(data), population)
        if self.outliers != "fixed":
            return [normal]
        wide = _unit_covariance(data)
        return [normal, density.blurred_log_density(observed(data), population, wide)]


def _lkj() -> Priors:
    """LKJ(1) in three dimensions, as two correlations and a partial one, which are independent."""
    onto = transforms.AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    semicircle = dist.TransformedDistribution(dist.Beta(1.5, 1.5), onto)
    return dict(zip(_CORRELATIONS, (semicircle, semicircle, dist.Uniform(-1.0, 1.0)), strict=True))


def _unit_covariance(data: Data) -> Covariance:
    m, x, c = (1 + unknown_variance(data, role) for role in MEASURED)
    return Covariance(m, x, c, 0 * m, 0 * m, 0 * m)


def _fitted_outliers(p: Parameters, data: Data) -> Cloud:
    mean = (data["ia_magnitude"] + p["outlier_mean_mB"], p["outlier_mean_x1"], p["outlier_mean_c"])
    return Cloud.of(mean, [p[f"outlier_sd_{role}"] for role in MEASURED], data)

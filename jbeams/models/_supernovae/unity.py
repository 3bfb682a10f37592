"""The `unity` model, put together from its parts, with the priors of the paper's Appendix A."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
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
from jbeams.models._common import switch
from jbeams.models._supernovae import unity_density as density
from jbeams.models._supernovae.cuts import Blend
from jbeams.models._supernovae.populations import PopulationModel, Populations, uniform_in_angle
from jbeams.models._supernovae.unity_density import (
    Population,
    splines,
    standardisation,
    x1_color_correlation,
)
from jbeams.parts._light_curves import MEASURED, Cloud, observed, unknown_variance
from jbeams.parts._magnitude_limits import DETECTION_FLOOR, Limit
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


class Unity(PopulationModel, HasSurrogate):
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
    _exact_limits = True

    breaks: Annotated[Literal["none", "zero", "fitted"], switch("zero")] = "zero"
    drift: bool = True
    skew: bool = True
    outliers: Annotated[Literal["none", "fixed", "fitted"], switch("fixed")] = "fixed"
    exact_selection: bool | None = None

    def prepare(self, catalogue: Catalogue) -> Data:
        data = super().prepare(catalogue)
        own = Data(
            {"step_fading": 1.9 / (0.9 + 10 ** (0.95 * data["z"]))},
            labels={
                "scatter_share": MEASURED,
                **dict.fromkeys(("x1_sd", "c_sd"), data.labels["sample"]),
            },
        )
        return merged(data, own, splines(data, data, self.drift))

    def prepare_injections(self, injections: Catalogue, data: Data) -> Data:
        own = super().prepare_injections(injections, data)
        return merged(own, splines(own, data, self.drift))

    def ia_populations(self, parameters: Parameters, data: Data) -> "SkewedPopulations":
        return SkewedPopulations(*self._placed(parameters, data), self)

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

    def priors(self, data: Data) -> Priors:
        samples, nodes = np.ones_like(data["m_cut"]), np.ones(data["node_sample"].shape)
        hosts = self._has_hosts(data)
        own = {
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
        }
        return self._among_all_priors(own, data)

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


class _RoughUnity(Unity):
    def ia_populations(self, parameters: Parameters, data: Data) -> "SkewedPopulations":
        return replace(super().ia_populations(parameters, data), rough=True)


@dataclass(frozen=True)
class SkewedPopulations(Populations):
    """Normal supernovae, and any outliers.

    Attributes:
        rough: Whether to do without quadrature. An exact detected share stays, since a rough one
            errs alike for all objects.
    """

    settings: Unity
    rough: bool = False

    @functools.cached_property
    def normal(self) -> Population:
        return Population.of(self.p, self.data, self.magnitude, self.settings.breaks != "none")

    def weights(self) -> list[Array]:
        if self.settings.outliers == "none":
            return [jnp.ones(())]
        return [1 - self.p["outlier_fraction"], self.p["outlier_fraction"]]

    def log_terms(self, weights: Sequence[Array]) -> list[Array]:
        normal, *outlier = self._before_selection()
        if self.limit is not None:
            normal += self.limit.log_detection(self.data) - jnp.log(self.detected(self.limit))
        if self.settings.outliers == "none":
            return [normal]
        wide = outlier[0] if outlier else self._fitted_outliers().log_density(self.data)
        return [normal + log_weight(weights[0]), wide + log_weight(weights[1])]

    def detected(self, limit: Limit) -> Array:
        if self.settings.exact_selection:
            return DETECTION_FLOOR + self.normal.exact_share(limit)
        return _PAPERS_FLOOR + self.normal.detected_share(limit)

    def at(self, normals: Array) -> list[Array]:
        drawn = [self.normal.at(normals, cov) for cov in self._covariances()]
        if self.settings.outliers == "fitted":
            drawn.append(self._fitted_outliers().at(normals[0]))
        return drawn

    def sampler(self, key: Array) -> tuple[Array, Callable[[Array], Array]]:
        count = self.data.n_objects
        is_outlier = jax.random.uniform(key, (count,)) < sum(self.weights()[1:])

        def draw(key: Array) -> Array:
            drawn = self.at(jax.random.normal(key, (2, 3, count)))
            return jnp.where(is_outlier[None], drawn[-1], drawn[0])

        return is_outlier.astype(int), draw

    def blends(self) -> list[Blend]:
        own, *wide = self._covariances()
        outliers = [self.normal.straightened(cov) for cov in wide]
        if self.settings.outliers == "fitted":
            outliers.append(self._fitted_outliers())
        return [self.normal.blend(own, self.limit), *(Blend(1.0, c, None) for c in outliers)]

    def true_values(self, key: Array) -> dict[str, Array]:
        return density.draw_true_values(key, observed(self.data), self.normal)

    def _covariances(self) -> list[Covariance]:
        """Returns the scatter about the true values, of normal supernovae and fixed outliers."""
        if self.settings.outliers != "fixed":
            return [self.normal.cov]
        m, x, c = (1 + unknown_variance(self.data, role) for role in MEASURED)
        return [self.normal.cov, Covariance(m, x, c, 0 * m, 0 * m, 0 * m)]

    def _before_selection(self) -> Sequence[Array]:
        seen, covariances = observed(self.data), self._covariances()
        if self.rough:
            wide = (density.blurred_log_density(seen, self.normal, c) for c in covariances[1:])
            return [density.rough_log_density(seen, self.normal), *wide]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *covariances)
        broken = self.settings.breaks != "none"
        return jnp.unstack(density.log_density(seen, self.normal, stacked, broken))

    def _fitted_outliers(self) -> Cloud:
        m, x, c = (self.p[f"outlier_mean_{role}"] for role in MEASURED)
        widths = [self.p[f"outlier_sd_{role}"] for role in MEASURED]
        return Cloud.of((self.magnitude + m, x, c), widths, self.data)


def _lkj() -> Priors:
    """Returns LKJ(1) in three dimensions, as two correlations and a partial one, independent."""
    onto = transforms.AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    semicircle = dist.TransformedDistribution(dist.Beta(1.5, 1.5), onto)
    return dict(zip(_CORRELATIONS, (semicircle, semicircle, dist.Uniform(-1.0, 1.0)), strict=True))

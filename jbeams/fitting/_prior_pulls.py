"""How far each prior pulls the main parameters, without another fit.

If the prior of θ is raised to a power α, the mean of a parameter Ω moves at a rate of about
dΩ/dα = C(Ω, θ) ∂ ln prior / ∂θ, with the slope at the mean (compare Kallioinen et al. 2024).
To first order that is the shift from a flat prior, at α = 0, to this one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Uniform

from jbeams._arrays import Arrays, Vector
from jbeams.analysis._analysis import MEASURED_NORMALS, Analysis
from jbeams.analysis._transform import Transform
from jbeams.inference._programs import compiled_quickly
from jbeams.likelihood._contract import Parameters

JOINT = "gaussian_prior"

_TELLING = 0.25  # of a standard deviation

Pulls = dict[str, dict[str, float]]


def prior_pulls(analysis: Analysis, values: Arrays) -> tuple[Pulls, list[str]]:
    """Returns the shifts by parameter and prior, and warnings about the large ones."""
    draws = {name: v.reshape(v.shape[0] * v.shape[1], -1) for name, v in values.items()}
    log_priors = _linearised(analysis, draws)
    pulls, warnings = Pulls(), []
    for row, (name, index) in analysis.main_rows.items():
        if log_priors and np.ptp(own := draws[name][:, index]) > 0:
            pulls[row] = {prior: float(np.cov(own, v)[0, 1]) for prior, v in log_priors.items()}
            in_errors = ((prior, pull / own.std()) for prior, pull in pulls[row].items())
            warnings += [_described(row, *each) for each in in_errors if abs(each[1]) > _TELLING]
    return pulls, warnings


def compile_prior_pulls(analysis: Analysis) -> None:
    if _informative(analysis):
        at = {name: np.zeros(prior.shape()) for name, prior in analysis.parameters.free.items()}
        _slopes.compile_for(at, analysis.posterior.transform)


def _informative(analysis: Analysis) -> list[str]:
    """The pull of a blinded parameter's own prior would tell how far it is from that prior."""
    resolved, passed_over = analysis.parameters, analysis.secret.union(MEASURED_NORMALS)
    return [
        name
        for name, prior in resolved.free.items()
        if type(prior) is not Uniform and resolved.elements.get(name, [name])[0] not in passed_over
    ]


def _linearised(analysis: Analysis, draws: Arrays) -> dict[str, Vector]:
    """Returns each prior's log-density at the draws, to first order and but for a constant."""
    resolved, joint, found = analysis.parameters, analysis.posterior.joint, {}
    if names := _informative(analysis):
        draws = draws | {e: draws[name][:, [i]] for e, (name, i) in resolved.elements.items()}
        means = {n: draws[n].mean(axis=0).reshape(p.shape()) for n, p in resolved.free.items()}
        slopes = jax.device_get(_slopes(means, analysis.posterior.transform))
        for name in names:
            overruled = [index for vector, index in resolved.elements.values() if vector == name]
            found[name] = np.delete(draws[name], overruled, 1) @ np.delete(slopes[name], overruled)
    if joint is not None and analysis.secret.isdisjoint(joint.names):
        mean, whitening = jax.device_get((joint.mean, joint.whitening))
        pulls = (np.hstack([draws[name] for name in joint.names]) - mean) @ whitening.T
        found[JOINT] = -pulls @ pulls.mean(axis=0)
    return found


@compiled_quickly
def _slopes(values: Parameters, transform: Transform) -> dict[str, Array]:
    slope = jax.vmap(jax.grad(lambda at, prior: prior.log_prob(at).sum()))
    found: dict[str, Array] = {}
    for family in transform.families:
        stacked = slope(jnp.stack([values[name] for name in family.names]), family.priors)
        found.update(zip(family.names, stacked, strict=True))
    return found


def _described(row: str, name: str, in_errors: float) -> str:
    prior = f"The {JOINT}" if name == JOINT else f"The prior of {name}"
    return (
        f"{prior} pulls {'it' if row == name else row} {'up' if in_errors > 0 else 'down'} by "
        f"{abs(in_errors):.2f} of its error. If you do not mean it to, widen it with the setting "
        f"{name if name == JOINT else f'prior.{name}'}."
    )

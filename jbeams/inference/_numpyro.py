"""A posterior as a plain NumPyro model function."""

from collections.abc import Callable

import numpyro

from jbeams.inference._problem import Problem


def model_function(problem: Problem) -> Callable[[], None]:
    posterior = problem.posterior

    def model() -> None:
        free = {
            name: numpyro.sample(name, prior) for name, prior in problem.parameters.free.items()
        }
        parameters = posterior.space.complete(free)
        for name, value in posterior.model.derived(parameters).items():
            numpyro.deterministic(name, value)
        numpyro.factor("catalogue", posterior.log_likelihood(parameters))

    return model

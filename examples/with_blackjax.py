"""A posterior of jbeams under another sampler: blackjax's NUTS, with four chains under vmap."""

import blackjax
import jax
import numpy as np

import jbeams

jax.config.update("jax_enable_x64", True)

everything = np.random.default_rng(0).normal(100, 10, 300)
table = {"y": everything[everything > 95]}
posterior = jbeams.build_posterior(jbeams.models.Selected(), table, selection={"lower": 95})


def chain(key):
    warmup_key, sampling_key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, posterior.log_density)
    (state, tuning), _ = warmup.run(warmup_key, posterior.mode(), num_steps=500)
    sampler = blackjax.nuts(posterior.log_density, **tuning)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, posterior.constrain(state.position)

    return jax.lax.scan(step, state, jax.random.split(sampling_key, 1000))[1]


draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
for name in posterior.names:
    print(f"{name}: {draws[name].mean():.1f} +/- {draws[name].std():.1f}")

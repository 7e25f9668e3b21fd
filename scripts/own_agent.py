"""Boltzmann exploration on the DMNL model, under a new diversity function, beside OFU-DMNL."""

import sys

import jax
import jax.numpy as jnp

import dmnl_jax as dj


@dj.pytree
class LogCount(dj.CategoryDiversity):
    """g(S) = log(1 + steepness·n) for n categories, scaled to at most 1."""

    steepness: float = 1.0

    def of_count(self, count, size):
        return jnp.log1p(self.steepness * count) / jnp.log1p(self.steepness * size)


@dj.pytree
class Boltzmann(dj.MirrorDescentAgent):
    """Offers the best assortment for its estimates plus Gumbel noise, which cools as 1/√t."""

    temperature: float = 1.0

    def select(self, key, state, context):
        noise = jax.random.gumbel(key, (len(context.features),)) / jnp.sqrt(state.round)
        utilities = context.features @ state.weights[:-1] + self.temperature * noise
        return dj.best_list(utilities, state.diversity_weight, context, state.problem)


if __name__ == "__main__":
    dj.check_agent(Boltzmann())
    spec = {
        "horizon": 2000,
        "seeds": 32,
        "environment": {"diversity": {"kind": LogCount, "steepness": [1.0, 4.0]}},
        "agents": [{"kind": Boltzmann, "temperature": [0.3, 1.0]}, "ofu-dmnl", "random"],
    }
    results = dj.run_sweep(spec, out=sys.argv[1] if len(sys.argv) > 1 else None)
    print(dj.summarize(results)[["agent", "steepness", "temperature", "regret_mean"]].round(1))

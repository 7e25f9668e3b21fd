"""Empirical Bayes for τ, the standard deviation of a set of random effects.

Each piece of data gives an estimate of τ², whose variance is 2 over its weight. Two sums are kept:
that of the weighted estimates, and that of the weights. Their ratio estimates τ².
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import total
from dmnl_jax.model.weights import WeightLayout

# τ starts as if a quarter of an effect had shown it to be ½.
FIRST_SPREAD, FIRST_EFFECTS = 0.5, 0.25
# Standard errors added to τ², since an agent that took it for 0 would never find out otherwise.
_OPTIMISM = 0.4
LEAST_SPREAD, MOST_SPREAD = 0.05, 4.0
PARTS = 3  # Users' weights have one τ for b, one for all of θ, and one for all of λ.


def variance(sums: Float[Array, "2 ..."]) -> tuple[Array, Array]:
    """τ², and its standard error."""
    weight = jnp.maximum(sums[1], 0) + FIRST_EFFECTS / FIRST_SPREAD**4
    estimate = (sums[0] + FIRST_EFFECTS / FIRST_SPREAD**2) / weight
    return jnp.maximum(estimate, 0), jnp.sqrt(2 / weight)


def for_the_prior(sums: Float[Array, "2 ..."]) -> Array:
    """τ, a little above its estimate."""
    estimate, error = variance(sums)
    return jnp.clip(jnp.sqrt(estimate + _OPTIMISM * error), LEAST_SPREAD, MOST_SPREAD)


def sum_by_part(layout: WeightLayout, values: Float[Array, "D *runs"]) -> Float[Array, "3 *runs"]:
    """From an entry for each of [b, θ, λ] to one for each of the three parts."""
    of_diversity = values[layout.item_part.stop :]
    return jnp.stack([values[0], total(values[layout.relevance]), total(of_diversity)])


def for_each_weight(layout: WeightLayout, parts: Float[Array, "3 *runs"]) -> Array:
    """From an entry for each of the three parts to one for each weight."""
    return layout.join(parts[0], jnp.repeat(parts[1:2], layout.dim, 0), parts[2])

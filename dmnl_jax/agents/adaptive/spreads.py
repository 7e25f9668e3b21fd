"""The standard deviation τ of a set of effects, learned from a tally.

Each piece of evidence gives an estimate of τ², with a variance of 2 over its weight. A tally holds
the estimates' weighted sum, and then the sum of the weights.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

# τ starts as if a quarter of an effect had shown it to be ½.
FIRST_SPREAD, FIRST_EFFECTS = 0.5, 0.25
# Standard errors added to τ², since an agent that takes it for 0 would never find out otherwise.
_OPTIMISM = 0.4
LEAST_SPREAD, MOST_SPREAD = 0.05, 4.0


def variance(tally: Float[Array, "2 ..."]) -> tuple[Array, Array]:
    """τ², and its standard error."""
    weight = jnp.maximum(tally[1], 0) + FIRST_EFFECTS / FIRST_SPREAD**4
    estimate = (tally[0] + FIRST_EFFECTS / FIRST_SPREAD**2) / weight
    return jnp.maximum(estimate, 0), jnp.sqrt(2 / weight)


def for_the_prior(tally: Float[Array, "2 ..."]) -> Array:
    """τ, a little above its estimate."""
    estimate, error = variance(tally)
    return jnp.clip(jnp.sqrt(estimate + _OPTIMISM * error), LEAST_SPREAD, MOST_SPREAD)

"""Running means and variances, which let an agent take features in any units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import argmax, pick, total
from dmnl_jax.model.context import Context

# A feature is clipped at this many standard deviations, so that one outlier cannot set its scale.
OUTLIER_LIMIT = 100.0
LONGEST_MEMORY = 1e6  # rounds. It keeps H invertible in float32, however long the run.


def squared_units(variance: Float[Array, "d *runs"]) -> Float[Array, "d *runs"]:
    """The prior precisions at which x·θ has variance 1. A feature that never varied takes 1."""
    varies = variance > 0
    return jnp.where(varies, variance * total(varies.astype(float)), 1)


def first_candidate(context: Context) -> Float[Array, "d *runs"]:
    """Where to start a mean, so that a constant feature is centred at exactly 0."""
    return pick(context.features, argmax(jnp.where(context.mask, 0.0, -jnp.inf))[0]).astype(float)


def moments_after(
    centred: Float[Array, "N d *runs"], mask: Array, variance: Array, share: Array
) -> tuple[Array, Array]:
    """How far the mean moves, and the new variance, if a round's candidates get this `share`."""
    number = total(mask.astype(float))
    share, x = jnp.where(number > 0, share, 0), jnp.where(mask[:, None], centred, 0)
    shares = mask * (share / jnp.maximum(number, 1))
    step = linalg.combination(shares, x)
    second_moment = linalg.combination(shares, x * x)
    return step, jnp.maximum((1 - share) * variance + second_moment - step**2, 0)

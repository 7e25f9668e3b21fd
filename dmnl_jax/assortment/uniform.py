"""A uniformly random assortment."""

import jax.numpy as jnp
from jax import Array

from dmnl_jax import draws
from dmnl_jax.problem import Assortment, Context


def uniform(key: Array, context: Context, size: int) -> Assortment:
    """K distinct available items, or all of them where there are fewer."""
    if context.available is None:
        return draws.distinct(key, 0, size, len(context.features))
    seen = jnp.cumsum(context.available, 0, dtype=jnp.int32)
    ranks = draws.distinct(key, 0, size, seen[-1])
    return jnp.where(ranks >= 0, (seen[:, None] <= ranks).sum(0, dtype=jnp.int32), -1)

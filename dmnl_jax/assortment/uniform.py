"""A random assortment."""

import jax.numpy as jnp
from jax import Array

from dmnl_jax.arrays import draws
from dmnl_jax.assortment.ranking import caps_of, ranked
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem


def uniform(key: Array, context: Context, problem: Problem) -> Assortment:
    """K distinct available items, or all of them where there are fewer.

    Under caps, each next item is uniform among those for which there is room.
    """
    size = problem.assortment_size
    if caps := caps_of(problem):
        priorities = draws.uniform(key, 0, (len(context.features),))
        return ranked(jnp.where(context.mask, priorities, -jnp.inf), size, context, caps)
    if context.available is None:
        return draws.distinct(key, 0, size, len(context.features))
    available_so_far = jnp.cumsum(context.available, 0, dtype=jnp.int32)
    ranks = draws.distinct(key, 0, size, available_so_far[-1])
    return jnp.where(ranks >= 0, (available_so_far[:, None] <= ranks).sum(0, dtype=jnp.int32), -1)

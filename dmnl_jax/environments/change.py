"""Tastes that change. θ* is a function of the round, so a run still depends on its seed alone."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real


def _as_long_as(direction: Array, theta: Array) -> Array:
    length = jnp.maximum(linalg.norm(direction), jnp.finfo(theta.dtype).tiny)
    return direction / length * linalg.norm(theta)


@trusted
@pytree
class Change:
    """How θ* moves. Its length stays the same."""

    key: Array
    drift_period: Real | None
    switch_every: Real | None

    def at(self, theta: Float[Array, "d *runs"], round: Array) -> Float[Array, "d *runs"]:
        """θ* in `round`, from θ* in round 1."""
        played, era = jnp.asarray(round, jnp.int32) - 1, jnp.int32(0)
        if self.switch_every is not None:
            era = played // jnp.asarray(self.switch_every).astype(jnp.int32)
        keys = draws.round_keys(self.key, era, 2)
        if self.switch_every is not None:
            fresh = _as_long_as(draws.normal(keys[0], 0, theta.shape[:1]), theta)
            theta = jnp.where(era > 0, fresh, theta)
        if self.drift_period is None:
            return theta
        sideways, unit = draws.normal(keys[1], 0, theta.shape[:1]), _as_long_as(theta, jnp.ones(1))
        sideways = _as_long_as(sideways - dot(sideways, unit) * unit, theta)
        period = jnp.asarray(self.drift_period).astype(jnp.int32)
        angle = (played % period).astype(float) * (2 * jnp.pi / period)
        return jnp.cos(angle) * theta + jnp.sin(angle) * sideways

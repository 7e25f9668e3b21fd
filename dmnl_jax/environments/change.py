"""A θ* that drifts or switches. It is a function of the round, so no state is carried."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real


def _with_norm_of(direction: Array, theta: Array) -> Array:
    length = jnp.maximum(linalg.norm(direction), jnp.finfo(theta.dtype).tiny)
    return direction / length * linalg.norm(theta)


@trusted
@pytree
class Change:
    """How θ* changes over the rounds. Its norm stays the same.

    Attributes:
        key: the source of the new directions.
        drift_period: θ* rotates in a random plane, full circle in this many rounds.
        switch_every: θ* takes a new random direction after every so many rounds.
    """

    key: Array
    drift_period: Real | None
    switch_every: Real | None

    def at(self, theta: Float[Array, "d *runs"], round: Array) -> Float[Array, "d *runs"]:
        """θ* in `round`, from θ* in round 1."""
        elapsed, era = jnp.asarray(round, jnp.int32) - 1, jnp.int32(0)
        if self.switch_every is not None:
            era = elapsed // jnp.asarray(self.switch_every).astype(jnp.int32)
        keys = draws.round_keys(self.key, era, 2)
        if self.switch_every is not None:
            fresh = _with_norm_of(draws.normal(keys[0], 0, theta.shape[:1]), theta)
            theta = jnp.where(era > 0, fresh, theta)
        if self.drift_period is None:
            return theta
        noise, unit = draws.normal(keys[1], 0, theta.shape[:1]), _with_norm_of(theta, jnp.ones(1))
        orthogonal = _with_norm_of(noise - dot(noise, unit) * unit, theta)
        period = jnp.asarray(self.drift_period).astype(jnp.int32)
        angle = (elapsed % period).astype(float) * (2 * jnp.pi / period)
        return jnp.cos(angle) * theta + jnp.sin(angle) * orthogonal

"""Standardises the network's inputs by their recent means and variances."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents.moments import first_candidate, moments_after
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.model.context import Context

_RECENCY = 8  # Round t weighs about this over t, so that an early outlier fades as t⁻⁸.
_FARTHEST_COUNTED, _FARTHEST_INPUT = 30.0, 5.0  # standard deviations
_LARGEST = 1e15  # Its square is still finite.


def recent_share(count: Array) -> Array:
    """The weight of the newest of `count` values, in a mean that leans to the last quarter."""
    return _RECENCY / (count + (_RECENCY - 1.0))


@pytree
class Scale:
    """Each feature's recent mean and variance, after `count` rounds that had a candidate."""

    count: Float[Array, "*runs"]
    mean: Float[Array, "d *runs"]
    variance: Float[Array, "d *runs"]

    @classmethod
    def empty(cls, dim: int, runs: tuple[int, ...]) -> "Scale":
        return cls(jnp.zeros(runs), *jnp.zeros((2, dim, *runs)))

    def after(self, context: Context) -> "Scale":
        has_any = context.mask.any(0)
        count = self.count + has_any
        mean = jnp.where((self.count == 0) & has_any, first_candidate(context), self.mean)
        limit = jnp.where(self.variance > 0, _FARTHEST_COUNTED * self._spread, _LARGEST)
        x = jnp.clip(context.features - mean, -limit, limit)
        step, variance = moments_after(x, context.mask, self.variance, recent_share(count))
        return Scale(count, mean + step, variance)

    def standardised(self, features: Float[Array, "N d *runs"]) -> Float[Array, "N d *runs"]:
        return jnp.clip((features - self.mean) / self._spread, -_FARTHEST_INPUT, _FARTHEST_INPUT)

    @property
    def _spread(self) -> Array:
        return jnp.sqrt(jnp.where(self.variance > 0, self.variance, 1))

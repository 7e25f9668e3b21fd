"""Running means and variances, which let an agent take features in any units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import argmax, pick, total
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.model.context import Context

_RECENCY = 8  # Round t weighs about this over t, so that an early outlier fades as t⁻⁸.
_FARTHEST_COUNTED, _FARTHEST_INPUT = 30.0, 5.0  # standard deviations
# A feature is clipped at this many standard deviations, so that one outlier cannot set its scale.
FARTHEST = 100.0
LONGEST_MEMORY = 1e6  # rounds. It keeps H invertible in float32, however long the run.
_LARGEST = 1e15  # Its square is still finite.


def recent_share(count: Array) -> Array:
    """The weight of the newest of `count` values, in a mean that leans to the last quarter."""
    return _RECENCY / (count + (_RECENCY - 1.0))


def squared_units(variance: Float[Array, "d *runs"]) -> Float[Array, "d *runs"]:
    """The prior precisions at which x·θ has variance 1. A feature that never varied takes 1."""
    varies = variance > 0
    return jnp.where(varies, variance * total(varies.astype(float)), 1)


def first_candidate(context: Context) -> Float[Array, "d *runs"]:
    """Where to start a mean, so that a constant feature is centred at exactly 0."""
    return pick(context.features, argmax(jnp.where(context.mask, 0.0, -jnp.inf))[0]).astype(float)


def joined(
    centred: Float[Array, "N d *runs"], mask: Array, variance: Array, share: Array
) -> tuple[Array, Array]:
    """How far the mean moves, and the new variance, if a round's candidates get this `share`."""
    number = total(mask.astype(float))
    share, x = jnp.where(number > 0, share, 0), jnp.where(mask[:, None], centred, 0)
    shares = mask * (share / jnp.maximum(number, 1))
    step = linalg.combination(shares, x)
    second_moment = linalg.combination(shares, x * x)
    return step, jnp.maximum((1 - share) * variance + second_moment - step**2, 0)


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
        step, variance = joined(x, context.mask, self.variance, recent_share(count))
        return Scale(count, mean + step, variance)

    def standardised(self, features: Float[Array, "N d *runs"]) -> Float[Array, "N d *runs"]:
        return jnp.clip((features - self.mean) / self._spread, -_FARTHEST_INPUT, _FARTHEST_INPUT)

    @property
    def _spread(self) -> Array:
        return jnp.sqrt(jnp.where(self.variance > 0, self.variance, 1))

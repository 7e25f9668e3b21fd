"""Parts of an item's relevance that agents are not told: its quality, and curvature."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import take
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import FINITE, Real
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Context, generations_of, ids_of


@trusted
@pytree
class ItemQuality:
    """A `hidden_relevance` that looks each item up by its id.

    Attributes:
        qualities: aᵢ for each id, `[num_ids]`.
        scale: a factor on all of them.
    """

    qualities: Float[Array, "num_ids *runs"]
    scale: Real = settings.real(1.0, FINITE)

    def _check(self) -> None:
        FINITE.check("qualities", self.qualities)
        if not isinstance(self.qualities, jax.Array):
            object.__setattr__(self, "qualities", jnp.asarray(self.qualities, float))

    def __call__(self, context: Context) -> Float[Array, "N *runs"]:
        ids = ids_of(context)
        return jnp.where(ids < len(self.qualities), take(self.qualities, ids) * self.scale, jnp.nan)


@trusted
@pytree
class DrawnQuality:
    """A quality aᵢ from N(0, spread²), drawn again from the item's id whenever it is needed."""

    key: Array
    spread: Real

    def __call__(self, context: Context) -> Float[Array, "N *runs"]:
        return draws.normal_at(self.key, ids_of(context), generations_of(context)) * self.spread


@trusted
@pytree
class Curve:
    """Nonlinear relevance: a `shape` over p and q, the projections of √d·x on two directions.

    Attributes:
        directions: unit vectors, `[2, d]`.
        centre: the ideal point of a "peak", and the phases of "waves", `[2]`.
        height: a factor on the shape.
        shape: "product", "peak" or "waves"; see `Synthetic`.
    """

    directions: Float[Array, "2 d *runs"]
    centre: Float[Array, "2 *runs"]
    height: Real
    shape: str

    @classmethod
    def drawn(cls, key: Array, dim: int, height: Real, shape: str) -> "Curve":
        directions = draws.normal(key, 0, (dim, 2))
        directions = (directions / linalg.norm(directions)).swapaxes(0, 1)
        return cls(directions, draws.uniform(key, 1, (2,)) - 0.5, height, shape)

    def __call__(self, context: Context) -> Float[Array, "N *runs"]:
        x = context.features * math.sqrt(context.features.shape[1])
        p, q = (linear(x, direction) for direction in self.directions)
        if self.shape == "product":
            return p * q * self.height
        p, q = p - self.centre[0], q - self.centre[1]
        if self.shape == "peak":
            return (1 - jnp.sqrt(p * p + q * q)) * self.height
        return (jnp.cos(2 * p) + jnp.sin(2 * q)) / math.sqrt(2) * self.height


@trusted
@pytree
class Both:
    """The sum of two kinds of hidden relevance."""

    first: DrawnQuality
    second: Curve

    def __call__(self, context: Context) -> Float[Array, "N *runs"]:
        return jnp.add(self.first(context), self.second(context))


def generations_in(round: Array, key: Array, ids: Array, lifetime: Real) -> Int[Array, "N *runs"]:
    """How many items have had each id before. In round 1, an item's age is uniform."""
    lifetime = jnp.asarray(lifetime).astype(jnp.int32)
    ages = draws.integers(draws.keys_at(key, ids, 0), 0, (), lifetime)
    return (jnp.asarray(round, jnp.int32) - 1 + ages) // lifetime

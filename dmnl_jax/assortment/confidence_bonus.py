"""An item's confidence bonus as a function of g, which is not known until its set is complete."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.weights import WeightLayout


@pytree
class Bonus:
    """The UCB bonus α·‖[x, g]‖ in the H⁻¹ norm, written as α·√(a + 2bg + cg²).

    The coefficients are computed once a round, so each new g costs only O(1) for an item.

    Attributes:
        radius: α.
        a: xᵀH⁻¹x over the items' part of the weights.
        b: the covariance of x·θ with λ.
        c: the variance of λ.
    """

    radius: Real
    a: Float[Array, "N *runs"]
    b: Float[Array, "N *runs"]
    c: Float[Array, "*runs"]

    @classmethod
    def of(
        cls, features: Array, covariance: linalg.Matrix, radius: Real, layout: WeightLayout
    ) -> "Bonus":
        """The bonus of items with `features`, where the weights have this `covariance` H⁻¹."""
        x, items, diversity = layout.item_regressors(features), layout.item_part, layout.diversity
        a = linalg.squared_norms(x, covariance[items, items])
        b = linalg.inner(x, covariance[diversity, items])
        return cls(radius, a, b, covariance[diversity, diversity])

    @classmethod
    def for_distance(cls, radius: Real, usual: Array, like: Float[Array, "N *runs"]) -> "Bonus":
        """radius·|g - usual|, the same for every item."""
        ones = jnp.ones_like(like)
        return cls(radius, ones * usual**2, -ones * usual, ones[0])

    def at(self, g: Array) -> Float[Array, "N *runs"]:
        """Each item's bonus in a set of diversity g."""
        return jnp.sqrt(jnp.maximum(self.a + g * (2 * self.b + g * self.c), 0)) * self.radius

"""An item's confidence bonus as a function of g, which is not known until its set is complete."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.terms import Terms
from dmnl_jax.model.weights import WeightLayout


@pytree
class Bonus:
    """The UCB bonus α·‖[x, g]‖ in the H⁻¹ norm, written as α·√(a + 2bg + cg²).

    The coefficients are computed once a round, so each new g costs only O(1) for an item. With
    named terms, b is a vector for each item and c a matrix: α·√(a + 2b·g + gᵀcg).

    Attributes:
        radius: α.
        a: xᵀH⁻¹x over the items' part of the weights.
        b: the covariance of x·θ with λ.
        c: the variance of λ.
    """

    radius: Real
    a: Float[Array, "N *runs"]
    b: Array
    c: Array
    terms: Terms = ()

    @classmethod
    def of(
        cls, features: Array, covariance: linalg.Matrix, radius: Real, layout: WeightLayout
    ) -> "Bonus":
        """The bonus of items with `features`, where the weights have this `covariance` H⁻¹."""
        x, items, diversity = layout.item_regressors(features), layout.item_part, layout.diversity
        a = linalg.squared_norms(x, covariance[items, items])
        if not layout.terms:
            b = linalg.inner(x, covariance[diversity, items])
            return cls(radius, a, b, covariance[diversity, diversity])
        rows = linalg.rows_of(covariance, layout.diversity)
        b = jnp.stack([linalg.inner(x, row[items]) for row in rows])
        return cls(radius, a, b, rows[:, diversity], layout.terms)

    @classmethod
    def for_distance(cls, radius: Real, usual: Array, like: Float[Array, "N *runs"]) -> "Bonus":
        """radius·|g - usual|, the same for every item."""
        ones = jnp.ones_like(like)
        return cls(radius, ones * usual**2, -ones * usual, ones[0])

    def at(self, g: Array) -> Float[Array, "N *runs"]:
        """Each item's bonus in a set of diversity g."""
        if self.terms:
            squared = self.a + 2 * dot(g, self.b) + quadratic_form(self.c, g)
        else:
            squared = self.a + g * (2 * self.b + g * self.c)
        return jnp.sqrt(jnp.maximum(squared, 0)) * self.radius

    @property
    def per_item(self) -> tuple[Array, ...]:
        return self.a, *(self.b if self.terms else [self.b])

    def on(self, per_item: Sequence[Array]) -> "Bonus":
        """The same bonus for other items, which have these `per_item` coefficients."""
        a, *b = per_item
        return evolve(self, a=a, b=jnp.stack(b) if self.terms else b[0])


@pytree
class DistanceBonus:
    """A bonus for all items alike, for differing from the usual diversity: α·‖g - usual‖.

    The norm is that of the `covariance` of λ, which has named terms.
    """

    radius: Real
    usual: Float[Array, "terms *runs"]
    covariance: Float[Array, "terms terms *runs"]
    per_item = ()

    def at(self, g: Array) -> Array:
        usual = jnp.expand_dims(self.usual, range(1, 1 + g.ndim - self.usual.ndim))
        return jnp.sqrt(jnp.maximum(quadratic_form(self.covariance, g - usual), 0)) * self.radius

    def on(self, per_item: Sequence[Array]) -> "DistanceBonus":
        return self


def quadratic_form(matrix: Float[Array, "J J *runs"], vectors: Float[Array, "J ..."]) -> Array:
    """vᵀMv, where `vectors` may have more axes before the runs."""
    columns = jnp.expand_dims(matrix, range(2, 3 + vectors.ndim - matrix.ndim))
    return dot(vectors, dot(columns, vectors[:, None]))

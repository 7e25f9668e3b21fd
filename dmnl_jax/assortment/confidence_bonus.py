"""The norms of rows whose last entry is still open, as g is while a set is being built."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real


@pytree
class Bonus:
    """α·‖[x, g]‖ in the H⁻¹ norm, as α·√(a + 2bg + cg²): a and b are computed once a round."""

    radius: Real
    a: Float[Array, "N *runs"]
    b: Float[Array, "N *runs"]
    c: Float[Array, "*runs"]

    @classmethod
    def of(cls, x: Float[Array, "N d *runs"], covariance: linalg.Matrix, radius: Real) -> "Bonus":
        """For items' features `x`, and the H⁻¹ over [x, g]."""
        a, b = linalg.squared_norms(x, covariance[:-1, :-1]), linalg.inner(x, covariance[-1, :-1])
        return cls(radius, a, b, covariance[-1, -1])

    def at(self, g: Array) -> Float[Array, "N *runs"]:
        return jnp.sqrt(jnp.maximum(self.a + g * (2 * self.b + g * self.c), 0)) * self.radius

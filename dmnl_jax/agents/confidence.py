"""Confidence widths and upper bounds for linear utilities."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import linear


@lenient
def confidence_widths(
    features: Float[Array, "N D *runs"], covariance: Float[Array, "D D *runs"]
) -> Float[Array, "N *runs"]:
    """√(xᵀ·covariance·x) for each row x of `features` `[N, D]`. The covariance is H⁻¹, not H."""
    features, covariance = jnp.asarray(features, float), jnp.asarray(covariance, float)
    if features.ndim != covariance.ndim or covariance.shape[:2] != features.shape[1:2] * 2:
        raise InputError(
            f"features [N, D] need a covariance [D, D], not {features.shape} and "
            f"{covariance.shape}."
        )
    return _widths(features, covariance)


def _widths(features: Array, covariance: linalg.Matrix) -> Array:
    squares = linalg.squared_norms(features, covariance)
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny))  # √ has no gradient at 0.


def upper_bounds(features: Array, weights: Array, covariance: linalg.Matrix, radius: Real) -> Array:
    """x·θ + α·‖x‖ in the norm of `covariance`, `[N, *runs]`."""
    return linear(features, weights) + radius * _widths(features, covariance)

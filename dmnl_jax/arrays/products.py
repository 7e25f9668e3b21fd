"""Matrix products with runs on the last axis."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def precision() -> lax.Precision | None:
    """Full precision, unless the user has set another. By default a GPU keeps three digits."""
    return None if jax.default_matmul_precision.value else lax.Precision.HIGHEST


def product(subscripts: str, left: Array, right: Array) -> Array:
    """`einsum` over the leading axes that `subscripts` names, in each run."""
    inputs, output = subscripts.split("->")
    first, second = inputs.split(",")
    runs = jnp.broadcast_shapes(left.shape[len(first) :], right.shape[len(second) :])
    if runs != (1,):
        each_run = f"{first}...,{second}...->{output}..."
        return jnp.einsum(each_run, left, right, precision=precision())
    left, right = left.reshape(left.shape[: len(first)]), right.reshape(right.shape[: len(second)])
    return jnp.einsum(subscripts, left, right, precision=precision())[..., None]

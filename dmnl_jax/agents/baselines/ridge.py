"""Ridge regression of each offered item's click, as the linear bandits do it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, kahan_add, row_indices
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.problem import Problem


@pytree
class RidgeState:
    """M = ΛI + Σ zzᵀ and Σ click·z over the offered rows z, and what rounding took of each.

    Where there are many features, it keeps a `factor` of M⁻¹ too.
    """

    problem: Problem
    gram: Float[Array, "D D *runs"]
    clicks: Float[Array, "D *runs"]
    rounding: tuple[Array, Array]
    factor: Factor | None = None

    @property
    def factored(self) -> linalg.Matrix:
        """M, for `linalg` to invert."""
        return linalg.factored(self.gram, self.factor)


def first_state(problem: Problem, dim: int, regularization: Real) -> RidgeState:
    """M = ΛI for rows of `dim` entries, and no clicks."""
    eye = linalg.identity(dim, jnp.shape(problem.norm_bound))
    zeros, gram = jnp.zeros(eye.shape), eye * regularization
    factor = linalg.first_factor(linalg.diagonal(gram), problem.assortment_size)
    return RidgeState(problem, gram, zeros[0], (zeros, zeros[0]), factor)


def updated(
    state: RidgeState,
    rows: Float[Array, "K D *runs"],
    filled: Bool[Array, "K *runs"],
    choice: Array,
    regularization: Real,
) -> RidgeState:
    """The state with the `rows` of the `filled` positions, of which `choice` was clicked."""
    rows = jnp.where(filled[:, None], rows, 0)
    clicked = row_indices(len(filled), filled.shape[1:]) == choice
    (of_gram, of_clicks), outer = state.rounding, linalg.scatter(None, rows)
    gram, of_gram = linalg.accumulated(state.gram, of_gram, outer, regularization)
    clicks, of_clicks = kahan_add(state.clicks, of_clicks, dot(clicked.astype(float), rows))
    factor = linalg.next_factor(state.factored, outer, gram)
    return RidgeState(state.problem, gram, clicks, (of_gram, of_clicks), factor)

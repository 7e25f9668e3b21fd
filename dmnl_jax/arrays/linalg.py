"""Symmetric positive-definite matrices, with runs last. Their size decides how they are handled.

A small one is an array, inverted by elementwise sweeps. A large one takes matrix products, and if a
state keeps its `Factor`, the same functions take and return the stand-ins of `low_rank`.
"""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dmnl_jax.arrays import control_flow, low_rank
from dmnl_jax.arrays.axes import dot, kahan_add, row_indices, unrolls
from dmnl_jax.arrays.low_rank import Factor, Factored, Inverse, LowRank
from dmnl_jax.arrays.low_rank import diagonal as diagonal
from dmnl_jax.arrays.products import product
from dmnl_jax.compilation.forms import are_many
from dmnl_jax.compilation.jit import jit
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real

Matrix: TypeAlias = Any
"""`[D, D, *runs]`: an array, or for a large D a `LowRank`, `Factored` or `Inverse`."""

_SAFETY = 64  # The size of `safety_margin`, in units of the machine epsilon.


def identity(dim: int, runs: tuple[int, ...]) -> Float[Array, "D D *runs"]:
    rows = row_indices(dim, runs)
    return jnp.broadcast_to(rows[:, None] == rows, (dim, dim, *runs)).astype(float)


def first_factor(entries: Float[Array, "D *runs"], rank: int) -> Factor | None:
    """The `Factor` of a diagonal matrix that gains `rank` terms a round.

    It is None for a small matrix or a high rank, where inverting afresh is as fast.
    """
    return Factor.of_diagonal(entries) if are_many(len(entries)) and rank < len(entries) else None


def factored(matrix: Float[Array, "D D *runs"], factor: Factor | None) -> Matrix:
    """`matrix`, ready to be inverted, also after adding a `scatter` to it."""
    return matrix if factor is None else Factored(matrix, factor)


def next_factor(before: Matrix, gain: Matrix, after: Float[Array, "D D *runs"]) -> Factor | None:
    """The factor to keep with `after`, which is near `before` + `gain`."""
    return (before + gain).factor_for(after) if isinstance(before, Factored) else None


def dense(matrix: Matrix) -> Float[Array, "D D *runs"]:
    """`matrix` as a plain array."""
    if isinstance(matrix, Factored):
        whole = matrix.matrix if matrix.gain is None else matrix.matrix + matrix.gain
        return jnp.asarray(without_first(whole) if matrix.skipped else whole)
    return matrix.dense() if isinstance(matrix, LowRank) else matrix


def scatter(weights: Float[Array, "K *runs"] | None, rows: Float[Array, "K D *runs"]) -> Matrix:
    """Σ weight·row·rowᵀ. Without `weights` each is 1."""
    if are_many(rows.shape[1]):
        return LowRank(jnp.ones_like(rows[:, 0]) if weights is None else weights, rows)
    return dot((rows if weights is None else weights[:, None] * rows)[:, :, None], rows[:, None])


def outer(weight: Float[Array, "*runs"], vector: Float[Array, "D *runs"]) -> Matrix:
    """weight·v·vᵀ."""
    if are_many(len(vector)):
        return LowRank(weight[None], vector[None])
    return weight * vector[:, None] * vector


def covariance(chances: Float[Array, "K *runs"], rows: Float[Array, "K D *runs"]) -> Matrix:
    """The covariance of a vector that equals each of `rows` with its chance, and otherwise 0."""
    mean = dot(chances, rows)
    if not are_many(rows.shape[1]):
        return scatter(chances, rows) - mean[:, None] * mean
    # Centred on this point, all K terms are positive, and no term for the mean is needed.
    rest = jnp.maximum(1 - chances.sum(0), jnp.finfo(chances.dtype).tiny)
    return LowRank(chances, rows - mean / (1 + jnp.sqrt(rest)))


def with_fewer_terms(matrices: Matrix) -> Float[Array, "terms D D *runs"]:
    """A stack of matrices that has the same sum as these, on a leading axis."""
    if not isinstance(matrices, LowRank):
        return jnp.asarray(matrices)
    return dense(jax.tree.map(lambda part: lax.collapse(part, 0, 2), matrices))[None]


def packed(matrix: Float[Array, "D D *runs"]) -> Float[Array, "entries *runs"]:
    """The upper triangle of `matrix`, row by row."""
    return control_flow.materialize(matrix[np.triu_indices(len(matrix))])


def unpacked(entries: Float[Array, "entries *runs"]) -> Float[Array, "D D *runs"]:
    """The inverse of `packed`."""
    size = math.isqrt(2 * len(entries))
    indices = np.zeros((size, size), np.int32)
    indices[np.triu_indices(size)] = np.arange(len(entries))
    return control_flow.materialize(entries[np.maximum(indices, indices.T)])


def plus_diagonal(matrix: Float[Array, "D D *runs"], added: Float[Array, "D *runs"]) -> Array:
    return matrix + control_flow.materialize(added) * identity(len(matrix), matrix.shape[2:])


def inner(rows: Float[Array, "N D *runs"], vector: Float[Array, "D *runs"]) -> Array:
    """Each row's inner product with `vector`, `[N, *runs]`."""
    if are_many(len(vector)):
        return product("ni,i->n", rows, vector)
    return dot(rows.swapaxes(0, 1), vector)


def combination(weights: Float[Array, "N *runs"], rows: Float[Array, "N D *runs"]) -> Array:
    """Σ weight·row, `[D, *runs]`."""
    return product("n,ni->i", weights, rows) if are_many(rows.shape[1]) else dot(weights, rows)


def times(matrix: Matrix, vector: Float[Array, "D *runs"]) -> Array:
    """Mv, for a symmetric M."""
    if isinstance(matrix, LowRank):
        return matrix.times(vector)
    if isinstance(matrix, Inverse):
        return matrix.coloured(matrix.whitened(vector[None]))[0]
    return combination(vector, matrix) if are_many(len(vector)) else dot(matrix, vector)


@jax.custom_jvp
def root(squares: Array) -> Array:
    """√, with a derivative of 0 at 0. An infinite one would turn a whole gradient NaN."""
    return jnp.sqrt(squares)


@root.defjvp
def _root_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = root(*primals)
    return value, tangents[0] / jnp.where(value > 0, 2 * value, jnp.inf)


def norm(vector: Float[Array, "D *runs"], metric: Array | None = None) -> Array:
    """‖v‖, or ‖v‖ in the norm of `metric`."""
    return root(dot(vector, vector if metric is None else times(metric, vector)))


def paired(rows: Float[Array, "N D *runs"], metric: Matrix) -> tuple[Array, Array]:
    """Two arrays A and B shaped like `rows`, for which aᵢ·bⱼ = xᵢᵀMxⱼ, where M is `metric`."""
    if isinstance(metric, Inverse):
        whitened = metric.whitened(rows)
        return whitened, whitened
    if are_many(len(metric)):
        return rows, product("ni,ij->nj", rows, metric)
    return rows, dot(rows.swapaxes(0, 1)[:, :, None], metric[:, None])


@jit
def squared_norms(rows: Float[Array, "N D *runs"], metric: Matrix) -> Array:
    """xᵀMx for each row x and a symmetric M, `[N, *runs]`."""
    if isinstance(metric, Inverse) or are_many(len(metric)):
        return jnp.multiply(*paired(rows, metric)).sum(1)
    columns = rows.swapaxes(0, 1)
    if not unrolls(len(metric)):
        return dot(columns, dot(metric[:, :, None], columns[:, None]))
    x = list(columns)
    triangle: list[Array] = [
        x[j] * sum((row[k] * x[k] for k in range(j)), row[j] / 2 * x[j])
        for j, row in enumerate(metric)
    ]
    return control_flow.materialize(2 * sum(triangle[1:], triangle[0]))


@jit
def inverse(matrix: Matrix) -> Matrix:
    """M⁻¹. For a small M it is by the sweep operator, which needs no pivoting here."""
    if isinstance(matrix, Factored):
        return matrix.inverse()
    if are_many(len(matrix)):
        return Factor.of(matrix).dense()
    rows = row_indices(len(matrix), matrix.shape[2:])

    # The pivot row is carried, because a dynamic slice inside the update would not vectorise.
    def with_pivot(swept: Array, index: Array | int) -> tuple[Array, Array, Array]:
        row = jnp.where(rows == index, -1, swept[index])
        return swept, row, row / swept[index, index]

    def sweep(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        swept, row, scaled_row = carry
        rest = jnp.where((rows == index)[:, None] | (rows == index), 0, swept)
        return with_pivot(rest - row[:, None] * scaled_row, index + 1)

    return -control_flow.loop(len(matrix), sweep, with_pivot(matrix, 0))[0]


def safety_margin(matrix: Array, gain: Matrix, ridge: Real) -> Float[Array, "D *runs"]:
    """What to add to the diagonal with `gain`, so that a growing sum stays positive definite.

    The sum started at `ridge`·I. With collinear features, only that ridge keeps it positive
    definite. Once rounding could swallow the ridge, the diagonal grows a little faster than the
    rest.
    """
    share, gained = _SAFETY * jnp.finfo(matrix.dtype).eps, diagonal(gain)
    return jnp.where(share * (diagonal(matrix) + gained) > ridge / 4, share * jnp.abs(gained), 0)


def accumulated(matrix: Array, rounding: Array, gain: Matrix, ridge: Real) -> tuple[Array, Array]:
    """`summed`, with a `safety_margin` added to `gain`."""
    return summed(matrix, rounding, plus_diagonal(dense(gain), safety_margin(matrix, gain, ridge)))


def summed(matrix: Array, rounding: Array, gain: Array) -> tuple[Array, Array]:
    """`matrix` + `gain` by Kahan summation, and the new compensation term `rounding`."""
    if not are_many(len(matrix)):
        return kahan_add(matrix, rounding, gain)
    term = control_flow.materialize(control_flow.out_of_place(gain + rounding, rounding))
    after = control_flow.materialize(control_flow.out_of_place(matrix + term, matrix, term))
    return after, control_flow.out_of_place(term - (after - matrix), matrix, term)


def sheared(matrix: Array, rounding: Array, shift: Float[Array, "D *runs"]) -> tuple[Array, Array]:
    """Recentre the Kahan sum Σ zzᵀ: replace each z by z - shift·z₀, where z₀ is its first entry.

    For a large matrix the change is put in `rounding`, and takes effect when it is next `summed`.
    """
    is_large = are_many(len(matrix))
    first = matrix[0] + rounding[0] if is_large else matrix[0]
    midpoint = first - shift * (first[0] / 2)
    change = -(shift[:, None] * midpoint + midpoint[:, None] * shift)
    return (matrix, rounding + change) if is_large else kahan_add(matrix, rounding, change)


def correlate(covariance: Float[Array, "D D *runs"], noise: Float[Array, "D *runs"]) -> Array:
    """Lξ, where L is the lower Cholesky factor of `covariance`."""
    if are_many(len(noise)):
        return inner(jnp.moveaxis(low_rank.cholesky(covariance), (-2, -1), (0, 1)), noise)
    rows = row_indices(len(noise), noise.shape[1:])

    def add_column(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, product = carry
        row, pivot = rest[index], rest[index, index]
        column = jnp.where(rows >= index, row, 0) * lax.rsqrt(pivot)
        return rest - column[:, None] * column, product + column * noise[index]

    return control_flow.loop(len(noise), add_column, (covariance, 0 * noise))[1]


def deviation(precision: Matrix, covariance: Matrix, noise: Array, scale: Real) -> Array:
    """A draw from N(0, scale²·covariance), for standard normal `noise`."""
    if isinstance(covariance, Inverse):
        return covariance.coloured((noise * scale)[None])[0]
    # H⁻¹·Lξ, where LLᵀ = H. Rounding could leave H⁻¹ itself without a factor.
    return times(covariance, correlate(precision, noise) * scale)


def variances(covariance: Matrix) -> Float[Array, "D *runs"]:
    """The diagonal of an inverse."""
    if isinstance(covariance, Inverse):
        return covariance.variances()
    return diagonal(covariance)


def log_determinant(matrix: Float[Array, "D D *runs"]) -> Float[Array, "*runs"]:
    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, log_det = carry
        row, pivot = rest[index], rest[index, index]
        return rest - row[:, None] * (row / pivot), log_det + jnp.log(pivot)

    return control_flow.loop(len(matrix), eliminate, (matrix, jnp.zeros_like(matrix[0, 0])))[1]


def rows_of(covariance: Matrix, rows: Any) -> Float[Array, "rows D *runs"]:
    """A slice of the rows of an inverse."""
    if isinstance(covariance, Inverse):
        return jnp.stack([covariance[row, :] for row in range(len(covariance))[rows]])
    return jnp.asarray(covariance[rows])


def first_row(matrix: Matrix) -> Float[Array, "D *runs"]:
    if not isinstance(matrix, Factored):
        return jnp.asarray(matrix[0])
    gain, row = matrix.gain, matrix.matrix[0]
    return row if gain is None else row + dot(gain.weights * gain.rows[:, 0], gain.rows)


def without_first(matrix: Matrix) -> Matrix:
    """The Schur complement: the metric on the other coordinates, when the first is free."""
    if isinstance(matrix, Factored):
        return evolve(matrix, skipped=1)
    return matrix[1:, 1:] - matrix[0, 1:, None] * (matrix[0, 1:] / matrix[0, 0])

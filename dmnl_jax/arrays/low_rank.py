"""The inverse of a large positive-definite matrix A, kept up to date at a cost of D² a round.

It is kept as a factor R with A⁻¹ = RRᵀ, which no rounding can make indefinite. A itself is kept
too, and R follows it in three ways:

- What a round adds to A has low rank, and changes R exactly (Potter, 1963).
- Any other change of A's diagonal, as from a prior or from forgetting, rescales R's rows.
- Each round makes RᵀAR = I exact along one more direction, by a BFGS step. That removes what
  rounding and rescaling leave, so that A is never inverted afresh and no round is slow.

Estimators reach all this through `linalg`, where a small matrix is a plain array instead.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.arrays.products import product
from dmnl_jax.compilation import forms
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real

_MOST_UNROLLED, _LEAST_SQUARE = 26, 1e-20
_LEAST_PIVOT = 1e-4  # Rounding can take one to 0 or below. R then grows at most a hundredfold.


def diagonal(matrix: "Array | LowRank") -> Float[Array, "D *runs"]:
    if isinstance(matrix, LowRank):
        return (matrix.weights[:, None] * matrix.rows**2).sum(0)
    return lax.slice_in_dim(lax.collapse(matrix, 0, 2), 0, None, len(matrix) + 1)


@pytree
class LowRank:
    """The matrix Σ weight·row·rowᵀ, held as its terms. Adding an array to it gives an array."""

    weights: Float[Array, "K *runs"]
    rows: Float[Array, "K D *runs"]
    __array_ufunc__ = None  # NumPy then leaves arithmetic to this class.

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, LowRank):
            return self.dense() + other
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, other)

    def __mul__(self, number: Real) -> "LowRank":
        return LowRank(self.weights * number, self.rows)

    def __truediv__(self, number: Real) -> "LowRank":
        return LowRank(self.weights / number, self.rows)

    __radd__, __rmul__ = __add__, __mul__

    def dense(self) -> Float[Array, "D D *runs"]:
        return _outer_products(self.weights[:, None] * self.rows, self.rows)

    def times(self, vector: Float[Array, "D *runs"]) -> Float[Array, "D *runs"]:
        return product("k,ki->i", self.weights * product("ki,i->k", self.rows, vector), self.rows)


@pytree
class Factor:
    """The factor R of A⁻¹ = RRᵀ, which a state keeps beside A.

    Attributes:
        root: R.
        diagonal: the diagonal of the A that R belongs to. It is 0 where R is yet to be computed.
        updates: the number of updates so far, which selects the direction to correct next.
    """

    root: Float[Array, "D D *runs"]
    diagonal: Float[Array, "D *runs"]
    updates: Int[Array, "*runs"]

    @classmethod
    def of_diagonal(cls, entries: Float[Array, "D *runs"]) -> "Factor":
        runs = entries.shape[1:]
        rows = row_indices(len(entries), runs)
        root = jnp.where(rows[:, None] == rows, lax.rsqrt(entries), 0)
        return cls(root, entries, jnp.zeros(runs, jnp.int32))

    @classmethod
    def of(cls, matrix: Float[Array, "D D *runs"]) -> "Factor":
        """The factor of `matrix`, computed afresh in O(D³)."""
        lower = cholesky(matrix)
        eye = jnp.broadcast_to(jnp.eye(len(matrix), dtype=lower.dtype), lower.shape)
        root = jax.scipy.linalg.solve_triangular(lower, eye, lower=True)
        updates = jnp.zeros(matrix.shape[2:], jnp.int32)
        return cls(jnp.moveaxis(root, (-1, -2), (0, 1)), diagonal(matrix), updates)

    def dense(self) -> Float[Array, "D D *runs"]:
        """A⁻¹."""
        return product("ik,jk->ij", self.root, self.root)


def cholesky(matrix: Float[Array, "D D *runs"]) -> Float[Array, "*runs D D"]:
    # Transposed, it is in LAPACK's order already, and XLA need not copy it in every round.
    return lax.linalg.cholesky(jnp.moveaxis(matrix, (0, 1), (-1, -2)), symmetrize_input=False)


@pytree
class Factored:
    """`matrix` + `gain`, with the `factor` of `matrix` or of a matrix close to it.

    With `skipped` = 1 it stands for the Schur complement, without the first row and column.
    """

    matrix: Float[Array, "D D *runs"]
    factor: Factor
    gain: LowRank | None = None
    skipped: int = 0

    def __add__(self, gain: LowRank) -> "Factored":
        return evolve(self, gain=gain if self.gain is None else self.gain + gain)

    def inverse(self) -> "Inverse":
        scale = jnp.sqrt(self.factor.diagonal / diagonal(self.matrix))
        plain = Inverse(self.factor.root, scale, None, None, self.skipped, len(scale))
        return plain if self.gain is None else plain.with_gain(self.gain)

    def factor_for(self, matrix: Float[Array, "D D *runs"]) -> Factor:
        """The factor of the next round's `matrix`, which must be close to this sum."""
        assert self.gain is not None
        inverse, entries = self.inverse(), diagonal(matrix)
        expected = diagonal(self.matrix) + diagonal(self.gain)
        scale = inverse.scale * jnp.sqrt(jnp.maximum(expected / entries, _LEAST_PIVOT))
        inverse, updates = evolve(inverse, scale=scale), self.factor.updates
        root = inverse.corrected(matrix, _direction_to_correct(inverse, updates)).as_root()
        return Factor(root, entries, (updates + 1) % (3 * len(matrix)))


def _direction_to_correct(inverse: "Inverse", updates: Array) -> Float[Array, "D *runs"]:
    """The direction of this round's BFGS step. It cycles through three kinds.

    One is the next coordinate axis, so that all are corrected in time. The other two drift fastest:
    the first coordinate, which recentring moves, and a direction of the latest gain.
    """
    assert inverse.left is not None
    turn, kind = jnp.divmod(updates, 3)
    axis = row_indices(len(inverse.root), updates.shape) == turn
    other = jnp.where(kind == 1, inverse.root[0] / jnp.abs(inverse.root[0]).max(0), inverse.left[0])
    return jnp.where((kind > 0) & ((other**2).sum(0) > _LEAST_SQUARE), other, axis)


@pytree
class Inverse:
    """Rows and columns `start` to `stop` of SSᵀ, where S = diag(scale)·root·(I - leftᵀ·right).

    Low-rank changes collect in `left` and `right`, and `as_root` applies them all in one pass.
    """

    root: Float[Array, "D D *runs"]
    scale: Float[Array, "D *runs"]
    left: Float[Array, "R D *runs"] | None
    right: Float[Array, "R D *runs"] | None
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, index: tuple[int | slice, int | slice]) -> Any:
        """A block on the diagonal; or, as an array, a row or one entry."""
        rows, columns = index
        if isinstance(rows, slice):
            assert rows == columns
            kept = range(self.start, self.stop)[rows]
            return evolve(self, start=kept.start, stop=kept.stop)
        row = range(self.start, self.stop)[rows]
        whitened = self._apply_changes(self.root[row : row + 1] * self.scale[row])
        return (whitened[0] ** 2).sum(0) if rows == columns else self.coloured(whitened)[0, columns]

    def variances(self) -> Float[Array, "D *runs"]:
        """The diagonal."""
        block = slice(self.start, self.stop)
        return (self._apply_changes(self.root[block] * self.scale[block, None]) ** 2).sum(1)

    def whitened(self, rows: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """xᵀS for each row x."""
        padding = [(0, 0)] * rows.ndim
        padding[1] = (self.start, len(self.root) - self.stop)
        scaled = jnp.pad(rows * self.scale[self.start : self.stop], padding)
        return self._apply_changes(product("ni,ij->nj", scaled, self.root))

    def coloured(self, rows: Float[Array, "N D *runs"]) -> Float[Array, "N D *runs"]:
        """Sy for each row y."""
        rows = _minus_low_rank(rows, self.right, self.left)
        return (product("nj,ij->ni", rows, self.root) * self.scale)[:, self.start : self.stop]

    def with_gain(self, gain: LowRank) -> "Inverse":
        """The inverse of A + `gain`."""
        rows = evolve(self, start=0).whitened(gain.rows)
        mixing = _potter(product("ki,li->kl", rows, rows), gain.weights)
        return self._with_change(rows, product("kl,li->ki", mixing, rows))

    def corrected(self, matrix: Array, direction: Float[Array, "D *runs"]) -> "Inverse":
        """A BFGS step: the inverse with SᵀAS·v = v for the `direction` v, where A is `matrix`."""
        v = (direction * lax.rsqrt((direction**2).sum(0)))[None]
        image = self.whitened(product("ni,ij->nj", self.coloured(v), matrix))
        along = (image * v).sum((0, 1))
        pivot = jnp.maximum(along, _LEAST_PIVOT)
        return self._with_change(v, (image - v * along) / pivot + v * (1 - lax.rsqrt(pivot)))

    def as_root(self) -> Float[Array, "D D *runs"]:
        """S."""
        if self.left is None or self.right is None:
            return self.root * self.scale[:, None]
        left = control_flow.materialize(self.left.swapaxes(0, 1))
        columns = product("ni,ik->nk", self.root, left)
        change = _outer_products(control_flow.materialize(columns).swapaxes(0, 1), self.right)
        return control_flow.out_of_place((self.root - change) * self.scale[:, None], self.root)

    def _apply_changes(self, rows: Array) -> Array:
        return _minus_low_rank(rows, self.left, self.right)

    def _with_change(self, left: Array, right: Array) -> "Inverse":
        """The inverse with S replaced by S·(I - leftᵀ·right)."""
        if self.left is not None and self.right is not None:
            left = jnp.concatenate([self.left, _minus_low_rank(left, self.right, self.left)])
            right = jnp.concatenate([self.right, right])
        return evolve(self, left=left, right=right)


def _outer_products(left: Array, right: Array) -> Float[Array, "D D *runs"]:
    """leftᵀ·right. The elementwise forms fuse with their consumer, so no D×D array is stored."""
    if forms.is_accelerator():
        return (left[:, :, None] * right[:, None]).sum(0)
    if len(left) > _MOST_UNROLLED:
        return product("ki,kj->ij", left, right)
    terms = (a[:, None] * b for a, b in zip(*control_flow.materialize((left, right)), strict=True))
    return jnp.asarray(functools.reduce(jnp.add, terms))


def _minus_low_rank(rows: Array, left: Array | None, right: Array | None) -> Array:
    """rows·(I - leftᵀ·right)."""
    if left is None or right is None:
        return rows
    return rows - product("nk,ki->ni", product("ni,ki->nk", rows, left), right)


def _potter(gram: Float[Array, "K K *runs"], weights: Float[Array, "K *runs"]) -> Array:
    """Potter's square-root update for K rows U at once, from their `gram` matrix UUᵀ.

    It returns the T for which I - UᵀTU is a factor of (I + Uᵀ·diag(weights)·U)⁻¹. The rows are
    taken in turn. All that they change stays in their span, so only coefficients are carried: those
    of each later row under the factor so far, and under that factor's square.
    """
    size, rows = len(gram), row_indices(len(gram), gram.shape[2:])
    eye = jnp.broadcast_to(rows[:, None] == rows, gram.shape).astype(gram.dtype)
    is_under_factor = row_indices(3 * size, gram.shape[2:]) >= 2 * size

    def rates(weight: Array, square: Array) -> tuple[Array, Array]:
        pivot = jnp.maximum(1 + weight * jnp.maximum(square, 0), _LEAST_PIVOT)
        return weight / pivot, weight / (pivot + jnp.sqrt(pivot))

    def eliminate(index: Array, table: Array) -> Array:
        row = table[index]
        square_rate, factor_rate = rates(weights[index], row[index])
        later = jnp.where(rows > index, row[:size], 0)
        return table - later[:, None] * (row * jnp.where(is_under_factor, factor_rate, square_rate))

    table = control_flow.loop(size - 1, eliminate, jnp.concatenate([gram, eye, eye], 1))
    gram, under_square, under_factor = jnp.split(table, 3, 1)
    _, factor_rate = rates(weights, diagonal(gram))
    return _outer_products(under_square * factor_rate[:, None], under_factor)

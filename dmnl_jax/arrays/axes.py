"""Array operations on the leading axis.

Built-in code touches only leading axes, so the same function serves one run, `vmap`, and a batch
with runs on the last axis (`*runs` in shapes), which is the layout that a CPU vectorises. Sorts,
scatters and LAPACK calls would leave that layout, so these operations stand in for them.
Sums of products, maxima and look-ups call `materialize` on their results, so callers need not.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dmnl_jax.arrays import control_flow, loops
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.batch_sizes import VECTOR
from dmnl_jax.compilation.forms import are_many
from dmnl_jax.compilation.jit import jit

# Longer sums become loops, so that compile time does not grow with the sizes.
_UNROLL = 12
# LLVM vectorises a reduction across runs only when it is short enough to unroll.
_REDUCE_CHUNK = 24


def row_indices(length: int, runs: tuple[int, ...]) -> Array:
    """0 … length - 1, shaped to broadcast against `[length, *runs]`."""
    return lax.broadcasted_iota(jnp.int32, (length, *(1 for _ in runs)), 0)


def for_each_run(table: ArrayLike, runs: tuple[int, ...]) -> Array:
    """`table`, the same in every run."""
    shape = np.shape(table)
    return lax.broadcast_in_dim(table, (*shape, *runs), range(len(shape)))


def stacked(first: Array, *others: Array) -> Array:
    """`jnp.stack`, in a form that a GPU can fuse with what follows."""
    rows = row_indices(1 + len(others), first.shape)
    for row, other in enumerate(others, 1):
        first = jnp.where(rows == row, other, first)
    return first


def _rows(values: Array) -> list[Array]:
    return [lax.index_in_dim(values, k, keepdims=False) for k in range(len(values))]


def unrolls(length: int) -> bool:
    """Whether a reduction over `length` rows is written out row by row, with no loop."""
    return length <= (2 if forms.is_quick() else _UNROLL)


def fold(term: Callable[..., Array], *tables: Array) -> Array:
    """Σₖ term(row k of each table), without holding all the terms at once."""
    return materialize(_fold(term, *tables))


def _fold(term: Callable[..., Array], *tables: Array) -> Array:
    length = len(tables[0])
    if unrolls(length):
        return functools.reduce(jnp.add, map(term, *map(_rows, tables)))
    if forms.is_accelerator() or forms.is_quick():
        terms = jax.vmap(term)(*tables)
        return jnp.sum(terms, 0, terms.dtype)
    chunks, start = divmod(length, _UNROLL)

    def add_chunk(partial: Array, chunk: Array) -> tuple[Array, None]:
        pieces = [lax.dynamic_slice_in_dim(x, start + chunk * _UNROLL, _UNROLL) for x in tables]
        return partial + _fold(term, *pieces), None

    first = _fold(term, *(x[: start or 1] for x in tables))
    return loops.scan(add_chunk, first if start else jnp.zeros_like(first), jnp.arange(chunks))[0]


@jit
def dot(left: Array, right: Array) -> Array:
    """Σₖ left[k]·right[k]. Elementwise, so it has full precision on every backend."""
    if are_many(len(left)) and left.shape == right.shape:  # Two long vectors.
        return (left * right).sum(0)
    return fold(jnp.multiply, left, right)


def total(values: Array) -> Array:
    """The sum over the leading axis. XLA would send `sum` to a library that is slow on few rows."""
    return functools.reduce(jnp.add, _rows(values)) if unrolls(len(values)) else values.sum(0)


def kahan_add(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """Kahan summation: a plain float32 sum drifts by 0.16% over ten million rounds."""
    term = term + lost
    after = total + term
    return after, term - (after - total)


def _is_long(length: int) -> bool:
    """Whether a CPU's reduction over the leading axis needs help to vectorise."""
    return length > _REDUCE_CHUNK and not (forms.is_accelerator() or forms.is_quick())


def largest(values: Array) -> Array:
    """The maximum over the leading axis."""
    if unrolls(len(values)):
        return materialize(functools.reduce(jnp.maximum, _rows(values)))
    if not _is_long(len(values)):
        return values.max(0)
    rows = -(-len(values) // (_UNROLL * VECTOR)) * VECTOR
    starts = [*range(0, len(values) - rows, rows), len(values) - rows]  # The last may overlap.
    parts = [values[start : start + rows] for start in starts]
    return largest(materialize(functools.reduce(jnp.maximum, parts)))


def _chunk_lengths(length: int) -> list[int]:
    """Short lengths whose product is `length`, or a little more where that has no such factors."""
    if not _is_long(length):
        return [length]
    chunk = min(range(_REDUCE_CHUNK // 2, 4, -1), key=lambda chunk: -length % chunk)
    return [*_chunk_lengths(-(-length // chunk)), chunk]


@jit
def argmax(scores: Array) -> tuple[Array, Array]:
    """The first index of the largest score, or -1 if all are -inf; and that score.

    Neither has a derivative here. For a maximum that has one, use `largest`.
    """
    scores = lax.stop_gradient(scores)

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = b[0] > a[0]
        if not forms.reduces_in_order():
            wins |= (b[0] == a[0]) & (b[1] < a[1])
        return jnp.where(wins, b[0], a[0]), jnp.where(wins, b[1], a[1])

    if _is_long(len(scores)) and scores.size == len(scores):
        return _single_run_argmax(scores)
    worst = (jnp.array(-jnp.inf, scores.dtype), jnp.int32(-1))
    chunks = _chunk_lengths(len(scores))
    padding = [(0, math.prod(chunks) - len(scores), 0)] + [(0, 0, 0)] * (scores.ndim - 1)
    padded = materialize(lax.pad(scores, worst[0], padding))
    pair = tuple(
        x.reshape(*chunks, *scores.shape[1:])
        for x in (padded, lax.broadcasted_iota(jnp.int32, padded.shape, 0))
    )
    for axis in reversed(range(len(chunks))):
        pair = lax.reduce(pair, worst, better, (axis,))
    best, index = pair
    return jnp.where(best > -jnp.inf, index, -1), best


def _single_run_argmax(scores: Array) -> tuple[Array, Array]:
    """`argmax` as two maxima, which vectorise along the scores. A pass over pairs would not."""
    scores = control_flow.computed_once(jnp.where(scores > -jnp.inf, scores, -jnp.inf))  # No NaN.
    best, to_the_end = largest(scores), len(scores) - row_indices(len(scores), scores.shape[1:])
    index = len(scores) - largest(materialize(jnp.where(scores == best, to_the_end, 0)))
    return jnp.where(best > -jnp.inf, index, -1), best


@jit
def take(table: Array, indices: Array) -> Array:
    """Rows `indices` `[K, *runs]` of each run's `table` `[N, ..., *runs]`. Index -1 reads row 0."""
    indices = jnp.maximum(indices, 0)
    if indices.ndim == 1:
        return jnp.take(table, indices, axis=0, mode="clip")
    if indices.shape[1:] == (1,) and table.ndim == 3 and are_many(table.shape[1]):
        return materialize(jnp.take(table, indices[:, 0], axis=0, mode="clip"))  # Whole rows.
    indices = jnp.expand_dims(indices, range(1, 1 + table.ndim - indices.ndim))
    if not forms.is_accelerator() or table.size >= 2**31:
        return materialize(jnp.take_along_axis(table, indices, axis=0, mode="clip"))
    # With flat indices, no kernel has to build a table of coordinates first.
    row = math.prod(table.shape[1:])
    cells = jnp.minimum(indices.astype(jnp.int32), len(table) - 1) * row
    cells += jnp.arange(row, dtype=jnp.int32).reshape(table.shape[1:])
    return table.ravel().at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(table: Array, index: Array) -> Array:
    """Row `index` `[*runs]` of each run's `table`."""
    return take(table, index[None])[0]


def struck_out(scores: Array, condition: Array) -> Array:
    """`scores`, with -inf where `condition` holds. In a loop, a `where` would not vectorise."""
    return scores + jnp.where(condition, -jnp.inf, 0)


def running_total(values: Array) -> Array:
    """Cumulative sums along the leading axis."""
    rows = row_indices(len(values), values.shape[1:])
    return dot(values[:, None], (rows[:, None] <= rows).astype(values.dtype))

"""Array operations on the leading axis.

Built-in code touches only leading axes, so the same function serves one run, `vmap`, and a batch
with runs on the last axis (`*runs` in shapes), which is the layout that a CPU vectorises. Sorts,
scatters and LAPACK calls would leave that layout, so these operations stand in for them.
Sums of products, maxima and look-ups are kept in memory, which spares the mathematics from asking.
"""

import contextlib
import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dmnl_jax.arrays import control_flow, loops
from dmnl_jax.arrays.control_flow import VECTOR, materialize
from dmnl_jax.arrays.products import are_many
from dmnl_jax.compilation import programs
from dmnl_jax.compilation.reachable import Reachable
from dmnl_jax.core.jax_settings import as_strict_as_asked, jit_is_off, lenient
from dmnl_jax.core.pytrees import is_ours, own_code_in
from dmnl_jax.core.settings import is_traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Longer sums become loops, so that compile time does not grow with the sizes.
_UNROLL = 12
# LLVM vectorises a reduction across runs only when it is short enough to unroll.
_REDUCE_CHUNK = 24

_BATCHED: set[type] = set()


def jit(function: F) -> F:
    """`jax.jit`, for our own code alone. So it compiles even where a user has turned `jit` off."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def always_compiled(*args: Any, **kwargs: Any) -> Any:
        with jax.disable_jit(False) if jit_is_off() else contextlib.nullcontext():
            return compiled(*args, **kwargs)

    return lenient(cast(F, always_compiled))


def jit_step(function: F, **options: Any) -> F:
    """`jit` for a function that may call users' code, which `jax.disable_jit` then lays open.

    `jit` would remember the globals that such code once read. So inside a trace it is traced
    afresh, and in a plain call whenever anything that it can reach has changed.
    """
    compiled = jax.jit(function, **options)

    def afresh() -> Any:
        return jax.jit(functools.partial(function), **options)

    @functools.wraps(function)
    def step(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        code = own_code_in(structure)
        # A method that a user's class inherits is still ours.
        if jit_is_off() and all(part in map(type, args[:1]) for part in code):
            with jax.disable_jit(False):
                return compiled(*args, **kwargs)
        if not code or jit_is_off():
            return compiled(*args, **kwargs)
        if is_traced(leaves):
            return afresh()(*args, **kwargs)
        latest: dict[str, Any] = programs.cached((function, structure), dict)
        current = latest["step"] if latest.get("reach") == Reachable(code) else afresh()
        result = current(*args, **kwargs)
        # What the call itself changed, such as a log that it keeps, is no reason to trace again.
        latest.update(step=current, reach=Reachable(code))
        return result

    return lenient(cast(F, step))


def batched(cls: type[T]) -> type[T]:
    """Class decorator: its methods also take a whole batch, with runs on the last axis.

    The simulator then calls them once for all runs, and not through `vmap`. In a batch each setting
    has an entry for each run, and a table that runs share has a last axis of length 1. Subclasses
    are not marked.
    """
    _BATCHED.add(cls)
    for owner in filter(is_ours, cls.__mro__):
        for name, member in list(vars(owner).items()):
            if inspect.isfunction(member) and (name[0] != "_" or name == "__call__"):
                setattr(owner, name, lenient(member))
    return cls


def is_batched(owner: object) -> bool:
    return type(owner) in _BATCHED


class RunsFirst:
    """Base of the pytrees whose arrays, unlike all others, have runs on the first axis."""


def runs_axes(tree: Any) -> list[int]:
    """For each leaf, the axis on which a batch has its runs."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, RunsFirst))
    return [-(not isinstance(n, RunsFirst)) for n in nodes for _ in jax.tree.leaves(n)]


def only_run(tree: T) -> T:
    """The run of a batch of one."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, runs_axes(tree), strict=True)
    run: T = jax.tree.unflatten(structure, [x.squeeze(a) if jnp.ndim(x) else x for x, a in pairs])
    return run


def across_runs(function: F, owner: object, runs: tuple[int, ...]) -> F:
    """`function` as it is if `owner` is batched; otherwise mapped over the trailing axis.

    In a batch, every argument's leaf is a scalar or ends in the runs' axis. That axis has length
    1 on tables that all runs share.
    """
    if not is_ours(owner):
        function = as_strict_as_asked(function)
    if not runs or is_batched(owner):
        return function

    def mapped(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        in_axes = [
            axis if jnp.ndim(leaf) and jnp.shape(leaf)[axis] == runs[0] else None
            for leaf, axis in zip(leaves, runs_axes(args), strict=True)
        ]
        leaves = [
            leaf[..., 0] if axis is None and jnp.ndim(leaf) else leaf
            for leaf, axis in zip(leaves, in_axes, strict=True)
        ]

        def one_run(flat: list[Any]) -> Any:
            return function(*jax.tree.unflatten(structure, flat))

        if jit_is_off():
            result = _in_turn(one_run, leaves, in_axes, runs[0])
        else:
            result = jax.vmap(one_run, (in_axes,), axis_size=runs[0])(leaves)
        leaves, structure = jax.tree.flatten(result)
        pairs = zip(leaves, runs_axes(result), strict=True)
        return jax.tree.unflatten(structure, [jnp.moveaxis(leaf, 0, axis) for leaf, axis in pairs])

    return cast(F, mapped)


def call_method(name: str, runs: tuple[int, ...], owner: Any, *args: Any) -> Any:
    """`owner.name(*args)` in each run."""
    return across_runs(getattr(type(owner), name), owner, runs)(owner, *args)


def _in_turn(function: Any, leaves: list[Any], axes: list[int | None], count: int) -> Any:
    """`vmap` as a loop, so that whoever debugs `function` sees plain arrays."""
    pairs = list(zip(leaves, axes, strict=True))
    results = [
        function([x if axis is None else jnp.moveaxis(x, axis, 0)[run] for x, axis in pairs])
        for run in range(count)
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def call(function: Any, argument: Any, runs: tuple[int, ...]) -> Array:
    """`function(argument)` as real numbers. It is a plain function, or a pytree that is called."""
    if jax.tree_util.all_leaves([function]):  # A plain function has no leaves to map over.
        return jnp.asarray(across_runs(function, function, runs)(argument), float)
    return jnp.asarray(across_runs(operator.call, function, runs)(function, argument), float)


def positions(length: int, runs: tuple[int, ...]) -> Array:
    """0 … length - 1, shaped to broadcast against `[length, *runs]`."""
    return lax.broadcasted_iota(jnp.int32, (length, *(1 for _ in runs)), 0)


def for_each_run(table: ArrayLike, runs: tuple[int, ...]) -> Array:
    """`table`, the same in every run."""
    shape = np.shape(table)
    return lax.broadcast_in_dim(table, (*shape, *runs), range(len(shape)))


def stacked(first: Array, *others: Array) -> Array:
    """`jnp.stack`, in a form that a GPU can fuse with what follows."""
    rows = positions(1 + len(others), first.shape)
    for row, other in enumerate(others, 1):
        first = jnp.where(rows == row, other, first)
    return first


def _rows(values: Array) -> list[Array]:
    return [lax.index_in_dim(values, k, keepdims=False) for k in range(len(values))]


def unrolls(length: int) -> bool:
    return length <= (2 if control_flow.is_quick() else _UNROLL)


def fold(term: Callable[..., Array], *tables: Array) -> Array:
    """Σₖ term(row k of each table), without holding all the terms at once."""
    return materialize(_fold(term, *tables))


def _fold(term: Callable[..., Array], *tables: Array) -> Array:
    length = len(tables[0])
    if unrolls(length):
        return functools.reduce(jnp.add, map(term, *map(_rows, tables)))
    if control_flow.is_wide() or control_flow.is_quick():
        return jnp.sum(terms := jax.vmap(term)(*tables), 0, terms.dtype)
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
    return (after := total + term), term - (after - total)


def _is_long(length: int) -> bool:
    """Whether a CPU's reduction over the leading axis needs help to vectorise."""
    return length > _REDUCE_CHUNK and not (control_flow.is_wide() or control_flow.is_quick())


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
        if not control_flow.reduces_in_order():
            wins |= (b[0] == a[0]) & (b[1] < a[1])
        return jnp.where(wins, b[0], a[0]), jnp.where(wins, b[1], a[1])

    if _is_long(len(scores)) and scores.size == len(scores):
        return _lone_argmax(scores)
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


def _lone_argmax(scores: Array) -> tuple[Array, Array]:
    """Two maxima vectorise along one run's scores, where one pass over pairs would not."""
    scores = control_flow.computed_once(
        jnp.where(scores > -jnp.inf, scores, -jnp.inf)
    )  # NaN loses.
    best, to_the_end = largest(scores), len(scores) - positions(len(scores), scores.shape[1:])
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
    if not control_flow.is_wide() or table.size >= 2**31:
        return materialize(jnp.take_along_axis(table, indices, axis=0, mode="clip"))
    # With one number for each cell, no kernel has to build a table of coordinates first.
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
    slots = positions(len(values), values.shape[1:])
    return dot(values[:, None], (slots[:, None] <= slots).astype(values.dtype))

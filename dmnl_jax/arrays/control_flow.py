"""Loops, branches and barriers, each in the form that suits the device being compiled for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dmnl_jax.arrays import loops
from dmnl_jax.compilation.forms import Form, by_platform, in_form, is_accelerator
from dmnl_jax.core.jax_settings import jit_is_off

T = TypeVar("T")


_LONGEST_UNROLLED, _LONGEST_UNROLLED_SEARCH = 32, 7  # Longer ones would be slow to compile.


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`, for a few light steps."""

    def on_a_kept_row(carry: T, row: Any) -> tuple[T, Any]:
        return step(carry, None if row is None else materialize(row))

    def unrolled_if_wide() -> tuple[T, Any]:
        unroll = _LONGEST_UNROLLED if is_accelerator() else 1
        return loops.scan(on_a_kept_row, start, rows, unroll=unroll, **options)

    return by_platform(unrolled_if_wide)


def loop(count: int, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0, for a few light steps."""

    def counted(carry: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
        return (carry[0] + 1, step(*carry)), None

    return scan(counted, (jnp.int32(0), start), None, length=count)[0][1]


def search(
    step: Callable[[T], T], start: T, goes_on: Callable[[T], Array], *, usual: int, most: int
) -> T:
    """Take steps while any run `goes_on`, up to `most`; on an accelerator, exactly `usual`.

    So a step must leave a finished run as it is, and the caller must mark any that is unfinished.
    """
    if in_form.value is Form.ACCELERATOR:
        unroll = usual <= _LONGEST_UNROLLED_SEARCH
        return loops.scan(lambda x, _: (step(x), None), start, length=usual, unroll=unroll)[0]
    last: T = loops.while_loop(
        lambda carry: goes_on(carry[1]).any() & (carry[0] < most),
        lambda carry: (carry[0] + 1, step(carry[1])),
        (jnp.int32(0), start),
    )[1]
    return last


def where(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` for the runs that meet `condition`. A CPU skips it if none does."""

    def chosen() -> T:
        if condition.ndim == 0 and not is_accelerator():
            return compute()
        mixed: T = jax.tree.map(functools.partial(jnp.where, condition), compute(), otherwise)
        return mixed

    return if_any(condition, chosen, otherwise)


def if_any(conditions: Array, compute: Callable[[], T], unchanged: T) -> T:
    """`compute()`, which gives `unchanged` if none of `conditions` holds. A CPU then skips it."""
    return compute() if is_accelerator() else loops.cond(conditions.any(), compute, unchanged)


def when(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the scalar `condition` holds, and otherwise `state`."""
    if is_accelerator():
        return where(condition, lambda: step(state), state)
    return loops.when(condition, step, state)


def sum_of_rows(terms: Callable[[Any], T], table: Any, used: Array, block: int) -> T:
    """The sum of the `terms` of a `table`'s rows. Rows past the `used` ones must add nothing.

    An accelerator takes all at once. A CPU takes the used ones, a `block` at a time.
    """

    def of_block(index: Array | int) -> T:
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * block, block), table)
        return terms(rows)

    def add(index: Array, sums: T) -> Any:
        return jax.tree.map(jnp.add, sums, of_block(index))

    if is_accelerator():
        parts = terms(table)
    else:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, 0))
        parts = loops.fori_loop(-(-used // block), add, zeros)
    summed: T = jax.tree.map(lambda part: part.sum(0), parts)
    return summed


def with_rows(tables: list[Array], rows: Array, values: list[Array]) -> list[Array]:
    """Each of `tables` with its `values` in these `rows`. A scatter would cost a CPU its kernel."""

    def written() -> list[Array]:
        if is_accelerator():
            pairs = zip(tables, values, strict=True)
            return [table.at[rows].set(new, mode="promise_in_bounds") for table, new in pairs]
        places, sources = materialize((rows, values))

        def write(number: Array, tables: list[Array]) -> list[Array]:
            def row(of: Array) -> Array:
                return lax.dynamic_slice_in_dim(of, number, 1, allow_negative_indices=False)

            put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
            return [
                put(t, row(new), row(places)[0], 0) for t, new in zip(tables, sources, strict=True)
            ]

        return loops.fori_loop(len(rows), write, tables)

    return by_platform(written)


@jax.jit
def _materialize(tree: Any) -> Any:
    return _through_loop(tree)


def materialize(tree: T) -> T:
    """`tree`, computed once into memory on a CPU.

    XLA's CPU compiler copies a producer into each of its consumers, and a kernel that then holds
    a gather or grows too long loses its vectorisation. It drops `optimization_barrier` before it
    fuses, but it cannot fuse across a loop, even one that never runs.
    """
    same: T = tree if is_accelerator() or jit_is_off() else _materialize(tree)
    return same


def out_of_place(result: Array, *sources: Array) -> Array:
    """`result`, which a CPU does not write over any of its large, finite `sources`.

    A kernel that works in place is not vectorised, and takes several times as long as a copy.
    """
    return result if is_accelerator() else result + 0 * sum(source[:1, :1] for source in sources)


def computed_once(values: Array) -> Array:
    """`values`, for comparing with themselves. XLA's copies of a sum can differ in the last bit."""

    def on_a_cpu() -> Array:  # It drops a barrier, also when it plays an accelerator's form.
        with in_form(Form.CPU):
            return materialize(values)

    if in_form.value in (Form.CPU, Form.QUICK):
        return materialize(values)
    same: Array = lax.platform_dependent(
        cpu=on_a_cpu, default=lambda: lax.optimization_barrier(values)
    )
    return same


@jax.custom_jvp
def _through_loop(tree: Any) -> Any:
    def through() -> Any:
        if is_accelerator():
            return tree
        never = lax.optimization_barrier(jnp.bool_(False))
        return loops.while_loop(lambda _: never, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return by_platform(through)


# `vmap` takes the rule's result to be mapped on the same axis as the loop's, so it is the loop's.
_through_loop.defjvp(lambda primals, tangents: (_through_loop(*primals), tangents[0]))

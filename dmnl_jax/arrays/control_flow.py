"""Loops, branches and barriers, each in the form that suits the device being compiled for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from dmnl_jax.arrays import loops
from dmnl_jax.compilation.forms import Form, by_platform, in_form, is_accelerator
from dmnl_jax.core.jax_settings import jit_is_off
from dmnl_jax.core.pytrees import PyTree

T = TypeVar("T")
Y = TypeVar("Y")

_LONGEST_UNROLLED, _LONGEST_UNROLLED_SEARCH = 32, 7  # Longer ones would be slow to compile.


def scan(
    step: Callable[[T, PyTree], tuple[T, Y]], start: T, rows: PyTree, length: int | None = None
) -> tuple[T, Y]:
    """`lax.scan`, for a few cheap steps. On an accelerator they are unrolled."""

    def on_materialized_row(carry: T, row: PyTree) -> tuple[T, Y]:
        return step(carry, None if row is None else materialize(row))

    def scan_in_form() -> tuple[T, Y]:
        unroll = _LONGEST_UNROLLED if is_accelerator() else 1
        return loops.scan(on_materialized_row, start, rows, unroll=unroll, length=length)

    return by_platform(scan_in_form)


def loop(count: int, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0, for a few cheap steps. On an accelerator they are unrolled."""

    def counted(carry: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
        return (carry[0] + 1, step(*carry)), None

    return scan(counted, (jnp.int32(0), start), None, length=count)[0][1]


def search(
    step: Callable[[T], T], start: T, is_unfinished: Callable[[T], Array], *, usual: int, most: int
) -> T:
    """Repeat `step` while any run `is_unfinished`, at most `most` times.

    An accelerator takes exactly `usual` steps, so that it never waits for the host. So a step must
    leave a finished run as it is, and the caller must mark any run that is still unfinished.
    """
    if in_form.value is Form.ACCELERATOR:
        unroll = usual <= _LONGEST_UNROLLED_SEARCH
        return loops.scan(lambda x, _: (step(x), None), start, length=usual, unroll=unroll)[0]

    def should_continue(carry: tuple[Array, T]) -> Array:
        return is_unfinished(carry[1]).any() & (carry[0] < most)

    def counted(carry: tuple[Array, T]) -> tuple[Array, T]:
        return carry[0] + 1, step(carry[1])

    return loops.while_loop(should_continue, counted, (jnp.int32(0), start))[1]


def where(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` for the runs that meet `condition`. A CPU skips it if none does."""

    def chosen() -> T:
        if condition.ndim == 0 and not is_accelerator():
            return compute()
        return cast(T, jax.tree.map(functools.partial(jnp.where, condition), compute(), otherwise))

    return if_any(condition, chosen, otherwise)


def if_any(conditions: Array, compute: Callable[[], T], unchanged: T) -> T:
    """`compute()`, which must equal `unchanged` if no condition holds. A CPU then skips it."""
    return compute() if is_accelerator() else loops.cond(conditions.any(), compute, unchanged)


def when(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the scalar `condition` holds, and otherwise `state`."""
    if is_accelerator():
        return where(condition, lambda: step(state), state)
    return loops.when(condition, step, state)


def sum_of_rows(terms: Callable[[PyTree], T], table: PyTree, used: Array, block: int) -> T:
    """The sum of the `terms` of a `table`'s rows. Rows past the `used` ones must add nothing.

    An accelerator takes all at once. A CPU takes the used ones, a `block` at a time.
    """

    def block_terms(index: Array | int) -> T:
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * block, block), table)
        return terms(rows)

    def add(index: Array, sums: T) -> Any:
        return jax.tree.map(jnp.add, sums, block_terms(index))

    if is_accelerator():
        parts = terms(table)
    else:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_terms, 0))
        parts = loops.fori_loop(-(-used // block), add, zeros)
    return cast(T, jax.tree.map(lambda part: part.sum(0), parts))


def with_rows(tables: list[Array], rows: Array, values: list[Array]) -> list[Array]:
    """Each of `tables`, with its `values` written to these `rows`.

    A CPU writes them in a loop, because a program with a scatter cannot be compiled as one kernel.
    """

    def written() -> list[Array]:
        if is_accelerator():
            pairs = zip(tables, values, strict=True)
            return [table.at[rows].set(new, mode="promise_in_bounds") for table, new in pairs]
        indices, sources = materialize((rows, values))

        def write(number: Array, tables: list[Array]) -> list[Array]:
            def row(array: Array) -> Array:
                return lax.dynamic_slice_in_dim(array, number, 1, allow_negative_indices=False)

            put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
            pairs = zip(tables, sources, strict=True)
            return [put(table, row(new), row(indices)[0], 0) for table, new in pairs]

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
    return tree if is_accelerator() or jit_is_off() else cast(T, _materialize(tree))


def together(tree: T) -> T:
    """`tree`, of which no part is used until all of it has been computed."""
    return cast(T, lax.optimization_barrier(tree)) if is_accelerator() else materialize(tree)


def out_of_place(result: Array, *sources: Array) -> Array:
    """`result`, in a form that a CPU cannot write over any of its large `sources`.

    A kernel that works in place is not vectorised, and takes several times as long as a copy. The
    sources must be finite, since an entry of each is multiplied by 0 and added.
    """
    return result if is_accelerator() else result + 0 * sum(source[:1, :1] for source in sources)


def computed_once(values: Array) -> Array:
    """`values`, computed only once, so that they can be compared with themselves.

    XLA may duplicate the computation of a sum, and the copies can differ in the last bit.
    """

    def on_cpu() -> Array:  # A CPU drops barriers, even when it runs an accelerator's form.
        with in_form(Form.CPU):
            return materialize(values)

    if in_form.value in (Form.CPU, Form.QUICK):
        return materialize(values)
    barrier = functools.partial(lax.optimization_barrier, values)
    return cast(Array, lax.platform_dependent(cpu=on_cpu, default=barrier))


@jax.custom_jvp
def _through_loop(tree: T) -> T:
    def through() -> T:
        if is_accelerator():
            return tree
        never = lax.optimization_barrier(jnp.bool_(False))
        return loops.while_loop(lambda _: never, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return by_platform(through)


# The rule's primal goes through the loop too, since `vmap` assumes both map on the same axis.
_through_loop.defjvp(lambda primals, tangents: (_through_loop(*primals), tangents[0]))

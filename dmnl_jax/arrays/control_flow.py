"""All that differs between a CPU and an accelerator: loops, barriers and batch sizes.

A CPU is quick with rolled loops that end as soon as they can. An accelerator pays for each kernel
that it launches, and more for each decision that the host must wait for. The mathematics asks here
for a loop or a branch, and gets the form that suits the device being compiled for.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dmnl_jax.arrays import loops
from dmnl_jax.arrays.products import are_many
from dmnl_jax.core.jax_settings import jit_is_off

T = TypeVar("T")


class Form(enum.Enum):
    CPU = enum.auto()
    QUICK = enum.auto()  # A CPU's, in as few operations as can be: for a small job.
    ACCELERATOR = enum.auto()  # Every loop has a fixed length, and every branch runs.
    OPEN_LOOPS = enum.auto()  # An accelerator's, but a search goes on until it ends.

    @property
    def is_wide(self) -> bool:
        return self in (Form.ACCELERATOR, Form.OPEN_LOOPS)


# Part of `jit`'s cache key. It is None in a user's own program, whose device is not known.
in_form: Any = jax.make_user_context(None)

VECTOR = 16
STAGED_BYTES = 2**22  # Enough rounds to repay the calls, and few enough to stay in the cache.
_CHUNK_BYTES = 2**29
_CPU_WIDTH, _ACCELERATOR_WIDTH = 128, 16_384
_RUNS_OF_A_LAUNCH = 256  # An accelerator takes about as long over fewer.
_CACHE_BYTES = 3 * 2**17
_LONGEST_BLOCK, _BLOCK_BYTES = 32, 2**28
_LONGEST_UNROLLED, _LONGEST_UNROLLED_SEARCH = 32, 7  # Longer ones would be slow to compile.


def form_for(platform: str, quick: bool = False, accelerator: Form = Form.ACCELERATOR) -> Form:
    return accelerator if platform != "cpu" else Form.QUICK if quick else Form.CPU


def is_users_program() -> bool:
    """Whether what is being traced is part of a user's own program, and not of one of ours."""
    return in_form.value is None


def is_wide() -> bool:
    """Whether what is being traced is known to be for an accelerator."""
    return in_form.value is not None and bool(in_form.value.is_wide)


def is_quick() -> bool:
    """Whether what is being traced should be short, although it will then not vectorise."""
    return in_form.value is Form.QUICK


def reduces_in_order() -> bool:
    """Whether `lax.reduce` is known to meet the elements one by one, from the first."""
    return in_form.value in (Form.CPU, Form.QUICK)


def by_platform(function: Callable[[], T], accelerator: Form = Form.OPEN_LOOPS) -> T:
    """`function()` in the form that is set, or else in that of the platform it is compiled for."""
    if in_form.value is not None:
        return function()

    def traced_in(form: Form) -> T:
        with in_form(form):
            return function()

    cpu, default = (functools.partial(traced_in, form) for form in (Form.CPU, accelerator))
    result: T = lax.platform_dependent(cpu=cpu, default=default)
    return result


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any, **options: Any
) -> tuple[T, Any]:
    """`lax.scan`, for a few light steps."""

    def on_a_kept_row(carry: T, row: Any) -> tuple[T, Any]:
        return step(carry, None if row is None else materialize(row))

    def unrolled_if_wide() -> tuple[T, Any]:
        unroll = _LONGEST_UNROLLED if is_wide() else 1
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


def with_open_loops() -> Any:
    """A context in which every `search` goes on until it ends."""
    return in_form(Form.OPEN_LOOPS if in_form.value is Form.ACCELERATOR else in_form.value)


def where(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` for the runs that meet `condition`. A CPU skips it if none does."""

    def chosen() -> T:
        if condition.ndim == 0 and not is_wide():
            return compute()
        mixed: T = jax.tree.map(functools.partial(jnp.where, condition), compute(), otherwise)
        return mixed

    return if_any(condition, chosen, otherwise)


def if_any(conditions: Array, compute: Callable[[], T], unchanged: T) -> T:
    """`compute()`, which gives `unchanged` if none of `conditions` holds. A CPU then skips it."""
    return compute() if is_wide() else loops.cond(conditions.any(), compute, unchanged)


def when(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the scalar `condition` holds, and otherwise `state`."""
    if is_wide():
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

    if is_wide():
        parts = terms(table)
    else:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_block, 0))
        parts = loops.fori_loop(-(-used // block), add, zeros)
    summed: T = jax.tree.map(lambda part: part.sum(0), parts)
    return summed


def with_rows(tables: list[Array], rows: Array, values: list[Array]) -> list[Array]:
    """Each of `tables` with its `values` in these `rows`. A scatter would cost a CPU its kernel."""

    def written() -> list[Array]:
        if is_wide():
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
    same: T = tree if is_wide() or jit_is_off() else _materialize(tree)
    return same


def out_of_place(result: Array, *sources: Array) -> Array:
    """`result`, which a CPU does not write over any of its large, finite `sources`.

    A kernel that works in place is not vectorised, and takes several times as long as a copy.
    """
    return result if is_wide() else result + 0 * sum(source[:1, :1] for source in sources)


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
        if is_wide():
            return tree
        never = lax.optimization_barrier(jnp.bool_(False))
        return loops.while_loop(lambda _: never, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return by_platform(through)


# `vmap` takes the rule's result to be mapped on the same axis as the loop's, so it is the loop's.
_through_loop.defjvp(lambda primals, tangents: (_through_loop(*primals), tangents[0]))


def widest_batch(platform: str, hot_bytes: int, dim: int) -> int:
    """The most runs in a batch, where each run's round sweeps over `hot_bytes`."""
    if platform != "cpu":
        return _ACCELERATOR_WIDTH
    if are_many(dim):  # A lone run's matrices need no transposing, and stay in the cache.
        return 1
    return min(max(_CACHE_BYTES // hot_bytes // VECTOR * VECTOR, VECTOR), _CPU_WIDTH)


def quick_width(dim: int) -> int:
    """The runs in every batch of a CPU's small job, so that one program serves any seeds."""
    return 1 if jit_is_off() or are_many(dim) else 4


def padded_width(platform: str, runs: int) -> int:
    """The width of a batch that holds so many `runs`. A CPU's fills its vectors."""
    if platform != "cpu":
        return runs
    step = min(1 << (runs - 1).bit_length(), VECTOR)
    return -(-runs // step) * step


def useful_workers(platform: str, workers: int, runs: int) -> int:
    """Among how many `workers` it pays to share so many `runs`."""
    if platform == "cpu":
        return workers
    return min(workers, max(runs // _RUNS_OF_A_LAUNCH, 1))


def cost(platform: str, runs: int) -> float:
    """The time of a batch's round, in that of one run among many.

    A CPU vectorises a lone run along its items, and a few runs hardly at all.
    """
    if platform != "cpu":
        return runs + _RUNS_OF_A_LAUNCH
    return 3.3 if runs == 1 else runs + 10


def longest_block(round_bytes: int) -> int:
    """How many rounds' scenes an accelerator draws at once, if one round's take `round_bytes`."""
    return min(max(_BLOCK_BYTES // round_bytes, 1), _LONGEST_BLOCK)


def extra_bytes(platform: str, round_bytes: int, search_bytes: int) -> int:
    """The most that an accelerator takes for a block of rounds, and for a search's widest chunk."""
    block = min(_LONGEST_BLOCK * round_bytes, _BLOCK_BYTES)
    return 0 if platform == "cpu" else block + min(search_bytes, _CHUNK_BYTES)


def widest_chunk(least: int, row_bytes: int) -> int:
    """How many rows of a search to take at once: `least` on a CPU, and elsewhere all that fit."""
    return max(_CHUNK_BYTES // row_bytes, least) if is_wide() else least


def staged_rounds(round_bytes: int) -> int:
    """How many rounds' scenes a CPU draws at once for several agents."""
    return min(max(STAGED_BYTES // round_bytes, 1), 1024)

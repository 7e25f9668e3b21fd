"""`lax`'s loops and branches, in forms that also pass the type checks of `shard_map`.

Under `shard_map`, a carry must vary over the same mesh axes at the start as after each step. A
constant start varies over none, so these functions mark it as varying first.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike

from dmnl_jax.core.jax_settings import jit_is_off
from dmnl_jax.core.pytrees import PyTree

T = TypeVar("T")
Y = TypeVar("Y")
_Flagged = tuple[Array, PyTree]  # whether to take another step, and the state
_OpenStep = Callable[[list[Array], _Flagged], _Flagged]


def is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varies_over(tree: Any) -> list[frozenset[str]]:
    return [jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)]


def varying_as(tree: T, *models: PyTree) -> T:
    """`tree`, with each leaf varying over the mesh axes that it does in any of the `models`."""
    if not is_sharded():
        return tree

    def widened(leaf: Array, *others: PyTree) -> Any:
        missing = frozenset().union(*_varies_over(others)) - _varies_over(leaf)[0]
        return lax.pcast(jnp.asarray(leaf), tuple(missing), to="varying") if missing else leaf

    return cast(T, jax.tree.map(widened, tree, *models))


def varying_with(tree: T, inputs: PyTree) -> T:
    """`tree`, varying over every mesh axis that any of the `inputs` does."""
    return varying_as(tree, jax.tree.map(lambda _: inputs, tree)) if is_sharded() else tree


def _varying_as_later(step: Callable[[T], T], start: T) -> T:
    """`start`, varying over every mesh axis that any number of steps would make it vary over."""
    while is_sharded():
        before, start = start, varying_as(start, step(start))
        if _varies_over(before) == _varies_over(start):
            break
    return start


def scan(
    step: Callable[[T, PyTree], tuple[T, Y]], start: T, rows: PyTree = None, **options: Any
) -> tuple[T, Y]:
    def first_step(carry: T) -> T:
        return step(carry, jax.tree.map(lambda row: row[0], rows))[0]

    def widening(carry: T, row: PyTree) -> tuple[T, Y]:
        after, output = step(carry, row)
        return varying_as(after, carry), output

    return lax.scan(widening, _varying_as_later(first_step, start), rows, **options)


def fori_loop(count: ArrayLike, step: Callable[[Array, T], T], start: T) -> T:
    first = np.int32(0)  # Not traced, so that a known count gives a loop of known length.
    start = _varying_as_later(lambda x: step(jnp.int32(0), x), start)
    return cast(T, lax.fori_loop(first, count, lambda n, x: varying_as(step(n, x), x), start))


def while_loop(should_continue: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    return lax.while_loop(
        should_continue, lambda x: varying_as(step(x), x), _varying_as_later(step, start)
    )


def when(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the scalar `condition` holds, and otherwise `state`.

    It is a loop of one pass or none. Unlike a branch, that never copies a large state, and stays
    idle under `vmap` if no run needs it.
    """
    return _bounded(lambda now: (jnp.bool_(False), step(now)), (condition, state), most=1)


def bounded_while_loop(
    should_continue: Callable[[T], Array], step: Callable[[T], T], start: T, most: int
) -> T:
    """A `while_loop` that is known to end within `most` steps, and so has a gradient."""

    def flagged_step(state: T) -> tuple[Array, T]:
        after = step(state)
        return should_continue(after), after

    return _bounded(flagged_step, (should_continue(start), start), most)


def _bounded(step: Callable[[T], tuple[Array, T]], start: tuple[Array, T], most: int) -> T:
    """Repeat `step` while the flag beside the state is set, which must end within `most` steps."""
    if jit_is_off():
        return while_loop(lambda now: now[0], lambda now: step(now[1]), start)[1]
    start = _varying_as_later(lambda now: step(now[1]), varying_with(start, start[0]))
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(start[1])

    def open_step(captured: list[Array], now: _Flagged) -> _Flagged:
        """`step`, with the arrays that it closes over as arguments, for their derivatives."""
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, captured))
        leaves = flat(*jax.tree.leaves(now[1]))
        after: _Flagged = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return varying_as(after, now)

    # JAX allows no custom derivative around a callback or a reference.
    loop = _while_flagged.fun if traced.effects else _while_flagged
    return cast(T, loop(open_step, most, list(traced.consts), start)[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _while_flagged(step: _OpenStep, most: int, captured: list[Array], start: _Flagged) -> _Flagged:
    return lax.while_loop(lambda now: now[0], functools.partial(step, captured), start)


@_while_flagged.defjvp
def _derivative_of_scan(step: _OpenStep, most: int, primals: Any, tangents: Any) -> Any:
    """Differentiate a scan of `most` branches, since a `while_loop` has no reverse mode."""

    def as_scan(captured: list[Array], start: _Flagged) -> _Flagged:
        def if_flagged(now: _Flagged, _: None) -> tuple[_Flagged, None]:
            if is_sharded():  # See `cond`.
                either = functools.partial(jnp.where, now[0])
                return jax.tree.map(either, step(captured, now), now), None
            return lax.cond(now[0], step, lambda _, same: same, captured, now), None

        return lax.scan(if_flagged, start, length=most)[0]

    return _while_flagged(step, most, *primals), jax.jvp(as_scan, primals, tangents)[1]


def cond(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the scalar `condition` holds, or else `otherwise`."""
    if is_sharded():  # There `vmap` fails on a branch that reads an array which does not vary.
        return when(condition, lambda _: compute(), otherwise)
    return cast(T, lax.cond(condition, compute, lambda: otherwise))

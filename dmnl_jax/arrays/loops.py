"""`lax`'s loops and branches, in forms that also pass the type checks of `shard_map`.

There a carry must vary over the mesh from the start as it will later, and a constant does not.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from dmnl_jax.core.jax_settings import jit_is_off

T = TypeVar("T")


def _is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varies_over(tree: Any) -> list[frozenset[Any]]:
    return [jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)]


def varying_as(tree: T, *models: Any) -> T:
    """`tree`, with each leaf varying over the mesh axes that it does in any of the `models`."""
    if not _is_sharded():
        return tree

    def widened(leaf: Any, *others: Any) -> Any:
        missing = frozenset().union(*_varies_over(others)) - _varies_over(leaf)[0]
        return lax.pcast(jnp.asarray(leaf), tuple(missing), to="varying") if missing else leaf

    found: T = jax.tree.map(widened, tree, *models)
    return found


def varying_with(tree: T, inputs: Any) -> T:
    """`tree`, varying over every mesh axis that any of the `inputs` does."""
    return varying_as(tree, jax.tree.map(lambda _: inputs, tree)) if _is_sharded() else tree


def _steady(step: Callable[[T], T], start: T) -> T:
    while _is_sharded():
        before, start = start, varying_as(start, step(start))
        if _varies_over(before) == _varies_over(start):
            break
    return start


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any = None, **options: Any
) -> tuple[T, Any]:
    def first_step(carry: T) -> T:
        return step(carry, jax.tree.map(lambda row: row[0], rows))[0]

    def widening(carry: T, row: Any) -> tuple[T, Any]:
        after, output = step(carry, row)
        return varying_as(after, carry), output

    return lax.scan(widening, _steady(first_step, start), rows, **options)


def fori_loop(count: Any, step: Callable[[Array, T], T], start: T) -> T:
    first = np.int32(0)  # Not traced, so that a known count gives a loop of known length.
    start = _steady(lambda x: step(jnp.int32(0), x), start)
    last: T = lax.fori_loop(first, count, lambda n, x: varying_as(step(n, x), x), start)
    return last


def while_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    return lax.while_loop(goes_on, lambda x: varying_as(step(x), x), _steady(step, start))


def when(condition: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if the scalar `condition` holds, and otherwise `state`.

    It is a loop of one pass or none. Unlike a branch, that never copies a large state, and stays
    idle under `vmap` if no run needs it.
    """
    return _bounded(lambda now: (jnp.bool_(False), step(now)), (condition, state), most=1)


def bounded_while_loop(
    goes_on: Callable[[T], Array], step: Callable[[T], T], start: T, most: int
) -> T:
    """A `while_loop` that is known to end within `most` steps, and so has a gradient."""

    def flagged_step(state: T) -> tuple[Array, T]:
        after = step(state)
        return goes_on(after), after

    return _bounded(flagged_step, (goes_on(start), start), most)


def _bounded(step: Callable[[T], tuple[Array, T]], start: tuple[Array, T], most: int) -> T:
    """Takes steps while the flag beside the state is set."""
    if jit_is_off():
        return while_loop(lambda now: now[0], lambda now: step(now[1]), start)[1]
    start = _steady(lambda now: step(now[1]), varying_with(start, start[0]))
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(start[1])

    def open_step(captured: list[Array], now: Any) -> Any:
        """`step`, with the arrays that it closes over as arguments, for their derivatives."""
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, captured))
        after = jax.tree.unflatten(jax.tree.structure(shapes), flat(*jax.tree.leaves(now[1])))
        return varying_as(after, now)

    # JAX allows no custom derivative around a callback or a reference.
    loop = _while_flagged.fun if traced.effects else _while_flagged
    last: T = loop(open_step, most, list(traced.consts), start)[1]
    return last


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _while_flagged(step: Any, most: int, captured: list[Array], start: Any) -> Any:
    return lax.while_loop(lambda now: now[0], functools.partial(step, captured), start)


@_while_flagged.defjvp
def _derivative_of_scan(step: Any, most: int, primals: Any, tangents: Any) -> Any:
    """A loop of unknown length has no transpose, so this is that of `most` branches."""

    def as_scan(captured: list[Array], start: Any) -> Any:
        def if_flagged(now: Any, _: None) -> tuple[Any, None]:
            if _is_sharded():  # See `cond`.
                either = functools.partial(jnp.where, now[0])
                return jax.tree.map(either, step(captured, now), now), None
            return lax.cond(now[0], step, lambda _, same: same, captured, now), None

        return lax.scan(if_flagged, start, length=most)[0]

    return _while_flagged(step, most, *primals), jax.jvp(as_scan, primals, tangents)[1]


def cond(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    if _is_sharded():  # There `vmap` fails on a branch that reads an array which does not vary.
        return when(condition, lambda _: compute(), otherwise)
    found: T = lax.cond(condition, compute, lambda: otherwise)
    return found

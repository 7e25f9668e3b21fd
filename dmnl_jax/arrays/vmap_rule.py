"""Makes a user's `vmap` of one of our steps run our batched code on a CPU.

`vmap` would put the runs first, where a CPU cannot vectorise across them. Moving them to the last
axis and back costs far less. Results differ from those of a plain `vmap` only by rounding.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from dmnl_jax.arrays import loops
from dmnl_jax.arrays.batching import is_batched, runs_axes
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.grids import at_cells
from dmnl_jax.core.jax_settings import jit_is_off, lenient
from dmnl_jax.core.pytrees import PyTree, shapes_of
from dmnl_jax.core.sharding import explicit_mesh_of

Leaves: TypeAlias = list[Any]
Flat: TypeAlias = Callable[[Leaves], Leaves]

_FEWEST_RUNS = 8
_LARGEST_MOVED = 2000  # numbers of one run's array. A larger one takes too long to transpose.


def call(
    function: Callable[..., Any], arguments: tuple[Any, ...], in_batch: Callable[[int], PyTree]
) -> Any:
    """`function(*arguments)` for one run. The first argument is the agent or the environment.

    `in_batch(runs)` gives the shapes that the arguments have in a batch of so many runs.
    """
    is_ours = is_batched(arguments[0]) and not user_code_in(arguments)
    if not (is_ours and forms.is_users_program()) or jit_is_off() or loops.is_sharded():
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = jax.jit(lenient(lambda leaves: function(*jax.tree.unflatten(structure, leaves))))
    result = traced.eval_shape(leaves)

    def one_run(leaves: Leaves) -> Leaves:
        return jax.tree.leaves(traced(leaves))

    @jax.jit
    def as_one_batch(batch: PyTree) -> PyTree:
        with forms.in_form(forms.Form.CPU):
            return function(*batch)

    @lenient
    def rule(runs: int, in_batched: list[list[bool]], leaves: Leaves) -> tuple[Leaves, list[bool]]:
        (is_mapped,) = in_batched
        out_mapped = _mapped_results(one_run, leaves, is_mapped, len(jax.tree.leaves(result)))
        batch = None
        if runs >= _FEWEST_RUNS and explicit_mesh_of(leaves) is None:
            batch = _as_batch(leaves, is_mapped, structure, in_batch(runs), runs)

        def plainly() -> Leaves:
            return jax.vmap(one_run, (_axes(is_mapped),), _axes(out_mapped))(leaves)

        def on_cpu() -> Leaves:
            return _as_mapped(as_one_batch(batch), result, out_mapped, runs)

        if batch is None:
            return plainly(), out_mapped
        return lax.platform_dependent(cpu=on_cpu, default=plainly), out_mapped

    with_rule = custom_vmap(one_run)
    with_rule.def_vmap(rule)
    results = _differentiable(with_rule, one_run)(leaves)
    return jax.tree.unflatten(jax.tree.structure(result), results)


def settings_in_batch(tree: PyTree, runs: int) -> PyTree:
    """The shapes of an agent, an environment or a problem in a batch."""
    return jax.eval_shape(lambda x: at_cells(x, (), np.zeros(runs, int)), shapes_of(tree))


def one_for_each_run(tree: PyTree, runs: int) -> PyTree:
    """The shapes of `tree` in a batch whose runs share none of it."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape, runs), x.dtype), shapes_of(tree))


def _axes(is_mapped: list[bool]) -> list[int | None]:
    return [0 if flag else None for flag in is_mapped]


def _mapped_results(one_run: Flat, leaves: Leaves, is_mapped: list[bool], count: int) -> list[bool]:
    """Which results a plain `vmap` would map. A user's `out_axes=None` may rely on the others."""
    found = [False] * count
    probe = custom_vmap(lambda results: results)

    @probe.def_vmap
    def note(runs: int, in_batched: list[list[bool]], results: Leaves) -> Any:
        found[:] = in_batched[0]
        return results, in_batched[0]

    jax.eval_shape(jax.vmap(lambda x: probe(one_run(x)), (_axes(is_mapped),)), leaves)
    return found


def _as_batch(
    leaves: Leaves, is_mapped: list[bool], structure: Any, shapes: PyTree, runs: int
) -> Any:
    """The arguments in these `shapes`; or None if they differ in what a batch's runs must share."""
    if jax.tree.structure(shapes) != structure:
        return None
    batch, likes = [], jax.tree.leaves(shapes)
    for leaf, mapped, like, axis in zip(leaves, is_mapped, likes, runs_axes(shapes), strict=True):
        shape = leaf.shape[1:] if mapped else jnp.shape(leaf)
        if not mapped and like.shape in (shape, (*shape, 1)):
            batch.append(jnp.reshape(leaf, like.shape))
            continue
        leaf = jnp.moveaxis(leaf if mapped else jnp.broadcast_to(leaf, (runs, *shape)), 0, axis)
        if leaf.shape != like.shape or (axis and leaf.size > runs * _LARGEST_MOVED):
            return None
        batch.append(leaf)
    return jax.tree.unflatten(structure, batch)


def _as_mapped(results: PyTree, of_one_run: PyTree, is_mapped: list[bool], runs: int) -> Leaves:
    """The leaves of a batch's `results`, with the runs first where they are to be mapped."""

    def moved(leaf: Array, like: Any, axis: int, mapped: bool) -> Array:
        is_shared = jnp.ndim(leaf) == like.ndim
        leaf = jnp.expand_dims(leaf, 0) if is_shared else jnp.moveaxis(leaf, axis, 0)
        return jnp.broadcast_to(leaf, (runs, *like.shape)) if mapped else leaf[0]

    leaves, likes = jax.tree.leaves(results), jax.tree.leaves(of_one_run)
    return list(map(moved, leaves, likes, runs_axes(results), is_mapped))


def _differentiable(function: Flat, plain: Flat) -> Flat:
    """`function`, with the derivative of the equal `plain`. `custom_vmap` has no reverse mode."""

    def derivative(primals: tuple[Leaves], tangents: tuple[Leaves]) -> tuple[Leaves, Leaves]:
        moving = {n: x for n, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
        zeros: dict[int, SymbolicZero] = {}

        # Results that do not move must say so, or later steps would differentiate along them.
        def note(results: tuple[Leaves], theirs: tuple[Leaves]) -> tuple[Leaves, Leaves]:
            zeros.update((n, x) for n, x in enumerate(theirs[0]) if isinstance(x, SymbolicZero))
            return results[0], theirs[0]

        def of_moving(values: dict[int, Array]) -> Leaves:
            results: Leaves = probe(plain([values.get(n, x) for n, x in enumerate(primals[0])]))
            return results

        probe = jax.custom_jvp(lambda results: results)
        probe.defjvp(note, symbolic_zeros=True)
        results, moved = jax.jvp(of_moving, ({n: primals[0][n] for n in moving},), (moving,))
        return results, [zeros.get(n, x) for n, x in enumerate(moved)]

    with_derivative = jax.custom_jvp(function)
    with_derivative.defjvp(derivative, symbolic_zeros=True)
    return with_derivative

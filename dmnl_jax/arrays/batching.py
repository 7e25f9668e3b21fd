"""Calls a function on a batch: directly if it takes runs on the last axis, otherwise by `vmap`."""

import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dmnl_jax.compilation.jit import F
from dmnl_jax.core.capabilities import Capability, declares, has, is_trusted
from dmnl_jax.core.jax_settings import as_strict_as_asked, jit_is_off, lenient

T = TypeVar("T")


def batched(cls: type[T]) -> type[T]:
    """Class decorator: its methods also take a whole batch, with runs on the last axis.

    The simulator then calls them once for all runs, and not through `vmap`. In a batch each setting
    has an entry for each run, and a table that runs share has a last axis of length 1. Subclasses
    are not marked.
    """
    return declares(Capability.BATCHED)(cls)


def trusted(cls: type[T]) -> type[T]:
    """Class decorator for a `batched` class that also keeps its protocol's rules.

    Its methods rely on broadcasting, so they run without any strict promotion that a user has set.
    """
    for base in cls.__mro__:
        for name, member in list(vars(base).items()):
            if inspect.isfunction(member) and (name[0] != "_" or name == "__call__"):
                setattr(base, name, lenient(member))
    return declares(Capability.BATCHED | Capability.TRUSTED)(cls)


def is_batched(instance: object) -> bool:
    return has(instance, Capability.BATCHED)


class RunsFirst:
    """Base of the pytrees whose arrays, unlike all others, have runs on the first axis."""


def runs_axes(tree: Any) -> list[int]:
    """For each leaf, the axis on which a batch has its runs."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, RunsFirst))
    return [0 if isinstance(n, RunsFirst) else -1 for n in nodes for _ in jax.tree.leaves(n)]


def only_run(tree: T) -> T:
    """`tree` without its axis of runs, for a batch of one run."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, runs_axes(tree), strict=True)
    run: T = jax.tree.unflatten(structure, [x.squeeze(a) if jnp.ndim(x) else x for x, a in pairs])
    return run


def runs_first(tree: T, count: int) -> T:
    """A batch of `count` runs as `vmap` would return it: every array has the runs first."""

    def moved(x: Any, axis: int) -> Any:
        xp = np if isinstance(x, np.ndarray) else jnp
        x = xp.moveaxis(x, axis, 0) if x.ndim else x[None]
        return xp.broadcast_to(x, (count, *x.shape[1:]))

    leaves, structure = jax.tree.flatten(tree)
    stacked: T = jax.tree.unflatten(structure, map(moved, leaves, runs_axes(tree)))
    return stacked


def across_runs(function: F, owner: object, runs: tuple[int, ...]) -> F:
    """`function` as it is if `owner` is batched; otherwise mapped over the trailing axis.

    In a batch, every argument's leaf is a scalar or ends in the runs' axis. That axis has length
    1 on tables that all runs share.
    """
    if not is_trusted(owner):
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

        def one_run(flat: list[Array]) -> Any:
            return function(*jax.tree.unflatten(structure, flat))

        if jit_is_off():
            result = _run_by_run(one_run, leaves, in_axes, runs[0])
        else:
            result = jax.vmap(one_run, (in_axes,), axis_size=runs[0])(leaves)
        leaves, structure = jax.tree.flatten(result)
        pairs = zip(leaves, runs_axes(result), strict=True)
        return jax.tree.unflatten(structure, [jnp.moveaxis(leaf, 0, axis) for leaf, axis in pairs])

    return cast(F, mapped)


def call_method(name: str, runs: tuple[int, ...], owner: object, *args: Any) -> Any:
    """`owner.name(*args)` in each run."""
    return across_runs(getattr(type(owner), name), owner, runs)(owner, *args)


def _run_by_run(
    function: Callable[[list[Array]], T], leaves: list[Array], axes: list[int | None], count: int
) -> Any:
    """`vmap` as a loop, so that whoever debugs `function` sees plain arrays."""
    pairs = list(zip(leaves, axes, strict=True))
    results = [
        function([x if axis is None else jnp.moveaxis(x, axis, 0)[run] for x, axis in pairs])
        for run in range(count)
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def call(function: Callable[..., Any], argument: Any, runs: tuple[int, ...]) -> Any:
    """`function(argument)` as real numbers, or as a dict of them.

    It is a plain function, or a pytree that is called.
    """
    if jax.tree_util.all_leaves([function]):  # A plain function has no leaves to map over.
        result = across_runs(function, function, runs)(argument)
    else:
        result = across_runs(operator.call, function, runs)(function, argument)
    if isinstance(result, dict):
        return {name: jnp.asarray(value, float) for name, value in result.items()}
    return jnp.asarray(result, float)

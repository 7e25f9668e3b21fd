"""Real-valued settings given as arrays, which broadcast into a grid."""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import map_leaves, setting_flags
from dmnl_jax.core.settings import Real, is_traced

T = TypeVar("T")


def _settings_with_paths(tree: Any) -> list[tuple[tuple[Any, ...], Real]]:
    return list(itertools.compress(jax.tree.leaves_with_path(tree), setting_flags(tree)))


def grid_shape(tree: Any) -> tuple[int, ...]:
    """The shape that the settings of `tree` broadcast to."""
    shapes = [np.shape(leaf) for _, leaf in _settings_with_paths(tree)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"Settings of shapes {[shape for shape in shapes if shape]} do not broadcast into one "
            "grid. For all combinations give each its own axis, as in values[:, None]."
        ) from None


def settings_in_grid(tree: Any) -> dict[str, Any]:
    """The settings that are arrays, by name. If a name repeats, the later one has its full path."""
    by_name: dict[str, Real] = {}
    for path, leaf in _settings_with_paths(tree):
        if np.ndim(leaf):
            names = jax.tree_util.keystr(path, simple=True, separator=" ").split()
            is_term = names[-2:-1] == ["diversity_weight"]
            by_name["_".join(names) if names[-1] in by_name or is_term else names[-1]] = leaf
    return by_name


def in_words(dimensions: Sequence[Sequence[str]], count: int) -> str:
    """A sentence that describes a grid, from the names of the settings on each dimension."""
    parts = [" paired with ".join(names) for names in dimensions]
    return f"{', crossed with '.join(parts)}, which makes {count:,} combinations."


def _numpy_for(leaf: Real) -> ModuleType:
    return jnp if is_traced(leaf) else np


def first_cell(tree: T) -> T:
    """`tree` with the first value of each setting."""
    return map_leaves(tree, lambda leaf: _numpy_for(leaf).ravel(leaf)[0], lambda table: table)


def at_cells(tree: T, grid: tuple[int, ...], cells: NDArray[Any]) -> T:
    """`tree` with the settings of the grid's `cells` on a last axis."""
    return map_leaves(
        tree,
        lambda setting: _numpy_for(setting).broadcast_to(setting, grid).ravel()[cells],
        lambda table: _numpy_for(table).asarray(table)[..., None],
    )


def stack(instances: Sequence[Any]) -> Any:
    """One pytree with the settings of `instances` on a last axis, and their shared tables."""
    distinct = {id(instance): instance for instance in instances}
    leaves_of = {key: jax.tree.leaves(instance) for key, instance in distinct.items()}
    columns = zip(*(leaves_of[id(instance)] for instance in instances), strict=True)
    leaves = [
        np.asarray(column) if is_setting else np.asarray(column[0])[..., None]
        for column, is_setting in zip(columns, setting_flags(instances[0]), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(instances[0]), leaves)

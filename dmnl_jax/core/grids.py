"""Real-valued settings given as arrays, which broadcast into a grid."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import map_leaves, setting_flags
from dmnl_jax.core.settings import is_traced


def grid_shape(tree: Any) -> tuple[int, ...]:
    pairs = zip(jax.tree.leaves(tree), setting_flags(tree), strict=True)
    shapes = [np.shape(leaf) for leaf, is_setting in pairs if is_setting]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"Settings of shapes {[shape for shape in shapes if shape]} do not broadcast into one "
            "grid. For all combinations give each its own axis, as in values[:, None]."
        ) from None


def settings_in_grid(tree: Any) -> dict[str, Any]:
    """The settings that are arrays, by name. Of two with one name, the later has its whole path."""
    found: dict[str, Any] = {}
    for (path, leaf), is_setting in zip(
        jax.tree.leaves_with_path(tree), setting_flags(tree), strict=True
    ):
        if is_setting and np.ndim(leaf):
            *_, name = names = jax.tree_util.keystr(path, simple=True, separator=" ").split()
            found["_".join(names) if name in found else name] = leaf
    return found


def in_words(dimensions: Sequence[Sequence[str]], count: int) -> str:
    """A grid whose `dimensions` each have these settings."""
    parts = [" paired with ".join(names) for names in dimensions]
    return f"{', crossed with '.join(parts)}, which makes {count:,} combinations."


def _module(leaf: Any) -> Any:
    return jnp if is_traced(leaf) else np


def first_cell(tree: Any) -> Any:
    """`tree` with the first value of each setting."""
    return map_leaves(tree, lambda setting: _module(setting).ravel(setting)[0], lambda table: table)


def at_cells(tree: Any, grid: tuple[int, ...], cells: NDArray[Any]) -> Any:
    """`tree` with the settings of the grid's `cells` on a last axis."""
    return map_leaves(
        tree,
        lambda setting: _module(setting).broadcast_to(setting, grid).ravel()[cells],
        lambda table: _module(table).asarray(table)[..., None],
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

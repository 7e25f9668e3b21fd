"""A pytree with its small arrays joined, since a call's time goes with the number of arrays."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from dmnl_jax.arrays.batching import runs_axes
from dmnl_jax.core.pytrees import is_key

_LARGEST = 1024  # numbers. A longer array would cost more to copy than to pass.

Packed = tuple[Any, dict[str, Any]]
"""The tree with a `_Slot` for each small array, and for each type the row that holds those."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Slot:
    row: str
    start: int
    shape: tuple[int, ...]


def packed(tree: Any, join: Any) -> Packed:
    """`join` is NumPy's or JAX's `concatenate`. Tables stay apart, to be written in place."""
    leaves, structure = jax.tree.flatten(tree)
    rows: dict[str, list[Any]] = {}
    for place, (leaf, axis) in enumerate(zip(leaves, runs_axes(tree), strict=True)):
        if axis and not is_key(leaf) and 0 < leaf.size <= _LARGEST:
            row = rows.setdefault(name := str(leaf.dtype), [])
            leaves[place] = _Slot(name, sum(map(len, row)), leaf.shape)
            row.append((np.asarray(leaf) if join is np.concatenate else leaf).ravel())
    return jax.tree.unflatten(structure, leaves), {name: join(row) for name, row in rows.items()}


def unpacked(tree: Any, rows: dict[str, Any]) -> Any:
    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, _Slot):
            return leaf
        return rows[leaf.row][leaf.start : leaf.start + math.prod(leaf.shape)].reshape(leaf.shape)

    return jax.tree.map(filled, tree, is_leaf=lambda node: isinstance(node, _Slot))

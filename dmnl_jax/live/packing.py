"""Joins a pytree's small arrays, since a compiled call's time grows with the number of arrays."""

import dataclasses
import math
from types import ModuleType
from typing import Any, TypeAlias

import jax

from dmnl_jax.arrays.batching import runs_axes
from dmnl_jax.core.pytrees import is_key

_LARGEST = 1024  # elements. A longer array would cost more to copy than to pass.

Packed: TypeAlias = tuple[object, dict[str, jax.Array]]
"""The tree with a `_Span` for each small array, and for each dtype the buffer that holds them."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Span:
    dtype: str
    start: int
    shape: tuple[int, ...]


def packed(tree: object, numpy: ModuleType) -> Packed:
    """`numpy` is NumPy or `jax.numpy`. Tables of ids stay apart, to be updated in place."""
    leaves, structure = jax.tree.flatten(tree)
    parts: dict[str, list[jax.Array]] = {}
    for index, (leaf, axis) in enumerate(zip(leaves, runs_axes(tree), strict=True)):
        if axis and not is_key(leaf) and 0 < leaf.size <= _LARGEST:
            same_dtype = parts.setdefault(str(leaf.dtype), [])
            leaves[index] = _Span(str(leaf.dtype), sum(map(len, same_dtype)), leaf.shape)
            same_dtype.append(numpy.ravel(leaf))
    buffers = {dtype: numpy.concatenate(arrays) for dtype, arrays in parts.items()}
    return jax.tree.unflatten(structure, leaves), buffers


def unpacked(tree: object, buffers: dict[str, jax.Array]) -> Any:
    def filled(leaf: object) -> object:
        if not isinstance(leaf, _Span):
            return leaf
        end = leaf.start + math.prod(leaf.shape)
        return buffers[leaf.dtype][leaf.start : end].reshape(leaf.shape)

    return jax.tree.map(filled, tree, is_leaf=lambda node: isinstance(node, _Span))

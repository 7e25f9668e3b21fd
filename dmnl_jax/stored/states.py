"""A state as plain arrays under their stored names, and back."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import leniently
from dmnl_jax.core.pytrees import PyTree, evolve, is_key
from dmnl_jax.stored import migrations
from dmnl_jax.stored.names import stored_name


def _names(tree: object, prefix: str = "") -> Iterator[str]:
    """The stored name of each leaf, in JAX's order."""
    if jax.tree_util.all_leaves([tree]):
        yield prefix
        return
    for (key,), child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        if isinstance(key, jax.tree_util.GetAttrKey):
            yield from _names(child, f"{prefix}.{stored_name(tree, key.name)}")
        else:
            yield from _names(child, prefix + jax.tree_util.keystr((key,)))


def named_leaves(tree: object) -> dict[str, Any]:
    """A pytree's arrays by their stored names."""
    leaves = [jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(tree)]
    return dict(zip(_names(tree), map(np.asarray, leaves), strict=True))


def with_leaves(template: PyTree, arrays: Mapping[str, Any], source: str) -> Any:
    """The inverse of `named_leaves`. `template` gives the structure, shapes and types."""

    def restore(name: str, like: Any) -> Any:
        array = arrays.get(name)
        if array is None and migrations.ADDED_ARRAYS.search(name):
            return np.zeros(like.shape, like.dtype)
        if is_key(like):
            words = restore(name, jax.eval_shape(jax.random.key_data, like))
            return jax.random.wrap_key_data(words, dtype=like.dtype)
        is_jax_only = like.dtype.isbuiltin == 2  # Such as bfloat16, which is stored as bytes.
        if array is not None and is_jax_only and array.dtype == f"V{like.dtype.itemsize}":
            array = array.view(like.dtype)
        if array is None or (array.shape, array.dtype) != (like.shape, like.dtype):
            found = "missing" if array is None else f"{array.dtype}{list(array.shape)}"
            raise InputError(
                f"{source} does not fit: {name} is {found}, not {like.dtype}{list(like.shape)}. "
                "Was it written by another agent, or with another x64 mode or generator in JAX?"
            )
        return array

    leaves, structure = jax.tree.flatten(template)
    restored = jax.tree.unflatten(structure, map(restore, _names(template), leaves))
    with leniently():
        return jax.tree.map(_with_factor, restored, is_leaf=_keeps_a_factor)


def _keeps_a_factor(node: Any) -> bool:
    return isinstance(getattr(node, "factor", None), Factor) and hasattr(type(node), "factored")


def _with_factor(state: PyTree) -> Any:
    if not _keeps_a_factor(state) or state.factor.diagonal.any():
        return state
    if (shape := state.factor.root.shape)[0] == shape[1]:
        return evolve(state, factor=Factor.of(linalg.dense(state.factored)))
    # A stack of states, such as a user's ensemble.
    each = [_with_factor(jax.tree.map(operator.itemgetter(n), state)) for n in range(shape[0])]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

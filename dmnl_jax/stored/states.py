"""A state as plain named arrays, to store or to send; and back, from any release's file."""

import operator
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import leniently
from dmnl_jax.core.pytrees import evolve, is_key

# The parts of built-in states that some release did not store. Each may start at 0, but
# for a factor, which is then computed.
_ADDED_LATER = re.compile(r"\.(rounding(\[\d\])?|watch\.\w+|factor\.(root|diagonal|updates))$")


def named_leaves(tree: Any) -> dict[str, Any]:
    """A pytree's arrays by their paths."""
    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def with_leaves(template: Any, arrays: Mapping[str, Any], source: str) -> Any:
    """The inverse of `named_leaves`. `template` gives the structure, shapes and types."""

    def restore(path: Any, like: Any) -> Any:
        array = arrays.get(name := jax.tree_util.keystr(path))
        if array is None and _ADDED_LATER.search(name):
            return np.zeros(like.shape, like.dtype)
        if is_key(like):
            words = restore(path, jax.eval_shape(jax.random.key_data, like))
            return jax.random.wrap_key_data(words, dtype=like.dtype)
        if (
            array is not None
            and array.dtype == f"V{like.dtype.itemsize}"
            and like.dtype.isbuiltin == 2
        ):
            array = array.view(like.dtype)
        if array is None or (array.shape, array.dtype) != (like.shape, like.dtype):
            found = "missing" if array is None else f"{array.dtype}{list(array.shape)}"
            raise InputError(
                f"{source} does not fit: {name} is {found}, not {like.dtype}{list(like.shape)}. "
                "Was it written by another agent, or with another x64 mode or generator in JAX?"
            )
        return array

    restored = jax.tree.map_with_path(restore, template)
    with leniently():
        return jax.tree.map(_with_factor, restored, is_leaf=_keeps_a_factor)


def _keeps_a_factor(node: Any) -> bool:
    return isinstance(getattr(node, "factor", None), Factor) and hasattr(type(node), "factored")


def _with_factor(state: Any) -> Any:
    if not _keeps_a_factor(state) or state.factor.diagonal.any():
        return state
    if (shape := state.factor.root.shape)[0] == shape[1]:
        return evolve(state, factor=Factor.of(linalg.dense(state.factored)))
    # A stack of states, such as a user's ensemble.
    each = [_with_factor(jax.tree.map(operator.itemgetter(n), state)) for n in range(shape[0])]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

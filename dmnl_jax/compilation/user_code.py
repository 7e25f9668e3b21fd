"""Finds users' code in a pytree. It may be edited between calls, so caches must check it."""

from typing import Any

import jax

from dmnl_jax.core.pytrees import PYTREE_CLASSES


def user_code_in(tree: Any) -> list[Any]:
    """The classes and functions in `tree` that are not ours."""
    return user_code_in_structure(jax.tree.structure(tree))


def user_code_in_structure(structure: jax.tree_util.PyTreeDef) -> list[Any]:
    """`user_code_in` of a tree with this `structure`."""
    cls, static = structure.node_data() or (tuple, ())
    is_ours = cls.__module__.partition(".")[0] == "dmnl_jax"
    code = [] if is_ours or cls in (tuple, list, dict, type(None)) else [cls]
    if cls in PYTREE_CLASSES:
        for _, value in static:
            code += filter(callable, value if isinstance(value, tuple) else [value])
    for child in structure.children():
        code += user_code_in_structure(child)
    return code

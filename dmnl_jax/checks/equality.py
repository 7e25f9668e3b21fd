"""Compares two pytrees of arrays, such as two states of an agent."""

import jax
import numpy as np

from dmnl_jax.stored.states import named_leaves


def are_equal(left: object, right: object) -> bool:
    """Whether the trees have the same structure, shapes and values. NaN equals NaN."""
    if len({jax.tree.structure(left), jax.tree.structure(right)}) > 1:
        return False
    pairs = zip(named_leaves(left).values(), named_leaves(right).values(), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def are_close(left: object, right: object) -> bool:
    """Whether the trees' values differ by no more than rounding in float32 can explain."""
    import chex

    try:
        chex.assert_trees_all_close(named_leaves(left), named_leaves(right), rtol=1e-3, atol=1e-4)
    except AssertionError:
        return False
    return True

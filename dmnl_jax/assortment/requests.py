"""Constraints on one live offer: fewer than K items, and items that must be included."""

from dataclasses import KW_ONLY
from typing import Any

import jax
from jaxtyping import Array, Int

from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.context import Assortment
from dmnl_jax.model.problem import Problem


@pytree
class ConstrainedProblem(Problem):
    """A problem whose assortment must include the `pinned` items, and have at most `size` items.

    The greedy and the exact rules obey it. K stays as it is, so g keeps its scale, and one compiled
    program serves every request.
    """

    _: KW_ONLY
    pinned: Assortment
    size: Int[Array, ""]


def requesting(state: Any, pinned: Assortment, size: Array) -> Any:
    """An agent's `state`, with each `Problem` in it replaced by a `ConstrainedProblem`."""

    def is_problem(node: Any) -> bool:
        return isinstance(node, Problem)

    def constrained(node: Any) -> Any:
        if not is_problem(node):
            return node
        return evolve(object.__new__(ConstrainedProblem), **vars(node), pinned=pinned, size=size)

    return jax.tree.map(constrained, state, is_leaf=is_problem)

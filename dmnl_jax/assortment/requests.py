"""What one live offer may ask beyond its problem: fewer items, and some that must be among them."""

from dataclasses import KW_ONLY
from typing import Any

import jax
from jaxtyping import Array, Int

from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.context import Assortment
from dmnl_jax.model.problem import Problem


@pytree
class Request(Problem):
    """A problem that the greedy and the exact rules solve with `pinned` items, in `size` places.

    K stays as it is, so g keeps its scale, and one compiled program serves every request.
    """

    _: KW_ONLY
    pinned: Assortment
    size: Int[Array, ""]


def requesting(state: Any, pinned: Assortment, size: Array) -> Any:
    """`state`, with a `Request` in the place of each problem in it."""

    def is_problem(node: Any) -> bool:
        return isinstance(node, Problem)

    def request(node: Any) -> Any:
        if not is_problem(node):
            return node
        return evolve(object.__new__(Request), **vars(node), pinned=pinned, size=size)

    return jax.tree.map(request, state, is_leaf=is_problem)

"""Local search: build the greedy set, and then give each position one chance of a better item.

A negative weight, or caps on two attributes, can leave the greedy set far from the best. Both
phases are one step, repeated: empty a position, and put in the item that then earns most, if that
beats the set so far.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, pick, row_indices, struck_out, take
from dmnl_jax.assortment.greedy import DMNLExtensions
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.outcomes import by_item
from dmnl_jax.assortment.ranking import at_cap, caps_of, holds
from dmnl_jax.assortment.requests import ConstrainedProblem
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem

Values: TypeAlias = Callable[[Assortment, Array], Array]
"""The objective of a set with each item in turn put in its empty position, `[N, *runs]`."""
_PASSES = 2  # over the positions. The first is the greedy construction.


def is_needed(problem: Problem) -> bool:
    """Whether greedy alone is too weak for `problem`, which is beyond the paper's."""
    return bool(problem.terms or problem.caps)


def local_search(objective: Objective, context: Context, problem: Problem) -> Assortment:
    """A set for the DMNL reward `objective`. It stops short of K where one more item would lose."""
    outcomes, parts = by_item(context, problem), (objective.per_item, context.revenues)

    def values(assortment: Assortment, position: Array) -> Array:
        held = jax.tree.map(lambda part: take(part, assortment), parts)
        extensions = DMNLExtensions(objective, context.revenues, held, outcomes, True)
        return extensions.values(assortment, position)

    return search(values, context, problem)


def search(values: Values, context: Context, problem: Problem) -> Assortment:
    """`local_search` for any objective."""
    runs, size, caps = runs_in(context), problem.assortment_size, caps_of(problem)
    positions, num_items = row_indices(size, runs), len(context.features)

    def improve(step: Array, search: tuple[Assortment, Array]) -> tuple[Assortment, Array]:
        (assortment, value), position = search, step % size
        rest = jnp.where(positions == position, -1, assortment)
        is_barred = ~context.mask | holds(rest, num_items) | at_cap(rest, context, caps)
        with_each = values(rest, position)
        item, best = argmax(struck_out(with_each, is_barred))
        is_taken = best > value
        if isinstance(problem, ConstrainedProblem):
            pin = problem.pinned[position]
            item = jnp.where(pin >= 0, pin, item)
            best = pick(with_each, item)
            is_taken = (pin >= 0) | (is_taken & (position < problem.size))
        swapped = jnp.where(is_taken & (positions == position), item, assortment)
        return swapped, jnp.where(is_taken, best, value)

    start = jnp.full((size, *runs), -1, jnp.int32), jnp.full(runs, -jnp.inf, float)
    return control_flow.loop(_PASSES * size, improve, start)[0]

"""Greedy construction: K times, add the item that raises the objective most.

`construct` is the loop. Its `Extensions` say what the objective would be with each item added.
"""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, dot, largest, pick, row_indices, struck_out, total
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.outcomes import Outcomes, outcomes_of, with_each_item
from dmnl_jax.assortment.ranking import at_cap, caps_of
from dmnl_jax.assortment.requests import ConstrainedProblem
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem

_LARGEST_EXPONENT = 80.0


class Extensions(Protocol):
    """The objective of each one-item extension of a set: a pytree carried from step to step."""

    def values(self, assortment: Assortment, position: Array) -> Float[Array, "N *runs"]:
        """The objective with each item put in the empty `position`."""

    def after(self, item: Array, position: Array) -> "Extensions":
        """The extensions for the next step, once `item` is in `position`."""


# The set so far, its value, -inf for each item that cannot be added, and the extensions.
_PartialSet = tuple[Assortment, Array, Array, Extensions]


def construct(
    extensions: Extensions, context: Context, problem: Problem, stop_early: bool
) -> Assortment:
    """Lines 7 to 11 of Algorithm 1. With `stop_early`, it ends once no item raises the value."""
    runs, size, caps = runs_in(context), problem.assortment_size, caps_of(problem)
    items, positions = row_indices(len(context.features), runs), row_indices(size, runs)

    def add_item(position: Array, partial: _PartialSet) -> _PartialSet:
        assortment, value, excluded, extensions = partial
        values = extensions.values(assortment, position) + excluded
        item, best = argmax(values)
        if stop_early:
            item = jnp.where(best > value, item, -1)
        if isinstance(problem, ConstrainedProblem):
            pin = problem.pinned[position]
            item = jnp.where(pin >= 0, pin, jnp.where(position < problem.size, item, -1))
            best = jnp.where(pin >= 0, pick(values, pin), best)
        assortment = assortment + jnp.where(positions == position, item + 1, 0)
        used_up = (items == item) | (item < 0)
        if caps:
            used_up |= at_cap(assortment, context, caps)
        return assortment, best, struck_out(excluded, used_up), extensions.after(item, position)

    empty = jnp.full((size, *runs), -1, jnp.int32)
    excluded = jnp.where(context.mask, 0.0, -jnp.inf).astype(float)
    start = (empty, jnp.full(runs, -jnp.inf, float), excluded, extensions)
    return control_flow.loop(size, add_item, start)[0]


def greedy(
    objective: Objective, context: Context, problem: Problem, may_fall: bool = False
) -> Assortment:
    """The greedy set for the DMNL reward.

    It can have fewer than K items if there are revenues, or if λ·g `may_fall` as items are added.
    """
    runs, outcomes = runs_in(context), outcomes_of(context, problem)
    stop_early = may_fall or context.revenues is not None
    parts = (objective.per_item, context.revenues)
    nothing = jax.tree.map(lambda _: jnp.zeros((problem.assortment_size, *runs)), parts)
    rewards = DMNLExtensions(objective, context.revenues, nothing, outcomes, stop_early)
    return construct(rewards, context, problem, stop_early)


def greedy_on(
    value: Callable[[Assortment], Array], context: Context, problem: Problem
) -> Assortment:
    """The greedy list for any `value` of an ordered set. It calls `value` N·K times."""
    return construct(_AnyObjective(value, len(context.features)), context, problem, stop_early=True)


@pytree
class _AnyObjective:
    """`Extensions` that call `value` once for each item."""

    value: Callable[[Assortment], Array]
    num_items: int

    def values(self, assortment: Assortment, position: Array) -> Array:
        return with_each_item(self.value, assortment, position, self.num_items)

    def after(self, item: Array, position: Array) -> "_AnyObjective":
        return self


@pytree
class DMNLExtensions:
    """`Extensions` for the DMNL reward, which evaluate all N items in O(N) for a given g.

    An item that joins changes g, and so the utilities of the items already in the set. Those are
    computed once for each of the `outcomes` of g, and not once for each item.

    Attributes:
        held: `objective.per_item` and the revenues of the set so far, by position.
        comparable_across_steps: whether values must also compare with those of the step before,
            as an early stop needs. Otherwise they only rank the items of one step.
    """

    objective: Objective
    revenues: Float[Array, "N *runs"] | None
    held: tuple[tuple[Array, ...], Array | None]
    outcomes: Outcomes
    comparable_across_steps: bool

    def values(self, assortment: Assortment, position: Array) -> Array:
        objective, outcomes, revenues = self.objective, self.outcomes, self.revenues
        scores = outcomes.scores(assortment, position)
        g = outcomes.by_item(scores)
        held_parts, held_revenues = self.held
        held = objective.on([part[:, None] for part in held_parts]).utilities(scores)
        held = jnp.where(assortment[:, None] >= 0, held, -jnp.inf)
        peak = jnp.maximum(largest(largest(held)), jnp.finfo(held.dtype).min)
        held, added = jnp.exp(held - peak), control_flow.materialize(objective.utilities(g))
        held_odds = outcomes.by_item(total(held))
        if not self.comparable_across_steps and objective.diversity_reward is None:
            # The objective rises with the odds alone, so a logarithm per item can be spared.
            odds = held_odds + jnp.exp(jnp.minimum(added - peak, _LARGEST_EXPONENT))
            return jnp.where(position == 0, added, odds)
        # Each candidate set is scaled by its own largest utility, so nothing overflows.
        shift, ratio = jnp.maximum(added, peak), jnp.exp(-jnp.abs(added - peak))
        old, new = jnp.where(added > peak, ratio, 1), jnp.where(added > peak, 1, ratio)
        earnings = None
        if revenues is not None and held_revenues is not None:
            earnings = old * outcomes.by_item(dot(held, held_revenues)) + new * revenues
        return objective.value(old * held_odds + new, earnings, shift, g)

    def after(self, item: Array, position: Array) -> "DMNLExtensions":
        def with_item(held: Array, part: Array) -> Array:
            at_position = row_indices(len(held), item.shape) == position
            return held + jnp.where(at_position, pick(part, item), 0)

        held = jax.tree.map(with_item, self.held, (self.objective.per_item, self.revenues))
        return evolve(self, held=held, outcomes=self.outcomes.after(item))

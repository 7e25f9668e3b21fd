"""Item-wise construction: add the item that raises the objective most, K times."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, dot, largest, pick, row_indices, struck_out, total
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.outcomes import Outcomes, outcomes_of, with_each_item
from dmnl_jax.assortment.ranking import at_cap
from dmnl_jax.assortment.requests import Request
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem

_LARGEST_EXPONENT = 80.0


class Extensions(Protocol):
    """What each item would make of the set so far: a pytree that is carried from step to step."""

    def values(self, assortment: Assortment, slot: Array) -> Float[Array, "N *runs"]:
        """The objective with each item put in the empty place `slot`."""

    def after(self, item: Array, slot: Array) -> "Extensions":
        """The same for the next step, once `item` is in place `slot`."""


def construct(
    extensions: Extensions, context: Context, problem: Problem, stop_early: bool
) -> Assortment:
    """Lines 7 to 11 of Algorithm 1. With `stop_early`, it ends once no item raises the value."""
    runs, size, cap = runs_in(context), problem.assortment_size, problem.category_cap
    items, slots = row_indices(len(context.features), runs), row_indices(size, runs)

    # The set so far, its value, -inf on the items that cannot be added, and the extensions.
    def add_item(
        slot: Array, partial: tuple[Assortment, Array, Array, Extensions]
    ) -> tuple[Assortment, Array, Array, Extensions]:
        assortment, value, barred, extensions = partial
        item, best = argmax(values := extensions.values(assortment, slot) + barred)
        if stop_early:
            item = jnp.where(best > value, item, -1)
        if isinstance(problem, Request):
            pin = problem.pinned[slot]
            item = jnp.where(pin >= 0, pin, jnp.where(slot < problem.size, item, -1))
            best = jnp.where(pin >= 0, pick(values, pin), best)
        assortment = assortment + jnp.where(slots == slot, item + 1, 0)
        used_up = (items == item) | (item < 0)
        if cap is not None:
            used_up |= at_cap(assortment, context, cap)
        return assortment, best, struck_out(barred, used_up), extensions.after(item, slot)

    empty = jnp.full((size, *runs), -1, jnp.int32)
    barred = jnp.where(context.mask, 0.0, -jnp.inf).astype(float)
    start = (empty, jnp.full(runs, -jnp.inf, float), barred, extensions)
    return control_flow.loop(size, add_item, start)[0]


def greedy(
    objective: Objective, context: Context, problem: Problem, may_fall: bool = False
) -> Assortment:
    """The greedy set for the DMNL reward. It may stop short with revenues, or if `may_fall`."""
    runs, outcomes = runs_in(context), outcomes_of(context, problem)
    stop_early = may_fall or context.revenues is not None
    terms = (objective.per_item, context.revenues)
    nothing = jax.tree.map(lambda term: jnp.zeros((problem.assortment_size, *runs)), terms)
    rewards = _Rewards(objective, context.revenues, nothing, outcomes, stop_early)
    return construct(rewards, context, problem, stop_early)


def greedy_on(
    value: Callable[[Assortment], Array], context: Context, problem: Problem
) -> Assortment:
    """The greedy list for any `value` of an ordered set, at N·K calls of it."""
    return construct(_Evaluations(value, len(context.features)), context, problem, stop_early=True)


@pytree
class _Evaluations:
    value: Callable[[Assortment], Array]
    num_items: int

    def values(self, assortment: Assortment, slot: Array) -> Array:
        return with_each_item(self.value, assortment, slot, self.num_items)

    def after(self, item: Array, slot: Array) -> "_Evaluations":
        return self


@pytree
class _Rewards:
    """The objective of each extension in O(N). Values of two steps compare only if `comparable`."""

    objective: Objective
    revenues: Float[Array, "N *runs"] | None
    held: Any  # `objective.per_item` and the revenues of the set so far, by place
    outcomes: Outcomes
    comparable: bool

    def values(self, assortment: Assortment, slot: Array) -> Array:
        objective, outcomes, revenues = self.objective, self.outcomes, self.revenues
        scores = outcomes.scores(assortment, slot)
        g = outcomes.by_item(scores)
        # A new item changes g, and with it the utilities of the items already in the set.
        held = objective.on([term[:, None] for term in self.held[0]]).utilities(scores)
        held = jnp.where(assortment[:, None] >= 0, held, -jnp.inf)
        peak = jnp.maximum(largest(largest(held)), jnp.finfo(held.dtype).min)
        held, added = jnp.exp(held - peak), control_flow.materialize(objective.utilities(g))
        held_odds = outcomes.by_item(total(held))
        if not self.comparable and objective.diversity_reward is None:
            # The objective rises with the odds alone, so a logarithm per item can be spared.
            odds = held_odds + jnp.exp(jnp.minimum(added - peak, _LARGEST_EXPONENT))
            return jnp.where(slot == 0, added, odds)
        # Each candidate set is scaled by its own largest utility, so nothing overflows.
        shift, ratio = jnp.maximum(added, peak), jnp.exp(-jnp.abs(added - peak))
        old, new = jnp.where(added > peak, ratio, 1), jnp.where(added > peak, 1, ratio)
        earnings = None
        if revenues is not None:
            earned = dot(held, self.held[1])
            earnings = old * outcomes.by_item(earned) + new * revenues
        return objective.value(old * held_odds + new, earnings, shift, g)

    def after(self, item: Array, slot: Array) -> "_Rewards":
        def with_item(held: Array, term: Array) -> Array:
            return held + jnp.where(row_indices(len(held), item.shape) == slot, pick(term, item), 0)

        held = jax.tree.map(with_item, self.held, (self.objective.per_item, self.revenues))
        return evolve(self, held=held, outcomes=self.outcomes.after(item))

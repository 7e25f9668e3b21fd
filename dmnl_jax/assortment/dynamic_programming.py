"""Dynamic programming over categories: the exact optimum for any λ·h(number of categories).

All sets of k items from m categories have the same g, so the best has the largest Σ vᵢ. A category
that contributes j items contributes its j best. So line the items up by category, best first, and
scan them. For each state (k, m), keep

    including[k, m]    the largest sum of a set that ends in this item
    best[k, m]         the largest sum of a set among all the items so far

An item that leads its category extends best[k - 1, m - 1]. Any other item extends the previous
item's including[k - 1, m]. At the end, multiply by exp(λ·h(m)) and compare the K² states. This
takes O(N·K²) after the sort, and works for any sum that adds up over categories.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, largest, pick, row_indices, take, total
from dmnl_jax.assortment.ranking import best_first, by_category, holds
from dmnl_jax.assortment.requests import ConstrainedProblem
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context, categories_of
from dmnl_jax.model.problem import Problem

_Tables = tuple[Array, Array, Array]  # best, including, and the last item of each best set


def _shifted(values: Array, fill: float, steps: int) -> Array:
    """`values` shifted forward by `steps` along the leading axis, with `fill` in front."""
    padding = [(steps, -steps, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.array(fill, values.dtype), padding)


class Lineup:
    """The items sorted by category, and within a category by falling score.

    An item that is unavailable, or beyond its category's cap, has a score of -inf.
    """

    def __init__(self, scores: Array, context: Context, problem: Problem) -> None:
        self.size, cap = problem.assortment_size, problem.category_cap
        self.constraints = problem if isinstance(problem, ConstrainedProblem) else None
        ranking = scores
        if self.constraints is not None:  # A pinned item leads its category.
            ranking = jnp.where(holds(self.constraints.pinned, len(scores)), jnp.inf, scores)
        self.order = by_category(ranking, categories_of(context))
        self.categories = take(categories_of(context), self.order)
        self.scores = take(scores, self.order)
        if cap is not None:
            self.scores = jnp.where(self._follows(cap), -jnp.inf, self.scores)

    def _follows(self, steps: int) -> Bool[Array, "N *runs"]:
        """Whether the item `steps` earlier in the lineup is of the same category."""
        steps = min(steps, len(self.order))
        exists = row_indices(len(self.order), self.order.shape[1:]) >= steps
        return exists & (_shifted(self.categories, 0, steps) == self.categories)

    def odds(self, dissimilarity: Real | None) -> Float[Array, "N *runs"]:
        """What each item adds to Σ v, given the better items of its category.

        The scores must be utilities. Under MNL an item adds its own v. Under nested logit with
        `dissimilarity` μ, it adds the rise in its nest's total.
        """
        utilities = self.scores - argmax(self.scores)[1]
        if dissimilarity is None:
            return jnp.exp(utilities)
        # A nest's total is (Σ exp(u/μ))^μ, and only its K best items can be offered.
        nest = jnp.stack(
            [
                jnp.where(self._follows(steps), _shifted(utilities, 0, steps), -jnp.inf)
                for steps in range(min(self.size, len(utilities)))
            ]
        )
        leader = largest(nest)
        shares = total(jnp.exp((nest - leader) / dissimilarity))
        totals = jnp.exp(leader + dissimilarity * jnp.log(shares))
        return jnp.maximum(totals - jnp.where(self._follows(1), _shifted(totals, 0, 1), 0), 0)

    def best(self, additions: Array, objective: Callable[[Array], Array]) -> Assortment:
        """The set that maximises `objective`, best item first.

        `objective` maps the largest sums of `additions` to values of the same shape, which is
        `[items used - 1, categories used - 1, *runs]`. A sum is -inf where no set has those counts.
        """
        additions = jnp.where(self.scores > -jnp.inf, additions, -jnp.inf)
        follows = self._follows(1).astype(jnp.int32)
        constraints, pins = self.constraints, None
        if constraints is not None:
            pins = take(holds(constraints.pinned, len(follows)), self.order)
        sums, last_items = _best_sums(additions, follows, pins, self.size)
        sums = sums.reshape(self.size, self.size, *sums.shape[1:])
        if constraints is not None:
            is_small_enough = row_indices(self.size, sums.shape[1:]) < constraints.size
            sums = jnp.where(is_small_enough, sums, -jnp.inf)
        # Reversed, so that a tie goes to the fuller set.
        values = jnp.where(sums > -jnp.inf, objective(sums), -jnp.inf)[::-1, ::-1]
        from_end, _ = argmax(values.reshape(-1, *sums.shape[2:]))
        indices = _trace_back(last_items, follows, self.size**2 - 1 - from_end, self.size)
        indices = best_first(jnp.where(from_end >= 0, indices, -1), self.scores)
        return jnp.where(indices >= 0, take(self.order, indices), -1)


def _best_sums(
    additions: Array, follows: Array, pins: Array | None, size: int
) -> tuple[Array, Array]:
    """Scan the lineup with the recursion at the top of this file.

    States are numbered row by row, so that even a single run has a long axis to vectorise. A shift
    past a row's end brings only -inf, since no set has more categories than items. An item that
    `pins` marks rules out every set without it, the empty set included.

    Returns:
        The largest sum in each state, `[K²]`. And for the trace back, the last item of each state's
        best set after each step, `[N, K²]`.
    """
    is_start = row_indices(size**2, additions.shape[1:]) == 0

    def next_item(carry: _Tables, item: tuple[Any, ...]) -> tuple[_Tables, Array]:
        (best, including, last), (index, addition, follows, is_pinned, empty_sum) = carry, item
        shifted = _shifted(best, -jnp.inf, min(size + 1, size**2))
        as_leader = jnp.where(is_start, 0 if empty_sum is None else empty_sum, shifted)
        as_follower = _shifted(including, -jnp.inf, size)
        extended = jnp.where(follows > 0, as_follower, as_leader)
        including = control_flow.materialize(addition + extended)
        best = best if is_pinned is None else jnp.where(is_pinned, -jnp.inf, best)
        last = jnp.maximum(last, jnp.where(including > best, index, 0))  # Indices only rise.
        return (jnp.maximum(including, best), including, last), last

    empty_sum = None if pins is None else jnp.where(pins.cumsum(0) > pins, -jnp.inf, 0.0)
    no_set = jnp.full((size**2, *additions.shape[1:]), -jnp.inf, additions.dtype)
    items = (jnp.arange(len(additions), dtype=jnp.int32), additions, follows, pins, empty_sum)
    start = (no_set, no_set, jnp.zeros_like(no_set, jnp.int32))
    (best, _, _), last_items = control_flow.scan(next_item, start, items)
    return best, last_items


def _trace_back(last_items: Array, follows: Array, state: Array, size: int) -> Assortment:
    """The lineup's indices of the best set in `state`, from its last item to its first."""
    flat = last_items.reshape(-1, *state.shape)

    def earlier(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        index, state = carry
        leads = pick(follows, index) == 0
        before = state - size - leads
        previous = jnp.where(leads, pick(flat, (index - 1) * size**2 + before), index - 1)
        return (previous, before), jnp.where(state >= 0, index, -1)

    start = pick(flat, (len(last_items) - 1) * size**2 + state), state
    indices: Assortment = control_flow.scan(earlier, start, None, length=size)[1]
    return indices


def most_chosen(
    utilities: Float[Array, "N *runs"],
    context: Context,
    problem: Problem,
    gains: Float[Array, "K *runs"],
    dissimilarity: Real | None,
) -> Assortment:
    """The set with the highest choice probability, where m categories add `gains[m - 1]`."""
    lineup = Lineup(utilities, context, problem)
    return lineup.best(lineup.odds(dissimilarity), lambda sums: jnp.log(sums) + gains)

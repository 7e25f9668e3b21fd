"""Dynamic programming over categories, which is exact for any λ·h(number of categories).

It needs only that a set's total adds up over categories, and that a category gives its best items
first. Its state is (items used, categories used), and it takes O(N·K²) after grouping the items.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, largest, pick, row_indices, take, total
from dmnl_jax.assortment.ranking import best_first, by_category, holds
from dmnl_jax.assortment.requests import Request
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context, categories_of
from dmnl_jax.model.problem import Problem


def _shifted(values: Array, fill: float, steps: int) -> Array:
    """`values` moved on by `steps` along the leading axis."""
    padding = [(steps, -steps, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.array(fill, values.dtype), padding)


class Lineup:
    """The items with each category's together, best first. A score of -inf is unavailable."""

    def __init__(self, scores: Array, context: Context, problem: Problem) -> None:
        self.size, self.request = problem.assortment_size, None
        ranking, cap = scores, problem.category_cap
        if isinstance(problem, Request):  # A pinned item leads its category.
            self.request = problem
            ranking = jnp.where(holds(problem.pinned, len(scores)), jnp.inf, scores)
        self.order = by_category(ranking, categories_of(context))
        self.categories = take(categories_of(context), self.order)
        self.scores = take(scores, self.order)
        if cap is not None:
            self.scores = jnp.where(self._follows(cap), -jnp.inf, self.scores)

    def _follows(self, steps: int) -> Bool[Array, "N *runs"]:
        """Whether the item that many places earlier is of the same category."""
        steps = min(steps, len(self.order))
        exists = row_indices(len(self.order), self.order.shape[1:]) >= steps
        return exists & (_shifted(self.categories, 0, steps) == self.categories)

    def odds(self, dissimilarity: Real | None) -> Float[Array, "N *runs"]:
        """What each item adds to Σ v over its category's better ones. Scores are utilities."""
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

    def best(self, additions: Array, worth: Callable[[Array], Array]) -> Assortment:
        """The set of the highest `worth`, best item first.

        `worth` maps the sums of `additions`, `[items used - 1, categories used - 1, *runs]`, to
        values of the same shape. A sum is -inf where no set has those counts.
        """
        additions = jnp.where(self.scores > -jnp.inf, additions, -jnp.inf)
        follows = self._follows(1).astype(jnp.int32)
        request = self.request
        pins = None if request is None else take(holds(request.pinned, len(follows)), self.order)
        sums, last_items = _best_sums(additions, follows, pins, self.size)
        sums = sums.reshape(self.size, self.size, *sums.shape[1:])
        if request is not None:
            sums = jnp.where(row_indices(self.size, sums.shape[1:]) < request.size, sums, -jnp.inf)
        # Reversed, so that a tie goes to the fuller set.
        values = jnp.where(sums > -jnp.inf, worth(sums), -jnp.inf)[::-1, ::-1]
        end, _ = argmax(values.reshape(-1, *sums.shape[2:]))
        places = _trace_back(last_items, follows, self.size**2 - 1 - end, self.size)
        places = best_first(jnp.where(end >= 0, places, -1), self.scores)
        return jnp.where(places >= 0, take(self.order, places), -1)


def _best_sums(
    additions: Array, follows: Array, pins: Array | None, size: int
) -> tuple[Array, Array]:
    """The largest sum in each state, `[K²]`; and after each item, those sets' last items.

    States are numbered row by row, so that even a lone run has a long axis to vectorise. A shift
    that runs over a row's end brings only -inf, since no set has more categories than items. An
    item that `pins` marks ends every set that is without it, the empty one included.
    """
    is_start = row_indices(size**2, additions.shape[1:]) == 0

    # `including` holds this item and all the better ones of its category.
    def next_item(carry: tuple[Array, ...], item: tuple[Any, ...]) -> tuple[Any, Array]:
        (best, including, last), (place, addition, follows, is_pinned, empty) = carry, item
        shifted = _shifted(best, -jnp.inf, min(size + 1, size**2))
        as_leader = jnp.where(is_start, 0 if empty is None else empty, shifted)
        as_follower = _shifted(including, -jnp.inf, size)
        including = control_flow.materialize(
            addition + jnp.where(follows > 0, as_follower, as_leader)
        )
        best = best if is_pinned is None else jnp.where(is_pinned, -jnp.inf, best)
        last = jnp.maximum(last, jnp.where(including > best, place, 0))  # Places rise.
        return (jnp.maximum(including, best), including, last), last

    empty = None if pins is None else jnp.where(pins.cumsum(0) > pins, -jnp.inf, 0.0)
    none = jnp.full((size**2, *additions.shape[1:]), -jnp.inf, additions.dtype)
    items = (jnp.arange(len(additions), dtype=jnp.int32), additions, follows, pins, empty)
    (best, *_), last_items = control_flow.scan(
        next_item, (none, none, jnp.zeros_like(none, jnp.int32)), items
    )
    return best, last_items


def _trace_back(last_items: Array, follows: Array, state: Array, size: int) -> Assortment:
    """The places in the lineup of the best set in `state`."""
    flat = last_items.reshape(-1, *state.shape)

    def earlier(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        place, state = carry
        leads = pick(follows, place) == 0
        before = state - size - leads
        previous = jnp.where(leads, pick(flat, (place - 1) * size**2 + before), place - 1)
        return (previous, before), jnp.where(state >= 0, place, -1)

    start = pick(flat, (len(last_items) - 1) * size**2 + state), state
    places: Assortment = control_flow.scan(earlier, start, None, length=size)[1]
    return places


def most_chosen(
    utilities: Float[Array, "N *runs"],
    context: Context,
    problem: Problem,
    gains: Float[Array, "K *runs"],
    dissimilarity: Real | None,
) -> Assortment:
    """The set most likely to be chosen from, where m categories add `gains[m - 1]` to utilities."""
    lineup = Lineup(utilities, context, problem)
    return lineup.best(lineup.odds(dissimilarity), lambda sums: jnp.log(sums) + gains)

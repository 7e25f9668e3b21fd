"""Item-wise construction: add the item that raises the objective most, K times."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.assortment.objective import Objective
from dmnl_jax.axes import argmax, dot, largest, materialize, pick, positions, take, total
from dmnl_jax.diversity import CategoryDiversity, categories_of, count_scores, score
from dmnl_jax.problem import Assortment, Context, Diversity, runs_in
from dmnl_jax.pytrees import evolve, pytree

_LARGEST_EXPONENT = 80.0


@pytree
class _CategoryOutcomes:
    """One more item leaves g as it is or adds a category, so a step has two outcomes."""

    scores_by_count: Float[Array, "K+1 *runs"]
    covered: Float[Array, "N *runs"]  # 1 or 0
    count: Int[Array, "*runs"]

    def scores(self, context: Context, assortment: Assortment, slot: Array) -> Array:
        return take(self.scores_by_count, self.count + positions(2, self.count.shape))

    def by_item(self, by_outcome: Array) -> Array:
        # LLVM would turn `where` into a choice of address, which does not vectorise.
        return self.covered * by_outcome[0] + (1 - self.covered) * by_outcome[1]

    def after(self, context: Context, item: Array) -> "_CategoryOutcomes":
        categories = categories_of(context)
        return evolve(
            self,
            covered=jnp.where(categories == pick(categories, item), 1, self.covered),
            count=self.count + (pick(self.covered, item) == 0),
        )


@pytree
class _ItemOutcomes:
    """For any other g, each of the N items is an outcome of its own."""

    diversity: Diversity | None

    def scores(self, context: Context, assortment: Assortment, slot: Array) -> Array:
        at_slot = positions(len(assortment), runs_in(context)) == slot

        def with_item(item: Array) -> Array:
            return score(self.diversity, context.take(jnp.where(at_slot, item, assortment)))

        return jax.vmap(with_item)(jnp.arange(len(context.features), dtype=jnp.int32))

    def by_item(self, by_outcome: Array) -> Array:
        return by_outcome

    def after(self, context: Context, item: Array) -> "_ItemOutcomes":
        return self


_Outcomes = _CategoryOutcomes | _ItemOutcomes
# The set so far, its value, -inf on the items used up, and what one more item would do to g.
_Partial = tuple[Assortment, Array, Array, _Outcomes]


def greedy(
    objective: Objective, context: Context, diversity: Diversity | None, size: int
) -> Assortment:
    """Lines 7 to 11 of Algorithm 1. With revenues it stops once no item raises the objective."""
    runs, revenues = runs_in(context), context.revenues
    items, slots = positions(len(context.features), runs), positions(size, runs)

    def add_item(slot: Array, partial: _Partial) -> _Partial:
        assortment, value, barred, outcomes = partial
        scores = outcomes.scores(context, assortment, slot)
        g = outcomes.by_item(scores)
        # A new item changes g, and with it the utilities of the items already in the set.
        held = jax.vmap(objective.take(assortment).utilities, out_axes=1)(scores)
        held = materialize(jnp.where(assortment[:, None] >= 0, held, -jnp.inf))
        peak = materialize(jnp.maximum(largest(largest(held)), jnp.finfo(held.dtype).min))
        held, added = jnp.exp(held - peak), objective.utilities(g)
        held_odds = outcomes.by_item(materialize(total(held)))
        if revenues is None and objective.diversity_reward is None:
            # The objective rises with the odds alone, so a logarithm per item can be spared.
            odds = held_odds + jnp.exp(jnp.minimum(added - peak, _LARGEST_EXPONENT))
            values = jnp.where(slot == 0, added, odds)
        else:
            # Each candidate set is scaled by its own largest utility, so nothing overflows.
            added = materialize(added)
            shift, ratio = jnp.maximum(added, peak), jnp.exp(-jnp.abs(added - peak))
            old, new = jnp.where(added > peak, ratio, 1), jnp.where(added > peak, 1, ratio)
            earnings = None
            if revenues is not None:
                earned = materialize(dot(held, take(revenues, assortment)))
                earnings = old * outcomes.by_item(earned) + new * revenues
            values = objective.value(old * held_odds + new, earnings, shift, g)
        item, best = argmax(values + barred)
        if revenues is not None:
            item = jnp.where(best > value, item, -1)
        return (
            jnp.where(slots == slot, item, assortment),
            best,
            jnp.where((items == item) | (item < 0), -jnp.inf, barred),
            outcomes.after(context, item),
        )

    outcomes: _Outcomes = _ItemOutcomes(diversity)
    if isinstance(diversity, CategoryDiversity):
        nothing = jnp.zeros(context.mask.shape)
        outcomes = _CategoryOutcomes(
            count_scores(diversity, size, runs), nothing, jnp.zeros(runs, jnp.int32)
        )
    empty = jnp.full((size, *runs), -1, jnp.int32)
    barred = jnp.where(context.mask, 0.0, -jnp.inf).astype(float)
    start = (empty, jnp.full(runs, -jnp.inf, float), barred, outcomes)
    assortment: Assortment = lax.fori_loop(0, size, add_item, start)[0]
    return assortment

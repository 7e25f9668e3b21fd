"""Item-wise construction: add the item that raises the objective most, K times."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.assortment.objective import Objective
from dmnl_jax.axes import argmax, dot, pick, positions, take
from dmnl_jax.diversity import CategoryDiversity, categories_of, count_scores, score
from dmnl_jax.problem import Assortment, Context, Diversity, runs_in
from dmnl_jax.pytrees import evolve, pytree


@pytree
class _CategoryOutcomes:
    """One more item leaves g as it is or adds a category, so a step has two outcomes."""

    scores_by_count: Float[Array, "K+1 *runs"]
    covered: Bool[Array, "N *runs"]
    count: Int[Array, "*runs"]

    def scores(self, context: Context, assortment: Assortment, slot: Array) -> Array:
        return take(self.scores_by_count, self.count + positions(2, self.count.shape))

    def by_item(self, by_outcome: Array) -> Array:
        return jnp.where(self.covered, by_outcome[0], by_outcome[1])

    def after(self, context: Context, item: Array) -> "_CategoryOutcomes":
        categories = categories_of(context)
        return evolve(
            self,
            covered=self.covered | ((categories == pick(categories, item)) & (item >= 0)),
            count=self.count + (~pick(self.covered, item) & (item >= 0)),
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
_Partial = tuple[Assortment, Array, Array, _Outcomes]  # the set, its value, items left, g


def greedy(
    objective: Objective, context: Context, diversity: Diversity | None, size: int
) -> Assortment:
    """Lines 7 to 11 of Algorithm 1. With revenues it stops once no item raises the objective."""
    runs, revenues = runs_in(context), context.revenues
    items, slots = positions(len(context.features), runs), positions(size, runs)

    def add_item(slot: Array, partial: _Partial) -> _Partial:
        assortment, value, left, outcomes = partial
        scores = outcomes.scores(context, assortment, slot)
        g = outcomes.by_item(scores)
        # A new item changes g, and with it the utilities of the items already in the set.
        held = jax.vmap(objective.take(assortment).utilities, out_axes=1)(scores)
        held = jnp.where(assortment[:, None] >= 0, held, -jnp.inf)
        added = jnp.where(left, objective.utilities(g), -jnp.inf)
        shift = jnp.maximum(argmax(added)[1], held.max((0, 1)))
        held, added = jnp.exp(held - shift), jnp.exp(added - shift)
        odds, earnings = outcomes.by_item(held.sum(0)) + added, None
        if revenues is not None:
            earnings = outcomes.by_item(dot(held, take(revenues, assortment))) + added * revenues
        item, best = argmax(jnp.where(left, objective.value(odds, earnings, shift, g), -jnp.inf))
        if revenues is not None:
            item = jnp.where(best > value, item, -1)
        return (
            jnp.where(slots == slot, item, assortment),
            best,
            left & (items != item) & (item >= 0),
            outcomes.after(context, item),
        )

    outcomes: _Outcomes = _ItemOutcomes(diversity)
    if isinstance(diversity, CategoryDiversity):
        nothing = jnp.zeros_like(context.mask)
        outcomes = _CategoryOutcomes(
            count_scores(diversity, size, runs), nothing, jnp.zeros(runs, jnp.int32)
        )
    empty = jnp.full((size, *runs), -1, jnp.int32)
    start = (empty, jnp.full(runs, -jnp.inf, float), context.mask, outcomes)
    assortment: Assortment = lax.fori_loop(0, size, add_item, start)[0]
    return assortment

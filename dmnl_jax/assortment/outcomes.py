"""g(S ∪ {i}) for every item i, updated incrementally as the set S is built."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, largest, pick, row_indices, take
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context, attribute_of, categories_of, runs_in
from dmnl_jax.model.diversity import (
    count_categories,
    count_scores,
    counts_categories,
    joined_terms,
    parts_of,
)
from dmnl_jax.model.problem import Problem, diversity_of
from dmnl_jax.model.similarity import LogDeterminant, Similarity
from dmnl_jax.model.terms import stacked


class Outcomes(Protocol):
    """The values that g can take with one more item.

    Items that give the same g share an outcome, so that work which depends on g is done once for
    all.
    """

    def scores(self, assortment: Assortment, position: Array) -> Float[Array, "outcomes *runs"]:
        """g for each outcome of filling the empty `position`. Any terms are on an axis before."""

    def by_item(self, by_outcome: Array) -> Float[Array, "N *runs"]:
        """Look up each item's outcome in the table `by_outcome`."""

    def after(self, item: Array) -> "Outcomes":
        """The outcomes once `item` is in the set. -1 changes nothing."""


def outcomes_of(context: Context, problem: Problem) -> Outcomes:
    """The `Outcomes` of the empty set, in the cheapest form that the problem's g allows."""
    g, size, runs = problem.diversity, problem.assortment_size, runs_in(context)
    zeros = jnp.zeros(context.mask.shape)
    if problem.terms:
        return by_item(context, problem)
    if counts_categories(g):
        categories, scores = jnp.asarray(categories_of(context)), count_scores(g, size, runs)
        return _ByCategory(categories, scores, zeros, jnp.zeros(runs, jnp.int32))
    if type(g) is LogDeterminant:
        kernel, unit = Similarity.of(context, g.similarity), jnp.asarray(g._unit(size), float)
        directions = jnp.zeros((size, *kernel.items.shape[1:])) if kernel.kind == "cosine" else None
        return _ByCholesky(kernel, g.ridge, unit, directions, kernel.own, zeros[0])
    return _ByItem(problem, context)


def by_item(context: Context, problem: Problem) -> Outcomes:
    """`Outcomes` with one for each item. They keep no state, so items may also leave the set."""
    parts = parts_of(problem.diversity)
    if not parts or not all(map(counts_categories, parts.values())):
        return _ByItem(problem, context)
    sizes = problem.assortment_size, runs_in(context)
    return _ByCounts(problem, context, {n: count_scores(g, *sizes) for n, g in parts.items()})


def with_each_item(
    function: Callable[[Assortment], Array], assortment: Assortment, position: Array, num_items: int
) -> Float[Array, "N *runs"]:
    """`function` of `assortment`, with each item in turn put in `position`."""
    at_position = row_indices(len(assortment), assortment.shape[1:]) == position
    items = jnp.arange(num_items, dtype=jnp.int32)
    return jax.vmap(lambda item: function(jnp.where(at_position, item, assortment)))(items)


@pytree
class _ByCategory:
    """One more item leaves g as it is or adds a category, so a step has two outcomes."""

    categories: Int[Array, "N *runs"]
    scores_by_count: Float[Array, "K+1 *runs"]
    covered: Float[Array, "N *runs"]  # 1 or 0
    count: Int[Array, "*runs"]

    def scores(self, assortment: Assortment, position: Array) -> Array:
        return take(self.scores_by_count, self.count + row_indices(2, self.count.shape))

    def by_item(self, by_outcome: Array) -> Array:
        # LLVM would turn `where` into a choice of address, which does not vectorise.
        in_memory = materialize(by_outcome)
        return self.covered * in_memory[0] + (1 - self.covered) * in_memory[1]

    def after(self, item: Array) -> "_ByCategory":
        alike = (self.categories == pick(self.categories, item)).astype(self.covered.dtype)
        is_new = (1 - pick(self.covered, item)) * (item >= 0)
        covered, count = self.covered + alike * is_new, self.count + is_new.astype(jnp.int32)
        return evolve(self, covered=covered, count=count)


@pytree
class _ByCholesky:
    """Log-determinant diversity, by an incremental Cholesky factor of similarity + ridge·I.

    Adding item i multiplies the determinant by 1 + unexplainedᵢ/ridge, where unexplainedᵢ is the
    item's variance conditional on the set. A row of the factor is the items' vectors times one
    direction, so only the directions are kept.
    """

    similarity: Similarity
    ridge: Real
    unit: Array
    directions: Float[Array, "K E *runs"] | None  # the newest first; None for categories
    unexplained: Float[Array, "N *runs"]
    log_determinant: Float[Array, "*runs"]

    def scores(self, assortment: Assortment, position: Array) -> Array:
        extended = self.log_determinant + jnp.log(1 + self.unexplained / self.ridge)
        return extended / self.unit

    def by_item(self, by_outcome: Array) -> Array:
        return by_outcome

    def after(self, item: Array) -> "_ByCholesky":
        variance, joins = pick(self.unexplained, item), item >= 0
        scale = jnp.where(joins, lax.rsqrt(variance + self.ridge), 0)
        if (directions := self.directions) is None:
            row = self.similarity.to(item) * variance * scale  # Items of a category are all alike.
        else:
            vector = pick(self.similarity.items, item)
            shares = linalg.inner(directions, vector)
            newest = (vector - dot(directions, shares[:, None])) * scale
            row = linalg.inner(self.similarity.items, newest)
            directions = jnp.concatenate([newest[None], directions[:-1]])
        return evolve(
            self,
            directions=directions,
            unexplained=jnp.maximum(self.unexplained - row**2, 0),
            log_determinant=self.log_determinant + joins * jnp.log(1 + variance / self.ridge),
        )


@pytree
class _ByItem:
    """Any other g is called once for each item."""

    problem: Problem
    context: Context

    def scores(self, assortment: Assortment, position: Array) -> Array:
        def diversity(extended: Assortment) -> Array:
            return diversity_of(self.problem, self.context.take(extended))

        scores = with_each_item(diversity, assortment, position, len(self.context.features))
        return scores.swapaxes(0, 1) if self.problem.terms else scores

    def by_item(self, by_outcome: Array) -> Array:
        return by_outcome

    def after(self, item: Array) -> "_ByItem":
        return self


@pytree
class _ByCounts(_ByItem):
    """Each part of g counts an attribute's values, to which an item adds one or none."""

    tables: dict[Any, Any]  # the `count_scores` of each part

    def scores(self, assortment: Assortment, position: Array) -> Array:
        offer, by_attribute = self.context.take(assortment), {}
        for name, tables in self.tables.items():
            held, values = attribute_of(offer, name), attribute_of(self.context, name)
            count = count_categories(evolve(offer, categories=held))
            is_held = largest(((held[:, None] == values) & offer.mask[:, None]).astype(float))
            counts = count + row_indices(2, count.shape)
            by_attribute[name] = jax.tree.map(partial(_either, is_held, counts), tables)
        return cast(Array, stacked(joined_terms(by_attribute), self.problem.terms))


def _either(is_held: Array, counts: Array, table: Array) -> Array:
    scores = take(table, counts)
    return is_held * scores[0] + (1 - is_held) * scores[1]

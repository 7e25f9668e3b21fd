"""What one more item would make of g, kept up to date as a set is built."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, pick, row_indices, take
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context, categories_of, runs_in
from dmnl_jax.model.diversity import count_scores, counts_categories, score
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.similarity import LogDeterminant, Similarity


class Outcomes(Protocol):
    """The values that g can take with one more item. Several items may share an outcome."""

    def scores(self, assortment: Assortment, slot: Array) -> Float[Array, "outcomes *runs"]:
        """g for each outcome of filling the empty place `slot`."""

    def by_item(self, by_outcome: Array) -> Float[Array, "N *runs"]:
        """Each item's entry of a table by outcome."""

    def after(self, item: Array) -> "Outcomes":
        """The same once `item` is in the set. -1 changes nothing."""


def outcomes_of(context: Context, problem: Problem) -> Outcomes:
    """Those of the empty set."""
    g, size, runs = problem.diversity, problem.assortment_size, runs_in(context)
    nothing = jnp.zeros(context.mask.shape)
    if counts_categories(g):
        categories, scores = jnp.asarray(categories_of(context)), count_scores(g, size, runs)
        return _ByCategory(categories, scores, nothing, jnp.zeros(runs, jnp.int32))
    if type(g) is LogDeterminant:
        s, unit = Similarity.of(context, g.similarity), jnp.asarray(g._unit(size), float)
        directions = jnp.zeros((size, *s.items.shape[1:])) if s.kind == "cosine" else None
        return _ByCholesky(s, g.ridge, unit, directions, s.own, nothing[0])
    return _ByItem(problem, context)


def with_each_item(
    function: Callable[[Assortment], Array], assortment: Assortment, slot: Array, num_items: int
) -> Float[Array, "N *runs"]:
    at_slot = row_indices(len(assortment), assortment.shape[1:]) == slot
    items = jnp.arange(num_items, dtype=jnp.int32)
    return jax.vmap(lambda item: function(jnp.where(at_slot, item, assortment)))(items)


@pytree
class _ByCategory:
    """One more item leaves g as it is or adds a category, so a step has two outcomes."""

    categories: Int[Array, "N *runs"]
    scores_by_count: Float[Array, "K+1 *runs"]
    covered: Float[Array, "N *runs"]  # 1 or 0
    count: Int[Array, "*runs"]

    def scores(self, assortment: Assortment, slot: Array) -> Array:
        return take(self.scores_by_count, self.count + row_indices(2, self.count.shape))

    def by_item(self, by_outcome: Array) -> Array:
        # LLVM would turn `where` into a choice of address, which does not vectorise.
        kept = materialize(by_outcome)
        return self.covered * kept[0] + (1 - self.covered) * kept[1]

    def after(self, item: Array) -> "_ByCategory":
        alike = (self.categories == pick(self.categories, item)).astype(self.covered.dtype)
        is_new = (1 - pick(self.covered, item)) * (item >= 0)
        covered, count = self.covered + alike * is_new, self.count + is_new.astype(jnp.int32)
        return evolve(self, covered=covered, count=count)


@pytree
class _ByCholesky:
    """The log-determinant, by one more row of the Cholesky factor of s + ridge·I for each item.

    An item multiplies the determinant by 1 + (what the set leaves unexplained of it)/ridge. A row
    of the factor is the items' vectors times one direction, so only the directions are kept.
    """

    similarity: Similarity
    ridge: Real
    unit: Array
    directions: Float[Array, "K E *runs"] | None  # the newest first; None for categories
    unexplained: Float[Array, "N *runs"]
    log_determinant: Float[Array, "*runs"]

    def scores(self, assortment: Assortment, slot: Array) -> Array:
        extended = self.log_determinant + jnp.log(1 + self.unexplained / self.ridge)
        return extended / self.unit

    def by_item(self, by_outcome: Array) -> Array:
        return by_outcome

    def after(self, item: Array) -> "_ByCholesky":
        own, joins = pick(self.unexplained, item), item >= 0
        scale = jnp.where(joins, lax.rsqrt(own + self.ridge), 0)
        if (directions := self.directions) is None:
            row = self.similarity.to(item) * own * scale  # Items of a category are all alike.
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
            log_determinant=self.log_determinant + joins * jnp.log(1 + own / self.ridge),
        )


@pytree
class _ByItem:
    """Any other g is called once for each item."""

    problem: Problem
    context: Context

    def scores(self, assortment: Assortment, slot: Array) -> Array:
        def diversity(extended: Assortment) -> Array:
            return score(self.problem.diversity, self.context.take(extended))

        return with_each_item(diversity, assortment, slot, len(self.context.features))

    def by_item(self, by_outcome: Array) -> Array:
        return by_outcome

    def after(self, item: Array) -> "_ByItem":
        return self

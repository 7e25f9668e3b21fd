"""The exact optimum under category diversity, by the leader rule.

A category's leader is its best item. Among sets of m categories, the best takes the m best leaders
and fills up with the best other items, so only K sets need comparing. It needs λ ≥ 0.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dmnl_jax.axes import argmax, dot, pick, positions, take
from dmnl_jax.diversity import CategoryDiversity, categories_of, count_scores
from dmnl_jax.problem import Assortment, Context, runs_in
from dmnl_jax.settings import Real

_LARGEST_EXPONENT = 40.0


def _ranked(scores: Array, count: int, groups: Array | None = None) -> tuple[Array, Array]:
    """The `count` best items, at most one per group, and the scores with those items removed."""
    runs = scores.shape[1:]
    items, slots = positions(len(scores), runs), positions(count, runs)

    def next_best(slot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ranking, rest, eligible = carry
        item, _ = argmax(eligible)
        rest = jnp.where(items == item, -jnp.inf, rest)
        if groups is not None:
            eligible = jnp.where(groups == pick(groups, item), -jnp.inf, eligible)
        return jnp.where(slots == slot, item, ranking), rest, rest if groups is None else eligible

    ranking = jnp.full((count, *runs), -1, jnp.int32)
    ranking, rest, _ = lax.fori_loop(0, count, next_best, (ranking, scores, scores))
    return ranking, rest


class _Candidates:
    """The K candidate sets. Number m holds m + 1 leaders, then the best other items above `floor`.

    Without categories every item leads, and the candidates are the best 1 … K items.
    """

    def __init__(self, scores: Array, categories: Array | None, size: int, floor: float) -> None:
        self.slots = positions(size, scores.shape[1:])
        self.leaders, rest = _ranked(scores, size, categories)
        self.others = jnp.full_like(self.leaders, -1)
        if categories is not None:
            self.others, _ = _ranked(jnp.where(rest > floor, rest, -jnp.inf), size)

    def totals(self, values: Array) -> Float[Array, "K *runs"]:
        """The sum of `values` over each candidate."""
        leading, other = (
            jnp.where(items >= 0, take(values, items), 0) for items in (self.leaders, self.others)
        )
        rank, number = self.slots[:, None], self.slots
        has_leader, has_other = rank <= number, rank < len(number) - 1 - number
        return dot(leading, has_leader.astype(float)) + dot(other, has_other.astype(float))

    def best(self, values: Array) -> tuple[Assortment, Array]:
        """The candidate with the highest of `values`, and that value."""
        number, value = argmax(jnp.where(self.leaders >= 0, values, -jnp.inf))
        others = take(self.others, self.slots - number - 1)
        return jnp.where(self.slots <= number, self.leaders, others), value


def leader_rule(
    utilities: Float[Array, "N *runs"],
    context: Context,
    diversity: CategoryDiversity | None,
    diversity_weight: Real,
    size: int,
    outside_weight: Real,
) -> Assortment:
    """The assortment of highest expected reward; plain MNL where `diversity` is None."""
    runs = runs_in(context)
    utilities = jnp.where(context.mask, utilities, -jnp.inf)
    if diversity is None and context.revenues is None:
        return _ranked(utilities, size)[0]
    categories, gains = None, jnp.zeros((size, *runs))
    if diversity is not None:
        categories = categories_of(context)
        gains = count_scores(diversity, size, runs)[1:] * diversity_weight
    if context.revenues is None:
        return _most_chosen(utilities, categories, gains)
    return _most_revenue(utilities, context.revenues, categories, jnp.log(outside_weight) - gains)


def _most_chosen(utilities: Array, categories: Array | None, gains: Array) -> Assortment:
    size = len(gains)
    candidates = _Candidates(utilities, categories, size, -jnp.inf)
    odds = jnp.exp(utilities - argmax(utilities)[1])
    # A candidate whose last filler ranks below the next leader is beaten by the next candidate.
    # Ruling it out by rank keeps sets full where odds underflow, and gives ties to the low index.
    next_leader = jnp.concatenate(
        [candidates.leaders[1:], jnp.full_like(candidates.leaders[:1], -1)]
    )
    last_filler = take(candidates.others, size - 2 - candidates.slots)
    ahead, behind = take(utilities, next_leader), take(utilities, last_filler)
    outranks = (
        (last_filler < 0) | (ahead > behind) | ((ahead == behind) & (next_leader < last_filler))
    )
    log_odds = jnp.log(candidates.totals(odds)) + gains
    return candidates.best(jnp.where((next_leader >= 0) & outranks, -jnp.inf, log_odds))[0]


def _most_revenue(
    utilities: Array, revenues: Array, categories: Array | None, log_outside: Array
) -> Assortment:
    """Dinkelbach's iteration: a set earns more than z iff Σ vᵢ·(rᵢ - z) > z·(outside weight)."""

    def improve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        assortment, earned, _ = search
        # Aiming just above z, and scaling by the items that can still help, lets the search get
        # past an item whose weight dwarfs all others.
        excess = revenues - jnp.maximum(earned, 0) * (1 + 4 * jnp.finfo(earned.dtype).eps)
        helper, shift = argmax(jnp.where(excess > 0, utilities, -jnp.inf))
        shift = jnp.where(helper >= 0, shift, 0)
        odds = jnp.exp(jnp.minimum(utilities - shift, _LARGEST_EXPONENT))
        margins = jnp.where(utilities > -jnp.inf, odds * excess, -jnp.inf)
        candidates = _Candidates(margins, categories, len(log_outside), 0.0)
        outside = jnp.maximum(jnp.exp(log_outside - shift), jnp.finfo(earned.dtype).tiny)
        rewards = candidates.totals(odds * revenues) / (outside + candidates.totals(odds))
        proposal, reward = candidates.best(rewards)
        rose = reward > earned
        return jnp.where(rose, proposal, assortment), jnp.where(rose, reward, earned), rose.any()

    empty = jnp.full(log_outside.shape, -1, jnp.int32)
    start = (empty, jnp.full(log_outside.shape[1:], -1, float), jnp.bool_(True))
    return lax.while_loop(lambda search: search[2], improve, start)[0]

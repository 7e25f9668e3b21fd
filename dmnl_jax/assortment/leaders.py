"""The leader rule, which is exact where one more category never lowers λ·g.

A category's leader is its best item. Among sets of m categories, the best takes the m best leaders
and fills up with the best other items, so only K sets need comparing.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import argmax, dot, row_indices, struck_out, take
from dmnl_jax.assortment.ranking import holds, ranked, ranks
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context


class Candidates:
    """The K candidate sets. Number m holds m + 1 leaders, then the best other items above `floor`.

    Unless `diverse`, every item leads, and the candidates are the best 1 … K items.
    """

    def __init__(
        self,
        scores: Array,
        context: Context,
        size: int,
        cap: int | None,
        diverse: bool,
        floor: float = -jnp.inf,
    ) -> None:
        self.slots = row_indices(size, scores.shape[1:])
        self.leaders = ranked(scores, size, context, 1 if diverse else cap)
        self.others = jnp.full_like(self.leaders, -1)
        if diverse:
            rest = struck_out(scores, holds(self.leaders, len(scores)) | (scores <= floor))
            self.others = ranked(rest, size, context, None if cap is None else cap - 1)

    def totals(self, values: Array, position_decay: Real | None = None) -> Float[Array, "K *runs"]:
        """The sum of `values` over each candidate. With δ, the kth largest counts k^-δ times."""
        leading, other = (
            jnp.where(items >= 0, take(values, items), 0) for items in (self.leaders, self.others)
        )
        rank, number = self.slots[:, None], self.slots
        has_leader, has_other = rank <= number, rank < len(number) - 1 - number
        if position_decay is None:
            return dot(leading, has_leader.astype(float)) + dot(other, has_other.astype(float))
        # Reversed, the other items fill the places that the leaders leave.
        held = jnp.where(has_leader, leading[:, None], other[::-1, None])
        return dot(held, jnp.exp(-position_decay * jnp.log1p(ranks(held))))

    def best(self, values: Array) -> tuple[Assortment, Array]:
        """The candidate with the highest of `values`, and that value."""
        number, value = argmax(jnp.where(self.leaders >= 0, values, -jnp.inf))
        others = take(self.others, self.slots - number - 1)
        return jnp.where(self.slots <= number, self.leaders, others), value


def most_chosen(
    utilities: Float[Array, "N *runs"],
    context: Context,
    gains: Float[Array, "K *runs"],
    cap: int | None,
    position_decay: Real | None,
) -> Assortment:
    """The set most likely to be chosen from, where m categories add `gains[m - 1]` to utilities."""
    size = len(gains)
    candidates = Candidates(utilities, context, size, cap, diverse=True)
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
    log_odds = jnp.log(candidates.totals(odds, position_decay)) + gains
    return candidates.best(jnp.where((next_leader >= 0) & outranks, -jnp.inf, log_odds))[0]

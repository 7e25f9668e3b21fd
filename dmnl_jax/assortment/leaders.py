"""The leader rule: the exact optimum in O(N·K), where one more category never lowers λ·g.

Call the best item of each category its leader. For m = 1 … K, take the m best leaders, and fill the
other K - m positions with the best items that are not among the K best leaders. One of these K
candidates is optimal, so only they need comparing.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import argmax, dot, row_indices, struck_out, take
from dmnl_jax.assortment.ranking import Caps, holds, ranked, ranks
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context


class Candidates:
    """The K candidate sets. Candidate m, from 0, has m + 1 leaders and then the best fillers.

    A filler must score above `floor`. Unless `diverse`, every item counts as a leader, so the
    candidates are the best 1 … K items.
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
        self.positions = row_indices(size, scores.shape[1:])
        caps: Caps = {} if cap is None else {None: cap}
        self.leaders = ranked(scores, size, context, {None: 1} if diverse else caps)
        self.fillers = jnp.full_like(self.leaders, -1)
        if diverse:
            rest = struck_out(scores, holds(self.leaders, len(scores)) | (scores <= floor))
            self.fillers = ranked(rest, size, context, {name: n - 1 for name, n in caps.items()})

    def totals(self, values: Array, position_decay: Real | None = None) -> Float[Array, "K *runs"]:
        """The sum of `values` over each candidate. With δ, the kth largest counts k^-δ times."""
        leading, filling = (
            jnp.where(items >= 0, take(values, items), 0) for items in (self.leaders, self.fillers)
        )
        rank, number = self.positions[:, None], self.positions
        has_leader, has_filler = rank <= number, rank < len(number) - 1 - number
        if position_decay is None:
            return dot(leading, has_leader.astype(float)) + dot(filling, has_filler.astype(float))
        # In reverse order, the fillers take the positions that the leaders leave empty.
        members = jnp.where(has_leader, leading[:, None], filling[::-1, None])
        return dot(members, jnp.exp(-position_decay * jnp.log1p(ranks(members))))

    def best(self, values: Array) -> tuple[Assortment, Array]:
        """The candidate with the highest of `values`, and that value."""
        number, value = argmax(jnp.where(self.leaders >= 0, values, -jnp.inf))
        fillers = take(self.fillers, self.positions - number - 1)
        return jnp.where(self.positions <= number, self.leaders, fillers), value


def most_chosen(
    utilities: Float[Array, "N *runs"],
    context: Context,
    gains: Float[Array, "K *runs"],
    cap: int | None,
    position_decay: Real | None,
) -> Assortment:
    """The set with the highest choice probability, where m categories add `gains[m - 1]`."""
    size = len(gains)
    candidates = Candidates(utilities, context, size, cap, diverse=True)
    odds = jnp.exp(utilities - argmax(utilities)[1])
    # A candidate whose last filler ranks below the next leader is beaten by the next candidate.
    # Ruling it out by rank keeps sets full where odds underflow, and gives ties to the low index.
    leaders = candidates.leaders
    next_leader = jnp.concatenate([leaders[1:], jnp.full_like(leaders[:1], -1)])
    last_filler = take(candidates.fillers, size - 2 - candidates.positions)
    leader_utility, filler_utility = take(utilities, next_leader), take(utilities, last_filler)
    outranks = (last_filler < 0) | (leader_utility > filler_utility)
    outranks |= (leader_utility == filler_utility) & (next_leader < last_filler)
    log_odds = jnp.log(candidates.totals(odds, position_decay)) + gains
    return candidates.best(jnp.where((next_leader >= 0) & outranks, -jnp.inf, log_odds))[0]

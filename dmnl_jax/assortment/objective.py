"""What greedy and exhaustive search maximise."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import take
from dmnl_jax.assortment.confidence_bonus import Bonus, DistanceBonus
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment
from dmnl_jax.model.terms import Terms, weighted


@pytree
class Objective:
    """The expected reward of a set whose items have utility relevance + λ·g + bonus.

    For OFU-MNL-DR, `diversity_reward`·g is added to that reward. With `terms`, λ and g have a row
    for each.
    """

    relevance: Float[Array, "N *runs"]
    diversity_weight: Real
    outside_weight: Real
    bonus: Bonus | DistanceBonus | None = None
    diversity_reward: Real | None = None
    terms: Terms = ()

    def utilities(self, g: Array) -> Float[Array, "N *runs"]:
        """Each item's utility in a set of diversity g."""
        expected = self.relevance + weighted(self.diversity_weight, g, self.terms)
        return expected if self.bonus is None else expected + self.bonus.at(g)

    @property
    def per_item(self) -> tuple[Array, ...]:
        """The parts that differ from item to item."""
        return self.relevance, *(() if self.bonus is None else self.bonus.per_item)

    def on(self, per_item: Sequence[Array]) -> "Objective":
        """The same objective for other items, which have these `per_item` parts."""
        bonus = self.bonus and self.bonus.on(per_item[1:])
        return evolve(self, relevance=per_item[0], bonus=bonus)

    def take(self, assortment: Assortment) -> "Objective":
        """The same objective for the items of `assortment`, by position."""
        return self.on([take(part, assortment) for part in self.per_item])

    def value(self, odds: Array, earnings: Array | None, shift: Array, g: Array) -> Array:
        """A value that ranks sets as the objective does: the reward itself, or its log-odds.

        `odds` is Σ exp(uᵢ - shift) over the set, and `earnings` is Σ rᵢ·exp(uᵢ - shift), or None
        without revenues.
        """
        log_odds = jnp.log(jnp.maximum(odds, jnp.finfo(odds.dtype).tiny)) + shift
        if earnings is None and self.diversity_reward is None:
            return log_odds  # Unlike the reward, this does not saturate at large utilities.
        reward: Array = jax.nn.sigmoid(log_odds - jnp.log(self.outside_weight))
        if earnings is not None:
            reward *= earnings / jnp.maximum(odds, jnp.finfo(odds.dtype).tiny)
        return reward if self.diversity_reward is None else reward + self.diversity_reward * g

"""What greedy and exhaustive search maximise."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import take
from dmnl_jax.assortment.confidence_bonus import Bonus
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment


@pytree
class Objective:
    """The expected reward of a set whose items have utility relevance + λ·g + bonus.

    For OFU-MNL-DR, `diversity_reward`·g is added to that reward.
    """

    relevance: Float[Array, "N *runs"]
    diversity_weight: Real
    outside_weight: Real
    bonus: Bonus | None = None
    diversity_reward: Real | None = None

    def utilities(self, g: Array) -> Float[Array, "N *runs"]:
        """Each item's utility in a set of diversity g."""
        expected = self.relevance + self.diversity_weight * g
        return expected if self.bonus is None else expected + self.bonus.at(g)

    @property
    def per_item(self) -> tuple[Array, ...]:
        """The terms that differ from item to item."""
        bonus = () if self.bonus is None else (self.bonus.a, self.bonus.b)
        return self.relevance, *bonus

    def on(self, per_item: Sequence[Array]) -> "Objective":
        """The same objective for other items, which have these `per_item` terms."""
        bonus = self.bonus and evolve(self.bonus, a=per_item[1], b=per_item[2])
        return evolve(self, relevance=per_item[0], bonus=bonus)

    def take(self, assortment: Assortment) -> "Objective":
        """The same objective for the items of `assortment`, by position."""
        return self.on([take(term, assortment) for term in self.per_item])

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

"""Diversity that pays later: users who have seen little of it lately click less."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import add_exactly
from dmnl_jax.configuration.settings import Real
from dmnl_jax.pytrees import pytree


@pytree
class Loyalty:
    """The users' memory ḡ of recent diversity, from 0 to 1. It starts at 1.

    Attributes:
        shortfall: 1 - ḡ, which unlike ḡ keeps its digits near the start.
        rounding: what that has lost to rounding, and will get back.
    """

    shortfall: Float[Array, "*runs"]
    rounding: Float[Array, "*runs"]

    @classmethod
    def full(cls, runs: tuple[int, ...]) -> "Loyalty":
        return cls(jnp.zeros(runs), jnp.zeros(runs))

    @property
    def recent_diversity(self) -> Float[Array, "*runs"]:
        """ḡ."""
        return 1 - self.shortfall

    def after(self, diversity: Array, memory: Real) -> "Loyalty":
        """ḡ + (g - ḡ)/m, for an offer whose g is this share of the largest."""
        change = (1 - diversity - self.shortfall) / memory
        return Loyalty(*add_exactly(self.shortfall, self.rounding, change))

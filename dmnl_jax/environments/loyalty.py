"""Diversity that pays later: users who have seen little of it lately click less."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays.axes import kahan_add
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Context, user_id_of


@pytree
class Loyalty:
    """The users' memory ḡ of recent diversity, from 0 to 1. It starts at 1.

    Attributes:
        shortfall: 1 - ḡ, which is stored because it is more precise than ḡ near 1.
        rounding: the compensation term of its Kahan sum.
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
        """ḡ ← ḡ + (g - ḡ)/memory, where g is the offer's `diversity` as a share of the largest."""
        change = (1 - diversity - self.shortfall) / memory
        return Loyalty(*kahan_add(self.shortfall, self.rounding, change))


@pytree
class UserLoyalty:
    """A `Loyalty` for each user, updated at their own visits. A guest's ḡ stays 1.

    Attributes:
        table: each user's shortfall and its rounding, and their number of visits.
        weight: κ.
    """

    table: IdTable
    weight: Real

    @classmethod
    def full(cls, num_users: int, weight: Real, runs: tuple[int, ...]) -> "UserLoyalty":
        return cls(IdTable.zeros(num_users, 2, 1, runs), weight)

    @property
    def recent_diversity(self) -> Float[Array, "*runs num_users"]:
        """Each user's ḡ."""
        return 1 - self.table.reals[..., :-1, 0]

    def utility_lost(self, context: Context) -> Float[Array, "*runs"]:
        """κ·(1 - ḡ)."""
        return self._row(context)[0].shortfall * self.weight

    def after(self, context: Context, diversity: Array, memory: Real) -> "UserLoyalty":
        loyalty, visits = self._row(context)
        loyalty, user = loyalty.after(diversity, memory), user_id_of(context)
        reals = jnp.stack([loyalty.shortfall, loyalty.rounding])
        return evolve(self, table=self.table.written(user[None], reals[None], visits + 1))

    def _row(self, context: Context) -> tuple[Loyalty, Array]:
        user = user_id_of(context)
        reals, visits = self.table.read(user[None])
        return Loyalty(*jnp.where(user >= 0, reals[0], 0)), visits

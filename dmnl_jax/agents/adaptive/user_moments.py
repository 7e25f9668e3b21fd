"""The centre and variance of each user feature, which may have any unit and may be missing."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.moments import FARTHEST, LONGEST_MEMORY, squared_units
from dmnl_jax.core.pytrees import pytree


@pytree
class UserScale:
    """Each feature's moments, over the visits that had it.

    Attributes:
        visits: the number of all visits.
        count: of those that had the feature.
        centre: v̄.
        variance: about that.
        travel: how far past regressors have fallen as v̄ moved. A missing value stays at v̄, so this
            is v̄'s own move times the share of visits that had the feature.
        watch: shows up an early outlier.
    """

    visits: Float[Array, "*runs"]
    count: Float[Array, "U *runs"]
    centre: Float[Array, "U *runs"]
    variance: Float[Array, "U *runs"]
    travel: Float[Array, "U *runs"]
    watch: RangeWindow

    @classmethod
    def empty(cls, user_dim: int, runs: tuple[int, ...]) -> "UserScale":
        zeros = jnp.zeros((user_dim, *runs))
        return cls(zeros[0], zeros, zeros, zeros, zeros, RangeWindow.empty(user_dim, runs))

    @property
    def squared_units(self) -> Float[Array, "U *runs"]:
        return squared_units(self.variance)

    def centred(self, features: Float[Array, "U *runs"]) -> Float[Array, "U *runs"]:
        """v - v̄. A missing value or an outlier counts as v̄, as does one that has never varied."""
        centred = features - self.centre
        return jnp.where(centred**2 <= FARTHEST**2 * self.variance, centred, 0)

    def after(self, features: Array) -> tuple["UserScale", Array, Bool[Array, "U *runs"]]:
        """With a visit's `features`; the step in `travel`; and which an outlier had spoiled."""
        is_known = ~jnp.isnan(features)
        count, window = self.count + is_known, self.watch.after(features[None], is_known[None])
        start = jnp.where(is_known & (self.count == 0), features, self.centre)
        limit = jnp.where(self.variance > 0, FARTHEST * jnp.sqrt(self.variance), jnp.inf)
        step = jnp.where(is_known, jnp.clip(features - start, -limit, limit), 0)
        share = is_known / jnp.clip(count, 1, LONGEST_MEMORY)
        centre, variance = start + share * step, (1 - share) * (self.variance + share * step**2)
        suspects = window.suspects(self.variance, self.count)
        centre, variance = window.rescaled(suspects, centre, variance)
        shift = (centre - self.centre) * self.count / jnp.maximum(self.visits, 1)
        travel = self.travel + shift
        # After a vast outlier, all that is left of it is rounding.
        travel = jnp.where(suspects & (travel**2 > FARTHEST**2 * variance), 0, travel)
        moments = self.visits + 1, count, centre, variance, travel
        return UserScale(*moments, window.next_window(suspects)), shift, suspects

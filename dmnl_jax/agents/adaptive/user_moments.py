"""The running mean and variance of each user feature, which may be missing."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.moments import LONGEST_MEMORY, OUTLIER_LIMIT
from dmnl_jax.core.pytrees import pytree


@pytree
class UserMoments:
    """Each feature's moments, over the visits that had it.

    Attributes:
        visits: the number of all visits.
        count: of those that had the feature.
        centre: v̄.
        variance: about that.
        total_shift: how far past regressors v - v̄ have fallen as v̄ moved. A missing value stays
            at v̄, so this is v̄'s own move times the share of visits that had the feature.
        ranges: the recent ones, which reveal an early outlier.
    """

    visits: Float[Array, "*runs"]
    count: Float[Array, "U *runs"]
    centre: Float[Array, "U *runs"]
    variance: Float[Array, "U *runs"]
    total_shift: Float[Array, "U *runs"]
    ranges: RangeWindow

    @classmethod
    def empty(cls, user_dim: int, runs: tuple[int, ...]) -> "UserMoments":
        zeros = jnp.zeros((user_dim, *runs))
        return cls(zeros[0], zeros, zeros, zeros, zeros, RangeWindow.empty(user_dim, runs))

    def centred(self, features: Float[Array, "U *runs"]) -> Float[Array, "U *runs"]:
        """v - v̄. A missing value or an outlier counts as v̄, as does one that has never varied."""
        centred = features - self.centre
        return jnp.where(centred**2 <= OUTLIER_LIMIT**2 * self.variance, centred, 0)

    def after(self, features: Array) -> tuple["UserMoments", Array, Bool[Array, "U *runs"]]:
        """The moments with a visit's `features`, their shift, and which an outlier had spoiled."""
        is_known = ~jnp.isnan(features)
        count = self.count + is_known
        start = jnp.where(is_known & (self.count == 0), features, self.centre)
        limit = jnp.where(self.variance > 0, OUTLIER_LIMIT * jnp.sqrt(self.variance), jnp.inf)
        deviation = jnp.where(is_known, jnp.clip(features - start, -limit, limit), 0)
        share = is_known / jnp.clip(count, 1, LONGEST_MEMORY)
        centre = start + share * deviation
        variance = (1 - share) * (self.variance + share * deviation**2)

        ranges = self.ranges.after(features[None], is_known[None])
        suspects = ranges.suspects(self.variance, self.count)
        centre, variance = ranges.rescaled(suspects, centre, variance)
        shift = (centre - self.centre) * self.count / jnp.maximum(self.visits, 1)
        total_shift = self.total_shift + shift
        # After a vast outlier, the total holds nothing but rounding errors.
        is_void = suspects & (total_shift**2 > OUTLIER_LIMIT**2 * variance)
        total_shift = jnp.where(is_void, 0, total_shift)
        ranges = ranges.next_window(suspects)
        moments = UserMoments(self.visits + 1, count, centre, variance, total_shift, ranges)
        return moments, shift, suspects

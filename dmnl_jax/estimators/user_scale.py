"""The centre and variance of each user feature, which may have any unit and may be missing."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.estimators.glitches import Watch
from dmnl_jax.estimators.scale import FARTHEST, LONGEST_MEMORY, squared_units
from dmnl_jax.pytrees import pytree


@pytree
class UserScale:
    """Over the `count` visits that had each feature. The `watch` shows up an early outlier."""

    count: Float[Array, "U *runs"]
    centre: Float[Array, "U *runs"]
    variance: Float[Array, "U *runs"]
    watch: Watch

    @classmethod
    def empty(cls, user_dim: int, runs: tuple[int, ...]) -> "UserScale":
        zeros = jnp.zeros((user_dim, *runs))
        return cls(zeros, zeros, zeros, Watch.empty(user_dim, runs))

    @property
    def squared_units(self) -> Float[Array, "U *runs"]:
        return squared_units(self.variance) if len(self.variance) else self.variance

    def centred(self, features: Float[Array, "U *runs"]) -> Float[Array, "U *runs"]:
        """v - v̄. A missing value or an outlier counts as v̄, as does one that has never varied."""
        centred = features - self.centre
        return jnp.where(centred**2 <= FARTHEST**2 * self.variance, centred, 0)

    def uncentred(self, centred: Float[Array, "U *runs"]) -> Float[Array, "U *runs"]:
        """In their own units, which are not known before a feature's first value."""
        return jnp.where(self.count > 0, centred + self.centre, jnp.nan)

    def after(self, features: Array) -> tuple["UserScale", Bool[Array, "U *runs"]]:
        """With a visit's `features`; and which start afresh, as an outlier had set their scale."""
        is_known = ~jnp.isnan(features)
        count, watch = self.count + is_known, self.watch.after(features[None], is_known[None])
        start = jnp.where(is_known & (self.count == 0), features, self.centre)
        limit = jnp.where(self.variance > 0, FARTHEST * jnp.sqrt(self.variance), jnp.inf)
        step = jnp.where(is_known, jnp.clip(features - start, -limit, limit), 0)
        share = is_known / jnp.clip(count, 1, LONGEST_MEMORY)
        centre, variance = start + share * step, (1 - share) * (self.variance + share * step**2)
        suspects = watch.suspects(self.variance, self.count)
        centre, variance = watch.rescaled(suspects, centre, variance)
        return UserScale(count, centre, variance, watch.next_window(suspects)), suspects

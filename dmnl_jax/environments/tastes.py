"""Who visits, and how each user's weights differ from the typical user's."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot, pick, row_indices
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Context, runs_in, user_features_of, user_id_of
from dmnl_jax.model.weights import WeightLayout


def next_visitor(key: Array, num_users: int, skew: Real) -> Int[Array, "*runs"]:
    """Id r - 1, with a chance in proportion to the integral of x^-skew from r - ½ to r + ½."""
    power = jnp.where(jnp.abs(1 - skew) < 1e-6, 1e-6, 1 - skew)
    whole = jnp.expm1(power * jnp.log(2.0 * num_users + 1))
    rank = jnp.exp(jnp.log1p(draws.uniform(key, 0) * whole) / power) / 2
    return jnp.clip(rank - 0.5, 0, num_users - 1).astype(jnp.int32)


def drawn_for(key: Array, user_id: Array, count: int) -> Float[Array, "count *runs"]:
    """Standard normal numbers that belong to a user, so that no table is kept."""
    return draws.normal_at(key, user_id, row_indices(count, user_id.shape))


def feature_effects(key: Array, user_dim: int, spreads: Array) -> Float[Array, "U d+2 *runs"]:
    """W. Each weight follows a random direction of the user features, with exactly its spread."""
    directions = draws.normal(key, 0, (user_dim, len(spreads)))
    return directions / linalg.norm(directions) * spreads


@trusted
@pytree
class Tastes:
    """A `Truth.user_weights`: W·v + e, for a user with the features v.

    Attributes:
        key: from which each user's e is drawn.
        feature_effects: W, `[user_dim, d + 2]`, or None.
        spreads: the standard deviations of e, `[d + 2]`, or None.
        table: what each real user's θ has beyond that, `[num_users, d]`, or None.
        scale: what `table` is multiplied by.
        usual_diversity: the g at which a user's own part of λ changes no utility.
    """

    key: Array
    feature_effects: Float[Array, "U d+2 *runs"] | None
    spreads: Float[Array, "d+2 *runs"] | None
    table: Float[Array, "num_users d *runs"] | None
    scale: Real
    usual_diversity: Real

    def __call__(self, context: Context) -> Float[Array, "d+2 *runs"]:
        user = user_id_of(context)
        layout = WeightLayout(context.features.shape[1], has_base=True)
        own = jnp.zeros((layout.size, *runs_in(context)))
        if self.spreads is not None:
            own += drawn_for(self.key, user, len(own)) * self.spreads
        if self.table is not None:
            own += layout.join(0.0, pick(self.table, user) * self.scale, 0.0)
        own = jnp.where(user >= 0, own, 0)
        if self.feature_effects is not None:
            features = user_features_of(context, len(self.feature_effects))
            own += dot(jnp.nan_to_num(features), self.feature_effects)
        # Otherwise a liking for diversity would also be a liking for every offer.
        base = own[0] - own[layout.diversity] * self.usual_diversity
        return layout.join(base, own[layout.relevance], own[layout.diversity])

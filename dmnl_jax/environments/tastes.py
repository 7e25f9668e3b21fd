"""Which user comes in a round, and how each user's weights deviate from the typical user's."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot, pick, row_indices
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Context, runs_in, user_features_of, user_id_of
from dmnl_jax.model.terms import Terms, weighted
from dmnl_jax.model.weights import WeightLayout


def draw_user_id(key: Array, num_users: int, skew: Real) -> Int[Array, "*runs"]:
    """A Zipf-like draw: id r - 1 has a chance in proportion to ∫ x^-skew from r - ½ to r + ½."""
    power = jnp.where(jnp.abs(1 - skew) < 1e-6, 1e-6, 1 - skew)
    total_mass = jnp.expm1(power * jnp.log(2.0 * num_users + 1))
    rank = jnp.exp(jnp.log1p(draws.uniform(key, 0) * total_mass) / power) / 2
    return jnp.clip(rank - 0.5, 0, num_users - 1).astype(jnp.int32)


def normal_for_user(key: Array, user_id: Array, count: int) -> Float[Array, "count *runs"]:
    """Standard normals that are the same whenever this user comes, so no table is needed."""
    return draws.normal_at(key, user_id, row_indices(count, user_id.shape))


def feature_effects(key: Array, user_dim: int, spreads: Array) -> Float[Array, "U d+2 *runs"]:
    """W. Each weight follows a random direction of the user features, with exactly its spread."""
    directions = draws.normal(key, 0, (user_dim, len(spreads)))
    return directions / linalg.norm(directions) * spreads


@trusted
@pytree
class Tastes:
    """A `Truth.user_weights`: the deviation W·v + e of [b, θ, λ], for a user with features v.

    Attributes:
        key: the source of each user's random effect e.
        feature_effects: W, `[user_dim, d + 2]`, or None.
        spreads: the standard deviations of e, `[d + 2]`, or None.
        table: a further deviation of θ for each of a catalog's users, `[num_users, d]`, or None.
        scale: a factor on `table`.
        usual_diversity: the g at which a user's deviation in λ changes no utility.
        terms: those of the true g.
    """

    key: Array
    feature_effects: Float[Array, "U d+2 *runs"] | None
    spreads: Float[Array, "d+2 *runs"] | None
    table: Float[Array, "num_users d *runs"] | None
    scale: Real
    usual_diversity: Real
    terms: Terms = ()

    def __call__(self, context: Context) -> Float[Array, "d+2 *runs"]:
        user = user_id_of(context)
        layout = WeightLayout(context.features.shape[1], has_base=True, terms=self.terms)
        deviation = jnp.zeros((layout.size, *runs_in(context)))
        if self.spreads is not None:
            deviation += normal_for_user(self.key, user, len(deviation)) * self.spreads
        if self.table is not None:
            deviation += layout.join(0.0, pick(self.table, user) * self.scale, 0.0)
        deviation = jnp.where(user >= 0, deviation, 0)
        if self.feature_effects is not None:
            features = user_features_of(context, len(self.feature_effects))
            deviation += dot(jnp.nan_to_num(features), self.feature_effects)
        # Otherwise a liking for diversity would also be a liking for every offer.
        weight = deviation[layout.diversity]
        base = deviation[0] - weighted(weight, self.usual_diversity, self.terms)
        return layout.join(base, deviation[layout.relevance], weight)

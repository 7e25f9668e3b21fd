"""The shared weights that follow [b, θ, λ] in w: those of positions, and of user features.

For the regressors z = [1, x - x̄, g - ḡ]:

- Positions have K - 1 weights, each the step in utility from one position to the next.
- A user feature v has a weight for each entry of (v - v̄)·z.

Their priors have mean 0 and a learned variance, so weights that do nothing soon cost little.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.user_moments import UserMoments
from dmnl_jax.agents.moments import squared_units
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, for_each_run, kahan_add, row_indices, total
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.weights import WeightLayout


@pytree
class ExtraWeights:
    """The part of an `AdaptiveState` that has these weights, E in all.

    Attributes:
        weights: those of the positions, and then a `[b, θ, λ]` for each user feature.
        hessian: their rows of the full Hessian. None while the state's own is the full one.
        rounding: the compensation of the Kahan sum in `hessian`.
        fitted_prior: the prior precisions under which `weights` were fitted.
        variances: τ² of the user features' effects on b, θ and λ, and then of the positions.
        user_moments: those of the user features, or None.
        steps: K - 1, or 0 where positions are not learned.
    """

    weights: Float[Array, "E *runs"]
    hessian: Float[Array, "E d+2+E *runs"] | None
    rounding: Float[Array, "E d+2+E *runs"] | None
    fitted_prior: Float[Array, "E *runs"]
    variances: Float[Array, "4 *runs"]
    user_moments: UserMoments | None
    steps: int

    @classmethod
    def empty(cls, size: int, steps: int, user_dim: int, runs: tuple[int, ...]) -> "ExtraWeights":
        """For `size` weights in [b, θ, λ]."""
        count = steps + user_dim * size
        zeros = jnp.zeros((count, size + count, *runs))
        variances = jnp.full((spreads.PARTS + 1, *runs), spreads.FIRST_SPREAD**2, float)
        moments = UserMoments.empty(user_dim, runs) if user_dim else None
        return cls(zeros[:, 0], zeros, zeros, zeros[:, 0], variances, moments, steps)

    @property
    def user_dim(self) -> int:
        return 0 if self.user_moments is None else len(self.user_moments.centre)

    def by_user_feature(self, values: Float[Array, "E ..."], size: int) -> Float[Array, "U D ..."]:
        return values[self.steps :].reshape(self.user_dim, size, *values.shape[1:])

    def prior_precision(self, layout: WeightLayout, units: Array) -> Float[Array, "E *runs"]:
        """From `prior.unit_precision`. Positions k = 1, 2, … follow a random walk in log k."""
        lengths = for_each_run(np.diff(np.log(1.0 + np.arange(self.steps + 1))), units.shape[1:])
        of_positions = 1 / (lengths * self.variances[spreads.PARTS])
        if self.user_moments is None:
            return of_positions
        of_weights = units / spreads.for_each_weight(layout, self.variances[: spreads.PARTS])
        of_features = squared_units(self.user_moments.variance)
        return jnp.concatenate([of_positions, _flat(of_features[:, None] * of_weights)])

    def with_limits(self, limits: Float[Array, "D *runs"]) -> Float[Array, "D+E *runs"]:
        """The squared `limits` of z, followed by those of these weights' regressors."""
        moments = self.user_moments
        of_features = limits[:0] if moments is None else squared_units(moments.variance)
        of_positions = jnp.repeat(limits[:1], self.steps, 0)
        return jnp.concatenate([limits, of_positions, _flat(of_features[:, None] * limits)])

    def position_regressors(self, positions: Int[Array, "K *runs"]) -> Array:
        """The steps taken to each position, less their average. An unknown one, -1, gets 0."""
        steps, positions = row_indices(self.steps, positions.shape[1:]), positions[:, None]
        average = (self.steps - steps).astype(float) / (self.steps + 1)
        return jnp.where(positions >= 0, (positions > steps) - average, 0)

    def regressors(
        self, z: Float[Array, "N D *runs"], features: Array, positions: Array | None = None
    ) -> Float[Array, "N D+E *runs"]:
        """`z`, followed by these weights' regressors for centred user `features`."""
        count, size, *runs = z.shape
        positions = jnp.full((count, *runs), -1) if positions is None else positions
        crossed = (z[:, None] * features[:, None]).reshape(count, self.user_dim * size, *runs)
        return jnp.concatenate([z, self.position_regressors(positions), crossed], axis=1)

    def with_spreads(
        self, layout: WeightLayout, prior_precision: Array, posterior_variances: Array
    ) -> "ExtraWeights":
        """With each τ² after one step of MacKay's fixed-point iteration."""
        squares = self.weights**2 * prior_precision
        determined = jnp.clip(1 - prior_precision * posterior_variances, 0, 1)
        first, count = spreads.FIRST_SPREAD**2, spreads.FIRST_EFFECTS
        summed = first * count + self._sum_by_group(layout, squares) * self.variances
        variances = summed / (count + self._sum_by_group(layout, determined))
        variances = jnp.clip(variances, spreads.LEAST_SPREAD**2, spreads.MOST_SPREAD**2)
        return evolve(self, fitted_prior=prior_precision, variances=variances)

    def _sum_by_group(self, layout: WeightLayout, values: Array) -> Float[Array, "4 *runs"]:
        zero = jnp.zeros_like(values[0])
        of_positions = total(values[: self.steps]) if self.steps else zero
        if not self.user_dim:
            return jnp.stack([zero, zero, zero, of_positions])
        blocks = self.by_user_feature(values, layout.size)
        return jnp.concatenate([spreads.sum_by_part(layout, total(blocks)), of_positions[None]])

    def recentred(
        self,
        weights: Array,
        hessian: Array,
        rounding: Array,
        shift: Array,
        user_shift: Array | None,
    ) -> tuple[Array, Array, Array]:
        """All of w, H and its rounding, once z is lower by `shift` and v by `user_shift`."""
        size, runs = len(shift), shift.shape[1:]
        if not self.user_dim:
            shift = jnp.concatenate([shift, jnp.zeros((self.steps, *runs))])
            weights = jnp.concatenate([weights[:1] + dot(shift, weights), weights[1:]])
            return weights, *linalg.sheared(hessian, rounding, shift)

        blocks = self._blocks(weights, size)
        bases = blocks[:, :1] + linalg.inner(blocks, shift)[:, None]
        blocks = jnp.concatenate([bases, blocks[:, 1:]], axis=1)
        if user_shift is not None:
            blocks = jnp.concatenate([blocks[:1] + dot(user_shift, blocks[1:]), blocks[1:]])

        # For the correction L, H becomes (I - L)·H·(I - L)ᵀ. In halves, it stays exactly symmetric.
        shifts = shift[:, None], None if user_shift is None else user_shift[:, None]
        once = self.recentring_correction(hessian, *shifts)
        half = once - self.recentring_correction(once.swapaxes(0, 1), *shifts) / 2
        hessian, rounding = kahan_add(hessian, rounding, -(half + half.swapaxes(0, 1)))
        return _from_blocks(blocks, weights[size : size + self.steps]), hessian, rounding

    def recentring_correction(
        self, regressors: Array, shift: Array, user_shift: Array | None
    ) -> Array:
        """What to subtract from each of the `regressors`, on axis 0, when the means move."""
        size = len(shift)
        blocks = self._blocks(regressors, size)
        correction = shift * blocks[:, :1]
        if user_shift is not None:
            of_features = correction[1:] + user_shift[:, None] * (blocks[0] - correction[0])
            correction = jnp.concatenate([correction[:1], of_features])
        return _from_blocks(correction, jnp.zeros_like(regressors[size : size + self.steps]))

    def _blocks(self, rows: Array, size: int) -> Float[Array, "1+U D ..."]:
        """The `rows` of [b, θ, λ], and those of each user feature."""
        return jnp.concatenate([rows[None, :size], self.by_user_feature(rows[size:], size)])

    def involving(self, weights: Bool[Array, "D *runs"], features: Bool[Array, "U *runs"]) -> Array:
        """Which extra weights interact with these `weights` of [b, θ, λ], or these `features`."""
        of_positions = jnp.zeros((self.steps, *weights.shape[1:]), bool)
        return jnp.concatenate([of_positions, _flat(features[:, None] | weights)])


def _flat(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], *blocks.shape[2:])


def _from_blocks(blocks: Array, of_positions: Array) -> Array:
    return jnp.concatenate([blocks[0], of_positions, _flat(blocks[1:])])

"""The shared weights beyond [b, θ, λ]: what each place is worth, and what user features do.

They follow [b, θ, λ] in one vector, with one Hessian. For the regressors z = [1, x - x̄, g - ḡ]:

- The places have K - 1 weights, each the step from one place to the next.
- A user feature v has a weight for each entry of (v - v̄)·z.

Their priors have mean 0 and a learned spread, so terms that do nothing soon cost little.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.user_effects import PARTS, by_part, for_each_weight
from dmnl_jax.agents.adaptive.user_moments import UserScale
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, for_each_run, kahan_add, row_indices, total
from dmnl_jax.core.pytrees import evolve, pytree


@pytree
class Terms:
    """The part of an `AdaptiveState` that has these weights, E in all.

    Attributes:
        weights: those of the places, and then `[b, θ, λ]` for each user feature in its own units.
        hessian: their rows of the whole Hessian. None while the state's own holds the whole.
        rounding: what those have lost to rounding.
        held: the prior precisions that `weights` were fitted under.
        variances: τ² of what user features do to b, θ and λ, and then of the places.
        scale: of the user features, or None.
        steps: K - 1, or 0 where places are not learned.
    """

    weights: Float[Array, "E *runs"]
    hessian: Float[Array, "E d+2+E *runs"] | None
    rounding: Float[Array, "E d+2+E *runs"] | None
    held: Float[Array, "E *runs"]
    variances: Float[Array, "4 *runs"]
    scale: UserScale | None
    steps: int

    @classmethod
    def empty(cls, size: int, steps: int, user_dim: int, runs: tuple[int, ...]) -> "Terms":
        """For `size` weights [b, θ, λ]."""
        zeros = jnp.zeros((count := steps + user_dim * size, size + count, *runs))
        variances = jnp.full((len(PARTS) + 1, *runs), spreads.FIRST_SPREAD**2, float)
        scale = UserScale.empty(user_dim, runs) if user_dim else None
        return cls(zeros[:, 0], zeros, zeros, zeros[:, 0], variances, scale, steps)

    @property
    def user_dim(self) -> int:
        return 0 if self.scale is None else len(self.scale.centre)

    def by_user_feature(self, values: Float[Array, "E ..."], size: int) -> Float[Array, "U D ..."]:
        return values[self.steps :].reshape(self.user_dim, size, *values.shape[1:])

    def prior(self, units: Float[Array, "D *runs"]) -> Float[Array, "E *runs"]:
        """The precisions. Places follow a random walk in log k."""
        lengths = for_each_run(np.diff(np.log(1.0 + np.arange(self.steps + 1))), units.shape[1:])
        of_places = 1 / (lengths * self.variances[-1])
        if self.scale is None:
            return of_places
        each = units / for_each_weight(self.variances[:-1], len(units))
        return jnp.concatenate([of_places, _flat(self.scale.squared_units[:, None] * each)])

    def of_places(self, places: Int[Array, "K *runs"]) -> Float[Array, "K steps *runs"]:
        """The regressors of `places`, about the average place. An unknown one, -1, is average."""
        steps, places = row_indices(self.steps, places.shape[1:]), places[:, None]
        average = (self.steps - steps).astype(float) / (self.steps + 1)
        return jnp.where(places >= 0, (places > steps) - average, 0)

    def regressors(
        self, z: Float[Array, "N D *runs"], features: Array, places: Array | None = None
    ) -> Array:
        """`z` with these terms' regressors, for centred user `features`: `[N, D + E, *runs]`."""
        count, size, *runs = z.shape
        of_places = self.of_places(jnp.full((count, *runs), -1) if places is None else places)
        crossed = (z[:, None] * features[:, None]).reshape(count, self.user_dim * size, *runs)
        return jnp.concatenate([z, of_places, crossed], axis=1)

    def with_spreads(self, held: Array, variances: Array) -> "Terms":
        """With τ² by MacKay's fixed point, for weights of these prior precisions and variances."""
        squares, known = self.weights**2 * held, jnp.clip(1 - held * variances, 0, 1)
        first, count = spreads.FIRST_SPREAD**2, spreads.FIRST_EFFECTS
        fitted = first * count + self._by_group(squares) * self.variances
        found = fitted / (count + self._by_group(known))
        found = jnp.clip(found, spreads.LEAST_SPREAD**2, spreads.MOST_SPREAD**2)
        return evolve(self, held=held, variances=found)

    def _by_group(self, values: Float[Array, "E *runs"]) -> Float[Array, "4 *runs"]:
        zero = jnp.zeros_like(values[0])
        of_places = total(values[: self.steps]) if self.steps else zero
        if not self.user_dim:
            return jnp.stack([zero, zero, zero, of_places])
        each = self.by_user_feature(values, (len(values) - self.steps) // self.user_dim)
        return jnp.concatenate([by_part(total(each)), of_places[None]])

    def recentred(
        self,
        weights: Array,
        hessian: Array,
        rounding: Array,
        shift: Array,
        user_shift: Array | None,
    ) -> tuple[Array, Array, Array]:
        """The whole model about other centres, where z falls by `shift` and v by `user_shift`."""
        size, runs = len(shift), shift.shape[1:]
        if not self.user_dim:
            whole = jnp.concatenate([shift, jnp.zeros((self.steps, *runs))])
            moved = jnp.concatenate([weights[:1] + dot(whole, weights), weights[1:]])
            return moved, *linalg.sheared(hessian, rounding, whole)

        each = self._blocks(weights, size)
        each = jnp.concatenate([each[:, :1] + linalg.inner(each, shift)[:, None], each[:, 1:]], 1)
        if user_shift is not None:
            each = jnp.concatenate([each[:1] + dot(user_shift, each[1:]), each[1:]])
        shifts = shift[:, None], None if user_shift is None else user_shift[:, None]
        once = self.fall(hessian, *shifts)
        half = once - self.fall(once.swapaxes(0, 1), *shifts) / 2
        after = kahan_add(hessian, rounding, -(half + half.swapaxes(0, 1)))
        return _joined(each, weights[size : size + self.steps]), *after

    def fall(self, regressors: Array, shift: Array, user_shift: Array | None) -> Array:
        """What the `regressors` on axis 0 lose as z falls by `shift` and v by `user_shift`."""
        each = self._blocks(regressors, size := len(shift))
        lost = shift * each[:, :1]
        if user_shift is not None:
            lost = jnp.concatenate([lost[:1], lost[1:] + user_shift[:, None] * (each[0] - lost[0])])
        return _joined(lost, jnp.zeros_like(regressors[size : size + self.steps]))

    def _blocks(self, rows: Array, size: int) -> Float[Array, "1+U D ..."]:
        """The `rows` of [b, θ, λ], and those of each user feature."""
        return jnp.concatenate([rows[None, :size], self.by_user_feature(rows[size:], size)])

    def involving(self, weights: Bool[Array, "D *runs"], features: Bool[Array, "U *runs"]) -> Array:
        """Which terms have one of these `weights` of [b, θ, λ], or these user `features`."""
        of_places = jnp.zeros((self.steps, *weights.shape[1:]), bool)
        return jnp.concatenate([of_places, _flat(features[:, None] | weights)])


def _flat(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], *blocks.shape[2:])


def _joined(blocks: Array, of_places: Array) -> Array:
    return jnp.concatenate([blocks[0], of_places, _flat(blocks[1:])])

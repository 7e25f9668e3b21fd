"""What an `AdaptiveEstimator` believes of one round: its user's weights, and its items' effects."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents import confidence
from dmnl_jax.agents.adaptive import centring
from dmnl_jax.agents.adaptive.item_effects import Effects, Frame
from dmnl_jax.agents.adaptive.state import (
    AdaptiveState,
    all_weights,
    joint,
    outlier_limits,
    posterior_precision,
    unit_precisions,
)
from dmnl_jax.agents.adaptive.user_effects import Effect, Shared
from dmnl_jax.agents.moments import FARTHEST
from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import row_indices, total
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real
from dmnl_jax.model import validation
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Context, runs_in, user_features_of

_SHARED_NOISE, _ITEM_NOISE, _USER_NOISE = 2, 3, 4  # streams


def frame_of(state: AdaptiveState, kept: Real) -> Frame:
    shared = all_weights(state), state.centre, state.round
    return Frame(*shared, kept, state.terms, state.is_personal, outlier_limits(state))


class Visitor:
    """The belief about the weights of a context's user, given the shared weights w.

    Attributes:
        features: their user features, centred.
        effect: the belief about their own effect, or None where users have no ids.
        weights: their [b, θ, λ].
    """

    def __init__(self, state: AdaptiveState, context: Context, kept: Real) -> None:
        self.terms, size, runs = state.terms, len(state.weights) + 1, runs_in(context)
        self.weights, self.effect = all_weights(state)[:size], None
        self.features = travel = limits = jnp.zeros((0, *runs))
        if not state.is_personal:
            return
        effects = jnp.zeros((0, size, *runs))
        if (terms := state.terms) is not None and terms.scale is not None:
            effects, travel = terms.by_user_feature(terms.weights, size), terms.scale.travel
            self.features = terms.scale.centred(user_features_of(context, terms.user_dim))
            limits = FARTHEST**2 * terms.scale.variance
        scales = travel, limits, unit_precisions(state)
        shared = Shared(self.weights, state.centre, effects, *scales, state.round, kept)
        self.weights = shared.for_features(self.features)
        if state.users is not None:
            self.effect = Effect(state.users, context, shared)
            self.weights += self.effect.mean

    def gradients(self, z: Float[Array, "N D *runs"], places: Array | None = None) -> Array:
        """How each z·`weights` moves with w, once the user's own effect has followed."""
        whole = z if self.terms is None else self.terms.regressors(z, self.features, places)
        if self.effect is None:
            return whole
        absorbed = self.effect.absorbed(z)
        if self.terms is None:
            return whole - absorbed
        return jnp.subtract(whole, self.terms.regressors(absorbed, self.effect.features))


class Belief:
    """The estimate and its uncertainty, once a round's candidates have been seen."""

    def __init__(self, state: AdaptiveState, context: Context, kept: Real) -> None:
        validation.check_context(state.problem, context)
        without_tables = joint(evolve(state, items=None, users=None))
        self.state = evolve(centring.rescaled(without_tables, context), users=state.users)
        self.precision = self.state.factored
        self.covariance = linalg.inverse(self.precision)
        self.features = centring.centred(self.state, context.features)
        self.visitor = Visitor(self.state, context, kept)
        self.mask, self.effects = context.mask, None
        if state.items is not None:
            self.effects = Effects(state.items, context, frame_of(self.state, kept))

    @property
    def utilities(self) -> Float[Array, "N *runs"]:
        """The estimates, without λ·g."""
        shared = linear(self.features, self.visitor.weights[1:-1]) + self._level
        return shared if self.effects is None else shared + self.effects.mean

    @property
    def diversity_weight(self) -> Array:
        return self.visitor.weights[-1]

    @property
    def diversity_variance(self) -> Array:
        """That of the user's λ."""
        if not self.state.is_personal:
            return jnp.asarray(self.covariance[self._size - 1, self._size - 1])
        return self.variances(self._unit_diversity)[0]

    @property
    def usual_diversity(self) -> Array:
        """The g of the sets that the data say most about."""
        of_base = linalg.first_row(self.precision)
        return self.state.centre[-1] + of_base[self._size - 1] / of_base[0]

    def variances(self, z: Float[Array, "N D *runs"]) -> Float[Array, "N *runs"]:
        """Of z times the user's weights, for each row z."""
        shared = linalg.squared_norms(self.visitor.gradients(z), self.covariance)
        return self._with_own_variance(shared, z)

    def upper_bounds(self, radius: Real) -> Float[Array, "N *runs"]:
        if self.effects is not None:
            variances = linalg.squared_norms(self._contrasts(self._gradients), self.covariance)
            variances = self._with_own_variance(variances, self._contrasts(self._z))
            variances = jnp.maximum(variances + self.effects.variance, self.effects.variance)
            return self.utilities + jnp.sqrt(variances) * radius
        if self.state.is_personal:
            x = jnp.pad(self.features, [(0, 0), (1, 1), *[(0, 0)] * (self.features.ndim - 2)])
            return self.utilities + jnp.sqrt(jnp.maximum(self.variances(x), 0)) * radius
        own = slice(1, self._size - 1)
        theta, of_theta = self.state.weights[:-1], self.covariance[own, own]
        return confidence.upper_bounds(self.features, theta, of_theta, radius) + self._level

    def draw(
        self, key: Array, radius: Real, item_radius: Real, item_shift: Real = 0.0
    ) -> tuple[Float[Array, "N *runs"], Array]:
        """Utilities and λ. The last two arguments are in an item effect's own standard errors."""
        noise = draws.normal(key, _SHARED_NOISE, (len(self.covariance),))
        shared = linalg.deviation(self.precision, self.covariance, noise, radius)
        utilities, change = self.utilities + linear(self._gradients, shared), shared[self._size - 1]
        if self.state.is_personal:
            change = linear(self.visitor.gradients(self._unit_diversity), shared)[0]
        if self.visitor.effect is not None:
            noise = draws.normal(key, _USER_NOISE, (self._size,))
            own = self.visitor.effect.deviation(noise, radius)
            utilities, change = utilities + linear(self._z, own), change + own[-1]
        if self.effects is not None:
            noise = draws.normal(key, _ITEM_NOISE, (len(utilities),))
            utilities += jnp.sqrt(self.effects.variance) * (noise * item_radius + item_shift)
        return utilities, self.diversity_weight + change

    @property
    def _size(self) -> int:
        return len(self.visitor.weights)

    @property
    def _level(self) -> Array:
        return self.visitor.weights[0] - self.diversity_weight * self.state.centre[-1]

    @property
    def _z(self) -> Float[Array, "N D *runs"]:
        """The candidates' regressors where g is 0."""
        return centring.regressors(self.features, -self.state.centre[-1])

    @property
    def _unit_diversity(self) -> Float[Array, "1 D *runs"]:
        is_last = row_indices(self._size, runs := self.mask.shape[1:]) == self._size - 1
        return jnp.broadcast_to(is_last, (1, self._size, *runs)).astype(float)

    @property
    def _gradients(self) -> Array:
        """Of `utilities`, in w."""
        gradients = self.visitor.gradients(self._z)
        return gradients if self.effects is None else self.effects.total_gradients(gradients)

    def _contrasts(self, rows: Array) -> Array:
        """Each of the candidates' `rows`, less their mean."""
        count = jnp.maximum(total(self.mask.astype(float)), 1)
        return rows - total(jnp.where(self.mask[:, None], rows, 0)) / count

    def _with_own_variance(self, variances: Array, z: Array) -> Array:
        effect = self.visitor.effect
        return variances if effect is None else variances + effect.variances_of(z)


@jit_step
def qualities(estimator: Any, state: AdaptiveState, generations: Array) -> tuple[Array, ...]:
    """Each id's effect, its standard error, and its evidence."""
    assert state.items is not None
    ids, kept = jnp.arange(len(generations)), getattr(estimator, "_kept", 1.0)
    everything = Context(jnp.zeros((len(ids), 0)), ids=ids, generations=generations)
    effects = Effects(state.items, everything, frame_of(state, kept))
    covariance = linalg.inverse(posterior_precision(state))
    shared = effects.share**2 * linalg.squared_norms(effects.usual, covariance)
    return effects.mean, jnp.sqrt(effects.variance + shared), effects.evidence


@jit_step
def user_belief(estimator: Any, state: AdaptiveState, user: Context) -> tuple[Array, Array, Array]:
    """A user's [b, θ, λ], their gradients in w, and their variances given w.

    Features that are not given are those that the user usually had.
    """
    kept, eye = getattr(estimator, "_kept", 1.0), jnp.eye(len(state.weights) + 1)
    effect, scale = Visitor(state, user, kept).effect, getattr(state.terms, "scale", None)
    if effect is not None and scale is not None and user.user_features is None:
        user = evolve(user, user_features=effect.features + scale.centre)
    visitor = Visitor(state, user, kept)
    own = 0 * visitor.weights if visitor.effect is None else visitor.effect.variances_of(eye)
    return visitor.weights, visitor.gradients(eye), own

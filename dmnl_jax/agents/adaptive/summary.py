"""One run's estimates with their variances, in float64, for people to read."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from dmnl_jax.agents.adaptive import spreads
from dmnl_jax.agents.adaptive.estimator import discount_of
from dmnl_jax.agents.adaptive.item_effects import ItemPosterior
from dmnl_jax.agents.adaptive.posterior import UserPosterior, shared_model
from dmnl_jax.agents.adaptive.state import AdaptiveState, with_full_hessian
from dmnl_jax.arrays import linalg
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.model.context import Context

Floats: TypeAlias = NDArray[np.float64]
Estimates: TypeAlias = tuple[Floats, Floats]  # and their variances


def _floats(values: object) -> Floats:
    return np.array(values, np.float64)


@jit_step
def item_qualities(agent: object, state: AdaptiveState, generations: Array) -> tuple[Array, ...]:
    """Each id's effect, its standard error, and its evidence."""
    assert state.items is not None
    ids = jnp.arange(len(generations))
    everything = Context(jnp.zeros((len(ids), 0)), ids=ids, generations=generations)
    effects = ItemPosterior(state.items, everything, shared_model(state, discount_of(agent)))
    covariance = linalg.inverse(state.precision)
    through_w = effects.share**2 * linalg.squared_norms(effects.mean_regressors, covariance)
    return effects.mean, jnp.sqrt(effects.variance + through_w), effects.evidence


@jit_step
def user_weights(agent: object, state: AdaptiveState, user: Context) -> tuple[Array, Array, Array]:
    """A user's [b, θ, λ], their gradients in w, and their variances given w.

    Features that are not given are those that the user has had on average.
    """
    discount, eye = discount_of(agent), jnp.eye(state.full_layout.size)
    effect = UserPosterior(state, user, discount).effect
    moments = None if state.extra is None else state.extra.user_moments
    if effect is not None and moments is not None and user.user_features is None:
        user = evolve(user, user_features=effect.features + moments.centre)
    posterior = UserPosterior(state, user, discount)
    effect = posterior.effect
    variances = 0 * posterior.weights if effect is None else effect.variances_of(eye)
    return posterior.weights, posterior.gradients(eye), variances


class Summary:
    """Functions of the shared weights w, with variances by the delta method."""

    def __init__(self, state: AdaptiveState) -> None:
        self.state, self.weights = state, _floats(state.all_weights)
        precision = _floats(state.precision)
        scales = np.diag(precision) ** -0.5
        scaling = np.outer(scales, scales)
        self.covariance = np.linalg.inv(precision * scaling) * scaling
        size, rows = state.full_layout.size, np.arange(len(self.weights))
        start = size + (0 if state.extra is None else state.extra.steps)
        self.position_rows, self.feature_rows = rows[size:start], rows[start:].reshape(-1, size)

    def _variances(self, gradients: Floats, rows: NDArray[np.int_] | slice) -> Floats:
        """Those of functions with these `gradients` in some `rows` of w."""
        return _floats(((gradients @ self.covariance[rows][:, rows]) * gradients).sum(-1))

    def of_user(self, agent: object, user: Context) -> Estimates:
        """The user's [b, θ, λ]."""
        weights, gradients, variances = map(_floats, user_weights(agent, self.state, user))
        return weights, self._variances(gradients, slice(None)) + variances

    def positions(self) -> Estimates:
        """The utility of each position, less that of the first."""
        rows = self.position_rows
        sums = np.tri(len(rows) + 1, len(rows), -1)
        return sums @ self.weights[rows], self._variances(sums, rows)

    def user_features(self) -> Estimates:
        """What a unit of each user feature adds to each of [b, θ, λ], feature by feature."""
        rows = self.feature_rows.ravel()
        return self.weights[rows], np.diag(self.covariance)[rows]

    def user_spreads(self) -> dict[str, Estimates]:
        """The standard deviation of each of [b, θ, λ] among users, "by features" and "by user"."""
        state, variances = self.state, {}
        if len(self.feature_rows):
            variances["by features"] = self._variances_by_features()
        if state.users is not None:
            units, parts = state.unit_precision, spreads.variance(state.users.spread_sums)
            each = [spreads.for_each_weight(state.full_layout, part) for part in parts]
            variances["by user"] = _floats(each) / _floats(units)
        # Near 0, the delta method would give a square root an endless error.
        return {
            source: (np.sqrt(variance), (np.sqrt(variance + error) - np.sqrt(variance)) ** 2)
            for source, (variance, error) in variances.items()
        }

    def _variances_by_features(self) -> Floats:
        """Each weight's variance among users that features explain, and its standard error."""
        # The Hessian holds the features' moments, with each visit weighted by its information.
        hessian, rows = (
            _floats(with_full_hessian(self.state).hessian),
            [0, *self.feature_rows[:, 0]],
        )
        moments = hessian[np.ix_(rows, rows)] / max(hessian[0, 0], 1e-30)
        covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
        pairs = []
        for of_weight in self.feature_rows.T:
            gradient = 2 * covariance @ self.weights[of_weight]
            curvature = covariance @ self.covariance[np.ix_(of_weight, of_weight)]
            error = self._variances(gradient, of_weight) + 2 * np.trace(curvature @ curvature)
            pairs.append([max(gradient @ self.weights[of_weight] / 2, 0), np.sqrt(max(error, 0))])
        return np.transpose(pairs)

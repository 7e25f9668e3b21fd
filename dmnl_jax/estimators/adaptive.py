"""Algorithm 1's step, made free of units: no ball, and a prior that follows the features' spread.

`units` keeps the centres and the prior. Where items have ids, `item_effects` takes the step.
"""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import batched, jit_step, total
from dmnl_jax.arrays.linalg import Matrix
from dmnl_jax.choice import Observation, damping, derivatives, linear
from dmnl_jax.configuration import settings
from dmnl_jax.configuration.settings import Real
from dmnl_jax.estimators import confidence, item_effects, observing, units
from dmnl_jax.estimators.item_effects import Effects, Frame
from dmnl_jax.estimators.observing import jit_update
from dmnl_jax.estimators.traits import Traits
from dmnl_jax.estimators.units import AdaptiveState as AdaptiveState
from dmnl_jax.problem import Assortment, Context, Problem, check_ids, has_proper_ids
from dmnl_jax.pytrees import evolve, pytree

MEMORY = settings.Range("a number of rounds, 10 or more", lambda x: x >= 10)
_SHARED_NOISE, _OWN_NOISE = 2, 3  # streams
# Few offers tell of λ. At the full rate, a short memory would hardly let it leave its prior.
_DIVERSITY_PULL = 0.1


@batched
@pytree
class AdaptiveEstimator:
    """Learns the base rate, θ and λ from features in any units. Its state has `weights` [θ, λ].

    Where the problem has `num_ids`, it also learns each item's own quality, and their spread.

    Attributes:
        memory: the number of rounds over which evidence fades by 1/e, for tastes that change.
        item_effects: False ignores any ids.
    """

    _: KW_ONLY
    memory: Real | None = settings.real(None, MEMORY, also=(None,))
    item_effects: bool = settings.option(True, False)

    @property
    def traits(self) -> Traits:
        """What it says of itself."""
        return Traits(ignores_norm_bound=True)

    def init(self, problem: Problem) -> AdaptiveState:
        """The prior: no relevance, and a mild taste for diversity."""
        return units.first_state(problem, self.item_effects)

    @jit_update
    def update(
        self, state: AdaptiveState, context: Context, assortment: Assortment, choice: Array
    ) -> AdaptiveState:
        """The state after the user chose place `choice` of `assortment`, or `NO_CHOICE`."""
        self._check_ids(state, context)
        offer = observing.offer_in(state.problem, context, assortment)
        seen = observing.observation(state.problem, offer, choice, with_diversity=True)
        state, seen = units.centred_on(state, context, seen)
        if state.items is None:
            return _step(state, seen, self._kept)
        return _step_with_items(state, context, jnp.asarray(assortment), seen, self._kept)

    @jit_step
    def upper_bounds(self, state: AdaptiveState, context: Context, radius: Real) -> Array:
        """Each item's utility without λ·g, plus `radius` standard errors of its x·θ, `[N]`.

        With item effects, the errors are those of its whole utility, against the other candidates'.
        """
        return self._belief(state, context).upper_bounds(radius)

    @jit_step
    def draw(
        self, key: Array, state: AdaptiveState, context: Context, radius: Real = 1.0
    ) -> tuple[Array, Array]:
        """Each item's utility without λ·g, `[N]`, and λ, in one joint draw from the belief.

        `radius` scales the standard errors. The best set for a draw is Thompson sampling's.
        """
        return self._belief(state, context).draw(key, radius, radius)

    @property
    def _kept(self) -> Real:
        """The share of the evidence that outlasts a round."""
        memory = units.LONGEST_MEMORY if self.memory is None else self.memory
        return 1 - 1 / jnp.minimum(units.LONGEST_MEMORY, memory)

    def _belief(self, state: AdaptiveState, context: Context) -> "Belief":
        self._check_ids(state, context)
        return Belief(state, context, self._kept)

    def _check_ids(self, state: AdaptiveState, context: Context) -> None:
        if self.item_effects:
            check_ids(state.problem, context)


class Belief:
    """The estimate and its doubt, once a round's candidates have been seen."""

    def __init__(self, state: AdaptiveState, context: Context, kept: Real) -> None:
        observing.check_context(state.problem, context)
        self.state = units.rescaled(evolve(state, items=None), context)
        self.precision = self.state.factored
        self.covariance = linalg.inverse(self.precision)
        self.features = units.centred(self.state, context.features)
        self.mask, self.effects = context.mask, None
        if state.items is not None:
            self.effects = Effects(state.items, context, _frame(self.state, kept))

    def upper_bounds(self, radius: Real) -> Float[Array, "N *runs"]:
        if self.effects is None:
            theta, of_theta = self.state.weights[:-1], self.covariance[1:-1, 1:-1]
            return confidence.upper_bounds(self.features, theta, of_theta, radius) + self._level
        slopes, count = self._slopes, jnp.maximum(total(self.mask.astype(float)), 1)
        contrasts = slopes - total(jnp.where(self.mask[:, None], slopes, 0)) / count
        variances = linalg.squared_norms(contrasts, self.covariance) + self.effects.variance
        return self.utilities + jnp.sqrt(jnp.maximum(variances, self.effects.variance)) * radius

    def draw(
        self, key: Array, radius: Real, own_radius: Real, own_lift: Real = 0.0
    ) -> tuple[Float[Array, "N *runs"], Array]:
        """Utilities and λ. The last two arguments are in an effect's own standard errors."""
        noise = draws.normal(key, _SHARED_NOISE, (len(self.covariance),))
        shared = linalg.deviation(self.precision, self.covariance, noise, radius)
        utilities = self.utilities + linear(self._slopes, shared)
        if self.effects is not None:
            noise = draws.normal(key, _OWN_NOISE, (len(utilities),))
            utilities += jnp.sqrt(self.effects.variance) * (noise * own_radius + own_lift)
        return utilities, self.state.weights[-1] + shared[-1]

    @property
    def utilities(self) -> Float[Array, "N *runs"]:
        """The estimates, without λ·g."""
        shared = linear(self.features, self.state.weights[:-1]) + self._level
        return shared if self.effects is None else shared + self.effects.mean

    @property
    def _level(self) -> Array:
        return self.state.base_utility - self.state.weights[-1] * self.state.centre[-1]

    @property
    def _slopes(self) -> Float[Array, "N d+2 *runs"]:
        """Of `utilities`, in w."""
        z = units.regressors(self.features, -self.state.centre[-1])
        return z if self.effects is None else self.effects.slopes(z)

    @property
    def usual_diversity(self) -> Array:
        """The g of the sets that the data say most about."""
        of_base = linalg.first_row(self.precision)
        return self.state.centre[-1] + of_base[-1] / of_base[0]


def _frame(state: AdaptiveState, kept: Real) -> Frame:
    weights = jnp.concatenate([state.base_utility[None], state.weights])
    return Frame(weights, state.centre, state.round, kept)


def _pull(state: AdaptiveState, frame: Frame) -> Float[Array, "d+2 *runs"]:
    """The evidence that fades was holding w away from the prior, which now draws it back."""
    pull = (frame.weights - units.prior_mean(state)) * units.prior(state) * (1 - frame.kept)
    return jnp.concatenate([pull[:-1], _DIVERSITY_PULL * pull[-1:]])


def _moved(state: AdaptiveState, weights: Array, gain: Matrix, kept: Real) -> AdaptiveState:
    change = linalg.dense(gain) - state.hessian * (1 - kept)
    hessian, rounding = linalg.summed(state.hessian, state.rounding, change)
    after = evolve(state, hessian=hessian, rounding=rounding)
    factor = state.factor and linalg.next_factor(state.factored, gain, units.precision(after))
    moved = {"weights": weights[1:], "base_utility": weights[0], "factor": factor}
    return evolve(after, round=state.round + 1, **moved)


def _step(state: AdaptiveState, seen: Observation, kept: Real) -> AdaptiveState:
    outside_weight, frame = state.problem.outside_weight, _frame(state, kept)
    gradient, curvature = derivatives(frame.weights, seen, outside_weight)
    covariance = linalg.inverse(state.factored + curvature)
    back, step = [linalg.times(covariance, x) for x in (_pull(state, frame), gradient)]
    weights = frame.weights - (back + step * damping(linear(seen.features, step)))
    return _moved(state, weights, derivatives(weights, seen, outside_weight)[1], kept)


def _step_with_items(
    state: AdaptiveState, context: Context, assortment: Assortment, seen: Observation, kept: Real
) -> AdaptiveState:
    """The offered items learn. One more candidate, each in turn, has its record renewed."""
    assert state.items is not None and state.problem.num_ids is not None
    in_turn = state.round % len(context.features)
    in_turn = jnp.where((assortment == in_turn).any(0), -1, in_turn)
    touched = context.take(jnp.concatenate([assortment, in_turn[None]]))
    features, filled = (
        jnp.concatenate([x, jnp.zeros_like(x[:1])]) for x in (seen.features, seen.filled)
    )

    frame, faded = _frame(state, kept), evolve(state, hessian=kept * state.hessian)
    weights, gain, items = item_effects.step(
        Effects(state.items, touched, frame),
        Observation(features, filled, seen.choice),
        state.problem.outside_weight,
        faded.factored,
        _pull(state, frame),
    )
    # A traced id cannot be refused, and must not pass for another.
    weights = jnp.where(has_proper_ids(touched, state.problem.num_ids), weights, jnp.nan)
    return _moved(evolve(state, items=items), weights, gain, kept)


@jit_step
def qualities(estimator: Any, state: AdaptiveState, generations: Array) -> tuple[Array, ...]:
    """Each id's effect, its standard error, and its evidence."""
    assert state.items is not None
    ids, kept = jnp.arange(len(generations)), getattr(estimator, "_kept", 1.0)
    everything = Context(jnp.zeros((len(ids), 0)), ids=ids, generations=generations)
    effects = Effects(state.items, everything, _frame(state, kept))
    covariance = linalg.inverse(units.precision(state))
    shared = effects.share**2 * linalg.squared_norms(effects.usual, covariance)
    return effects.mean, jnp.sqrt(effects.variance + shared), effects.evidence

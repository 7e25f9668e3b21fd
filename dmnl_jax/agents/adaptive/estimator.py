"""Algorithm 1's step, made free of units: no ball, and a prior that follows the features' spread.

`units` has the state and its prior, `centres` follows the data, and `terms` adds more weights.
Where items have ids, `item_effects` takes the step. `user_effects` learns each user beside it.
"""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents import observing
from dmnl_jax.agents.adaptive import centring, item_effects
from dmnl_jax.agents.adaptive.item_effects import Effects, Frame
from dmnl_jax.agents.adaptive.posterior import Belief, Visitor, frame_of
from dmnl_jax.agents.adaptive.state import (
    AdaptiveState,
    first_state,
    posterior_precision,
    prior_mean,
    prior_precision,
    split,
    with_weights,
)
from dmnl_jax.agents.moments import LONGEST_MEMORY
from dmnl_jax.agents.observing import jit_update
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.arrays.linalg import Matrix
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Auto, Real
from dmnl_jax.model.choice import Observation, damping, derivatives, linear, probabilities
from dmnl_jax.model.context import Assortment, Context, places_of
from dmnl_jax.model.diversity import score
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_ids, check_user, has_proper_ids, has_proper_user

MEMORY = settings.Range("a number of rounds, 10 or more", lambda x: x >= 10)
# Few offers tell of λ. At the full rate, a short memory would hardly let it leave its prior.
_DIVERSITY_PULL = 0.1


@trusted
@pytree
class AdaptiveEstimator:
    """Learns the base rate, θ and λ from features in any units. Its state has `weights` [θ, λ].

    Where the problem has `num_ids`, it also learns each item's own quality. With `user_dim` or
    `num_users`, it learns how all those weights differ among users. It learns each spread too.

    Attributes:
        memory: the number of rounds over which evidence fades by 1/e, for tastes that change.
        item_effects: False ignores any ids of items.
        user_effects: False ignores any features and ids of users.
        position_effects: whether it learns what each place is worth. With "auto" it does so in a
            `LiveAgent`, and not in a simulation.
    """

    _: KW_ONLY
    memory: Real | None = settings.real(None, MEMORY, also=(None,))
    item_effects: bool = settings.option(True, False)
    user_effects: bool = settings.option(True, False)
    position_effects: bool | Auto = settings.option("auto", True, False)

    @property
    def traits(self) -> Traits:
        """What it says of itself."""
        return Traits(ignores_norm_bound=True, utilities=self._utilities)

    def init(self, problem: Problem) -> AdaptiveState:
        """The prior: no relevance, and a mildly positive λ."""
        places = self.position_effects is True
        return first_state(problem, self.item_effects, self.user_effects, places)

    @jit_update
    def update(
        self, state: AdaptiveState, context: Context, assortment: Assortment, choice: Array
    ) -> AdaptiveState:
        """The state after the user chose place `choice` of `assortment`, or `NO_CHOICE`."""
        self._check_ids(state, context)
        offer = observing.offer_in(state.problem, context, assortment)
        seen = observing.observation(state.problem, offer, choice, with_diversity=True)
        state, seen = centring.centred_on(state, context, seen)
        state = _learned(state, context, jnp.asarray(assortment), offer, seen, self._kept)
        return split(state)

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

    @jit_step
    def user_weights(self, state: AdaptiveState, context: Context) -> Array:
        """The estimate of [θ, λ] for `context`'s user, `[d + 1]`."""
        self._check_ids(state, context)
        return Visitor(state, context, self._kept).weights[1:]

    @property
    def _kept(self) -> Real:
        """The share of the evidence that outlasts a round."""
        memory = LONGEST_MEMORY if self.memory is None else self.memory
        return 1 - 1 / jnp.minimum(LONGEST_MEMORY, memory)

    def _utilities(self, state: AdaptiveState, offer: Context) -> Array:
        belief = self._belief(state, offer)
        found = belief.utilities + belief.diversity_weight * score(state.problem.diversity, offer)
        if (terms := state.terms) is None or not terms.steps:
            return found
        return found + linear(terms.of_places(places_of(offer)), terms.weights[: terms.steps])

    def _belief(self, state: AdaptiveState, context: Context) -> Belief:
        self._check_ids(state, context)
        return Belief(state, context, self._kept)

    def _check_ids(self, state: AdaptiveState, context: Context) -> None:
        if self.item_effects:
            check_ids(state.problem, context)
        if self.user_effects:
            check_user(state.problem, context)


def _learned(
    state: AdaptiveState,
    context: Context,
    assortment: Assortment,
    offer: Context,
    seen: Observation,
    kept: Real,
) -> AdaptiveState:
    """One Newton step on the shared weights and any items, and beside it one on any user."""
    problem, frame, visitor = state.problem, frame_of(state, kept), Visitor(state, context, kept)
    shared, is_proper = _in_shared_weights(seen, visitor, offer), jnp.bool_(True)
    pull, utilities = _pull(state, frame), shared.utilities(frame.weights)
    if state.items is None:
        weights, covariance, gain = _step(state, shared, frame, pull)
    else:
        assert problem.num_ids is not None
        effects = Effects(state.items, _touched(context, assortment, state.round), frame)
        faded = evolve(state, hessian=kept * state.hessian).factored
        given = (_with_an_empty_place(shared), problem.outside_weight, faded, pull)
        weights, covariance, gain, items = item_effects.step(effects, *given)
        state, utilities = evolve(state, items=items), utilities + effects.mean[:-1]
        is_proper = has_proper_ids(effects.context, problem.num_ids)
    if visitor.effect is not None:
        chances = probabilities(utilities, problem.outside_weight)
        state = evolve(state, users=visitor.effect.after(seen, chances, visitor.features))
        is_proper &= has_proper_user(context, problem)
    # A traced id cannot be refused, and must not pass for another.
    return _moved(state, jnp.where(is_proper, weights, jnp.nan), covariance, gain, kept)


def _in_shared_weights(seen: Observation, visitor: Visitor, offer: Context) -> Observation:
    """`seen`, with utilities that are linear in w while the user's own effect follows w."""
    z = seen.features
    places = None if visitor.terms is None else jnp.where(seen.filled, places_of(offer), -1)
    gradients = visitor.gradients(z, places)
    if (effect := visitor.effect) is None:
        return evolve(seen, features=gradients)
    at_present = effect.shared.for_features(effect.features)
    offsets = linear(z, effect.mean) + linear(effect.absorbed(z), at_present)
    return evolve(seen, features=gradients, offsets=offsets)


def _touched(context: Context, assortment: Assortment, round: Array) -> Context:
    """The offered items; and one more candidate, each in turn, whose record is renewed."""
    in_turn = round % len(context.features)
    in_turn = jnp.where((assortment == in_turn).any(0), -1, in_turn)
    return context.take(jnp.concatenate([assortment, in_turn[None]]))


def _with_an_empty_place(seen: Observation) -> Observation:
    rows = (seen.features, seen.filled, seen.offsets)
    z, filled, offsets = jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x[:1])]), rows)
    return Observation(z, filled, seen.choice, offsets)


def _pull(state: AdaptiveState, frame: Frame) -> Float[Array, "D *runs"]:
    """The evidence that fades was holding w away from the prior, which now draws it back.

    The prior of the terms is learned, and draws them by as much again as it has changed.
    """
    prior, size = prior_precision(state), len(state.weights) + 1
    pull = (frame.weights[:size] - prior_mean(state)) * prior[:size] * (1 - frame.kept)
    parts = [pull[:-1], _DIVERSITY_PULL * pull[-1:]]
    if (terms := state.terms) is not None:
        parts.append(terms.weights * (prior[size:] - frame.kept * terms.held))
    return jnp.concatenate(parts)


def _step(
    state: AdaptiveState, seen: Observation, frame: Frame, pull: Array
) -> tuple[Float[Array, "D *runs"], Matrix, Matrix]:
    """The new w, its covariance, and what H gains."""
    outside_weight = state.problem.outside_weight
    gradient, curvature = derivatives(frame.weights, seen, outside_weight)
    covariance = linalg.inverse(state.factored + curvature)
    back, step = [linalg.times(covariance, x) for x in (pull, gradient)]
    weights = frame.weights - (back + step * damping(linear(seen.features, step)))
    return weights, covariance, derivatives(weights, seen, outside_weight)[1]


def _moved(
    state: AdaptiveState, weights: Array, covariance: Matrix, gain: Matrix, kept: Real
) -> AdaptiveState:
    change = linalg.dense(gain) - state.hessian * (1 - kept)
    hessian, rounding = linalg.summed(state.hessian, state.rounding, change)
    after = evolve(with_weights(state, weights), hessian=hessian, rounding=rounding)
    if after.terms is not None:
        own = slice(len(state.weights) + 1, None)
        fitted = (prior_precision(state)[own], linalg.variances(covariance[own, own]))
        after = evolve(after, terms=after.terms.with_spreads(*fitted))
    factor = state.factor and linalg.next_factor(state.factored, gain, posterior_precision(after))
    return evolve(after, round=state.round + 1, factor=factor)

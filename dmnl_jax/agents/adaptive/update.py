"""The update: one damped Newton step on the posterior of w after each choice.

First `centring` adds the round to x̄, ḡ and the features' variances. Then, for the offered
regressors zᵢ = [1, xᵢ - x̄, g - ḡ], their probabilities pᵢ and the choice yᵢ ∈ {0, 1}:

    ∇    = Σ (pᵢ - yᵢ)·zᵢ                            the gradient of the round's loss
    G(w) = Σ pᵢ·zᵢzᵢᵀ - (Σ pᵢ·zᵢ)(Σ pᵢ·zᵢ)ᵀ          its Hessian
    C    = (H + P + G(w))⁻¹                          P is the prior's precision
    w    ← w - κ·C∇ - (1 - γ)·C·P·(w - μ)            μ is the prior's mean
    H    ← γ·H + G(w)                                at the new w

κ = log(1 + m)/m damps a step that would change some utility by m. γ = 1 - 1/memory discounts old
data, and the last term lets the prior take their place. With item ids, `item_effects` takes this
step jointly with the offered items' effects. With user ids, `user_effects` takes one beside it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dmnl_jax.agents import observing
from dmnl_jax.agents.adaptive import centring, item_effects, prior
from dmnl_jax.agents.adaptive.item_effects import ItemPosterior, NewtonStep
from dmnl_jax.agents.adaptive.posterior import UserPosterior, shared_model
from dmnl_jax.agents.adaptive.state import AdaptiveState, with_split_hessian
from dmnl_jax.arrays import linalg
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real
from dmnl_jax.model.choice import Observation, damping, derivatives, linear, probabilities
from dmnl_jax.model.context import Assortment, Context, places_of
from dmnl_jax.model.validation import has_proper_ids, has_proper_user

# Few offers say much about λ, so it returns to its prior at this share of the others' rate. At the
# full rate, a short memory would hardly let it leave.
_DIVERSITY_SHRINKAGE = 0.1


def updated(
    state: AdaptiveState, context: Context, assortment: Assortment, choice: Array, discount: Real
) -> AdaptiveState:
    """The state after the user's `choice`, with old data discounted by γ = `discount`."""
    problem = state.problem
    offer = observing.offer_in(problem, context, assortment)
    observed = observing.observation(problem, offer, choice, state.layout)
    state, observed = centring.centred_on(state, context, observed)

    model, user = shared_model(state, discount), UserPosterior(state, context, discount)
    shared = _in_shared_weights(observed, user, offer)
    shrinkage = _prior_gradient(state, model.weights, discount)
    utilities, has_valid_ids = shared.utilities(model.weights), jnp.bool_(True)
    if state.items is None:
        step = _newton_step(state, shared, model.weights, shrinkage)
    else:
        assert problem.num_ids is not None
        effects = ItemPosterior(
            state.items, _items_to_update(context, assortment, state.round), model
        )
        precision = evolve(state, hessian=discount * state.hessian).factored
        step, items = item_effects.newton_step(
            effects, _with_an_empty_row(shared), problem.outside_weight, precision, shrinkage
        )
        state = evolve(state, items=items)
        utilities += effects.mean[: problem.assortment_size]
        has_valid_ids = has_proper_ids(effects.context, problem.num_ids)
    if user.effect is not None:
        chances = probabilities(utilities, problem.outside_weight)
        state = evolve(state, users=user.effect.after(observed, chances, user.features))
        has_valid_ids &= has_proper_user(context, problem)

    # A bad id cannot raise under `jit`, so it fails the run.
    step = step._replace(weights=jnp.where(has_valid_ids, step.weights, jnp.nan))
    return with_split_hessian(_after_step(state, step, discount))


def _newton_step(
    state: AdaptiveState, observed: Observation, weights: Array, prior_gradient: Array
) -> NewtonStep:
    outside_weight = state.problem.outside_weight
    gradient, curvature = derivatives(weights, observed, outside_weight)
    covariance = linalg.inverse(state.factored + curvature)
    towards_prior = linalg.times(covariance, prior_gradient)
    direction = linalg.times(covariance, gradient)
    weights -= towards_prior + direction * damping(linear(observed.features, direction))
    _, curvature = derivatives(weights, observed, outside_weight)
    return NewtonStep(weights, covariance, curvature)


def _prior_gradient(state: AdaptiveState, weights: Array, discount: Real) -> Array:
    """(1 - γ)·P·(w - μ), which shrinks w towards the prior as old data are discounted.

    The prior of any extra weights is learned, so they also follow its change since the last round.
    """
    layout, precision = state.full_layout, state.prior_precision
    distance = weights[: layout.size] - prior.mean(layout, state.largest_diversity)
    gradient = distance * precision[: layout.size] * (1 - discount)
    gradient = layout.with_diversity(gradient, _DIVERSITY_SHRINKAGE * gradient[layout.diversity])
    if state.extra is None:
        return gradient
    change = precision[layout.extra] - discount * state.extra.fitted_prior
    return jnp.concatenate([gradient, state.extra.weights * change])


def _after_step(state: AdaptiveState, step: NewtonStep, discount: Real) -> AdaptiveState:
    """`state` with the step's w, and with H ← γ·H + G(w)."""
    change = linalg.dense(step.curvature) - state.hessian * (1 - discount)
    hessian, rounding = linalg.summed(state.hessian, state.rounding, change)
    after = evolve(state.with_weights(step.weights), hessian=hessian, rounding=rounding)
    if after.extra is not None:
        rows = state.full_layout.extra
        variances = linalg.variances(step.covariance[rows, rows])
        extra = after.extra.with_spreads(state.full_layout, state.prior_precision[rows], variances)
        after = evolve(after, extra=extra)
    factor = state.factor and linalg.next_factor(state.factored, step.curvature, after.precision)
    return evolve(after, round=state.round + 1, factor=factor)


def _in_shared_weights(observed: Observation, user: UserPosterior, offer: Context) -> Observation:
    """`observed` as a regression on w alone, since a user's own effect is linear in w."""
    z, effect = observed.features, user.effect
    positions = None if user.extra is None else jnp.where(observed.filled, places_of(offer), -1)
    gradients = user.gradients(z, positions)
    if effect is None:
        return evolve(observed, features=gradients)
    usual_weights = effect.population.for_features(effect.features)
    offsets = linear(z, effect.mean) + linear(effect.absorbed(z), usual_weights)
    return evolve(observed, features=gradients, offsets=offsets)


def _items_to_update(context: Context, assortment: Assortment, round: Array) -> Context:
    """The offered items, and one more candidate in turn, so that no item's record grows stale."""
    in_turn = round % len(context.features)
    in_turn = jnp.where((assortment == in_turn).any(0), -1, in_turn)
    return context.take(jnp.concatenate([assortment, in_turn[None]]))


def _with_an_empty_row(observed: Observation) -> Observation:
    """A row for the candidate that is updated without being offered."""
    rows = (observed.features, observed.filled, observed.offsets)
    z, filled, offsets = jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x[:1])]), rows)
    return Observation(z, filled, observed.choice, offsets)

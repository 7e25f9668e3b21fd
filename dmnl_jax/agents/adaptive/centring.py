"""How the adaptive estimator's centres and units follow the data.

The centres x̄ and ḡ are running means, which keep θ and λ apart from the base rate b. When they
move, b and H move with them, exactly.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.adaptive.state import (
    DIVERSITY_MEAN,
    AdaptiveState,
    all_weights,
    joint,
    prior_precision,
    with_weights,
)
from dmnl_jax.agents.moments import FARTHEST, LONGEST_MEMORY, first_candidate, joined
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.axes import dot, largest
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.model.choice import Observation
from dmnl_jax.model.context import NO_CHOICE, Context, user_features_of


def regressors(x: Float[Array, "N d *runs"], g: Array) -> Float[Array, "N d+2 *runs"]:
    constant = jnp.ones_like(x[:, :1])
    return jnp.concatenate([constant, x, constant * g], axis=1)


def _limit(state: AdaptiveState) -> Float[Array, "d *runs"]:
    """`FARTHEST` standard deviations, once the feature has any."""
    varies = state.variance > 0
    spread = jnp.where(varies, state.variance, 1) ** 0.5  # √ has no gradient at 0.
    return jnp.where(varies, FARTHEST * spread, jnp.inf)


def centred(state: AdaptiveState, features: Float[Array, "N d *runs"]) -> Array:
    """x - x̄, within the limit."""
    limit = control_flow.materialize(_limit(state))
    return control_flow.materialize(jnp.clip(features - state.centre[:-1], -limit, limit))


def _recentred(
    state: AdaptiveState, centre: Array, user_shift: Array | None = None
) -> AdaptiveState:
    """The same model and information about other centres."""
    step = centre - state.centre
    shift = jnp.concatenate([0 * step[:1], step])
    if state.terms is not None:
        model = all_weights(state), state.hessian, state.rounding
        weights, hessian, rounding = state.terms.recentred(*model, shift, user_shift)
        return evolve(
            with_weights(state, weights), centre=centre, hessian=hessian, rounding=rounding
        )
    hessian, rounding = linalg.sheared(state.hessian, state.rounding, shift)
    base = state.base_utility + dot(step, state.weights)
    return evolve(state, centre=centre, base_utility=base, hessian=hessian, rounding=rounding)


def rescaled(state: AdaptiveState, context: Context) -> AdaptiveState:
    """`state` once the round's candidates have joined the features' means and variances."""
    has_any = context.mask.any(0)
    start = jnp.where((state.count == 0) & has_any, first_candidate(context), state.centre[:-1])
    state = evolve(state, centre=jnp.concatenate([start, state.centre[-1:]]))

    count = state.count + has_any
    share = 1 / jnp.clip(count, 1, LONGEST_MEMORY)
    step, variance = joined(centred(state, context.features), context.mask, state.variance, share)
    centre = state.centre + jnp.concatenate([step, 0 * step[:1]])
    after = _recentred(evolve(state, count=count, variance=variance), centre)

    # A weight learned while its feature barely varied is noise on the feature's true scale.
    known = linalg.diagonal(state.hessian)[own := slice(1, len(state.weights) + 1)]
    was, now = (known + prior_precision(each)[own] for each in (state, after))
    return evolve(after, weights=state.weights * jnp.minimum(was / now, 1))


def _with_diversity(state: AdaptiveState, g: Array, user_shift: Array | None) -> AdaptiveState:
    """`state` once the offer's g has joined its mean and set its unit."""
    unit = jnp.maximum(state.largest_diversity, jnp.abs(g))
    # λ starts from its prior at the first g, and again if that gave no idea of g's unit.
    is_first = unit > 10 * state.largest_diversity
    weight = jnp.where(is_first, DIVERSITY_MEAN / jnp.where(is_first, unit, 1), state.weights[-1])
    mean = state.centre[-1] + (g - state.centre[-1]) / jnp.maximum(state.count, 1)
    state = _recentred(state, jnp.concatenate([state.centre[:-1], mean[None]]), user_shift)
    # Before the first offer, b had no ḡ to refer to.
    base = jnp.where(state.count <= 1, 0, state.base_utility)
    weights = jnp.concatenate([state.weights[:-1], weight[None]])
    return evolve(state, weights=weights, base_utility=base, largest_diversity=unit)


def _with_visit(state: AdaptiveState, g: Array, context: Context) -> tuple[AdaptiveState, Array]:
    """`state` once g and the user have joined their centres; and whether a scale began afresh."""
    if (terms := state.terms) is None or terms.scale is None:
        return _with_diversity(state, g, None), jnp.zeros(g.shape, bool)
    scale, shift, suspects = terms.scale.after(user_features_of(context, terms.user_dim))
    state = _with_diversity(evolve(state, terms=evolve(terms, scale=scale)), g, shift)
    nothing = jnp.zeros((len(state.weights) + 1, *g.shape), bool)
    forgetting = partial(_without_evidence, state, nothing, suspects)
    return control_flow.if_any(suspects, forgetting, state), suspects.any(0)


def centred_on(
    state: AdaptiveState, context: Context, seen: Observation
) -> tuple[AdaptiveState, Observation]:
    """The `joint` state with the round in its centres and units; and `seen`, with z for [x, g]."""
    g = jnp.where(seen.filled, seen.features[:, -1], -jnp.inf)
    g = jnp.where(seen.filled.any(0), largest(g), state.centre[-1])
    window = state.watch.after(context.features.astype(float), context.mask[:, None])
    suspects = window.suspects(state.variance, state.count)
    after = rescaled(joint(evolve(state, items=None, users=None)), context)
    after = control_flow.if_any(suspects, partial(_forgetting, after, suspects, window), after)
    after, has_new_scale = _with_visit(
        evolve(after, watch=window.next_window(suspects)), g, context
    )
    z = regressors(centred(after, seen.features[:, :-1]), g - after.centre[-1])
    # While little is known of a weight, one outlier would outweigh all that follows.
    is_outlier = window.is_young & (
        jnp.abs(seen.features[:, :-1] - state.centre[:-1]) > _limit(state)
    )
    counts = ~(is_outlier & seen.filled[:, None]).any((0, 1))
    filled, choice = seen.filled & counts, jnp.where(counts, seen.choice, NO_CHOICE)
    seen = Observation(jnp.where(filled[:, None], z, 0), filled, choice)
    is_rescaled = has_new_scale | suspects.any(0)
    items, users = (
        x and evolve(x, since=jnp.where(is_rescaled, state.round, x.since))
        for x in (state.items, state.users)
    )
    return evolve(after, items=items, users=users), seen


def _forgetting(
    state: AdaptiveState, features: Bool[Array, "d *runs"], window: RangeWindow
) -> AdaptiveState:
    """`state` with these `features`' scales from the `window`, and no evidence on their weights."""
    middle, variance = window.rescaled(features, state.centre[:-1], state.variance)
    state = _recentred(state, jnp.concatenate([middle, state.centre[-1:]]))
    # The base utility is now that at another centre, so its evidence goes too.
    of_base = features.any(0, keepdims=True)
    lost = jnp.concatenate([of_base, features, jnp.zeros_like(of_base)])
    return _without_evidence(evolve(state, variance=variance), lost)


def _without_evidence(
    state: AdaptiveState, lost: Bool[Array, "d+2 *runs"], user_features: Array | None = None
) -> AdaptiveState:
    """`state` knowing nothing of these weights and user features, or of terms that have them."""
    if (terms := state.terms) is not None:
        none = jnp.zeros((terms.user_dim, *lost.shape[1:]), bool)
        involved = terms.involving(lost, none if user_features is None else user_features)
        state = evolve(state, terms=evolve(terms, weights=jnp.where(involved, 0, terms.weights)))
        lost = jnp.concatenate([lost, involved])
    hessian, rounding = (
        jnp.where(lost[:, None] | lost, 0, x) for x in (state.hessian, state.rounding)
    )
    return evolve(state, hessian=hessian, rounding=rounding)

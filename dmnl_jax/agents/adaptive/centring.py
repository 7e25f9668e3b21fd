"""The running means and variances that centre and scale the regressors z = [1, x - x̄, g - ḡ].

Centring keeps θ and λ from being confounded with b. When the means move by Δ, b gains Δ·[θ, λ] and
H is transformed to match, so the model and its information stay exactly as they were.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.agents.adaptive import prior
from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.adaptive.state import AdaptiveState, with_full_hessian
from dmnl_jax.agents.moments import LONGEST_MEMORY, OUTLIER_LIMIT, first_candidate, moments_after
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.axes import dot, largest
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.model.choice import Observation
from dmnl_jax.model.context import NO_CHOICE, Context, user_features_of


def centred_on(
    state: AdaptiveState, context: Context, observed: Observation
) -> tuple[AdaptiveState, Observation]:
    """The state with a round in its moments and a full Hessian; and z for the `observed` [x, g]."""
    x = observed.features[:, state.layout.relevance]
    is_filled = observed.filled[:, None] if state.layout.terms else observed.filled
    g = jnp.where(is_filled, observed.features[:, state.layout.diversity], -jnp.inf)
    g = jnp.where(observed.filled.any(0), largest(g), state.diversity_mean)

    ranges = state.ranges.after(context.features.astype(float), context.mask[:, None])
    suspects = ranges.suspects(state.variance, state.count)
    after = with_candidates(with_full_hessian(evolve(state, items=None, users=None)), context)
    after = control_flow.if_any(suspects, partial(_restarted, after, suspects, ranges), after)
    after = evolve(after, ranges=ranges.next_window(suspects))
    after, user_feature_restarted = _with_visit(after, g, context)
    z = state.full_layout.regressors(centred(after, x), g - after.diversity_mean)

    # While little is known of a weight, one outlier would outweigh all that follows, so an early
    # offer that has one is left out.
    is_outlier = ranges.is_young & (jnp.abs(x - state.feature_mean) > _limit(state))
    is_kept = ~(is_outlier & observed.filled[:, None]).any((0, 1))
    filled, choice = observed.filled & is_kept, jnp.where(is_kept, observed.choice, NO_CHOICE)
    observed = Observation(jnp.where(filled[:, None], z, 0), filled, choice)

    is_rescaled = user_feature_restarted | suspects.any(0)
    items, users = (
        table and evolve(table, rescaled_in=jnp.where(is_rescaled, state.round, table.rescaled_in))
        for table in (state.items, state.users)
    )
    return evolve(after, items=items, users=users), observed


def centred(state: AdaptiveState, features: Float[Array, "N d *runs"]) -> Array:
    """x - x̄, clipped at `OUTLIER_LIMIT` standard deviations."""
    limit = control_flow.materialize(_limit(state))
    return control_flow.materialize(jnp.clip(features - state.feature_mean, -limit, limit))


def _limit(state: AdaptiveState) -> Float[Array, "d *runs"]:
    varies = state.variance > 0
    spread = jnp.where(varies, state.variance, 1) ** 0.5  # √ has no gradient at 0.
    return jnp.where(varies, OUTLIER_LIMIT * spread, jnp.inf)


def with_candidates(state: AdaptiveState, context: Context) -> AdaptiveState:
    """`state` with the round's candidates in x̄ and σ². Every round has the same weight in those."""
    layout, has_any = state.layout, context.mask.any(0)
    start = jnp.where((state.count == 0) & has_any, first_candidate(context), state.feature_mean)
    state = evolve(state, centre=layout.with_relevance(state.centre, start))
    count = state.count + has_any
    share = 1 / jnp.clip(count, 1, LONGEST_MEMORY)
    x = centred(state, context.features)
    shift, variance = moments_after(x, context.mask, state.variance, share)
    centre = state.centre + layout.join(None, shift, 0 * shift[:1])
    after = _recentred(evolve(state, count=count, variance=variance), centre)

    # A weight that was learned while its feature barely varied is noise on the feature's true
    # scale, so it shrinks by as much as its prior has tightened.
    rows = state.full_layout.without_base
    information = linalg.diagonal(state.hessian)[rows]
    ratio = (information + state.prior_precision[rows]) / (
        information + after.prior_precision[rows]
    )
    return evolve(after, weights=state.weights * jnp.minimum(ratio, 1))


def _with_visit(state: AdaptiveState, g: Array, context: Context) -> tuple[AdaptiveState, Array]:
    """`state` with the offer's g and the user's features; and whether one of those restarted."""
    extra = state.extra
    if extra is None or extra.user_moments is None:
        return _with_diversity(state, g, None), jnp.zeros(state.count.shape, bool)
    moments, shift, suspects = extra.user_moments.after(user_features_of(context, extra.user_dim))
    state = _with_diversity(evolve(state, extra=evolve(extra, user_moments=moments)), g, shift)
    no_weights = jnp.zeros((state.full_layout.size, *state.count.shape), bool)
    forget = partial(_without_information, state, no_weights, suspects)
    return control_flow.if_any(suspects, forget, state), suspects.any(0)


def _with_diversity(state: AdaptiveState, g: Array, user_shift: Array | None) -> AdaptiveState:
    """`state` with the offer's g in ḡ and in G, the largest |g|."""
    unit = jnp.maximum(state.largest_diversity, jnp.abs(g))
    # λ starts from its prior's mean at the first g, and again if G turns out ten times too small.
    restarts = unit > 10 * state.largest_diversity
    prior_mean = prior.diversity_mean(state.layout, unit)
    weight = jnp.where(restarts, prior_mean, state.weights[state.layout.diversity])
    mean = state.diversity_mean + (g - state.diversity_mean) / jnp.maximum(state.count, 1)
    state = _recentred(state, state.layout.with_diversity(state.centre, mean), user_shift)
    # Before the first offer, b had no ḡ to refer to.
    base = jnp.where(state.count <= 1, 0, state.base_utility)
    weights = state.layout.with_diversity(state.weights, weight)
    return evolve(state, weights=weights, base_utility=base, largest_diversity=unit)


def _recentred(
    state: AdaptiveState, centre: Array, user_shift: Array | None = None
) -> AdaptiveState:
    """The same model and information about another `centre`."""
    change = centre - state.centre
    shift = jnp.concatenate([0 * change[:1], change])  # The constant regressor stays 1.
    if state.extra is None:
        hessian, rounding = linalg.sheared(state.hessian, state.rounding, shift)
        state = evolve(state, base_utility=state.base_utility + dot(change, state.weights))
    else:
        weights, hessian, rounding = state.extra.recentred(
            state.all_weights, state.hessian, state.rounding, shift, user_shift
        )
        state = state.with_weights(weights)
    return evolve(state, centre=centre, hessian=hessian, rounding=rounding)


def _restarted(
    state: AdaptiveState, features: Bool[Array, "d *runs"], ranges: RangeWindow
) -> AdaptiveState:
    """`state` with these `features`' moments from their recent `ranges`, and no data on them."""
    mean, variance = ranges.rescaled(features, state.feature_mean, state.variance)
    state = _recentred(state, state.layout.with_relevance(state.centre, mean))
    # b is now the utility at another centre, so what was known of it goes too.
    is_lost = state.full_layout.join(features.any(0), features, False)
    return _without_information(evolve(state, variance=variance), is_lost)


def _without_information(
    state: AdaptiveState, is_lost: Bool[Array, "d+2 *runs"], user_features: Array | None = None
) -> AdaptiveState:
    """`state` with H cleared for these weights and user features, and for their interactions."""
    extra = state.extra
    if extra is not None:
        if user_features is None:
            user_features = jnp.zeros((extra.user_dim, *is_lost.shape[1:]), bool)
        involved = extra.involving(is_lost, user_features)
        state = evolve(state, extra=evolve(extra, weights=jnp.where(involved, 0, extra.weights)))
        is_lost = jnp.concatenate([is_lost, involved])
    is_cleared = is_lost[:, None] | is_lost
    hessian = jnp.where(is_cleared, 0, state.hessian)
    return evolve(state, hessian=hessian, rounding=jnp.where(is_cleared, 0, state.rounding))

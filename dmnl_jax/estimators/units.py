"""The adaptive estimator's state, and how its centres, units and prior follow the data.

An item's utility is w·[1, x - x̄, g - ḡ] with w = [b, θ, λ]. The centres x̄ and ḡ are running means,
which keep θ and λ apart from the base rate b. When they move, b and H move with them, exactly.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays import backends, linalg
from dmnl_jax.arrays.axes import dot, largest, positions, total
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.choice import BASE_RATE_PRECISION, Observation
from dmnl_jax.estimators.glitches import Watch
from dmnl_jax.estimators.item_effects import Frame, ItemState
from dmnl_jax.estimators.scale import (
    FARTHEST,
    LONGEST_MEMORY,
    first_candidate,
    joined,
    squared_units,
)
from dmnl_jax.estimators.terms import Terms
from dmnl_jax.estimators.traits import Traits
from dmnl_jax.estimators.user_effects import UserState
from dmnl_jax.problem import NO_CHOICE, Context, Problem, user_features_of
from dmnl_jax.pytrees import evolve, pytree

# The prior's standard deviations of x·θ and of λ·g at g's largest, and its mean of the latter.
_RELEVANCE_SPREAD, _DIVERSITY_SPREAD, _DIVERSITY_MEAN = 0.4, 0.7, 0.5
_RELATIVE_RIDGE = 1e-4  # It keeps H invertible in float32 when features are collinear.


@pytree
class AdaptiveState:
    """The state of `AdaptiveEstimator` and the agents built on it.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        weights: the typical user's [θ, λ], in the features' own units, `[d + 1]`.
        base_utility: the utility of an item at the centres.
        hessian: of the losses so far, over [b, θ, λ] and without the prior, `[d + 2, d + 2]`.
        centre: x̄, the mean of all candidates, then ḡ, that of the offers, `[d + 1]`.
        variance: of each feature over all candidates, `[d]`.
        largest_diversity: the largest |g| offered, which is g's unit.
        count: the number of rounds that had a candidate.
        rounding: what `hessian` has lost to rounding, and will get back.
        watch: the features' recent ranges, which show up an early glitch.
        items: what is known of each id, with τ as `items.spread`. None without item effects. With
            them, `hessian` is that of w once they are integrated out.
        factor: of the inverse of `precision`, where there are many weights.
        terms: what the places are worth, and what user features do. None without either.
        users: what is known of each user's id. None without those.
    """

    problem: Problem
    round: Int[Array, ""]
    weights: Float[Array, "d+1 *runs"]
    base_utility: Float[Array, "*runs"]
    hessian: Float[Array, "d+2 d+2 *runs"]
    centre: Float[Array, "d+1 *runs"]
    variance: Float[Array, "d *runs"]
    largest_diversity: Float[Array, "*runs"]
    count: Float[Array, "*runs"]
    rounding: Float[Array, "d+2 d+2 *runs"]
    watch: Watch
    items: ItemState | None
    factor: Factor | None = None
    terms: Terms | None = None
    users: UserState | None = None

    @property
    def traits(self) -> Traits:
        return Traits(precision=_marginal_precision)

    @property
    def is_personal(self) -> bool:
        """Whether it learns how users differ."""
        return self.users is not None or (self.terms is not None and self.terms.scale is not None)

    @property
    def factored(self) -> linalg.Matrix:
        """The `precision`, for `linalg` to invert."""
        return linalg.factored(precision(self), self.factor)


def first_state(problem: Problem, items: bool, users: bool, places: bool) -> AdaptiveState:
    """The prior, with room for those effects that are asked for and that `problem` has."""
    runs, dim, num_ids = jnp.shape(problem.norm_bound), problem.dim, problem.num_ids
    zeros, hessian = jnp.zeros((dim + 1, *runs)), jnp.zeros((dim + 2, dim + 2, *runs))
    steps, user_dim = (problem.assortment_size - 1) * places, problem.user_dim * users
    has_users = users and problem.num_users is not None
    point_length = Frame.point_length(dim, steps, user_dim, has_users)
    state = AdaptiveState(
        problem,
        round=jnp.int32(1),
        weights=jnp.where(positions(dim + 1, runs) == dim, _DIVERSITY_MEAN, zeros),
        base_utility=zeros[0],
        hessian=hessian,
        centre=zeros,
        variance=zeros[1:],
        largest_diversity=zeros[0],
        count=zeros[0],
        rounding=hessian,
        watch=Watch.empty(dim, runs),
        items=ItemState.empty(num_ids, point_length, runs) if items and num_ids else None,
        terms=Terms.empty(dim + 2, steps, user_dim, runs) if steps or user_dim else None,
        users=UserState.empty(problem, runs) if has_users else None,
    )
    return evolve(state, factor=linalg.first_factor(prior(state), problem.assortment_size))


def joint(state: AdaptiveState) -> AdaptiveState:
    """`state` for a round's work, with one `hessian` over [b, θ, λ] and its terms."""
    if (terms := state.terms) is None or terms.hessian is None or terms.rounding is None:
        return state

    def whole(corner: Array, rows: Array) -> Array:
        top = jnp.concatenate([corner, rows[:, : len(corner)].swapaxes(0, 1)], axis=1)
        return backends.materialize(jnp.concatenate([top, rows]))

    hessian, rounding = whole(state.hessian, terms.hessian), whole(state.rounding, terms.rounding)
    terms = evolve(terms, hessian=None, rounding=None)
    return evolve(state, hessian=hessian, rounding=rounding, terms=terms)


def split(state: AdaptiveState) -> AdaptiveState:
    """The inverse of `joint`. An agent of one's own finds the same shapes with any terms."""
    if state.terms is None:
        return state
    size, hessian, rounding = len(state.weights) + 1, state.hessian, state.rounding
    terms = evolve(state.terms, hessian=hessian[size:], rounding=rounding[size:])
    return evolve(
        state, hessian=hessian[:size, :size], rounding=rounding[:size, :size], terms=terms
    )


def all_weights(state: AdaptiveState) -> Float[Array, "D *runs"]:
    """w: [b, θ, λ], and then the weights of any terms."""
    further = [] if state.terms is None else [state.terms.weights]
    return jnp.concatenate([state.base_utility[None], state.weights, *further])


def with_weights(state: AdaptiveState, weights: Float[Array, "D *runs"]) -> AdaptiveState:
    size = len(state.weights) + 1
    terms = state.terms and evolve(state.terms, weights=weights[size:])
    return evolve(state, base_utility=weights[0], weights=weights[1:size], terms=terms)


def squared(state: AdaptiveState) -> Float[Array, "d+2 *runs"]:
    """The prior precisions at which each of b, x·θ and λ·g at g's largest has variance 1."""
    unit = jnp.where(state.largest_diversity > 0, state.largest_diversity, 1)[None]
    return jnp.concatenate([jnp.ones_like(unit), squared_units(state.variance), unit**2])


def prior(state: AdaptiveState) -> Float[Array, "D *runs"]:
    """The prior's precisions. A term that has never varied has no data, and any unit will do."""
    varies, unit = state.variance > 0, state.largest_diversity[None]
    relevance = state.variance * (total(varies.astype(float)) / _RELEVANCE_SPREAD**2)
    diversity = (jnp.where(unit > 0, unit, 1) / _DIVERSITY_SPREAD) ** 2
    base = jnp.full_like(unit, BASE_RATE_PRECISION)
    further = [] if state.terms is None else [state.terms.prior(squared(state))]
    return jnp.concatenate([base, jnp.where(varies, relevance, 1), diversity, *further])


def prior_mean(state: AdaptiveState) -> Float[Array, "d+2 *runs"]:
    unit, size = state.largest_diversity, len(state.weights) + 1
    weight = _DIVERSITY_MEAN / jnp.where(unit > 0, unit, 1)
    return jnp.where(positions(size, unit.shape) == size - 1, weight, 0)


def regressors(x: Float[Array, "N d *runs"], g: Array) -> Float[Array, "N d+2 *runs"]:
    constant = jnp.ones_like(x[:, :1])
    return jnp.concatenate([constant, x, constant * g], axis=1)


def precision(state: AdaptiveState) -> Float[Array, "D D *runs"]:
    """H with the prior, over `all_weights`."""
    state = joint(state)
    added = prior(state) + _RELATIVE_RIDGE * linalg.diagonal(state.hessian)
    return linalg.plus_diagonal(state.hessian, added)


def _marginal_precision(state: AdaptiveState) -> Float[Array, "d+2 d+2 *runs"]:
    if state.terms is None:
        return precision(state)
    own = slice(len(state.weights) + 1)
    return jnp.asarray(linalg.inverse(linalg.inverse(precision(state))[own, own]))


def _limit(state: AdaptiveState) -> Float[Array, "d *runs"]:
    """`FARTHEST` standard deviations, once the feature has any."""
    varies = state.variance > 0
    spread = jnp.where(varies, state.variance, 1) ** 0.5  # √ has no slope at 0.
    return jnp.where(varies, FARTHEST * spread, jnp.inf)


def centred(state: AdaptiveState, features: Float[Array, "N d *runs"]) -> Array:
    """x - x̄, within the limit."""
    limit = backends.materialize(_limit(state))
    return backends.materialize(jnp.clip(features - state.centre[:-1], -limit, limit))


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
    was, now = (known + prior(each)[own] for each in (state, after))
    return evolve(after, weights=state.weights * jnp.minimum(was / now, 1))


def _with_diversity(state: AdaptiveState, g: Array, user_shift: Array | None) -> AdaptiveState:
    """`state` once the offer's g has joined its mean and set its unit."""
    unit = jnp.maximum(state.largest_diversity, jnp.abs(g))
    # λ starts from its prior at the first g, and again if that gave no idea of g's unit.
    is_first = unit > 10 * state.largest_diversity
    weight = jnp.where(is_first, _DIVERSITY_MEAN / jnp.where(is_first, unit, 1), state.weights[-1])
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
    return backends.if_any(suspects, forgetting, state), suspects.any(0)


def centred_on(
    state: AdaptiveState, context: Context, seen: Observation
) -> tuple[AdaptiveState, Observation]:
    """The `joint` state with the round in its centres and units; and `seen`, with z for [x, g]."""
    g = jnp.where(seen.filled, seen.features[:, -1], -jnp.inf)
    g = jnp.where(seen.filled.any(0), largest(g), state.centre[-1])
    watch = state.watch.after(context.features.astype(float), context.mask[:, None])
    suspects = watch.suspects(state.variance, state.count)
    after = rescaled(joint(evolve(state, items=None, users=None)), context)
    after = backends.if_any(suspects, partial(_forgetting, after, suspects, watch), after)
    after, is_void = _with_visit(evolve(after, watch=watch.next_window(suspects)), g, context)
    z = regressors(centred(after, seen.features[:, :-1]), g - after.centre[-1])
    # While little is known of a weight, one wild value would outweigh all that follows.
    is_wild = watch.is_young & (jnp.abs(seen.features[:, :-1] - state.centre[:-1]) > _limit(state))
    counts = ~(is_wild & seen.filled[:, None]).any((0, 1))
    filled, choice = seen.filled & counts, jnp.where(counts, seen.choice, NO_CHOICE)
    seen = Observation(jnp.where(filled[:, None], z, 0), filled, choice)
    items, users = (
        x and x.emptied(is_void | suspects.any(0), state.round) for x in (state.items, state.users)
    )
    return evolve(after, items=items, users=users), seen


def _forgetting(
    state: AdaptiveState, features: Bool[Array, "d *runs"], watch: Watch
) -> AdaptiveState:
    """`state` with these `features`' scales from the `watch`, and no evidence on their weights."""
    middle, variance = watch.rescaled(features, state.centre[:-1], state.variance)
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

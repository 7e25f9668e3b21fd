"""The adaptive estimator's state, and its prior, which follows the units of the data.

An item's utility is w·[1, x - x̄, g - ḡ] with w = [b, θ, λ], to which `terms` may add more.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.adaptive.extra_weights import Terms
from dmnl_jax.agents.adaptive.item_effects import Frame, ItemState
from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.adaptive.user_effects import UserState
from dmnl_jax.agents.moments import FARTHEST, squared_units
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.axes import row_indices, total
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.choice import BASE_RATE_PRECISION
from dmnl_jax.model.problem import Problem

# The prior's standard deviations of x·θ and of λ·g at g's largest, and its mean of the latter.
_RELEVANCE_SPREAD, _DIVERSITY_SPREAD, DIVERSITY_MEAN = 0.4, 0.7, 0.5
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
        watch: the features' recent ranges, which show up an early outlier.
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
    watch: RangeWindow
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
        return linalg.factored(posterior_precision(self), self.factor)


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
        weights=jnp.where(row_indices(dim + 1, runs) == dim, DIVERSITY_MEAN, zeros),
        base_utility=zeros[0],
        hessian=hessian,
        centre=zeros,
        variance=zeros[1:],
        largest_diversity=zeros[0],
        count=zeros[0],
        rounding=hessian,
        watch=RangeWindow.empty(dim, runs),
        items=ItemState.empty(num_ids, point_length, runs) if items and num_ids else None,
        terms=Terms.empty(dim + 2, steps, user_dim, runs) if steps or user_dim else None,
        users=UserState.empty(problem, runs) if has_users else None,
    )
    return evolve(
        state, factor=linalg.first_factor(prior_precision(state), problem.assortment_size)
    )


def joint(state: AdaptiveState) -> AdaptiveState:
    """`state` for a round's work, with one `hessian` over [b, θ, λ] and its terms."""
    if (terms := state.terms) is None or terms.hessian is None or terms.rounding is None:
        return state

    def whole(corner: Array, rows: Array) -> Array:
        top = jnp.concatenate([corner, rows[:, : len(corner)].swapaxes(0, 1)], axis=1)
        return control_flow.materialize(jnp.concatenate([top, rows]))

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


def unit_precisions(state: AdaptiveState) -> Float[Array, "d+2 *runs"]:
    """The prior precisions at which each of b, x·θ and λ·g at g's largest has variance 1."""
    unit = jnp.where(state.largest_diversity > 0, state.largest_diversity, 1)[None]
    return jnp.concatenate([jnp.ones_like(unit), squared_units(state.variance), unit**2])


def outlier_limits(state: AdaptiveState) -> Float[Array, "D *runs"]:
    """The square of the most that each regressor can be, without being an outlier."""
    own = FARTHEST**2 * unit_precisions(state)
    if (terms := state.terms) is None:
        return own
    of_users = own[:0] if terms.scale is None else terms.scale.squared_units
    crossed = (of_users[:, None] * own).reshape(len(of_users) * len(own), *own.shape[1:])
    return jnp.concatenate([own, jnp.repeat(own[:1], terms.steps, 0), crossed])


def prior_precision(state: AdaptiveState) -> Float[Array, "D *runs"]:
    """The prior's precisions. A term that has never varied has no data, and any unit will do."""
    varies, unit = state.variance > 0, state.largest_diversity[None]
    relevance = state.variance * (total(varies.astype(float)) / _RELEVANCE_SPREAD**2)
    diversity = (jnp.where(unit > 0, unit, 1) / _DIVERSITY_SPREAD) ** 2
    base = jnp.full_like(unit, BASE_RATE_PRECISION)
    further = [] if state.terms is None else [state.terms.prior(unit_precisions(state))]
    return jnp.concatenate([base, jnp.where(varies, relevance, 1), diversity, *further])


def prior_mean(state: AdaptiveState) -> Float[Array, "d+2 *runs"]:
    unit, size = state.largest_diversity, len(state.weights) + 1
    weight = DIVERSITY_MEAN / jnp.where(unit > 0, unit, 1)
    return jnp.where(row_indices(size, unit.shape) == size - 1, weight, 0)


def posterior_precision(state: AdaptiveState) -> Float[Array, "D D *runs"]:
    """H with the prior, over `all_weights`."""
    state = joint(state)
    added = prior_precision(state) + _RELATIVE_RIDGE * linalg.diagonal(state.hessian)
    return linalg.plus_diagonal(state.hessian, added)


def _marginal_precision(state: AdaptiveState) -> Float[Array, "d+2 d+2 *runs"]:
    if state.terms is None:
        return posterior_precision(state)
    own = slice(len(state.weights) + 1)
    return jnp.asarray(linalg.inverse(linalg.inverse(posterior_precision(state))[own, own]))

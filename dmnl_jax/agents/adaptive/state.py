"""What the adaptive estimator keeps between rounds."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents.adaptive import prior
from dmnl_jax.agents.adaptive.extra_weights import ExtraWeights
from dmnl_jax.agents.adaptive.item_effects import ItemState, SharedModel
from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.adaptive.user_effects import UserState
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.problem import Problem, layout_of
from dmnl_jax.model.weights import WeightLayout, weights_first

_RELATIVE_RIDGE = 1e-4  # It keeps H invertible in float32 when features are collinear.


@pytree
class AdaptiveState:
    """The state of `AdaptiveEstimator` and of the agents built on it.

    The posterior of w = [b, θ, λ, any extra weights] is N(`all_weights`, `precision`⁻¹). With
    named terms, λ, ḡ and G have an entry for each.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        weights: the typical user's [θ, λ], in the features' own units, `[d + 1]`.
        base_utility: b, the utility of an item at x̄ in an offer at ḡ.
        hessian: H, that of the losses so far over [b, θ, λ], without the prior. Any item effects
            are integrated out of it.
        centre: [x̄, ḡ]: the mean of all candidates' features, and of the offers' g.
        variance: σ², that of each feature over all candidates, `[d]`.
        largest_diversity: G, the largest |g| offered.
        count: the number of rounds that had a candidate.
        rounding: the compensation of the Kahan sum in `hessian`.
        ranges: the features' recent ranges, which reveal an early outlier.
        items: the item effects, or None without item ids.
        factor: of the inverse of `precision`, where there are many weights.
        extra: the weights of positions and of user features, or None without either.
        users: the user effects, or None without user ids.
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
    ranges: RangeWindow
    items: ItemState | None
    factor: Factor | None = None
    extra: ExtraWeights | None = None
    users: UserState | None = None

    @property
    def traits(self) -> Traits:
        return Traits(precision=_marginal_precision)

    @property
    def layout(self) -> WeightLayout:
        """That of `weights` and `centre`."""
        return layout_of(self.problem)

    @property
    def full_layout(self) -> WeightLayout:
        """That of `all_weights` and `hessian`."""
        return layout_of(self.problem, has_base=True)

    @property
    def diversity_weight(self) -> Any:
        """λ̂: a number, or a dict for named terms."""
        return self.layout.diversity_of(weights_first(self))

    @property
    def feature_mean(self) -> Float[Array, "d *runs"]:
        """x̄."""
        return self.centre[self.layout.relevance]

    @property
    def diversity_mean(self) -> Float[Array, "*runs"]:
        """ḡ."""
        return self.centre[self.layout.diversity]

    @property
    def is_personal(self) -> bool:
        """Whether it learns how users differ."""
        return self.users is not None or (self.extra is not None and self.extra.user_dim > 0)

    @property
    def all_weights(self) -> Float[Array, "D *runs"]:
        """w."""
        extra = [] if self.extra is None else [self.extra.weights]
        return jnp.concatenate([self.base_utility[None], self.weights, *extra])

    def with_weights(self, w: Float[Array, "D *runs"]) -> "AdaptiveState":
        layout = self.full_layout
        extra = self.extra and evolve(self.extra, weights=w[layout.extra])
        return evolve(self, base_utility=w[0], weights=w[layout.without_base], extra=extra)

    @property
    def unit_precision(self) -> Float[Array, "d+2 *runs"]:
        return prior.unit_precision(self.full_layout, self.variance, self.largest_diversity)

    @property
    def prior_precision(self) -> Float[Array, "D *runs"]:
        """The diagonal of P, over w."""
        diagonal = prior.precision(self.full_layout, self.variance, self.largest_diversity)
        if self.extra is None:
            return diagonal
        of_extra = self.extra.prior_precision(self.full_layout, self.unit_precision)
        return jnp.concatenate([diagonal, of_extra])

    @property
    def precision(self) -> Float[Array, "D D *runs"]:
        """H + P, over w."""
        hessian = with_full_hessian(self).hessian
        added = self.prior_precision + _RELATIVE_RIDGE * linalg.diagonal(hessian)
        return linalg.plus_diagonal(hessian, added)

    @property
    def factored(self) -> linalg.Matrix:
        """`precision`, in the form that `linalg` inverts fastest."""
        return linalg.factored(self.precision, self.factor)


def first_state(
    problem: Problem, item_effects: bool, user_effects: bool, position_effects: bool
) -> AdaptiveState:
    """The prior, with room for those effects that are asked for and that `problem` has."""
    runs, dim = jnp.shape(problem.norm_bound), problem.dim
    layout, full_layout = layout_of(problem), layout_of(problem, has_base=True)
    steps = problem.assortment_size - 1 if position_effects else 0
    user_dim = problem.user_dim if user_effects else 0
    items = extra = users = None
    if user_effects and problem.num_users is not None:
        users = UserState.empty(problem.num_users, full_layout.size, problem.user_dim, runs)
    if steps or user_dim:
        extra = ExtraWeights.empty(full_layout.size, steps, user_dim, runs)
    if item_effects and problem.num_ids is not None:
        length = SharedModel.point_length(layout.size, steps, user_dim, users is not None)
        items = ItemState.empty(problem.num_ids, length, runs)

    zeros = jnp.zeros((layout.size, *runs))
    hessian = jnp.zeros((full_layout.size, full_layout.size, *runs))
    state = AdaptiveState(
        problem,
        round=jnp.int32(1),
        weights=prior.mean(layout, zeros[layout.diversity]),
        base_utility=zeros[0],
        hessian=hessian,
        centre=zeros,
        variance=zeros[layout.relevance],
        largest_diversity=zeros[layout.diversity],
        count=zeros[0],
        rounding=hessian,
        ranges=RangeWindow.empty(dim, runs),
        items=items,
        extra=extra,
        users=users,
    )
    return evolve(state, factor=linalg.first_factor(state.prior_precision, problem.assortment_size))


def with_full_hessian(state: AdaptiveState) -> AdaptiveState:
    """`state` as a round works on it, with one `hessian` over all of w."""
    extra = state.extra
    if extra is None or extra.hessian is None or extra.rounding is None:
        return state

    def joined(corner: Array, rows: Array) -> Array:
        top = jnp.concatenate([corner, rows[:, : len(corner)].swapaxes(0, 1)], axis=1)
        return control_flow.materialize(jnp.concatenate([top, rows]))

    hessian, rounding = joined(state.hessian, extra.hessian), joined(state.rounding, extra.rounding)
    extra = evolve(extra, hessian=None, rounding=None)
    return evolve(state, hessian=hessian, rounding=rounding, extra=extra)


def with_split_hessian(state: AdaptiveState) -> AdaptiveState:
    """`state` as it is kept, where `hessian` has the same shape with or without extra weights."""
    if state.extra is None:
        return state
    size, hessian, rounding = state.full_layout.size, state.hessian, state.rounding
    extra = evolve(state.extra, hessian=hessian[size:], rounding=rounding[size:])
    hessian, rounding = hessian[:size, :size], rounding[:size, :size]
    return evolve(state, hessian=hessian, rounding=rounding, extra=extra)


def _marginal_precision(state: AdaptiveState) -> Float[Array, "d+2 d+2 *runs"]:
    """That of [b, θ, λ], with any extra weights integrated out."""
    if state.extra is None:
        return state.precision
    own = slice(state.full_layout.size)
    return jnp.asarray(linalg.inverse(linalg.inverse(state.precision)[own, own]))

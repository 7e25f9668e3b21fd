"""Algorithm 1's step, made free of units: no ball, and a prior that follows the features' spread.

An item's utility is w·[1, x - x̄, g - ḡ] with w = [b, θ, λ]. The centres x̄ and ḡ are running means,
which keep θ and λ apart from the base rate b. When they move, b and H move with them, exactly.
Where items have ids, each also has an effect of its own: see `item_effects`.
"""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax import draws, linalg, settings
from dmnl_jax.axes import argmax, batched, dot, jit_step, largest, pick, positions, total
from dmnl_jax.backends import materialize
from dmnl_jax.choice import BASE_RATE_PRECISION, Observation, damping, derivatives, linear
from dmnl_jax.estimators import confidence, item_effects, observing
from dmnl_jax.estimators.item_effects import Effects, Frame, ItemState
from dmnl_jax.estimators.observing import jit_update
from dmnl_jax.problem import Assortment, Context, Problem, check_ids, has_proper_ids
from dmnl_jax.pytrees import evolve, pytree
from dmnl_jax.settings import Real

MEMORY = settings.Range("a number of rounds, 10 or more", lambda x: x >= 10)
# The prior's standard deviations of x·θ and of λ·g at g's largest, and its mean of the latter.
_RELEVANCE_SPREAD, _DIVERSITY_SPREAD, _DIVERSITY_MEAN = 0.4, 0.7, 0.5
# A feature is clipped at this many standard deviations, so that one glitch cannot set its scale.
_FARTHEST = 100.0
# These keep H invertible in float32 when features are collinear, however long the run.
_LONGEST_MEMORY, _RELATIVE_RIDGE = 1e6, 1e-4
_SHARED_NOISE, _OWN_NOISE = 2, 3  # streams


@pytree
class AdaptiveState:
    """The state of `AdaptiveEstimator` and the agents built on it.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        weights: [θ, λ] in the features' own units, `[d + 1]`.
        base_utility: the utility of an item at the centres.
        hessian: of the losses so far, over [b, θ, λ] and without the prior, `[d + 2, d + 2]`.
        centre: x̄, the mean of all candidates, then ḡ, that of the offers, `[d + 1]`.
        variance: of each feature over all candidates, `[d]`.
        largest_diversity: the largest |g| offered, which is g's unit.
        count: the number of rounds that had a candidate.
        items: what is known of each id, with τ as `items.spread`. None without item effects. With
            them, `hessian` is that of w once they are integrated out.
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
    items: ItemState | None = None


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

    def init(self, problem: Problem) -> AdaptiveState:
        """The prior: no relevance, and a mild taste for diversity."""
        runs, dim = jnp.shape(problem.norm_bound), problem.dim
        zeros, hessian = jnp.zeros((dim + 1, *runs)), jnp.zeros((dim + 2, dim + 2, *runs))
        weights = jnp.where(positions(dim + 1, runs) == dim, _DIVERSITY_MEAN, zeros)
        zero, items = zeros[0], None
        if self.item_effects and problem.num_ids is not None:
            items = ItemState.empty(problem.num_ids, dim, runs)
        return AdaptiveState(
            problem, jnp.int32(1), weights, zero, hessian, zeros, zeros[1:], zero, zero, items
        )

    @jit_update
    def update(
        self, state: AdaptiveState, context: Context, assortment: Assortment, choice: Array
    ) -> AdaptiveState:
        """The state after the user chose place `choice` of `assortment`, or `NO_CHOICE`."""
        self._check_ids(state, context)
        offer = observing.offer_in(state.problem, context, assortment)
        seen = observing.observation(state.problem, offer, choice, with_diversity=True)
        state, seen = _centred_on(state, context, seen)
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
        memory = _LONGEST_MEMORY if self.memory is None else self.memory
        return 1 - 1 / jnp.minimum(_LONGEST_MEMORY, memory)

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
        self.state = materialize(_rescaled(evolve(state, items=None), context))
        self.precision = _precision(self.state)
        self.covariance = linalg.inverse(self.precision)
        self.features = materialize(_centred(self.state, context.features))
        self.mask, self.effects = context.mask, None
        if state.items is not None:
            self.effects = Effects(state.items, context, _frame(self.state, kept))

    def upper_bounds(self, radius: Real) -> Float[Array, "N *runs"]:
        if self.effects is None:
            theta, of_theta = self.state.weights[:-1], self.covariance[1:-1, 1:-1]
            return confidence.upper_bounds(self.features, theta, of_theta, radius) + self._level
        slopes, shares = self._slopes, self.mask / jnp.maximum(total(self.mask.astype(float)), 1)
        contrasts = materialize(slopes - dot(shares, slopes))
        variances = linalg.squared_norms(contrasts, self.covariance) + self.effects.variance
        return self.utilities + jnp.sqrt(jnp.maximum(variances, self.effects.variance)) * radius

    def draw(
        self, key: Array, radius: Real, own_radius: Real, own_lift: Real = 0.0
    ) -> tuple[Float[Array, "N *runs"], Array]:
        """Utilities and λ. The last two arguments are in an effect's own standard errors."""
        noise = draws.normal(key, _SHARED_NOISE, (len(self.covariance),))
        # H⁻¹·Lξ, where LLᵀ = H. Rounding could leave H⁻¹ itself without a factor.
        shared = linalg.times(self.covariance, linalg.correlate(self.precision, noise) * radius)
        shared = materialize(shared)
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
        z = _regressors(self.features, -self.state.centre[-1])
        return z if self.effects is None else self.effects.slopes(z)

    @property
    def usual_diversity(self) -> Array:
        """The g of the sets that the data say most about."""
        return self.state.centre[-1] + self.precision[0, -1] / self.precision[0, 0]


def _prior(state: AdaptiveState) -> Float[Array, "d+2 *runs"]:
    """The prior's precisions. A term that has never varied has no data, and any unit will do."""
    varies, unit = state.variance > 0, state.largest_diversity[None]
    relevance = state.variance * (total(varies.astype(float)) / _RELEVANCE_SPREAD**2)
    diversity = (jnp.where(unit > 0, unit, 1) / _DIVERSITY_SPREAD) ** 2
    base = jnp.full_like(unit, BASE_RATE_PRECISION)
    return jnp.concatenate([base, jnp.where(varies, relevance, 1), diversity])


def _prior_mean(state: AdaptiveState) -> Float[Array, "d+2 *runs"]:
    unit, size = state.largest_diversity, len(state.hessian)
    weight = _DIVERSITY_MEAN / jnp.where(unit > 0, unit, 1)
    return jnp.where(positions(size, unit.shape) == size - 1, weight, 0)


def _frame(state: AdaptiveState, kept: Real) -> Frame:
    weights = materialize(jnp.concatenate([state.base_utility[None], state.weights]))
    return Frame(weights, state.centre, state.round, kept)


def _regressors(x: Float[Array, "N d *runs"], g: Array) -> Float[Array, "N d+2 *runs"]:
    constant = jnp.ones_like(x[:, :1])
    return jnp.concatenate([constant, x, constant * g], axis=1)


def _diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[row, row] for row in range(len(matrix))])


def _precision(state: AdaptiveState) -> Float[Array, "d+2 d+2 *runs"]:
    """H with the prior."""
    added = materialize(_prior(state) + _RELATIVE_RIDGE * _diagonal(state.hessian))
    return state.hessian + added * linalg.identity(len(added), added.shape[1:])


def _centred(state: AdaptiveState, features: Float[Array, "N d *runs"]) -> Array:
    """x - x̄, within `_FARTHEST` standard deviations once the feature has any."""
    varies = state.variance > 0
    spread = jnp.where(varies, state.variance, 1) ** 0.5  # √ has no slope at 0.
    limit = materialize(jnp.where(varies, _FARTHEST * spread, jnp.inf))
    return jnp.clip(features - state.centre[:-1], -limit, limit)


def _recentred(state: AdaptiveState, centre: Array) -> AdaptiveState:
    """The same model and information about other centres."""
    step = centre - state.centre
    shift, first = materialize(jnp.concatenate([0 * step[:1], step])), state.hessian[0]
    moved = materialize(first - shift * (first[0] / 2))
    hessian = state.hessian - (shift[:, None] * moved + moved[:, None] * shift)
    base = state.base_utility + dot(step, state.weights)
    return evolve(state, centre=centre, base_utility=base, hessian=hessian)


def _rescaled(state: AdaptiveState, context: Context) -> AdaptiveState:
    """`state` once the round's candidates have joined the features' means and variances."""
    mask = context.mask
    number = total(mask.astype(float))
    # Starting from a candidate, a constant feature is centred at exactly 0.
    first = pick(context.features, argmax(jnp.where(mask, 0.0, -jnp.inf))[0]).astype(float)
    start = jnp.where((state.count == 0) & (number > 0), first, state.centre[:-1])
    state = evolve(state, centre=materialize(jnp.concatenate([start, state.centre[-1:]])))

    count = state.count + (number > 0)
    rate = (number > 0) / jnp.maximum(count, 1)
    x = materialize(jnp.where(mask[:, None], _centred(state, context.features), 0))
    shares = materialize(mask * (rate / jnp.maximum(number, 1)))
    step = materialize(dot(shares, x))
    variance = jnp.maximum((1 - rate) * state.variance + dot(shares, x * x) - step**2, 0)
    centre = state.centre + jnp.concatenate([step, 0 * step[:1]])
    after = _recentred(evolve(state, count=count, variance=materialize(variance)), centre)

    # A weight learned while its feature barely varied is noise on the feature's true scale.
    known = _diagonal(state.hessian)[1:]
    was, now = (known + _prior(each)[1:] for each in (state, after))
    return evolve(after, weights=state.weights * jnp.minimum(was / now, 1))


def _with_diversity(state: AdaptiveState, g: Array) -> AdaptiveState:
    """`state` once the offer's g has joined its mean and set its unit."""
    unit = jnp.maximum(state.largest_diversity, jnp.abs(g))
    # λ starts from its prior at the first g, and again if that gave no idea of g's unit.
    is_first = unit > 10 * state.largest_diversity
    weight = jnp.where(is_first, _DIVERSITY_MEAN / jnp.where(is_first, unit, 1), state.weights[-1])
    mean = state.centre[-1] + (g - state.centre[-1]) / jnp.maximum(state.count, 1)
    state = _recentred(state, jnp.concatenate([state.centre[:-1], mean[None]]))
    # Before the first offer, b had no ḡ to refer to.
    base = jnp.where(state.count <= 1, 0, state.base_utility)
    weights = jnp.concatenate([state.weights[:-1], weight[None]])
    return evolve(state, weights=weights, base_utility=base, largest_diversity=unit)


def _centred_on(
    state: AdaptiveState, context: Context, seen: Observation
) -> tuple[AdaptiveState, Observation]:
    """`state` with the round in its centres and units; and `seen`, from [x, g] to its z."""
    g = jnp.where(seen.filled, seen.features[:, -1], -jnp.inf)
    g = jnp.where(seen.filled.any(0), largest(g), state.centre[-1])
    after = materialize(_with_diversity(_rescaled(evolve(state, items=None), context), g))
    z = _regressors(_centred(after, seen.features[:, :-1]), g - after.centre[-1])
    seen = evolve(seen, features=materialize(jnp.where(seen.filled[:, None], z, 0)))
    return evolve(after, items=state.items), seen


def _moved(state: AdaptiveState, weights: Array, hessian: Array) -> AdaptiveState:
    return evolve(
        state, round=state.round + 1, weights=weights[1:], base_utility=weights[0], hessian=hessian
    )


def _step(state: AdaptiveState, seen: Observation, kept: Real) -> AdaptiveState:
    outside_weight, weights = state.problem.outside_weight, _frame(state, kept).weights
    gradient, curvature = derivatives(weights, seen, outside_weight)
    step = materialize(linalg.times(linalg.inverse(_precision(state) + curvature), gradient))
    weights = materialize(weights - step * damping(linear(seen.features, step)))
    _, curvature = derivatives(weights, seen, outside_weight)
    return _moved(state, weights, kept * state.hessian + curvature)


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
    pull = (1 - kept) * _prior(state) * (frame.weights - _prior_mean(state))
    weights, gain, items = item_effects.step(
        Effects(state.items, touched, frame),
        Observation(features, filled, seen.choice),
        state.problem.outside_weight,
        _precision(faded),
        pull,
    )
    # A traced id cannot be refused, and must not pass for another.
    weights = jnp.where(has_proper_ids(touched, state.problem.num_ids), weights, jnp.nan)
    return _moved(evolve(state, items=items), weights, faded.hessian + gain)

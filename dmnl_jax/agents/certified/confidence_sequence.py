"""An ellipsoid that holds w* in all rounds at once, with probability 1 - δ.

It bounds a likelihood ratio (Emmenegger, Mutný and Krause, 2023) from below by a quadratic, and so
needs no history. With ŵₛ a guess made before round s, and ∇ₛ and Gₛ the derivatives of that round's
loss there, the set is

    γ·‖w‖² + Σₛ ∇ₛ·(w - ŵₛ) + (w - ŵₛ)ᵀ·Gₛ/(2 + Rₛ)·(w - ŵₛ)  ≤  γ·S² + log(1/δ)

where S bounds ‖w*‖, and Rₛ bounds the error of any difference of utilities. Completing the square
gives (w - m)ᵀV(w - m) ≤ β. docs/certified.md has the proof.
"""

import abc
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.agents import confidence, observing
from dmnl_jax.agents.observing import jit_update
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, kahan_add, largest, row_indices
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import FRACTION, POSITIVE, Auto, Real
from dmnl_jax.model import validation
from dmnl_jax.model.choice import Observation, derivatives, linear
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem, check_one_term, may_have_base_utility
from dmnl_jax.model.weights import WeightLayout, weights_first

_PRIOR = 3.0  # γ·S²: what each bound adds to the first β. From 1 to 10 it matters little.
_FARTHEST_GUESS = 2.0  # from the centre, in the norm of V


@pytree
class Ellipsoid(abc.ABC):
    """The set (w - m)ᵀV(w - m) ≤ β, and the state of `ConfidenceSequence`.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be learned from, from 1.
        weights: m = [θ, λ], `[d + 1]`. With `intercept`, the base utility comes before those.
        metric: V.
        level: β.
        rounding: the compensations of the Kahan sums in m, V and β.
        is_empty: whether the data have ever ruled out all weights within the bounds.
    """

    problem: Problem
    round: Int[Array, ""]
    weights: Float[Array, "D *runs"]
    metric: Float[Array, "D D *runs"]
    level: Float[Array, "*runs"]
    rounding: tuple[Array, Array, Array]
    is_empty: Bool[Array, "*runs"]

    @property
    @abc.abstractmethod
    def inverse(self) -> linalg.Matrix:
        """V⁻¹."""

    @abc.abstractmethod
    def with_metric(self, metric: Array, gain: linalg.Matrix) -> "Ellipsoid":
        """With V replaced by `metric`, which is V + `gain` but for a safety margin."""

    @property
    def layout(self) -> WeightLayout:
        size = self.metric.shape[-2]  # whether any runs come first or last
        has_base = size > WeightLayout(self.problem.dim).size
        return WeightLayout(self.problem.dim, has_base)

    @property
    def diversity_weight(self) -> Float[Array, "*runs"]:
        """λ̂."""
        return weights_first(self)[self.layout.diversity]

    @property
    def traits(self) -> Traits:
        return Traits(
            intercept=self.layout.has_base,
            precision=lambda state: 2 * state.metric,
            utilities=observing.linear_utilities,
            is_refuted=lambda state: state.is_empty,
        )


@pytree
class ConfidenceState(Ellipsoid):
    """With few features, it keeps V⁻¹ as its `covariance`."""

    covariance: Float[Array, "D D *runs"]

    @property
    def inverse(self) -> linalg.Matrix:
        return self.covariance

    def with_metric(self, metric: Array, gain: linalg.Matrix) -> "Ellipsoid":
        return evolve(self, metric=metric, covariance=linalg.inverse(metric))


@pytree
class FactoredState(Ellipsoid):
    """With many features, it keeps a `factor` of V⁻¹."""

    factor: Factor

    @property
    def factored(self) -> linalg.Matrix:
        return linalg.factored(self.metric, self.factor)

    @property
    def inverse(self) -> linalg.Matrix:
        return linalg.inverse(self.factored)

    @property
    def covariance(self) -> Float[Array, "D D *runs"]:
        return self.factor.dense()

    def with_metric(self, metric: Array, gain: linalg.Matrix) -> "Ellipsoid":
        return evolve(self, metric=metric, factor=linalg.next_factor(self.factored, gain, metric))


@trusted
@pytree
class ConfidenceSequence:
    """A confidence set for w* = [θ*, λ*] that is valid in every round, however offers are chosen.

    It needs DMNL users with ‖w*‖ within the problem's `norm_bound`. Feedback may be late, but its
    order must not depend on the choices. If `state.is_empty`, the data contradict these terms.

    Attributes:
        delta: δ, the most that the chance can be of ever missing w*.
        intercept: also learn a base utility b, first in the weights. Without it, b must be 0.
        base_bound: the most that |b| can be. At 6, an item may get 1 click in 400.
    """

    _: KW_ONLY
    delta: Real = settings.real(0.05, FRACTION)
    intercept: bool | Auto = settings.option(False, True)
    base_bound: Real = settings.real(6.0, POSITIVE)

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return Traits(
            intercept=self.intercept is True,
            needs_scaled_features=True,
            miss_probability=self.delta,
        )

    def init(self, problem: Problem) -> Ellipsoid:
        """m = 0, V = γI and β = γS² + log(1/δ)."""
        check_one_term(type(self).__name__, problem)
        is_open = self.intercept == "auto"
        has_base = may_have_base_utility(problem) if is_open else bool(self.intercept)
        ridge = _PRIOR / self._bounds(problem, WeightLayout(problem.dim, has_base)) ** 2
        runs = ridge.shape[1:]
        eye = linalg.identity(len(ridge), runs)
        level = jnp.full(runs, _PRIOR * (1 + has_base) - jnp.log(self.delta), float)
        zeros = jnp.zeros_like(ridge), jnp.zeros_like(eye), jnp.zeros_like(level)
        start = (problem, jnp.int32(1), zeros[0], eye * ridge, level, zeros, jnp.zeros(runs, bool))
        factor = linalg.first_factor(ridge, problem.assortment_size)
        if factor is None:
            return ConfidenceState(*start, eye / ridge)
        return FactoredState(*start, factor)

    @jit_update
    def update(
        self, state: Ellipsoid, context: Context, assortment: Assortment, choice: Array
    ) -> Ellipsoid:
        """The set after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        problem, bounds = state.problem, self._bounds(state.problem, state.layout)
        offer = observing.offer_in(problem, context, assortment)
        observed = observing.observation(problem, offer, choice, state.layout)
        guess = self._guess(state)
        gradient, curvature = derivatives(guess, observed, problem.outside_weight)
        gain = curvature / (2 + self._range(state, observed, guess))

        # With A the gain, add ∇·(w - ŵ) + (w - ŵ)ᵀA(w - ŵ), and complete the square.
        offset = state.weights - guess
        gain_offset = linalg.times(gain, offset)
        slope = gradient / 2 + gain_offset
        margin = linalg.safety_margin(state.metric, gain, _PRIOR / bounds**2)
        added = linalg.plus_diagonal(linalg.dense(gain), margin)
        metric, of_metric = linalg.summed(state.metric, state.rounding[1], added)
        after = state.with_metric(metric, gain)
        step = linalg.times(after.inverse, slope)
        rise = dot(slope, step) - dot(gradient + gain_offset, offset)
        rise += dot(margin, (bounds + jnp.abs(state.weights)) ** 2)  # The most it can add.
        weights, of_weights = kahan_add(state.weights, state.rounding[0], -step)
        level, of_level = kahan_add(state.level, state.rounding[2], rise)

        after = evolve(after, round=state.round + 1, weights=weights, level=level)
        is_empty = state.is_empty | self._is_outside(after)
        return evolve(after, rounding=(of_weights, of_metric, of_level), is_empty=is_empty)

    @jit_step
    def intervals(self, state: Ellipsoid) -> tuple[Array, Array]:
        """The lowest and the highest value of each of `state.weights`. NaN if the set is empty."""
        reach = radius_of(state) * jnp.sqrt(linalg.variances(state.inverse))
        bounds = jnp.where(state.is_empty, jnp.nan, self._bounds(state.problem, state.layout))
        low, high = (jnp.clip(state.weights + side, -bounds, bounds) for side in (-reach, reach))
        return low, high

    def diversity_interval(self, state: Ellipsoid) -> tuple[Array, Array]:
        """The `intervals` of λ. One may look at it in every round, and stop when one likes."""
        low, high = self.intervals(state)
        return low[state.layout.diversity], high[state.layout.diversity]

    @jit_step
    def upper_bounds(self, state: Ellipsoid, context: Context) -> Array:
        """The most that each item's utility without λ·g can be in the ellipsoid, `[N]`."""
        validation.check_context(state.problem, context)
        x, items = state.layout.item_regressors(context.features), state.layout.item_part
        covariance = state.inverse[items, items]
        return confidence.upper_bounds(x, state.weights[items], covariance, radius_of(state))

    def covers(self, state: Ellipsoid, true_weights: Array) -> Array:
        """Whether the set holds `true_weights`. With `intercept`, they may leave out b."""
        weights, metric = state.weights, state.metric
        if state.layout.has_base and len(true_weights) < len(weights):
            weights, metric = weights[state.layout.without_base], linalg.without_first(metric)
        if len(true_weights) != len(weights):
            raise InputError(f"Give {len(weights)} weights, not {len(true_weights)}: θ, then λ.")
        error = weights - jnp.asarray(true_weights, float)
        return (dot(error, linalg.times(metric, error)) <= state.level) & ~state.is_empty

    def _bounds(self, problem: Problem, layout: WeightLayout) -> Float[Array, "D *runs"]:
        """The most that each weight can be."""
        is_base = row_indices(layout.size, jnp.shape(problem.norm_bound)) < layout.has_base
        return jnp.where(is_base, self.base_bound, problem.norm_bound).astype(float)

    def _excess(self, state: Ellipsoid) -> Float[Array, "D *runs"]:
        """m, less the nearest weights within the bounds."""
        problem, layout = state.problem, state.layout
        base, rest = state.weights[: layout.has_base], state.weights[layout.without_base]
        kept = problem.norm_bound / jnp.maximum(linalg.norm(rest), problem.norm_bound)
        of_base = base - jnp.clip(base, -self.base_bound, self.base_bound)
        return jnp.concatenate([of_base, rest * (1 - kept)])

    def _guess(self, state: Ellipsoid) -> Float[Array, "D *runs"]:
        """ŵ: m, drawn towards the bounds. Held at them, it would hide a w* that lies outside."""
        excess = self._excess(state)
        square = dot(excess, linalg.times(state.metric, excess))
        return state.weights - excess / jnp.sqrt(jnp.maximum(square / _FARTHEST_GUESS**2, 1))

    def _range(self, state: Ellipsoid, observed: Observation, guess: Array) -> Array:
        """R: the most that (w* - ŵ)·Δ can be, where Δ is a difference of the offered z and 0."""
        z = jnp.concatenate([observed.features, jnp.zeros_like(observed.features[:1])])

        def gaps(values: Array) -> Array:
            return values[:, None] - values

        def lengths(left: Array, right: Array) -> Array:
            squares = dot(gaps(left).swapaxes(0, 2), gaps(right).swapaxes(0, 2))
            return linalg.root(jnp.maximum(squares, 0))

        rest = z[:, state.layout.without_base]
        by_bounds = state.problem.norm_bound * lengths(rest, rest)
        if state.layout.has_base:
            by_bounds += self.base_bound * jnp.abs(gaps(z[:, 0]))
        widths = lengths(*linalg.paired(z, state.inverse))
        by_set = gaps(linear(z, state.weights)) + radius_of(state) * widths
        return largest(largest(jnp.minimum(by_bounds, by_set) - gaps(linear(z, guess))))

    def _is_outside(self, state: Ellipsoid) -> Array:
        """Whether the ellipsoid is void, or a plane parts it from all weights within the bounds."""
        excess = self._excess(state)
        width = dot(excess, linalg.times(state.inverse, excess))
        return (state.level < 0) | (dot(excess, excess) ** 2 > state.level * width)


def radius_of(state: Ellipsoid) -> Float[Array, "*runs"]:
    """√β."""
    return jnp.sqrt(jnp.maximum(state.level, jnp.finfo(state.level.dtype).tiny))

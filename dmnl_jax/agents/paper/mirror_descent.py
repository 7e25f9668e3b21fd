"""Online mirror descent on the multinomial logit loss: line 14 of Algorithm 1.

With ℓₜ the negative log-likelihood of round t's choice, and Gₜ its Hessian:

    wₜ₊₁ = argmin over ‖w‖ ≤ S of  ∇ℓₜ(wₜ)·w + ‖w - wₜ‖² / 2η      in the norm of Hₜ + η·Gₜ(wₜ)
    Hₜ₊₁ = Hₜ + Gₜ(wₜ₊₁)                                            from H₁ = ΛI and w₁ = 0
"""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents import confidence, observing
from dmnl_jax.agents.observing import jit_update
from dmnl_jax.agents.paper import presets
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.arrays.projection import projected_step, projected_step_after_first
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import POSITIVE, Auto, Real
from dmnl_jax.model import validation
from dmnl_jax.model.choice import derivatives
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem, layout_of
from dmnl_jax.model.weights import WeightLayout, weights_first


@pytree
class MirrorDescentState:
    """The state of `MirrorDescent` and the OFU agents.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        weights: wₜ, `[d + 1]` with λ last, or θₜ, `[d]`, for an agent that does not learn λ.
            With `intercept`, the base utility comes before those. Named terms have a λ each.
        hessian: Hₜ, square and of the same size.
        rounding: the compensation of the Kahan sum in `hessian`.
        intercept: whether the base utility is learned.
        factor: of H⁻¹, where there are many features.
    """

    problem: Problem
    round: Int[Array, ""]
    weights: Float[Array, "D *runs"]
    hessian: Float[Array, "D D *runs"]
    rounding: Float[Array, "D D *runs"]
    intercept: bool = False
    factor: Factor | None = None

    @property
    def factored(self) -> linalg.Matrix:
        """H, for `linalg` to invert."""
        return linalg.factored(self.hessian, self.factor)

    @property
    def layout(self) -> WeightLayout:
        size = self.hessian.shape[-2]  # whether any runs come first or last
        has_diversity = size > self.problem.dim + self.intercept
        return layout_of(self.problem, self.intercept, has_diversity)

    @property
    def diversity_weight(self) -> Any:
        """λ̂: a number, a dict for named terms, or None if it is not learned."""
        return self.layout.diversity_of(weights_first(self))

    @property
    def traits(self) -> Traits:
        return Traits(
            intercept=self.intercept,
            learns_diversity=self.layout.has_diversity,
            precision=lambda state: state.hessian,
            utilities=observing.linear_utilities,
        )


@trusted
@pytree
class MirrorDescent:
    """Algorithm 1's estimator. Its state has `weights` wₜ and `hessian` Hₜ.

    Attributes:
        regularization: Λ.
        step_size: η.
        preset: where settings left at "auto" come from: "default" or "theory".
        intercept: also learn a base utility, first in the weights and outside the ball.
        learns_diversity: whether the weights end in λ.
    """

    _: KW_ONLY
    regularization: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))
    step_size: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))
    preset: str = settings.option("default", "theory")
    intercept: bool = settings.option(False, True)
    learns_diversity: bool = settings.option(True, False)

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return Traits(
            intercept=self.intercept,
            learns_diversity=self.learns_diversity,
            needs_scaled_features=True,
        )

    def init(self, problem: Problem) -> MirrorDescentState:
        """w₁ = 0 and H₁ = ΛI."""
        if self.learns_diversity and problem.diversity is None:
            raise InputError("To learn λ, give Problem a diversity function.")
        layout = layout_of(problem, self.intercept, self.learns_diversity)
        eye = linalg.identity(layout.size, jnp.shape(problem.norm_bound))
        hessian = eye * observing.penalties(self._ridge(problem), layout, problem)
        zeros = jnp.zeros(hessian.shape)
        factor = linalg.first_factor(linalg.diagonal(hessian), problem.assortment_size)
        return MirrorDescentState(
            problem, jnp.int32(1), zeros[0], hessian, zeros, self.intercept, factor
        )

    @jit_update
    def update(
        self, state: MirrorDescentState, context: Context, assortment: Assortment, choice: Array
    ) -> MirrorDescentState:
        """A step in the norm of H + η·G(wₜ), projected onto the ball; then H gains G(wₜ₊₁)."""
        problem = state.problem
        offer = observing.offer_in(problem, context, assortment)
        observed = observing.observation(problem, offer, choice, state.layout)
        step_size = presets.resolve(self.step_size, presets.step_size(self.preset, problem))

        gradient, curvature = derivatives(state.weights, observed, problem.outside_weight)
        metric = state.factored + step_size * curvature
        step = projected_step_after_first if self.intercept else projected_step
        weights = step(state.weights, gradient * step_size, metric, problem.norm_bound)

        _, curvature = derivatives(weights, observed, problem.outside_weight)
        ridge = self._ridge(problem)
        hessian, rounding = linalg.accumulated(state.hessian, state.rounding, curvature, ridge)
        factor = linalg.next_factor(state.factored, curvature, hessian)
        after = evolve(state, weights=weights, hessian=hessian, rounding=rounding, factor=factor)
        return evolve(after, round=state.round + 1)

    @jit_step
    def upper_bounds(self, state: MirrorDescentState, context: Context, radius: Real) -> Array:
        """Each item's utility without λ·g, plus `radius` times its width in H⁻¹, `[N]`."""
        validation.check_context(state.problem, context)
        x, items = state.layout.item_regressors(context.features), state.layout.item_part
        covariance = linalg.inverse(state.factored)[items, items]
        return confidence.upper_bounds(x, state.weights[items], covariance, radius)

    def _ridge(self, problem: Problem) -> Real:
        """Λ."""
        dim = layout_of(problem, has_diversity=self.learns_diversity).size
        return presets.resolve(
            self.regularization, presets.regularization(self.preset, problem, dim)
        )

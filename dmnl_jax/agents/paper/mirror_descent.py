"""Online mirror descent on the multinomial logit loss: line 14 of Algorithm 1."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.agents import confidence, observing
from dmnl_jax.agents.observing import jit_update
from dmnl_jax.agents.paper import presets
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import linalg, projection
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import POSITIVE, Auto, Real
from dmnl_jax.model import validation
from dmnl_jax.model.choice import derivatives
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem


@pytree
class MirrorDescentState:
    """The state of `MirrorDescent` and the OFU agents.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        weights: wₜ, `[d + 1]` with λ last, or θₜ, `[d]`, for an agent that does not learn λ.
            With `intercept`, the base utility comes before those.
        hessian: Hₜ, square and of the same size.
        rounding: what `hessian` has lost to rounding, and will get back.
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
    def traits(self) -> Traits:
        return Traits(
            intercept=self.intercept,
            learns_diversity=len(self.weights) > self.problem.dim + self.intercept,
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
        """What it says of itself."""
        return Traits(
            intercept=self.intercept,
            learns_diversity=self.learns_diversity,
            needs_scaled_features=True,
        )

    def init(self, problem: Problem) -> MirrorDescentState:
        """w₁ = 0 and H₁ = ΛI."""
        if self.learns_diversity and problem.diversity is None:
            raise InputError("To learn λ, give Problem a diversity function.")
        dim, runs = problem.dim + self.learns_diversity, jnp.shape(problem.norm_bound)
        diagonal = observing.penalties(self._ridge(problem), dim, problem, self.intercept)
        hessian = linalg.identity(dim + self.intercept, runs) * diagonal
        zeros = jnp.zeros(hessian.shape)
        factor = linalg.first_factor(linalg.diagonal(hessian), problem.assortment_size)
        start = (jnp.int32(1), zeros[0], hessian, zeros)
        return MirrorDescentState(problem, *start, self.intercept, factor)

    @jit_update
    def update(
        self, state: MirrorDescentState, context: Context, assortment: Assortment, choice: Array
    ) -> MirrorDescentState:
        """A step in the norm of H + η·G(wₜ), projected onto the ball; then H gains G(wₜ₊₁)."""
        problem = state.problem
        offer = observing.offer_in(problem, context, assortment)
        seen = observing.observation(problem, offer, choice, self.learns_diversity, self.intercept)
        step_size = presets.resolve(self.step_size, presets.step_size(self.preset, problem))

        gradient, curvature = derivatives(state.weights, seen, problem.outside_weight)
        metric = state.factored + step_size * curvature
        step = (
            projection.projected_step_after_first if self.intercept else projection.projected_step
        )
        weights = step(state.weights, gradient * step_size, metric, problem.norm_bound)
        _, curvature = derivatives(weights, seen, problem.outside_weight)
        sums = (state.hessian, state.rounding, curvature, self._ridge(problem))
        hessian, rounding = linalg.accumulated(*sums)
        factor = linalg.next_factor(state.factored, curvature, hessian)
        moved = {"weights": weights, "hessian": hessian, "rounding": rounding, "factor": factor}
        return evolve(state, round=state.round + 1, **moved)

    @jit_step
    def upper_bounds(self, state: MirrorDescentState, context: Context, radius: Real) -> Array:
        """Each item's utility without λ·g, plus `radius` times its width in H⁻¹, `[N]`."""
        validation.check_context(state.problem, context)
        x = observing.with_constant(context.features, self.intercept)
        own, covariance = slice(x.shape[1]), linalg.inverse(state.factored)
        return confidence.upper_bounds(x, state.weights[own], covariance[own, own], radius)

    def _ridge(self, problem: Problem) -> Real:
        """Λ."""
        dim = problem.dim + self.learns_diversity
        return presets.resolve(
            self.regularization, presets.regularization(self.preset, problem, dim)
        )

"""The ridge-penalised maximum-likelihood estimate over the whole history, by Newton's method.

θ̂ₜ = argmin  Σₛ ℓₛ(θ) + Λ·‖θ‖²/2        Vₜ = ΛI + Σₛ Σᵢ xₛᵢxₛᵢᵀ, over the offered items
"""

import contextlib
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.agents import confidence, observing
from dmnl_jax.agents.observing import jit_update
from dmnl_jax.agents.paper import presets
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.axes import dot
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import POSITIVE, Auto, Real
from dmnl_jax.model import validation
from dmnl_jax.model.choice import Observation, derivatives
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.weights import WeightLayout

_BLOCK = 24
_USUAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 3, 200


@pytree
class LikelihoodState:
    """The state of `MaximumLikelihood`, UCB-MNL and TS-MNL.

    Attributes:
        problem: what `init` was given.
        round: t, the round about to be played, from 1.
        weights: θ̂, `[d]`. With `intercept`, the base utility comes first, here and below.
        gradient: of the penalised loss at θ̂, `[d]`.
        hessian: of the penalised loss at θ̂, `[d, d]`.
        gram: V, the penalty times I plus Σ xxᵀ over offered items, `[d, d]`.
        history: every round so far, with room for `problem.horizon`.
        reach: the largest ‖x‖ offered, which bounds how fast the Hessian can change.
    """

    problem: Problem
    round: Int[Array, ""]
    weights: Float[Array, "d *runs"]
    gradient: Float[Array, "d *runs"]
    hessian: Float[Array, "d d *runs"]
    gram: Float[Array, "d d *runs"]
    history: Observation
    reach: Float[Array, "*runs"]

    @property
    def layout(self) -> WeightLayout:
        has_base = len(self.weights) > self.problem.dim
        return WeightLayout(self.problem.dim, has_base, has_diversity=False)

    @property
    def traits(self) -> Traits:
        return Traits(
            intercept=self.layout.has_base,
            learns_diversity=False,
            precision=lambda state: state.hessian,
            utilities=observing.linear_utilities,
        )


@trusted
@pytree
class MaximumLikelihood:
    """Plain MNL, refitted on the whole history. Its state has `weights`, `hessian` and `gram`.

    Attributes:
        regularization: the ridge penalty, which is also the start of the Gram matrix V.
        preset: where a penalty left at "auto" comes from: "default" or "theory".
        intercept: also learn a base utility, first in the weights and with a weak prior.
        tolerance: how near each fit comes to the optimum, in standard errors.
        refit_every: the number of rounds between fits.
    """

    _: KW_ONLY
    regularization: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))
    preset: str = settings.option("default", "theory")
    intercept: bool = settings.option(False, True)
    tolerance: Real = settings.real(1e-3, POSITIVE)
    refit_every: int = settings.size(1)

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return Traits(
            intercept=self.intercept,
            learns_diversity=False,
            keeps_history=True,
            ignores_norm_bound=True,
            needs_scaled_features=True,
        )

    def init(self, problem: Problem) -> LikelihoodState:
        """θ̂ = 0 and an empty history with room for `problem.horizon` rounds."""
        if problem.horizon is None:
            raise InputError("The whole history is kept: give Problem a horizon.")
        runs, size = jnp.shape(problem.norm_bound), problem.assortment_size
        room, dim = -(-problem.horizon // _BLOCK) * _BLOCK, problem.dim + self.intercept
        history = Observation(
            jnp.zeros((room, size, dim, *runs)),
            jnp.zeros((room, size, *runs), bool),
            jnp.full((room, *runs), -1, jnp.int32),
        )
        zeros, ridge = jnp.zeros((dim, *runs)), linalg.identity(dim, runs) * self._ridge(problem)
        return LikelihoodState(problem, jnp.int32(1), zeros, zeros, ridge, ridge, history, zeros[0])

    @jit_update
    def update(
        self, state: LikelihoodState, context: Context, assortment: Assortment, choice: Array
    ) -> LikelihoodState:
        """Add the round and refit. Past `problem.horizon` the weights are NaN."""
        problem = state.problem
        offer = observing.offer_in(problem, context, assortment)
        state = _with_round(state, observing.observation(problem, offer, choice, state.layout))
        due = state.round % self.refit_every == 0
        # A fixed number of steps would be paid for in the rounds between fits too.
        with forms.with_open_loops() if self.refit_every > 1 else contextlib.nullcontext():
            weights, gradient, hessian = _refit(state, self._ridge(problem), self.tolerance, due)
        assert problem.horizon is not None
        weights = jnp.where(state.round > problem.horizon, jnp.nan, weights)
        state = evolve(state, weights=weights, gradient=gradient, hessian=hessian)
        return evolve(state, round=state.round + 1)

    @jit_step
    def upper_bounds(self, state: LikelihoodState, context: Context, radius: Real) -> Array:
        """Each item's utility, plus `radius` times its width in V⁻¹, `[N]`."""
        validation.check_context(state.problem, context)
        x = state.layout.item_regressors(context.features)
        return confidence.upper_bounds(x, state.weights, linalg.inverse(state.gram), radius)

    def _ridge(self, problem: Problem) -> Real:
        ridge = presets.resolve(self.regularization, presets.ridge(self.preset, problem))
        layout = WeightLayout(problem.dim, bool(self.intercept), has_diversity=False)
        return observing.penalties(ridge, layout, problem)


def _with_round(state: LikelihoodState, observed: Observation) -> LikelihoodState:
    def appended(past: Array, new: Array) -> Any:
        return lax.dynamic_update_index_in_dim(past, new.astype(past.dtype), state.round - 1, 0)

    gradient, curvature = derivatives(state.weights, observed, state.problem.outside_weight)
    x = jnp.where(observed.filled[:, None], observed.features, 0)
    longest = linalg.norm(lax.stop_gradient(x).swapaxes(0, 1)).max(0)
    return evolve(
        state,
        gradient=state.gradient + gradient,
        hessian=state.hessian + curvature,
        gram=state.gram + linalg.scatter(None, x),
        history=jax.tree.map(appended, state.history, observed),
        reach=jnp.maximum(state.reach, longest),
    )


def _penalised(state: LikelihoodState, weights: Array, ridge: Real) -> tuple[Array, Array]:
    """The gradient and Hessian of the penalised loss over the rounds played."""

    def of_rounds(rounds: Observation) -> tuple[Array, Array]:
        given = (weights, rounds, state.problem.outside_weight)
        gradients, curvatures = jax.vmap(derivatives, (None, 0, None))(*given)
        return gradients, linalg.with_fewer_terms(curvatures)

    gradient, hessian = control_flow.sum_of_rows(of_rounds, state.history, state.round, _BLOCK)
    eye = linalg.identity(len(weights), weights.shape[1:])
    return ridge * weights + gradient, ridge * eye + hessian


@jax.custom_jvp
def _refit(state: LikelihoodState, ridge: Real, tolerance: Real, due: Array) -> tuple[Array, ...]:
    """The weights, gradient and Hessian, once ‖∇‖ in the inverse Hessian's norm is in `tolerance`.

    That norm is the distance to the optimum in standard errors. The first Newton step needs no pass
    over the history, since the state carries the derivatives at its weights.
    """

    # θ, gradient, Hessian, Newton direction, which runs must go on
    def examine(weights: Array, gradient: Array, hessian: Array) -> tuple[Array, ...]:
        direction = linalg.times(linalg.inverse(hessian), gradient)
        is_far = dot(direction, gradient) > tolerance**2
        return weights, gradient, hessian, direction, due & is_far

    def step(search: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, _, _, direction, moving = search
        # The loss is generalised self-concordant, so this damping descends with no line search,
        # which float32 losses could not steer.
        change = 2 * state.reach * linalg.norm(direction)
        damping = jnp.where(change > 0.5, jnp.log1p(change) / change, 1)
        weights = jnp.where(moving, weights - damping * direction, weights)
        moved = examine(weights, *_penalised(state, weights, ridge))
        return tuple(jnp.where(moving, a, b) for a, b in zip(moved, search, strict=True))

    weights, gradient, hessian, _, moving = control_flow.search(
        step,
        examine(state.weights, state.gradient, state.hessian),
        lambda search: search[4],
        usual=_USUAL_NEWTON_STEPS,
        most=_MOST_NEWTON_STEPS,
    )
    # A fit that missed its tolerance must not pass for one that met it.
    return jnp.where(moving, jnp.nan, weights), gradient, hessian


@_refit.defjvp
def _refit_derivative(primals: Any, tangents: Any) -> Any:
    """At the optimum the gradient stays 0, so dθ = -H⁻¹·(its change at a fixed θ)."""
    (state, ridge, _, due), (d_state, d_ridge, *_) = primals, tangents
    fitted = weights, _, hessian = _refit(*primals)

    def change(d_weights: Array) -> Any:
        # A loop of unknown length has no transpose.
        with forms.in_form(forms.Form.OPEN_LOOPS):
            return jax.jvp(_penalised, (state, weights, ridge), (d_state, d_weights, d_ridge))[1]

    d_weights = -(linalg.inverse(hessian) * change(jnp.zeros_like(weights))[0]).sum(1)
    pairs = zip(
        (d_weights, *change(d_weights)),
        (d_state.weights, d_state.gradient, d_state.hessian),
        strict=True,
    )
    return fitted, tuple(jnp.where(due, moved, kept) for moved, kept in pairs)

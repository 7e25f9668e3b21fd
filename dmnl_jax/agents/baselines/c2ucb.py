"""The contextual combinatorial bandit, with an entropy regulariser for diversity."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents import confidence, observing
from dmnl_jax.agents.baselines import ridge
from dmnl_jax.agents.baselines.ridge import RidgeState
from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, pick
from dmnl_jax.assortment.bonuses import greedy_with_bonus
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, POSITIVE, Real
from dmnl_jax.model import validation
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.weights import WeightLayout


@pytree
class _Entropy:
    """What each item adds to weight·½·log det(XᵀX + σ²I): weight·½·log(1 + ‖z‖²).

    z is the item's features, whitened by that matrix for the set so far.
    """

    whitened: Float[Array, "N d *runs"]
    weight: Real

    def values(self) -> Array:
        columns = self.whitened.swapaxes(0, 1)
        return jnp.log1p(dot(columns, columns)) * (self.weight / 2)

    def after(self, item: Array) -> "_Entropy":
        z = pick(self.whitened, item)
        stretch = jnp.sqrt(1 + dot(z, z))
        along = linalg.inner(self.whitened, z) / (stretch * (stretch + 1))
        return evolve(self, whitened=self.whitened - along[:, None] * z)


@built_in("c2ucb", "C²UCB")
@pytree
class C2UCB:
    """C²UCB (Qin, Chen and Zhu, 2014). It finds diversity in the features, and ignores g.

    It fits each offered item's click to its features by ridge regression. An upper bound is
    multiplied by any revenue.

    Attributes:
        regularization: Λ.
        radius: α.
        diversity_reward: the weight of the set's entropy, ½·log det(XᵀX + σ²I).
        noise: σ.
        intercept: regress on a constant too, for a base rate.
    """

    _: KW_ONLY
    regularization: Real = settings.real(10.0, POSITIVE)
    radius: Real = settings.real(0.1, NON_NEGATIVE)
    diversity_reward: Real = settings.real(0.05, NON_NEGATIVE)
    noise: Real = settings.real(1.0, POSITIVE)
    intercept: bool = settings.option(False, True)

    traits = Traits(ignores_norm_bound=True, needs_scaled_features=True)

    def init(self, problem: Problem) -> RidgeState:
        """M = ΛI, and no clicks."""
        return ridge.first_state(problem, self._layout(problem).size, self.regularization)

    @jit_select
    def select(self, key: Array, state: RidgeState, context: Context) -> Assortment:
        """Sₜ, `[K]`: greedy on the sum of x·θ̂ + α·‖x‖ in the M⁻¹ norm, plus the entropy."""
        validation.check_context(state.problem, context)
        x = self._layout(state.problem).item_regressors(context.features)
        covariance = linalg.inverse(state.factored)
        weights = linalg.times(covariance, state.clicks)
        bounds = confidence.upper_bounds(x, weights, covariance, self.radius)
        bounds = bounds if context.revenues is None else bounds * context.revenues
        entropy = _Entropy(context.features / self.noise, self.diversity_reward)
        return greedy_with_bonus(bounds, entropy, context, state.problem)

    @observing.jit_update
    def update(
        self, state: RidgeState, context: Context, assortment: Assortment, choice: Array
    ) -> RidgeState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        offer = observing.offer_in(state.problem, context, assortment)
        x = self._layout(state.problem).item_regressors(offer.features.astype(float))
        return ridge.updated(state, x, offer.mask, choice, self.regularization)

    def _layout(self, problem: Problem) -> WeightLayout:
        return WeightLayout(problem.dim, self.intercept, has_diversity=False)

"""The linear submodular bandits, which treat each position's click as a reward of its own."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array

from dmnl_jax.agents import observing
from dmnl_jax.agents.baselines import ridge
from dmnl_jax.agents.baselines.ridge import RidgeState
from dmnl_jax.agents.observing import jit_select, jit_update
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.assortment.bonuses import SetBonus, greedy_with_bonus, marginal_diversity
from dmnl_jax.assortment.confidence_bonus import Bonus
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, POSITIVE, Real
from dmnl_jax.model import validation
from dmnl_jax.model.context import NO_CHOICE, Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem, check_one_term
from dmnl_jax.model.weights import WeightLayout


@pytree
class _OptimisticClicks:
    relevance: Array
    diversity_weight: Array
    bonus: Bonus
    revenues: Array | None
    diversity: SetBonus

    def values(self) -> Array:
        gains = self.diversity.values()
        clicks = self.relevance + self.diversity_weight * gains + self.bonus.at(gains)
        return clicks if self.revenues is None else clicks * self.revenues

    def after(self, item: Array) -> "_OptimisticClicks":
        return evolve(self, diversity=self.diversity.after(item))


@built_in("lsb-greedy", "LSBGreedy")
@pytree
class LSBGreedy:
    """LSBGreedy (Yue and Guestrin, 2011), on the marginal features Δ = [xᵢ, g(S ∪ i) - g(S)].

    It fits each position's click to its Δ by ridge regression. A score is multiplied by any
    revenue.

    Attributes:
        regularization: Λ.
        radius: α.
        intercept: start Δ with a 1, for a base rate.
    """

    _: KW_ONLY
    regularization: Real = settings.real(10.0, POSITIVE)
    radius: Real = settings.real(0.1, NON_NEGATIVE)
    intercept: bool = settings.option(False, True)

    traits = Traits(ignores_norm_bound=True, needs_scaled_features=True)

    def init(self, problem: Problem) -> RidgeState:
        """M = ΛI, and no clicks."""
        check_one_term(type(self).__name__, problem)
        size = WeightLayout(problem.dim, self.intercept).size
        return ridge.first_state(problem, size, self.regularization)

    @jit_select
    def select(self, key: Array, state: RidgeState, context: Context) -> Assortment:
        """Sₜ, `[K]`: each next item has the largest Δ·ŵ + α·‖Δ‖ in the M⁻¹ norm."""
        validation.check_context(state.problem, context)
        layout = WeightLayout(state.problem.dim, self.intercept)
        covariance = linalg.inverse(state.factored)
        weights = linalg.times(covariance, state.clicks)
        scores = _OptimisticClicks(
            linalg.inner(layout.item_regressors(context.features), weights[layout.item_part]),
            weights[layout.diversity],
            Bonus.of(context.features, covariance, self.radius, layout),
            context.revenues,
            marginal_diversity(context, state.problem),
        )
        return greedy_with_bonus(jnp.zeros(context.mask.shape), scores, context, state.problem)

    @jit_update
    def update(
        self, state: RidgeState, context: Context, assortment: Assortment, choice: Array
    ) -> RidgeState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        offer = observing.offer_in(state.problem, context, assortment)
        filled, places = offer.mask, jnp.arange(len(offer.mask))

        def next_place(diversity: SetBonus, place: Array) -> tuple[SetBonus, Array]:
            return diversity.after(jnp.where(filled[place], place, -1)), diversity.values()[place]

        _, gains = control_flow.scan(next_place, marginal_diversity(offer, state.problem), places)
        layout = WeightLayout(state.problem.dim, self.intercept)
        delta = layout.regressors(offer.features, gains[:, None])
        return ridge.updated(state, delta, filled, choice, self.regularization)


@built_in("cascade-lsb", "CascadeLSB")
@pytree
class CascadeLSB(LSBGreedy):
    """CascadeLSB (Hiranandani and others, 2019). It takes the settings of `LSBGreedy`.

    It offers as that does, but learns only from the positions down to the click, or from all if
    there is none.
    """

    @observing.jit_update
    def update(
        self, state: RidgeState, context: Context, assortment: Assortment, choice: Array
    ) -> RidgeState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        places = row_indices(len(assortment), runs_in(context))
        examined = (choice == NO_CHOICE) | (places <= choice)
        return super().update(
            state, context, jnp.where(examined, jnp.int32(assortment), -1), choice
        )

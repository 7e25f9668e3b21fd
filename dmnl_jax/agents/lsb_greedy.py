"""The linear submodular bandit, which treats each place's click as a reward of its own."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.agents.registry import built_in
from dmnl_jax.arrays import backends, linalg
from dmnl_jax.arrays.axes import add_exactly, dot, jit_step, positions
from dmnl_jax.assortment.bonuses import SetBonus, greedy_with_bonus, marginal_diversity
from dmnl_jax.configuration import settings
from dmnl_jax.configuration.settings import NON_NEGATIVE, POSITIVE, Real
from dmnl_jax.estimators import observing
from dmnl_jax.estimators.confidence import confidence_widths
from dmnl_jax.estimators.observing import jit_update
from dmnl_jax.estimators.traits import Traits
from dmnl_jax.problem import Assortment, Context, Problem
from dmnl_jax.pytrees import evolve, pytree


@pytree
class RidgeState:
    """The state of `LSBGreedy`: M = ΛI + Σ ΔΔᵀ, Σ click·Δ, and what rounding took of each."""

    problem: Problem
    gram: Float[Array, "D D *runs"]
    clicks: Float[Array, "D *runs"]
    rounding: tuple[Array, Array]


def _marginal_features(features: Array, gains: Array) -> Array:
    return jnp.concatenate([features, gains[:, None]], axis=1)


@pytree
class _OptimisticClicks:
    features: Array
    revenues: Array | None
    diversity: SetBonus
    estimate: Array
    covariance: Array
    radius: Real

    def values(self) -> Array:
        delta = _marginal_features(self.features, self.diversity.values())
        clicks = dot(delta.swapaxes(0, 1), self.estimate)
        clicks += self.radius * confidence_widths(delta, self.covariance)
        return clicks if self.revenues is None else clicks * self.revenues

    def after(self, item: Array) -> "_OptimisticClicks":
        return evolve(self, diversity=self.diversity.after(item))


@built_in("lsb-greedy", "LSBGreedy")
@pytree
class LSBGreedy:
    """LSBGreedy (Yue and Guestrin, 2011), on the marginal features Δ = [xᵢ, g(S ∪ i) - g(S)].

    It fits each place's click to its Δ by ridge regression. A score is multiplied by any revenue.

    Attributes:
        regularization: Λ.
        radius: α.
        intercept: start Δ with a 1, for a base rate.
    """

    _: KW_ONLY
    regularization: Real = settings.real(10.0, POSITIVE)
    radius: Real = settings.real(0.1, NON_NEGATIVE)
    intercept: bool = settings.option(False, True)

    @property
    def traits(self) -> Traits:
        """What it says of itself."""
        return Traits(ignores_norm_bound=True, needs_scaled_features=True)

    def init(self, problem: Problem) -> RidgeState:
        """M = ΛI, and no clicks."""
        eye = linalg.identity(problem.dim + 1 + self.intercept, jnp.shape(problem.norm_bound))
        zeros = jnp.zeros(eye.shape)
        return RidgeState(problem, eye * self.regularization, zeros[0], (zeros, zeros[0]))

    @jit_step
    def select(self, key: Array, state: RidgeState, context: Context) -> Assortment:
        """Sₜ, `[K]`: each next item has the largest Δ·ŵ + α·‖Δ‖ in the M⁻¹ norm."""
        observing.check_context(state.problem, context)
        covariance = linalg.inverse(state.gram)
        scores = _OptimisticClicks(
            observing.with_constant(context.features, self.intercept),
            context.revenues,
            marginal_diversity(context, state.problem),
            linalg.times(covariance, state.clicks),
            covariance,
            self.radius,
        )
        return greedy_with_bonus(jnp.zeros(context.mask.shape), scores, context, state.problem)

    @jit_update
    def update(
        self, state: RidgeState, context: Context, assortment: Assortment, choice: Array
    ) -> RidgeState:
        """The state after the user chose place `choice` of `assortment`, or `NO_CHOICE`."""
        offer = observing.offer_in(state.problem, context, assortment)
        filled, places = offer.mask, jnp.arange(len(offer.mask))

        def next_place(diversity: SetBonus, place: Array) -> tuple[SetBonus, Array]:
            return diversity.after(jnp.where(filled[place], place, -1)), diversity.values()[place]

        _, gains = backends.scan(next_place, marginal_diversity(offer, state.problem), places)
        delta = _marginal_features(observing.with_constant(offer.features, self.intercept), gains)
        delta = jnp.where(filled[:, None], delta, 0)
        clicked = positions(len(filled), filled.shape[1:]) == choice
        (of_gram, of_clicks), outer = (
            state.rounding,
            dot(delta[:, :, None], delta[:, None]),
        )
        gram, of_gram = linalg.accumulated(state.gram, of_gram, outer, self.regularization)
        clicks, of_clicks = add_exactly(state.clicks, of_clicks, dot(clicked.astype(float), delta))
        return evolve(state, gram=gram, clicks=clicks, rounding=(of_gram, of_clicks))

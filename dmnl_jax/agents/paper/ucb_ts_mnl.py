"""The MNL baselines that refit by maximum likelihood."""

from dataclasses import KW_ONLY

from jax import Array

from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.paper import presets
from dmnl_jax.agents.paper.base import PaperSettings
from dmnl_jax.agents.paper.maximum_likelihood import LikelihoodState, MaximumLikelihood
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import draws, linalg
from dmnl_jax.assortment.lists import without_diversity
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import part_of, pytree
from dmnl_jax.core.settings import POSITIVE, Real
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_context


@pytree
class LikelihoodAgent(PaperSettings):
    _: KW_ONLY
    tolerance: Real = settings.real(1e-3, POSITIVE)
    refit_every: int = settings.size(1)
    _reads_horizon = True

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return part_of(self, MaximumLikelihood).traits

    def init(self, problem: Problem) -> LikelihoodState:
        """θ̂ = 0 and an empty history with room for `problem.horizon` rounds."""
        return part_of(self, MaximumLikelihood).init(problem)

    def update(
        self, state: LikelihoodState, context: Context, assortment: Assortment, choice: Array
    ) -> LikelihoodState:
        """The state refitted on `choice`: a position of `assortment`, or `NO_CHOICE`."""
        return part_of(self, MaximumLikelihood).update(state, context, assortment, choice)

    def current_radius(self, state: LikelihoodState) -> Real:
        """αₜ."""
        automatic = presets.likelihood_radius(self.preset, state.problem, state.round)
        return self._radius_in(state.round, automatic)


@built_in("ucb-mnl", "UCB-MNL")
@pytree
class UCBMNL(LikelihoodAgent):
    """UCB-MNL (Oh and Iyengar, 2021), blind to diversity.

    Attributes:
        regularization: the ridge penalty, which is also the start of the Gram matrix V.
        radius: α, a number or a function of the round t = 1, 2, ….
        preset: where settings left at "auto" come from: "default" or "theory".
        intercept: also learn a base utility, with a weak prior of its own. By default it does so
            in a `LiveAgent`, and not in a simulation.
        tolerance: how near each fit comes to the optimum, in standard errors.
        refit_every: the number of rounds between fits.
    """

    @jit_select
    def select(self, key: Array, state: LikelihoodState, context: Context) -> Assortment:
        """Sₜ, `[K]`: the best MNL assortment for x·θ̂ + α·‖x‖ in the V⁻¹ norm."""
        estimator, radius = part_of(self, MaximumLikelihood), self.current_radius(state)
        utilities = estimator.upper_bounds(state, context, radius)
        return without_diversity(utilities, context, state.problem)


@built_in("ts-mnl", "TS-MNL")
@pytree
class TSMNL(LikelihoodAgent):
    """TS-MNL (Oh and Iyengar, 2019), blind to diversity. Settings as `UCBMNL`."""

    @jit_select
    def select(self, key: Array, state: LikelihoodState, context: Context) -> Assortment:
        """Sₜ, `[K]`: the best MNL assortment for one draw from N(θ̂, α²V⁻¹)."""
        check_context(state.problem, context)
        noise = draws.normal(key, 0, state.weights.shape[:1])
        spread = linalg.correlate(linalg.inverse(state.gram), noise)
        sampled = state.weights + self.current_radius(state) * spread
        utilities = linear(state.layout.item_regressors(context.features), sampled)
        return without_diversity(utilities, context, state.problem)

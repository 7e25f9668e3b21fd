"""The agent for real use. It is this project's own, and carries no guarantee."""

from dataclasses import KW_ONLY, replace

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents.adaptive.estimator import AdaptiveEstimator
from dmnl_jax.agents.adaptive.posterior import Belief
from dmnl_jax.agents.adaptive.state import AdaptiveState
from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.assortment.confidence_bonus import Bonus
from dmnl_jax.assortment.lists import list_for
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import NON_NEGATIVE, Real
from dmnl_jax.model.context import Assortment, Context

# The bonus for λ leans to more diversity, since trying less of it costs relevance too.
_LEAN = 0.45
# An item's own effect gets this share of the radius as noise, and as much again as optimism.
_OWN = 0.65
# Users who differ vary the offers by themselves, and a draw's noise grows with their weights.
_AMONG_USERS = 0.35


@built_in("adaptive-dmnl", "AdaptiveDMNL")
@pytree
class AdaptiveDMNL(AdaptiveEstimator):
    """Learns the base rate, θ, and λ of either sign, from features in any units.

    It ignores the norm bound, and never offers at random. Its offer is the best assortment, best
    item first, for optimistic utilities. A set that is more diverse than usual, or less, gets a
    bonus for the uncertainty of λ. The offer is exact under category diversity, and otherwise
    greedy.

    Where users have features or ids, all those weights are each visitor's own.
    Where items have ids, it learns each one's quality too. It then uses Thompson sampling, with an
    optimistic shift. Each round draws anew, so it spreads its trials even while feedback is late.

    Attributes:
        memory: the number of rounds over which evidence fades by 1/e, for tastes that change.
        item_effects: as in `AdaptiveEstimator`, like `user_effects` and `position_effects`.
        radius: how many standard errors are added to each x·θ. With ids, the scale of the draw.
        diversity_radius: by how many standard errors λ is moved in a set's favour.
    """

    _: KW_ONLY
    radius: Real = settings.real(0.8, NON_NEGATIVE)
    diversity_radius: Real = settings.real(0.45, NON_NEGATIVE)

    @property
    def traits(self) -> Traits:
        """What it says of itself."""
        return replace(super().traits, uses_best_list=True)

    @jit_select
    def select(self, key: Array, state: AdaptiveState, context: Context) -> Assortment:
        """Sₜ, `[K]`, best item first."""
        problem, belief = state.problem, self._belief(state, context)
        usual = belief.usual_diversity
        error = self.diversity_radius * jnp.sqrt(belief.diversity_variance)
        utilities = self._optimistic_utilities(key, belief) - _LEAN * error * usual
        weight = belief.diversity_weight + _LEAN * error
        ones = jnp.ones_like(utilities)
        distance = Bonus(error, ones * usual**2, -ones * usual, ones[0])
        objective = Objective(utilities, weight, problem.outside_weight, distance)

        def gain(g: Array) -> Array:
            return weight * g + error * jnp.abs(g - usual)

        return list_for(objective, context, problem, gain=gain, often_falls=True)

    def _optimistic_utilities(self, key: Array, belief: Belief) -> Array:
        """A bound would leave an unlucky item behind for ever, so with ids it is a draw."""
        if belief.effects is None:
            return belief.upper_bounds(self.radius)
        radius = self.radius * (_AMONG_USERS if belief.state.is_personal else 1)
        utilities, weight = belief.draw(key, radius, _OWN * radius, _OWN * self.radius)
        return utilities + (weight - belief.diversity_weight) * belief.usual_diversity

"""The rule for offers: the best assortment under optimistic utilities.

With C = (H + P)⁻¹ the posterior's covariance, an item in the assortment S is given the utility

    ũᵢ(S) = ûᵢ + α·‖xᵢ - x̄‖_C + λ̂·g + ε·(|g - g₀| + 0.45·(g - g₀))        g = g(S)

ûᵢ is its estimated utility without λ·g, and α is `radius`. ε is `diversity_radius` standard errors
of λ, and g₀ is the g that the data say most about. So an assortment earns a bonus for differing
from the usual diversity, which is what teaches λ. The offer maximises the expected reward under ũ.

With J named terms, λ̂·g and the part in 0.45 are sums over them. ε·|g - g₀| becomes min(J, 4) times
`diversity_radius` standard errors of λ·(g - g₀).

With item ids, Thompson sampling replaces the term in α: a bound of fixed width never retries an
item that started badly. The method is this project's own, and carries no guarantee.
"""

from dataclasses import KW_ONLY, replace

import jax.numpy as jnp
from jaxtyping import Array

from dmnl_jax.agents.adaptive.estimator import AdaptiveEstimator
from dmnl_jax.agents.adaptive.posterior import Posterior
from dmnl_jax.agents.adaptive.state import AdaptiveState
from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.assortment.confidence_bonus import Bonus, DistanceBonus
from dmnl_jax.assortment.lists import list_for
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import NON_NEGATIVE, Real
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.terms import weighted

# The bonus for λ leans towards more diversity, since trying less of it costs relevance too.
_LEAN = 0.45
# J terms have more ways to go untried, so their bonus is J times as wide, up to this limit.
_MOST_WIDENING = 4
# In a draw, an item's effect gets this share of the radius as noise, and as much again as optimism.
_ITEM_SHARE = 0.65
# Users who differ vary the offers by themselves, so a draw then needs only this share of the noise.
_SHARE_AMONG_USERS = 0.35


@built_in("adaptive-dmnl", "AdaptiveDMNL")
@pytree
class AdaptiveDMNL(AdaptiveEstimator):
    """Learns the base rate, θ, and λ of either sign, from features in any units.

    It ignores the norm bound, and never offers at random. Its offer is the best assortment for
    optimistic utilities, best item first. An assortment that is more diverse than usual, or less,
    gets a bonus for the uncertainty of λ. The search is that of `best_list`. Where g has named
    terms, it learns a λ for each.

    Where users have features or ids, it learns each user's own weights.

    Where items have ids, it learns each one's quality too. It then uses Thompson sampling, with an
    optimistic shift. Each round draws anew, so it spreads its trials even while feedback is late.

    Attributes:
        memory: the number of rounds over which data are discounted by 1/e, for tastes that change.
        item_effects: as in `AdaptiveEstimator`, like `user_effects` and `position_effects`.
        radius: how many standard errors are added to each x·θ. With ids, the scale of the draw.
        diversity_radius: by how many standard errors λ is moved in an assortment's favour.
    """

    _: KW_ONLY
    radius: Real = settings.real(0.8, NON_NEGATIVE)
    diversity_radius: Real = settings.real(0.45, NON_NEGATIVE)

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return replace(super().traits, uses_best_list=True)

    @jit_select
    def select(self, key: Array, state: AdaptiveState, context: Context) -> Assortment:
        """Sₜ, `[K]`, best item first."""
        problem, posterior = state.problem, self._posterior(state, context)
        terms, usual = problem.terms, posterior.usual_diversity  # g₀
        error = self.diversity_radius * posterior.diversity_error  # ε
        # The lean, 0.45·ε·(g - g₀), is linear in g, so it joins λ̂ and the items' utilities.
        lean = _LEAN * error
        utilities = self._optimistic_utilities(key, posterior) - weighted(lean, usual, terms)
        weight = posterior.diversity_weight + lean
        if terms:
            radius = self.diversity_radius * min(len(terms), _MOST_WIDENING)
            bonus: Bonus | DistanceBonus = DistanceBonus(radius, usual, posterior.term_covariance)
        else:
            bonus = Bonus.for_distance(error, usual, utilities)
        objective = Objective(utilities, weight, problem.outside_weight, bonus, terms=terms)

        def diversity_gain(g: Array) -> Array:
            for_distance = bonus.at(g) if terms else error * jnp.abs(g - usual)
            return weighted(weight, g, terms) + for_distance

        return list_for(objective, context, problem, gain=diversity_gain, often_falls=True)

    def _optimistic_utilities(self, key: Array, posterior: Posterior) -> Array:
        """Each item's utility without λ·g: an upper bound, or with item ids a draw."""
        if posterior.item_effects is None:
            return posterior.upper_bounds(self.radius)
        radius = self.radius * (_SHARE_AMONG_USERS if posterior.state.is_personal else 1)
        utilities, drawn_weight = posterior.draw(
            key, radius, item_radius=_ITEM_SHARE * radius, item_shift=_ITEM_SHARE * self.radius
        )
        # The bonus explores λ, so of its draw only the part at the usual g is kept.
        change = drawn_weight - posterior.diversity_weight
        return utilities + weighted(change, posterior.usual_diversity, posterior.layout.terms)

"""The rule for offers: the best assortment under upper bounds from the confidence sequence.

    ũᵢ(S) = zᵢ·m + optimism·√β·‖zᵢ‖ in the V⁻¹ norm        zᵢ = [1, xᵢ, g(S)]

The method is this project's own.
"""

from dataclasses import KW_ONLY, replace

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents.certified.confidence_sequence import ConfidenceSequence, Ellipsoid, radius_of
from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.assortment.confidence_bonus import Bonus
from dmnl_jax.assortment.lists import list_for
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import NON_NEGATIVE, Auto, Real
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.validation import check_context


@built_in("certified-dmnl", "CertifiedDMNL")
@pytree
class CertifiedDMNL(ConfidenceSequence):
    """Offers the best assortment for upper bounds on the utilities over a `ConfidenceSequence`.

    It takes that estimator's settings, and has its methods. The set's coverage is guaranteed, and
    the regret is not. The offer is exact under category diversity, and otherwise greedy. Once the
    set is empty, it goes on with the ellipsoid alone, and ignores the bounds.

    Attributes:
        optimism: the share of the set's radius that offers use. The coverage holds at any.
        intercept: "auto" learns a base utility, unless a simulation is known to have none.
    """

    _: KW_ONLY
    optimism: Real = settings.real(1.0, NON_NEGATIVE)
    intercept: bool | Auto = settings.option("auto", False, True)

    _reads_base_utility = True

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return replace(super().traits, uses_best_list=True)

    @jit_select
    def select(self, key: Array, state: Ellipsoid, context: Context) -> Assortment:
        """Sₜ, `[K]`, best item first."""
        problem, layout, weight = state.problem, state.layout, state.diversity_weight
        check_context(problem, context)
        radius = radius_of(state) * self.optimism
        bonus = Bonus.of(context.features, state.inverse, radius, layout)
        x = layout.item_regressors(context.features)
        utilities = linear(x, state.weights[layout.item_part])
        objective = Objective(utilities, weight, problem.outside_weight, bonus)
        # Beside a free b, λ·g is known best at the usual g, so that is where its bonus is 0.
        usual = 0 * radius
        if layout.has_base:
            usual = state.metric[0, layout.diversity] / state.metric[0, 0]

        def gain(g: Array) -> Array:
            """‖[x, g]‖ ≤ ‖[x, usual]‖ + |g - usual|·‖[0, 1]‖ splits the bound in two."""
            return weight * (g - usual) + radius * jnp.sqrt(bonus.c) * jnp.abs(g - usual)

        return list_for(objective, context, problem, objective.utilities(usual), gain)

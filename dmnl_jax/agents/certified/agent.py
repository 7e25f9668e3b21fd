"""Optimism over a confidence set that provably holds. It is this project's own."""

from dataclasses import KW_ONLY, replace

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents.certified.confidence_sequence import ConfidenceSequence, Ellipsoid, radius_of
from dmnl_jax.agents.observing import jit_select, with_constant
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
    intercept: bool | Auto = settings.option("auto", False, True, was=False)

    @property
    def traits(self) -> Traits:
        """What it says of itself."""
        return replace(super().traits, uses_best_list=True)

    @jit_select
    def select(self, key: Array, state: Ellipsoid, context: Context) -> Assortment:
        """Sₜ, `[K]`, best item first."""
        problem, w = state.problem, state.weights
        check_context(problem, context)
        x = with_constant(context.features, state.has_base)
        radius = radius_of(state) * self.optimism
        bonus = Bonus.of(x, state.inverse, radius)
        objective = Objective(linear(x, w[:-1]), w[-1], problem.outside_weight, bonus)

        # Beside a free b, λ·g is known best at the usual g, so that is where its bonus is 0.
        usual = state.metric[0, -1] / state.metric[0, 0] if state.has_base else 0 * radius

        def gain(g: Array) -> Array:
            """‖[x, g]‖ ≤ ‖[x, usual]‖ + |g - usual|·‖[0, 1]‖ splits the bound in two."""
            return w[-1] * (g - usual) + radius * jnp.sqrt(bonus.c) * jnp.abs(g - usual)

        return list_for(objective, context, problem, objective.utilities(usual), gain)

"""Thompson sampling on the paper's estimator."""

from dataclasses import replace

from jax import Array

from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.paper.mirror_descent import MirrorDescentState
from dmnl_jax.agents.paper.ofu import MirrorDescentAgent
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import draws, linalg
from dmnl_jax.assortment.lists import best_list
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.validation import check_context


@built_in("ts-dmnl", "TS-DMNL")
@pytree
class TSDMNL(MirrorDescentAgent):
    """Thompson sampling on Algorithm 1's estimate. It takes the settings of `MirrorDescentAgent`.

    Its offer is that of `best_list`.
    """

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return replace(super().traits, uses_best_list=True)

    @jit_select
    def select(self, key: Array, state: MirrorDescentState, context: Context) -> Assortment:
        """Sₜ, `[K]`, best item first: the best for one draw of [θ, λ] from N(wₜ, α²H⁻¹)."""
        check_context(state.problem, context)
        layout, radius = state.layout, self.current_radius(state)
        noise = draws.normal(key, 0, (layout.size,))
        covariance = linalg.inverse(state.factored)
        sampled = state.weights + linalg.deviation(state.hessian, covariance, noise, radius)
        utilities = linear(layout.item_regressors(context.features), sampled[layout.item_part])
        return best_list(utilities, layout.diversity_of(sampled), context, state.problem)

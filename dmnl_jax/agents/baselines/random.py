"""The agent that learns nothing."""

from jax import Array

from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.assortment.uniform import uniform
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem


@built_in("random", "Random")
@pytree
class Random:
    """Offers K items uniformly at random."""

    traits = Traits(ignores_norm_bound=True)

    def init(self, problem: Problem) -> Problem:
        """The problem is all its state."""
        return problem

    @jit_select
    def select(self, key: Array, state: Problem, context: Context) -> Assortment:
        """Sₜ, `[K]`."""
        return uniform(key, context, state)

    def update(
        self, state: Problem, context: Context, assortment: Assortment, choice: Array
    ) -> Problem:
        """The state, unchanged."""
        return state

"""The linear submodular bandit for users who read from the top and stop at a click."""

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents import observing
from dmnl_jax.agents.baselines.lsb_greedy import LSBGreedy
from dmnl_jax.agents.baselines.ridge import RidgeState
from dmnl_jax.agents.registry import built_in
from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.model.context import NO_CHOICE, Assortment, Context, runs_in


@built_in("cascade-lsb", "CascadeLSB")
@pytree
class CascadeLSB(LSBGreedy):
    """CascadeLSB (Hiranandani and others, 2019). It takes the settings of `LSBGreedy`.

    It offers as that does, but learns only from the places down to the click, or from all if there
    is none.
    """

    @observing.jit_update
    def update(
        self, state: RidgeState, context: Context, assortment: Assortment, choice: Array
    ) -> RidgeState:
        """The state after the user chose place `choice` of `assortment`, or `NO_CHOICE`."""
        places = row_indices(len(assortment), runs_in(context))
        examined = (choice == NO_CHOICE) | (places <= choice)
        return super().update(
            state, context, jnp.where(examined, jnp.int32(assortment), -1), choice
        )

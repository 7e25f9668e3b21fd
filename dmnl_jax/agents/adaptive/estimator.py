"""`AdaptiveEstimator`: the settings and the public methods of AdaptiveDMNL's estimator."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from dmnl_jax.agents.adaptive.posterior import Posterior, UserPosterior
from dmnl_jax.agents.adaptive.state import AdaptiveState, first_state
from dmnl_jax.agents.adaptive.update import updated
from dmnl_jax.agents.moments import LONGEST_MEMORY
from dmnl_jax.agents.observing import jit_update
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Auto, Real
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Assortment, Context, places_of
from dmnl_jax.model.problem import Problem, diversity_of
from dmnl_jax.model.terms import named, weighted
from dmnl_jax.model.validation import check_ids, check_user

MEMORY = settings.Range("a number of rounds, 10 or more", lambda x: x >= 10)


@trusted
@pytree
class AdaptiveEstimator:
    """Learns the base rate, θ and λ from features in any units. Its state has `weights` [θ, λ].

    Where the problem has `num_ids`, it also learns each item's own quality. With `user_dim` or
    `num_users`, it learns how all those weights differ among users. It learns each spread too.

    Attributes:
        memory: the number of rounds over which data are discounted by 1/e, for tastes that change.
        item_effects: False ignores any ids of items.
        user_effects: False ignores any features and ids of users.
        position_effects: whether it learns what each position is worth. With "auto" it does so in a
            `LiveAgent`, and not in a simulation.
    """

    _: KW_ONLY
    memory: Real | None = settings.real(None, MEMORY, also=(None,))
    item_effects: bool = settings.option(True, False)
    user_effects: bool = settings.option(True, False)
    position_effects: bool | Auto = settings.option("auto", True, False)

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return Traits(ignores_norm_bound=True, utilities=self._offer_utilities)

    def init(self, problem: Problem) -> AdaptiveState:
        """The prior: no relevance, and a mildly positive λ."""
        position_effects = self.position_effects is True
        return first_state(problem, self.item_effects, self.user_effects, position_effects)

    @jit_update
    def update(
        self, state: AdaptiveState, context: Context, assortment: Assortment, choice: Array
    ) -> AdaptiveState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        self._check_ids(state, context)
        return updated(state, context, jnp.asarray(assortment), choice, discount_of(self))

    @jit_step
    def upper_bounds(self, state: AdaptiveState, context: Context, radius: Real) -> Array:
        """Each item's utility without λ·g, plus `radius` standard errors of its x·θ, `[N]`.

        With item effects, the errors are those of its whole utility, against the other candidates'.
        """
        return self._posterior(state, context).upper_bounds(radius)

    @jit_step
    def draw(
        self, key: Array, state: AdaptiveState, context: Context, radius: Real = 1.0
    ) -> tuple[Array, Any]:
        """Each item's utility without λ·g, `[N]`, and λ, in one joint draw from the posterior.

        `radius` scales the standard errors. The best set for a draw is Thompson sampling's. With
        named terms, λ is a dict.
        """
        utilities, weight = self._posterior(state, context).draw(key, radius, radius)
        return utilities, named(weight, state.problem.terms)

    @jit_step
    def user_weights(self, state: AdaptiveState, context: Context) -> Array:
        """The estimate of [θ, λ] for `context`'s user, `[d + 1]`."""
        self._check_ids(state, context)
        user = UserPosterior(state, context, discount_of(self))
        return user.weights[state.full_layout.without_base]

    def _offer_utilities(self, state: AdaptiveState, offer: Context) -> Array:
        posterior = self._posterior(state, offer)
        g, terms = diversity_of(state.problem, offer), state.problem.terms
        utilities = posterior.utilities + weighted(posterior.diversity_weight, g, terms)
        extra = state.extra
        if extra is None or not extra.steps:
            return utilities
        regressors = extra.position_regressors(places_of(offer))
        return utilities + linear(regressors, extra.weights[: extra.steps])

    def _posterior(self, state: AdaptiveState, context: Context) -> Posterior:
        self._check_ids(state, context)
        return Posterior(state, context, discount_of(self))

    def _check_ids(self, state: AdaptiveState, context: Context) -> None:
        if self.item_effects:
            check_ids(state.problem, context)
        if self.user_effects:
            check_user(state.problem, context)


def discount_of(agent: object) -> Real:
    """γ, the share of the data's weight that outlasts a round. It is 1 for other estimators."""
    if not isinstance(agent, AdaptiveEstimator):
        return 1.0
    memory = LONGEST_MEMORY if agent.memory is None else agent.memory
    return 1 - 1 / jnp.minimum(LONGEST_MEMORY, memory)

"""The usual way to personalise an agent that knows nothing of users."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents import observing
from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.paper.base import PaperSettings
from dmnl_jax.agents.paper.maximum_likelihood import LikelihoodState
from dmnl_jax.agents.paper.mirror_descent import MirrorDescentState
from dmnl_jax.agents.protocol import decide, estimate_of, reads_horizon
from dmnl_jax.agents.traits import Estimate, Traits, traits_of
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model import validation
from dmnl_jax.model.context import Assortment, Context, user_features_of
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_user_features
from dmnl_jax.model.weights import WeightLayout


@pytree
class CrossedState:
    """The `problem` that `init` was given, and the `inner` agent's state for crossed features."""

    problem: Problem
    inner: MirrorDescentState | LikelihoodState


@trusted
@pytree
class Crossed:
    """One of the paper's agents, given x and then v·[1, x] for each user feature v.

    It learns how θ follows the user's features. It cannot make λ personal, and ignores ids. The
    features should be centred, and of about 1 in size. A missing one counts as 0.

    Attributes:
        agent: such as `OFUDMNL(intercept=True)`. Its norm bound must cover the crossed weights.
    """

    agent: Any

    def _check(self) -> None:
        if not (isinstance(self.agent, PaperSettings) and is_trusted(self.agent)):
            raise InputError(
                "Crossed features are for the paper's agents, such as OFUDMNL(); not for "
                f"{self.agent!r:.60}. Agents on AdaptiveEstimator learn users by themselves."
            )

    @property
    def traits(self) -> Traits:
        """Those of `agent`. The estimate is that for a user whose features are 0."""
        return replace(traits_of(self.agent), estimate=self._estimate, utilities=_utilities)

    def init(self, problem: Problem) -> CrossedState:
        """The agent's own start, for (d + 1)·(user_dim + 1) - 1 features."""
        if not problem.user_dim:
            raise InputError("Crossed features need user features: give the Problem user_dim.")
        dim = (problem.dim + 1) * (problem.user_dim + 1) - 1
        return CrossedState(problem, self.agent.init(evolve(problem, dim=dim)))

    @jit_select
    def select(self, key: Array, state: CrossedState, context: Context) -> Assortment:
        """Sₜ, `[K]`."""
        return self._select_and_explores(key, state, context)[0]

    @observing.jit_update
    def update(
        self, state: CrossedState, context: Context, assortment: Assortment, choice: Array
    ) -> CrossedState:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""
        crossed = _crossed(state.problem, context)
        return evolve(state, inner=self.agent.update(state.inner, crossed, assortment, choice))

    def _select_and_explores(
        self, key: Array, state: CrossedState, context: Context
    ) -> tuple[Array, Array]:
        return decide(self.agent, key, state.inner, _crossed(state.problem, context))

    def _estimate(self, state: CrossedState) -> Estimate:
        runs = jnp.shape(state.problem.norm_bound)
        theta, diversity = estimate_of(self.agent, state.inner, state.inner.problem, runs)
        return Estimate(None if theta is None else theta[: state.problem.dim], diversity)

    @property
    def _reads_horizon(self) -> bool:
        return reads_horizon(self.agent)


def _utilities(state: CrossedState, offer: Context) -> Array:
    return observing.linear_utilities(state.inner, _crossed(state.problem, offer))


def _crossed(problem: Problem, context: Context) -> Context:
    """`context` with crossed features. Similarities between items stay those of x."""
    validation.check_context(problem, context)
    check_user_features(problem, context)
    x, features = context.features, jnp.nan_to_num(user_features_of(context, problem.user_dim))
    with_constant = WeightLayout(problem.dim, has_base=True).item_regressors(x)
    blocks = [with_constant * feature for feature in features]
    embeddings = x if context.embeddings is None else context.embeddings
    return evolve(context, features=jnp.concatenate([x, *blocks], axis=1), embeddings=embeddings)

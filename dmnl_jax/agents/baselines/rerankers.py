"""The field's baselines on `AdaptiveDMNL`'s estimator, so that only the rule differs."""

from dataclasses import KW_ONLY, replace

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents.adaptive.estimator import AdaptiveEstimator
from dmnl_jax.agents.adaptive.state import AdaptiveState
from dmnl_jax.agents.baselines.random import Random
from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import draws
from dmnl_jax.assortment.bonuses import greedy_with_bonus, marginal_diversity
from dmnl_jax.assortment.lists import best_list
from dmnl_jax.core import settings
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, UNIT_INTERVAL, Real
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import with_diversity
from dmnl_jax.model.similarity import KINDS, RIDGE, LogDeterminant, similarities


@built_in("epsilon-greedy", "ε-greedy")
@pytree
class EpsilonGreedy(AdaptiveEstimator):
    """Offers at random with probability min(1, c·t^(-1/3)), and otherwise trusts its estimate.

    The set for the estimate is that of `best_list`.

    Attributes:
        memory: as in `AdaptiveEstimator`.
        exploration: c.
    """

    _: KW_ONLY
    exploration: Real = settings.real(0.3, NON_NEGATIVE)

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return replace(super().traits, uses_best_list=True, explores_by_schedule=True)

    @jit_select
    def select(self, key: Array, state: AdaptiveState, context: Context) -> Assortment:
        """Sₜ, `[K]`."""
        return self._select_and_explores(key, state, context)[0]

    @lenient
    def _select_and_explores(
        self, key: Array, state: AdaptiveState, context: Context
    ) -> tuple[Array, Array]:
        problem, utilities = state.problem, self.upper_bounds(state, context, 0.0)
        weight = state.layout.diversity_of(self.user_weights(state, context))
        best = best_list(utilities, weight, context, problem)
        explores = draws.uniform(key, 1) < self.exploration * state.round.astype(float) ** (-1 / 3)
        at_random = Random().select(key, problem, context)
        return jnp.where(explores, at_random, best), explores


@pytree
class _Reranker(AdaptiveEstimator):
    _: KW_ONLY
    radius: Real = settings.real(0.8, NON_NEGATIVE)
    similarity: str = settings.option("auto", *KINDS)

    def _relevance(self, state: AdaptiveState, context: Context) -> Array:
        """u, with the log of any revenue."""
        bounds = self.upper_bounds(state, context, self.radius)
        if context.revenues is None:
            return bounds
        return bounds + jnp.log(jnp.maximum(context.revenues, jnp.finfo(bounds.dtype).tiny))

    def _kind(self, state: AdaptiveState, context: Context) -> str:
        if self.similarity != "auto":
            return self.similarity
        if isinstance(g := state.problem.diversity, LogDeterminant):
            return g.similarity
        return "cosine" if context.categories is None else "category"


@pytree
class _Redundancy:
    """-weight·max sᵢⱼ over the items j so far."""

    context: Context
    kind: str
    weight: Real
    nearest: Array

    def values(self) -> Array:
        return -self.nearest * self.weight

    def after(self, item: Array) -> "_Redundancy":
        alike = similarities(self.context, item, self.kind)
        return evolve(self, nearest=jnp.maximum(self.nearest, alike))


@built_in("mmr", "MMR")
@pytree
class MMR(_Reranker):
    """Maximal marginal relevance (Carbonell and Goldstein, 1998), on upper bounds u.

    Attributes:
        memory: as in `AdaptiveEstimator`.
        radius: how many standard errors are added to each x·θ.
        similarity: "cosine" or "category". "auto" is that of a `LogDeterminant` g; or else
            "category", where the items have one.
        relevance: a, from 0 to 1.
    """

    _: KW_ONLY
    relevance: Real = settings.real(0.7, UNIT_INTERVAL)

    @jit_select
    def select(self, key: Array, state: AdaptiveState, context: Context) -> Assortment:
        """Sₜ, `[K]`: each next item has the largest a·uᵢ - (1 - a)·maxⱼ sᵢⱼ."""
        u, a = self._relevance(state, context), self.relevance
        bonus = _Redundancy(context, self._kind(state, context), 1 - a, jnp.full_like(u, -1))
        return greedy_with_bonus(u * a, bonus, context, state.problem)


@built_in("dpp", "DPP")
@pytree
class DPP(_Reranker):
    """Greedy inference of a determinantal point process (Chen, Zhang and Zhou, 2018).

    Attributes:
        memory: as in `AdaptiveEstimator`.
        radius: as in `MMR`.
        similarity: as in `MMR`.
        relevance: a, in an item's quality qᵢ = exp(a·uᵢ).
        ridge: what is added to the diagonal of s.
    """

    _: KW_ONLY
    relevance: Real = settings.real(1.0, NON_NEGATIVE)
    ridge: Real = settings.real(1.0, RIDGE)

    @jit_select
    def select(self, key: Array, state: AdaptiveState, context: Context) -> Assortment:
        """Sₜ, `[K]`: each next item most raises log det L, where Lᵢⱼ = qᵢ·(s + ridge·I)ᵢⱼ·qⱼ."""
        volume = LogDeterminant(self.ridge, similarity=self._kind(state, context), normalize=False)
        bonus = marginal_diversity(context, with_diversity(state.problem, volume))
        qualities = 2 * self.relevance * self._relevance(state, context)
        return greedy_with_bonus(qualities, bonus, context, state.problem)

"""OFU-DMNL (Algorithm 1) and the other optimistic agents that learn by `mirror_descent`.

In round t, with zᵢ(S) = [xᵢ, g(S)], the estimate wₜ and the confidence radius αₜ:

    line 4      if αₜ·‖[0, 1]‖ ≥ ν·λ̂ in the Hₜ⁻¹ norm, λ is still too uncertain,
    line 5      so K items are offered at random
    lines 7-11  otherwise add, K times, the item that most raises R̃(S): the expected reward when
                each utility is its upper bound, zᵢ(S)·wₜ + αₜ·‖zᵢ(S)‖ in the Hₜ⁻¹ norm
    line 14     update wₜ and Hₜ on the user's choice
"""

from dataclasses import KW_ONLY, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from dmnl_jax.agents.observing import jit_select
from dmnl_jax.agents.paper import presets
from dmnl_jax.agents.paper.base import PaperSettings
from dmnl_jax.agents.paper.mirror_descent import MirrorDescent, MirrorDescentState
from dmnl_jax.agents.registry import built_in
from dmnl_jax.agents.traits import Traits
from dmnl_jax.arrays import control_flow, linalg
from dmnl_jax.assortment import exact, local_search
from dmnl_jax.assortment.confidence_bonus import Bonus
from dmnl_jax.assortment.exhaustive import BLOCK, Family, exhaustive, set_bytes
from dmnl_jax.assortment.greedy import greedy
from dmnl_jax.assortment.lists import searched, without_diversity
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.uniform import uniform
from dmnl_jax.compilation import batch_sizes
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import definer_of
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, part_of, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, POSITIVE, Auto, Real
from dmnl_jax.model.choice import linear
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.diversity import never_falls
from dmnl_jax.model.problem import Problem, check_one_term
from dmnl_jax.model.validation import check_context


@pytree
class MirrorDescentAgent(PaperSettings):
    """Algorithm 1's estimator as an agent. A subclass adds `select`.

    Attributes:
        regularization: Λ.
        step_size: η.
        radius: α, a number or a function of the round t = 1, 2, ….
        preset: where settings left at "auto" come from: "default" or "theory".
        intercept: also learn a base utility, with a weak prior and outside the ball. By default
            it does so in a `LiveAgent`, and not in a simulation.
        learns_diversity: whether the weights end in λ. A constant of the class.
    """

    _: KW_ONLY
    step_size: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))
    learns_diversity: ClassVar[bool] = True

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return part_of(self, MirrorDescent).traits

    def init(self, problem: Problem) -> MirrorDescentState:
        """w₁ = 0 and H₁ = ΛI."""
        if self.learns_diversity and problem.diversity is None:
            raise InputError(f"{type(self).__name__} learns λ: give Problem a diversity function.")
        return part_of(self, MirrorDescent).init(problem)

    def update(
        self, state: MirrorDescentState, context: Context, assortment: Assortment, choice: Array
    ) -> MirrorDescentState:
        """wₜ₊₁ and Hₜ₊₁, after the user chose position `choice` of `assortment` or `NO_CHOICE`."""
        return part_of(self, MirrorDescent).update(state, context, assortment, choice)

    def current_radius(self, state: MirrorDescentState) -> Real:
        """αₜ."""
        dim, round = len(state.weights), state.round
        automatic = presets.mirror_descent_radius(self.preset, state.problem, dim, round)
        return self._radius_in(round, automatic)

    def covers(self, state: MirrorDescentState, true_weights: Array) -> Array:
        """Whether ‖wₜ - w*‖ in the Hₜ norm is within αₜ, for `true_weights` w* `[d + 1]`."""
        weights, hessian = state.weights, state.hessian
        if state.layout.has_base:
            weights, hessian = weights[state.layout.without_base], linalg.without_first(hessian)
        error = weights - true_weights[: len(weights)]
        return linalg.norm(error, hessian) <= self.current_radius(state)

    def _optimistic(self, state: MirrorDescentState, context: Context) -> Objective:
        """R̃: the reward when each utility is its upper confidence bound."""
        problem, layout, radius = state.problem, state.layout, self.current_radius(state)
        if not layout.has_diversity:
            bounds = part_of(self, MirrorDescent).upper_bounds(state, context, radius)
            return Objective(bounds, 0.0, problem.outside_weight)
        check_context(problem, context)
        covariance = linalg.inverse(state.factored)
        x = layout.item_regressors(context.features)
        utilities = linear(x, state.weights[layout.item_part])
        bonus = Bonus.of(context.features, covariance, radius, layout)
        weight = state.weights[layout.diversity]
        return Objective(utilities, weight, problem.outside_weight, bonus, terms=problem.terms)


@built_in("ofu-dmnl", "OFU-DMNL")
@pytree
class OFUDMNL(MirrorDescentAgent):
    """OFU-DMNL, Algorithm 1. It takes the settings of `MirrorDescentAgent`, and:

    Attributes:
        exploration: ν of the exploration test. None turns the test off. The test serves the
            greedy rule, so in the default preset "auto" is off under the exact rule, and with named
            terms. Given a ν, it then compares the norms of their errors and of their weights.
        rule: "greedy" is the paper's item-wise construction. "exact" offers the best assortment
            for optimistic estimates of x·θ and λ, and needs category diversity. "auto" is exact
            where there are revenues and it applies, and greedy elsewhere. With named terms or
            `caps`, it goes on from the greedy set by local search, or enumerates a few sets.
    """

    _: KW_ONLY
    exploration: Real | Auto | None = settings.real("auto", POSITIVE, also=("auto", None))
    rule: str = settings.option("auto", "greedy", "exact")

    def explores(self, state: MirrorDescentState, context: Context) -> Array:
        """Line 4: whether λ̂ is still too uncertain, so that this round's offer is random."""
        bonus = self._optimistic(state, context).bonus
        assert isinstance(bonus, Bonus)
        return self._too_uncertain(state, context, bonus.c)

    @jit_select
    def select(self, key: Array, state: MirrorDescentState, context: Context) -> Assortment:
        """Sₜ, `[K]`: random while exploring, and otherwise built optimistically."""
        return self._select_and_explores(key, state, context)[0]

    @lenient
    def _select_and_explores(
        self, key: Array, state: MirrorDescentState, context: Context
    ) -> tuple[Assortment, Array]:
        """Lines 4 to 12: `select` and `explores`, from one inverse of H."""
        objective = self._optimistic(state, context)
        assert isinstance(objective.bonus, Bonus)
        if definer_of(self, "explores") is OFUDMNL:  # The objective has the variance already.
            exploring = self._too_uncertain(state, context, objective.bonus.c)
        else:
            exploring = jnp.broadcast_to(self.explores(state, context), runs_in(context))
        built = self._build(objective, context, state.problem)
        at_random = partial(uniform, key, context, state.problem)
        return control_flow.where(exploring, at_random, built), exploring

    def _too_uncertain(self, state: MirrorDescentState, context: Context, variance: Array) -> Array:
        """α·√variance ≥ ν·λ̂, for λ's entry of H⁻¹. With named terms, α·√trace ≥ ν·‖λ̂‖."""
        nu, problem, weight = self.exploration, state.problem, state.weights[state.layout.diversity]
        if problem.terms:
            variance, weight = linalg.diagonal(variance).sum(0), linalg.norm(weight)
        if isinstance(nu, str):
            is_needless = self._is_exact(context, problem) or bool(problem.terms)
            is_off = self.preset == "default" and is_needless
            nu = None if is_off else presets.exploration(self.preset, problem)
        if nu is None:
            return jnp.zeros(variance.shape, bool)
        return jnp.sqrt(variance) * self.current_radius(state) >= weight * nu

    def _is_exact(self, context: Context, problem: Problem) -> bool:
        by_category = exact.applies_to(problem) and not problem.terms
        if self.rule == "exact" and not by_category:
            raise InputError(
                "rule 'exact' needs a diversity function that counts categories, with no named "
                "terms and no cap on another attribute."
            )
        if self.rule == "auto":
            return by_category and context.revenues is not None
        return self.rule == "exact"

    def _build(self, objective: Objective, context: Context, problem: Problem) -> Assortment:
        if not self._is_exact(context, problem):
            searches = self.rule == "auto" and local_search.is_needed(problem)
            return (searched if searches else greedy)(objective, context, problem)
        # ‖[x, g]‖ ≤ ‖[x, 0]‖ + g·‖[0, 1]‖ splits the bound into one for x·θ and one for λ.
        bonus = objective.bonus
        assert isinstance(bonus, Bonus)
        weight = jnp.maximum(objective.diversity_weight + bonus.radius * jnp.sqrt(bonus.c), 0)
        utilities = objective.utilities(jnp.zeros_like(weight))
        gains = exact.gains_of(problem, weight, runs_in(context))
        return exact.for_gains(utilities, context, problem, gains, never_falls(problem.diversity))


@built_in("ofu-dmnl-full", "OFU-DMNL-FULL")
@pytree
class OFUDMNLFull(MirrorDescentAgent):
    """OFU-DMNL-FULL, Algorithm 3: the best of all C(N, K) sets, up to a million of them.

    It takes the settings of `MirrorDescentAgent`.
    """

    @property
    def traits(self) -> Traits:
        """The capabilities that the simulator reads; see `Traits`."""
        return replace(super().traits, enumerates=True)

    @jit_select
    def select(self, key: Array, state: MirrorDescentState, context: Context) -> Assortment:
        """Sₜ = argmax R̃(S), `[K]`."""
        family = Family.of(context, state.problem)
        if state.problem.terms:  # A weight below 0 can call for a smaller set.
            family = replace(family, partial=True)
        family.check()
        # Under `vmap` the number of runs is hidden, so nothing says how many sets would fit.
        held = set_bytes(context, family.size)
        block = batch_sizes.widest_chunk(BLOCK, held) if runs_in(context) else BLOCK
        return exhaustive(self._optimistic(state, context), family, context, state.problem, block)


@built_in("ofu-mnl-plus", "OFU-MNL+")
@pytree
class OFUMNLPlus(MirrorDescentAgent):
    """OFU-MNL+ (Lee and Oh, 2024), blind to diversity. Settings as `MirrorDescentAgent`."""

    learns_diversity: ClassVar[bool] = False

    @jit_select
    def select(self, key: Array, state: MirrorDescentState, context: Context) -> Assortment:
        """Sₜ, `[K]`: the best MNL assortment for the upper bounds on x·θ."""
        utilities = self._optimistic(state, context).relevance
        return without_diversity(utilities, context, state.problem)


@built_in("ofu-mnl-dr", "OFU-MNL-DR")
@pytree
class OFUMNLDR(MirrorDescentAgent):
    """OFU-MNL-DR, Algorithm 2. It takes the settings of `MirrorDescentAgent`, and:

    Attributes:
        diversity_reward: the λ that is set by hand in R(S) + λ·g(S).
    """

    _: KW_ONLY
    diversity_reward: Real | Auto = settings.real("auto", NON_NEGATIVE, also=("auto",))
    learns_diversity: ClassVar[bool] = False

    def init(self, problem: Problem) -> MirrorDescentState:
        """w₁ = 0 and H₁ = ΛI."""
        check_one_term(type(self).__name__, problem)
        return super().init(problem)

    @jit_select
    def select(self, key: Array, state: MirrorDescentState, context: Context) -> Assortment:
        """Sₜ, `[K]`: greedy on the optimistic MNL reward plus λ·g."""
        problem = state.problem
        reward = presets.resolve(self.diversity_reward, presets.diversity_reward(problem))
        objective = evolve(self._optimistic(state, context), diversity_reward=reward)
        return greedy(objective, context, problem)

"""What decides a user's choice in one round, and the search for the best offer under it."""

import dataclasses
import functools
import warnings

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dmnl_jax.arrays import loops
from dmnl_jax.arrays.axes import running_total, take
from dmnl_jax.assortment import exact, local_search
from dmnl_jax.assortment.exhaustive import MAX_ASSORTMENTS, Family, exhaustive, exhaustive_on
from dmnl_jax.assortment.greedy import greedy, greedy_on
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.outcomes import with_each_item
from dmnl_jax.assortment.ranking import best_first, caps_of
from dmnl_jax.compilation import forms
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model import choice, users
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem, diversity_of
from dmnl_jax.model.terms import weighted
from dmnl_jax.model.users import NestedLogit, Users

APPROXIMATE = ("greedy", "local-search")  # The methods that may miss the optimum.
_AFFORDABLE_ASSORTMENTS = 20_000
_MAX_WITH_SMALLER_SETS = 10 * MAX_ASSORTMENTS


@pytree
class Demand:
    """Everything that decides a user's choice in one round.

    Attributes:
        utilities: b + x·θ.
        context: the items.
        problem: the true g, K, v₀ and the caps.
        diversity_weight: λ, with a row for each of any terms.
        position_decay: δ, or None for 0.
        users: the choice model, or None for DMNL.
        monotone: whether one more item is known never to lower λ·g. None if that depends on
            traced values, and so is decided for each run while it runs.
    """

    utilities: Float[Array, "N *runs"]
    context: Context
    problem: Problem
    diversity_weight: Real
    position_decay: Real | None = None
    users: Users | None = None
    monotone: bool | None = dataclasses.field(default=False, metadata={"static": True})

    def outcome(self, assortment: Assortment) -> tuple[Array, Array, Array]:
        """The choice probabilities `[K, *runs]`, the expected reward and g of `assortment`."""
        offer, outside_weight = self.context.take(assortment), self.problem.outside_weight
        g = diversity_of(self.problem, offer)
        gain = weighted(self.diversity_weight, g, self.problem.terms)
        utilities = take(self.utilities, assortment) + gain
        if self.position_decay is not None:
            positions = jnp.maximum(running_total(offer.mask.astype(float)), 1)
            utilities -= self.position_decay * jnp.log(positions)
        utilities = jnp.where(offer.mask, utilities, -jnp.inf)
        if self.users is None:
            chances = choice.probabilities(utilities, outside_weight)
        else:
            log_odds = utilities - jnp.log(outside_weight)
            chances = users.probabilities(self.users, log_odds, offer)
        return chances, choice.expected_reward(chances, offer.revenues), g

    @property
    def has_exact_rule(self) -> bool:
        """Whether `leaders` or `dynamic_programming` finds the optimum."""
        if not exact.applies_to(self.problem):
            return False
        equal_revenues = self.context.revenues is None
        if self.users is not None:
            by_category = exact.attributes_read(self.problem) <= {None}
            nested = type(self.users) is NestedLogit and by_category
            return nested and equal_revenues and self.position_decay is None
        may_be_monotone = self._is_monotone or self.monotone is None
        return self.position_decay is None or (equal_revenues and may_be_monotone)

    @property
    def is_cheap_to_enumerate(self) -> bool:
        return self.family.count <= _AFFORDABLE_ASSORTMENTS

    @property
    def needs_dynamic_programming(self) -> bool:
        """Whether the exact rule may be dynamic programming over categories."""
        return self.users is not None or not self._is_monotone

    @property
    def family(self) -> Family:
        """The candidate sets, if one more item never lowers the probability of a choice."""
        unordered = users.ignores_order(self.users) and self.position_decay is None
        ordered = not (unordered or self._sorts_by_utility)
        return dataclasses.replace(Family.of(self.context, self.problem), ordered=ordered)

    @property
    def _complete_family(self) -> Family:
        """`family` and the smaller sets, unless no smaller set can be optimal."""
        if self._is_monotone and self.users is None:
            return self.family
        return dataclasses.replace(self.family, partial=True)

    def effort(self, method: str) -> float:
        """The rough cost of `search`, as a multiple of the cost of one greedy agent's round."""
        size = self.problem.assortment_size
        if method == "enumeration":
            return self._affordable_family.count / len(self.utilities) / 4
        if method == "exact":
            return size / 4 if self.needs_dynamic_programming else 0.5
        return (0.5 if self._is_plain_dmnl else size / 4) * (1 if method == "greedy" else 2)

    @property
    def _affordable_family(self) -> Family:
        complete = self._complete_family
        return complete if complete.count <= _MAX_WITH_SMALLER_SETS else self.family

    @property
    def _is_monotone(self) -> bool:
        return bool(self.monotone) or self.problem.diversity is None

    @property
    def _is_plain_dmnl(self) -> bool:
        return self.users is None and self.position_decay is None

    @property
    def _sorts_by_utility(self) -> bool:
        """Whether the best order of any set is by falling utility, so orders need no search."""
        return self.users is None and self.context.revenues is None

    @functools.partial(jit_step, static_argnums=1)
    def search(self, method: str) -> Assortment:
        """The assortment found by `method`: "exact", "enumeration", or one of `APPROXIMATE`."""
        if self.monotone is None:
            return self._search_by_monotonicity(method)
        if method == "exact":
            return self._by_exact_rule()
        context, problem = self.context, self.problem
        weight, terms = self.diversity_weight, problem.terms
        objective = Objective(self.utilities, weight, problem.outside_weight, terms=terms)
        if method == "local-search" and self._is_plain_dmnl:
            return local_search.local_search(objective, context, problem)
        if method == "local-search":
            values = functools.partial(with_each_item, self._reward, num_items=len(self.utilities))
            return self._in_best_order(local_search.search(values, context, problem))
        if method == "greedy" and self._is_plain_dmnl:
            return greedy(objective, context, problem, may_fall=not self._is_monotone)
        if method == "greedy":
            return self._in_best_order(greedy_on(self._reward, context, problem))
        if self._is_plain_dmnl:
            return exhaustive(objective, self._checked_family(), context, problem)
        best = exhaustive_on(self._reward, self._checked_family(), context, caps_of(problem))
        return self._in_best_order(best)

    def _search_by_monotonicity(self, method: str) -> Assortment:
        """Search as if λ·g were monotone, and search again only for the runs where it is not."""
        general, problem = evolve(self, monotone=False), self.problem
        if problem.diversity is None or self.users is not None or method == "local-search":
            return general.search(method)  # Monotonicity changes nothing.
        runs = runs_in(self.context)
        falls = exact.may_fall(problem, self.diversity_weight, runs)

        def corrected(if_monotone: Assortment) -> Assortment:
            # The barrier stops XLA from hoisting this search out of a loop that may never run.
            utilities, _ = lax.optimization_barrier((self.utilities, if_monotone))
            in_loop = evolve(general, utilities=utilities)
            if method != "exact" or general.has_exact_rule:
                best = in_loop.search(method)
            elif general.is_cheap_to_enumerate:
                best = in_loop.search("enumeration")
            else:  # Fail the run, since a greedy set would be mistaken for the optimum.
                best = jnp.full_like(if_monotone, exact.UNSETTLED)
            return jnp.where(falls, best, if_monotone)

        return loops.when(falls.any(), corrected, evolve(self, monotone=True).search(method))

    def _by_exact_rule(self) -> Assortment:
        assert self.has_exact_rule
        utilities, context, problem = self.utilities, self.context, self.problem
        weight = self.diversity_weight
        if self._is_monotone and self.users is None:
            return exact.by_leaders(utilities, context, problem, weight, self.position_decay)
        gains = exact.gains_of(problem, weight, runs_in(context))
        if isinstance(self.users, NestedLogit):
            dissimilarity = self.users.dissimilarity
            return exact.by_dynamic_programming(utilities, context, problem, gains, dissimilarity)
        return exact.for_gains(utilities, context, problem, gains)

    @property
    def caution(self) -> str:
        """A warning if enumeration leaves out sets that could be the best, and otherwise ""."""
        if self._affordable_family == self._complete_family:
            return ""
        return (
            f"Only sets of {self.family.size} items are enumerated, since with the smaller ones "
            f"there are {self._complete_family.count:,}. A smaller set may earn more."
        )

    def _checked_family(self) -> Family:
        """The sets to enumerate. Raises if there are too many, and warns if some are left out."""
        self.family.check()
        if not self.caution:
            return self._complete_family
        if forms.is_users_program():  # Ours warn before they are compiled.
            warnings.warn(self.caution, ResultWarning, stacklevel=2)
        return self.family

    def _in_best_order(self, assortment: Assortment) -> Assortment:
        return best_first(assortment, self.utilities) if self._sorts_by_utility else assortment

    def _reward(self, assortment: Assortment) -> Array:
        runs = runs_in(self.context)
        if assortment.ndim == 1 and runs:  # Enumeration gives all runs the same set.
            assortment = jnp.broadcast_to(assortment[:, None], (len(assortment), *runs))
        return self.outcome(self._in_best_order(assortment))[1]

"""An agent's offer for its estimated utilities, by the best rule that its g allows."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array, Float

from dmnl_jax.assortment import exact, local_search
from dmnl_jax.assortment.exhaustive import Family, exhaustive
from dmnl_jax.assortment.greedy import greedy
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.ranking import best_first
from dmnl_jax.assortment.requests import ConstrainedProblem
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.model.context import Assortment, Context, per_item, runs_in
from dmnl_jax.model.problem import Problem, with_diversity
from dmnl_jax.model.terms import ByTerm, stacked, weighted

_CHEAP_SETS = 1000


@lenient
def best_list(
    utilities: Float[Array, "N *runs"], diversity_weight: ByTerm, context: Context, problem: Problem
) -> Assortment:
    """An agent's offer for its own `utilities` `[N]` and λ: `[K]`, with the best item first.

    It is exact under category diversity or none. With named terms, λ is a dict. Those and `caps`
    take enumeration up to 1,000 sets, and local search beyond. Under any other g it is greedy. It
    stops short of K where one more item would lower the reward.
    """
    utilities = per_item("utilities", utilities, context)
    weight = stacked(diversity_weight, problem.terms)
    objective = Objective(utilities, weight, problem.outside_weight, terms=problem.terms)
    return list_for(objective, context, problem)


def without_diversity(utilities: Array, context: Context, problem: Problem) -> Assortment:
    """The best offer under plain MNL: the top K, unless revenues differ or caps intervene."""
    problem = with_diversity(problem, None)
    if exact.applies_to(problem):
        return exact.by_leaders(utilities, context, problem, 0.0)
    return searched(Objective(utilities, 0.0, problem.outside_weight), context, problem)


def searched(objective: Objective, context: Context, problem: Problem) -> Assortment:
    """A set for named terms or caps: the best if the sets are few, or else by local search."""
    family = dataclasses.replace(Family.of(context, problem), partial=True)
    if family.count > _CHEAP_SETS or isinstance(problem, ConstrainedProblem):
        return local_search.local_search(objective, context, problem)
    return exhaustive(objective, family, context, problem)


def list_for(
    objective: Objective,
    context: Context,
    problem: Problem,
    utilities: Float[Array, "N *runs"] | None = None,
    gain: Callable[[Array], Array] | None = None,
    often_falls: bool = False,
) -> Assortment:
    """`best_list` for any `objective`.

    The exact rules need each item's utility in the form `utilities`[i] + `gain`(g). By default
    those are the objective's relevance and λ·g. If the gain `often_falls` as categories are added,
    the leader rule is skipped, and dynamic programming runs at once.
    """
    utilities = objective.relevance if utilities is None else utilities
    if not exact.applies_to(problem):
        if local_search.is_needed(problem):
            return best_first(searched(objective, context, problem), utilities)
        return best_first(greedy(objective, context, problem, may_fall=True), utilities)
    if problem.diversity is None:
        return best_first(without_diversity(utilities, context, problem), utilities)
    g = exact.scores_by_count(problem, runs_in(context))
    gains = weighted(objective.diversity_weight, g, problem.terms) if gain is None else gain(g)
    if often_falls:
        return exact.by_dynamic_programming(utilities, context, problem, gains)
    return best_first(exact.for_gains(utilities, context, problem, gains), utilities)

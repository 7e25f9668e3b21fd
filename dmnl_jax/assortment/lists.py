"""An agent's offer for its estimated utilities, by the best rule that its g allows."""

from collections.abc import Callable

from jaxtyping import Array, Float

from dmnl_jax.assortment import exact
from dmnl_jax.assortment.greedy import greedy
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.ranking import best_first
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context, per_item, runs_in
from dmnl_jax.model.problem import Problem


@lenient
def best_list(
    utilities: Float[Array, "N *runs"], diversity_weight: Real, context: Context, problem: Problem
) -> Assortment:
    """An agent's offer for its own `utilities` `[N]` and λ: `[K]`, with the best item first.

    It is exact under category diversity or none. Under any other g it is greedy, and stops short of
    K where one more item would lower the reward.
    """
    utilities = per_item("utilities", utilities, context)
    objective = Objective(utilities, diversity_weight, problem.outside_weight)
    return list_for(objective, context, problem)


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
    if not exact.applies_to(problem.diversity):
        return best_first(greedy(objective, context, problem, may_fall=True), utilities)
    if problem.diversity is None:
        return best_first(exact.without_diversity(utilities, context, problem), utilities)
    g = exact.gains_of(problem, 1.0, runs_in(context))
    gains = g * objective.diversity_weight if gain is None else gain(g)
    if often_falls:
        return exact.by_dynamic_programming(utilities, context, problem, gains)
    return best_first(exact.for_gains(utilities, context, problem, gains), utilities)

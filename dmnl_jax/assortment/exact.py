"""The exact optimum under plain MNL or category diversity, with or without revenues.

Category diversity is g(S) = h(m), where S covers m categories. The rules here take it as `gains`:
`gains[m - 1]` = λ·h(m) is what every item's utility gains. Without revenues, `leaders` or
`dynamic_programming` gives the answer in one pass. With revenues, `_dinkelbach` repeats that
pass, on each item's margin over a rising target.

Any one attribute can stand in for the categories, if g and the caps read no other.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, dot, largest, pick, take, total
from dmnl_jax.assortment import dynamic_programming, leaders
from dmnl_jax.assortment.ranking import best_first, caps_of, ranked
from dmnl_jax.assortment.requests import ConstrainedProblem
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Assortment, Context, attribute_of, runs_in
from dmnl_jax.model.diversity import (
    count_categories,
    count_scores,
    counts_categories,
    joined_terms,
    never_falls,
    parts_of,
)
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.terms import stacked, weighted

_LARGEST_EXPONENT = 40.0
_FIRST_TARGET_SHARE = 0.999  # The first target is this share of what the best single item earns.
_MOST_STEPS = 100_000
UNSETTLED = -2  # Fills an assortment whose search failed.

_Search = tuple[Assortment, Array, Array]  # the best set so far, its revenue, and whether that rose


def attributes_read(problem: Problem) -> set[str | None]:
    """Those that g and the caps read, with None for the categories."""
    return {*parts_of(problem.diversity), *caps_of(problem)}


def applies_to(problem: Problem) -> bool:
    """Whether these rules are exact. Any other problem needs a search or enumeration."""
    counts = all(map(counts_categories, parts_of(problem.diversity).values()))
    return counts and len(attributes_read(problem)) <= 1


def _by_category(context: Context, problem: Problem) -> tuple[Context, Problem]:
    """The same items and cap, where the attribute that is read has become the categories."""
    (name,) = attributes_read(problem) or {None}
    if name is None:
        return context, problem
    problem = evolve(problem, category_cap=caps_of(problem).get(name))
    return evolve(context, categories=attribute_of(context, name)), problem


def is_settled(assortment: Assortment) -> Array:
    """False where a search failed, as when the search for revenue ran out of steps."""
    return assortment[0] != UNSETTLED


def scores_by_count(problem: Problem, runs: tuple[int, ...]) -> Array:
    """h(1) … h(K), `[K, *runs]`, for each of any terms."""
    size, parts = problem.assortment_size, parts_of(problem.diversity)
    tables = joined_terms({name: count_scores(g, size, runs) for name, g in parts.items()})
    return cast(Array, stacked(jax.tree.map(lambda table: table[1:], tables), problem.terms))


def gains_of(problem: Problem, weight: Real, runs: tuple[int, ...]) -> Float[Array, "K *runs"]:
    """λ·h(1) … λ·h(K)."""
    if problem.diversity is None:
        return jnp.zeros((problem.assortment_size, *runs))
    return weighted(weight, scores_by_count(problem, runs), problem.terms)


def may_fall(problem: Problem, weight: Real, runs: tuple[int, ...]) -> Array:
    """For each run, whether one more item may lower λ·g. Unlike `is_monotone`, it can be traced."""
    if applies_to(evolve(problem, category_cap=None, caps=None)):
        gains = gains_of(problem, weight, runs)
        return (gains[1:] < gains[:-1]).any(0)
    falls = jnp.less(weight, 0) if never_falls(problem.diversity) else jnp.not_equal(weight, 0)
    return falls.any(0) if problem.terms else falls


def by_leaders(
    utilities: Float[Array, "N *runs"],
    context: Context,
    problem: Problem,
    diversity_weight: Real,
    position_decay: Real | None = None,
) -> Assortment:
    """The optimum by the leader rule, for a λ·g that never falls as categories are added.

    A `position_decay` δ needs equal revenues.
    """
    gains = gains_of(problem, diversity_weight, runs_in(context))
    return _by_leaders(utilities, context, problem, gains, position_decay)


def _by_leaders(
    utilities: Array, context: Context, problem: Problem, gains: Array, position_decay: Real | None
) -> Assortment:
    if isinstance(problem, ConstrainedProblem):  # Only dynamic programming can pin items.
        if not attributes_read(problem):
            context = evolve(context, categories=jnp.zeros(utilities.shape, jnp.int32))
        return by_dynamic_programming(utilities, context, problem, gains)
    caps, diverse = caps_of(problem), problem.diversity is not None
    context, problem = _by_category(context, problem)
    size, cap = problem.assortment_size, problem.category_cap
    utilities = jnp.where(context.mask, utilities, -jnp.inf)
    if (revenues := context.revenues) is None:
        if not diverse:
            return ranked(utilities, size, context, caps)
        best = leaders.most_chosen(utilities, context, gains, cap, position_decay)
        return best if position_decay is None else best_first(best, utilities)

    def propose(odds: Array, margins: Array, outside: Array, target: Array) -> tuple[Array, Array]:
        candidates = leaders.Candidates(margins, context, size, cap, diverse, floor=0.0)
        earnings = candidates.totals(odds * revenues)
        return candidates.best(earnings / (outside + candidates.totals(odds)))

    return _dinkelbach(utilities, revenues, jnp.log(problem.outside_weight) - gains, propose)


def by_dynamic_programming(
    utilities: Float[Array, "N *runs"],
    context: Context,
    problem: Problem,
    gains: Float[Array, "K *runs"],
    dissimilarity: Real | None = None,
) -> Assortment:
    """The optimum for any `gains`, rising or not, with the best item first.

    Nested logit's `dissimilarity` μ needs equal revenues.
    """
    context, problem = _by_category(context, problem)
    utilities = jnp.where(context.mask, utilities, -jnp.inf)
    if (revenues := context.revenues) is None:
        return dynamic_programming.most_chosen(utilities, context, problem, gains, dissimilarity)

    def propose(odds: Array, margins: Array, outside: Array, target: Array) -> tuple[Array, Array]:
        lineup, cost = dynamic_programming.Lineup(margins, context, problem), target * outside
        proposal = lineup.best(lineup.scores, lambda sums: sums - jnp.where(target > 0, cost, 0))
        proposal = best_first(proposal, utilities)
        offer = context.take(proposal)
        offered = jnp.where(offer.mask, take(odds, proposal), 0)
        no_choice = pick(outside, count_categories(offer) - 1)
        return proposal, dot(offered, take(revenues, proposal)) / (no_choice + total(offered))

    return _dinkelbach(utilities, revenues, jnp.log(problem.outside_weight) - gains, propose)


def for_gains(
    utilities: Float[Array, "N *runs"],
    context: Context,
    problem: Problem,
    gains: Float[Array, "K *runs"],
    never_fall: bool = False,
) -> Assortment:
    """The optimum for any `gains`, by the cheapest rule that is exact in each run.

    That is the leader rule where `gains` never fall, and dynamic programming elsewhere. A caller
    that knows they `never_fall` spares compiling the second.
    """
    if_rising = _by_leaders(utilities, context, problem, gains, None)
    if never_fall:
        return if_rising
    falls = (gains[1:] < gains[:-1]).any(0)
    return control_flow.where(
        falls, lambda: by_dynamic_programming(utilities, context, problem, gains), if_rising
    )


def _dinkelbach(
    utilities: Array,
    revenues: Array,
    log_outside: Float[Array, "K *runs"],
    propose: Callable[[Array, Array, Array, Array], tuple[Assortment, Array]],
) -> Assortment:
    """The set of the highest expected revenue, by Dinkelbach's iteration.

    A set of m categories earns more than z if and only if

        Σ vᵢ·(rᵢ - z) > z·v₀·exp(-λ·h(m)).

    The left side is a sum over items, which the exact rules can maximise. So find such a set, raise
    z to its revenue, and repeat until no set earns more. A run that has not converged gets
    `UNSETTLED`.

    Args:
        utilities: u, with -inf for unavailable items.
        revenues: r.
        log_outside: log v₀ - λ·h(m), for m = 1 … K.
        propose: takes v, the margins v·(r - z), exp(`log_outside`) and z. It returns a set that
            earns more than z if there is one, and that set's revenue.
    """
    # Starting from the revenue of the best single item saves the first steps.
    alone = revenues * jax.nn.sigmoid(utilities - log_outside[0])
    first_target = _FIRST_TARGET_SHARE * jnp.maximum(
        largest(jnp.where(utilities > -jnp.inf, alone, 0)), 0
    )

    def improve(search: _Search) -> _Search:
        assortment, earned, _ = search
        # Aiming just above z, and scaling by the items that can still help, lets the search get
        # past an item whose weight dwarfs all others.
        target = jnp.where(earned < 0, first_target, earned) * (1 + 4 * jnp.finfo(earned.dtype).eps)
        excess = revenues - target
        best_item, shift = argmax(jnp.where(excess > 0, utilities, -jnp.inf))
        shift = jnp.where(best_item >= 0, shift, 0)
        odds = jnp.exp(jnp.minimum(utilities - shift, _LARGEST_EXPONENT))
        margins = jnp.where(utilities > -jnp.inf, odds * excess, -jnp.inf)
        outside = jnp.maximum(jnp.exp(log_outside - shift), jnp.finfo(earned.dtype).tiny)
        proposal, reward = propose(odds, margins, outside, target)
        rose = reward > earned
        return jnp.where(rose, proposal, assortment), jnp.where(rose, reward, earned), rose

    empty = jnp.full(log_outside.shape, -1, jnp.int32)
    runs = empty.shape[1:]
    start = (empty, jnp.full(runs, -1, float), jnp.ones(runs, bool))
    usual = len(utilities).bit_length() + 2  # Among 20 items, one search in 10⁴ takes five steps.
    best, _, rising = control_flow.search(
        improve, start, lambda search: search[2], usual=usual, most=_MOST_STEPS
    )
    return jnp.where(rising, UNSETTLED, best)

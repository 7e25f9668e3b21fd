"""The public functions that find or score an assortment for given utilities."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.assortment.demand import Demand
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import FINITE, Real, check_size
from dmnl_jax.model.context import Assortment, Context, Diversity, per_item
from dmnl_jax.model.diversity import is_monotone
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_assortment, is_assortment


def _demand(
    utilities: Array,
    context: Context,
    diversity: Diversity | None,
    weight: Real,
    size: int,
    outside_weight: Real,
    category_cap: int | None = None,
) -> Demand:
    utilities = per_item("utilities", utilities, context)
    FINITE.check("utilities", utilities)
    FINITE.check("diversity_weight", weight)
    problem = Problem(
        dim=1,
        assortment_size=check_size("size", size),
        diversity=diversity,
        outside_weight=outside_weight,
        category_cap=category_cap,
    )
    return Demand(utilities, context, problem, weight)


@lenient
def best_assortment(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: Real,
    size: int,
    *,
    outside_weight: Real = 1.0,
    category_cap: int | None = None,
) -> Assortment:
    """S*, the assortment of highest expected reward: `[K]` item indices, padded with -1.

    It has a fast rule under category diversity or none, and enumerates for any other g.

    Args:
        utilities: x·θ, `[N]`.
        context: the items, with their revenues and availability if any.
        diversity: g, or None for plain MNL.
        diversity_weight: λ. Below 0, the best set can be smaller than K.
        size: K.
        outside_weight: v₀.
        category_cap: the most items of one category.
    """
    demand = _demand(
        utilities, context, diversity, diversity_weight, size, outside_weight, category_cap
    )
    demand = evolve(demand, monotone=is_monotone(diversity, diversity_weight, size))
    return jnp.asarray(demand.search("exact" if demand.has_exact_rule else "enumeration"))


@lenient
def greedy_assortment(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: Real,
    size: int,
    *,
    outside_weight: Real = 1.0,
    category_cap: int | None = None,
) -> Assortment:
    """The item-wise greedy assortment of Theorem 1, `[K]`, in the order built.

    It takes the arguments of `best_assortment`. Without revenues it never stops short of K.
    """
    demand = _demand(
        utilities, context, diversity, diversity_weight, size, outside_weight, category_cap
    )
    return jnp.asarray(evolve(demand, monotone=True).search("greedy"))


@lenient
def expected_reward(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: Real,
    assortment: Assortment,
    *,
    outside_weight: Real = 1.0,
) -> Array:
    """R(S) for `assortment` `[K]`: the chance of a choice, or the expected revenue.

    The other arguments are those of `best_assortment`. A normalised g takes K from the length of
    `assortment`, so pad it with -1. Under `jit`, an item twice or out of range gives NaN.
    """
    demand = _demand(utilities, context, diversity, diversity_weight, 1, outside_weight)
    check_assortment(assortment, len(context.features))
    assortment = jnp.asarray(assortment)
    _, reward, _ = demand.outcome(assortment)
    return jnp.where(is_assortment(assortment, len(context.features)), reward, jnp.nan)

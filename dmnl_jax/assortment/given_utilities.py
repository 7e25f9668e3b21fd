"""The public functions that find or score an assortment for given utilities."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.assortment.demand import Demand
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import FINITE, Real, check_size
from dmnl_jax.model.context import Assortment, Context, Diversity, per_item
from dmnl_jax.model.diversity import check_diversity_function, is_monotone
from dmnl_jax.model.example import terms_of
from dmnl_jax.model.problem import Problem, with_diversity
from dmnl_jax.model.terms import ByTerm, stacked
from dmnl_jax.model.validation import check_assortment, is_assortment


def _demand(
    utilities: Array,
    context: Context,
    diversity: Diversity | None,
    weight: ByTerm,
    size: int,
    outside_weight: Real,
    category_cap: int | None = None,
    caps: dict[str, int] | None = None,
) -> Demand:
    utilities = per_item("utilities", utilities, context)
    FINITE.check("utilities", utilities)
    problem = Problem(
        dim=1,
        assortment_size=check_size("size", size),
        outside_weight=outside_weight,
        category_cap=category_cap,
        caps=caps,
    )
    check_diversity_function("diversity", diversity)
    terms = terms_of(diversity, size, context.features.shape[1], names=context.attributes or ())
    weights = stacked(weight, terms)
    FINITE.check("diversity_weight", weights)
    return Demand(utilities, context, with_diversity(problem, diversity, terms), weights)


@lenient
def best_assortment(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: ByTerm,
    size: int,
    *,
    outside_weight: Real = 1.0,
    category_cap: int | None = None,
    caps: dict[str, int] | None = None,
) -> Assortment:
    """S*, the assortment of highest expected reward: `[K]` item indices, padded with -1.

    It has a fast rule under category diversity or none, and enumerates for any other g.

    Args:
        utilities: x·θ, `[N]`.
        context: the items, with their revenues and availability if any.
        diversity: g, or None for plain MNL.
        diversity_weight: λ, or a dict for named terms. Below 0, the best set can be smaller than K.
        size: K.
        outside_weight: v₀.
        category_cap: the most items of one category.
        caps: the same for attributes, by name.
    """
    demand = _demand(
        utilities, context, diversity, diversity_weight, size, outside_weight, category_cap, caps
    )
    demand = evolve(demand, monotone=is_monotone(diversity, diversity_weight, size))
    return jnp.asarray(demand.search("exact" if demand.has_exact_rule else "enumeration"))


@lenient
def greedy_assortment(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: ByTerm,
    size: int,
    *,
    outside_weight: Real = 1.0,
    category_cap: int | None = None,
    caps: dict[str, int] | None = None,
) -> Assortment:
    """The item-wise greedy assortment of Theorem 1, `[K]`, in the order built.

    It takes the arguments of `best_assortment`. Without revenues it never stops short of K.
    """
    demand = _demand(
        utilities, context, diversity, diversity_weight, size, outside_weight, category_cap, caps
    )
    return jnp.asarray(evolve(demand, monotone=True).search("greedy"))


@lenient
def expected_reward(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: ByTerm,
    assortment: Assortment,
    *,
    outside_weight: Real = 1.0,
) -> Array:
    """R(S) for `assortment` `[K]`: the chance of a choice, or the expected revenue.

    The other arguments are those of `best_assortment`. A normalised g takes K from the length of
    `assortment`, so pad it with -1. Under `jit`, an item twice or out of range gives NaN.
    """
    check_assortment(assortment, len(context.features))
    assortment = jnp.asarray(assortment)
    size = max(len(assortment), 1)
    demand = _demand(utilities, context, diversity, diversity_weight, size, outside_weight)
    _, reward, _ = demand.outcome(assortment)
    return jnp.where(is_assortment(assortment, len(context.features)), reward, jnp.nan)

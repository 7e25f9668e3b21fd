"""Assortments and rewards for given utilities: the entry points for users and for regret."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax import choice
from dmnl_jax.assortment.exact import leader_rule
from dmnl_jax.assortment.exhaustive import exhaustive
from dmnl_jax.assortment.greedy import greedy
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.axes import take
from dmnl_jax.diversity import CategoryDiversity, score
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Assortment, Context, Diversity, runs_in
from dmnl_jax.pytrees import pytree
from dmnl_jax.settings import FINITE, NON_NEGATIVE, POSITIVE, Real, check_size


@pytree
class Demand:
    """Everything that decides a user's choice in one round."""

    utilities: Float[Array, "N *runs"]
    context: Context
    diversity: Diversity | None
    diversity_weight: Real
    outside_weight: Real

    def outcome(self, assortment: Assortment) -> tuple[Array, Array, Array]:
        """The choice probabilities `[K, *runs]`, the expected reward and g of `assortment`."""
        offer = self.context.take(assortment)
        g = score(self.diversity, offer)
        utilities = take(self.utilities, assortment) + self.diversity_weight * g
        utilities = jnp.where(offer.mask, utilities, -jnp.inf)
        chances = choice.probabilities(utilities, self.outside_weight)
        return chances, choice.expected_reward(chances, offer.revenues), g

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def search(self, method: str, size: int) -> Assortment:
        """The assortment found by `method`: "exact", "enumeration" or "greedy"."""
        if method == "exact":
            assert self.diversity is None or isinstance(self.diversity, CategoryDiversity)
            return leader_rule(
                self.utilities,
                self.context,
                self.diversity,
                self.diversity_weight,
                size,
                self.outside_weight,
            )
        objective = Objective(self.utilities, self.diversity_weight, self.outside_weight)
        rule = {"enumeration": exhaustive, "greedy": greedy}[method]
        return rule(objective, self.context, self.diversity, size)


def has_exact_rule(diversity: Diversity | None) -> bool:
    return diversity is None or isinstance(diversity, CategoryDiversity)


def _demand(
    utilities: Array, context: Context, diversity: Diversity | None, weight: Real, outside: Real
) -> Demand:
    expected = (len(context.features), *runs_in(context))
    if jnp.shape(utilities := jnp.asarray(utilities, float)) != expected:
        raise InputError(f"utilities must have shape {expected}, not {utilities.shape}.")
    FINITE.check("utilities", utilities)
    FINITE.check("diversity_weight", weight)
    POSITIVE.check("outside_weight", outside)
    return Demand(utilities, context, diversity, weight, outside)


def best_assortment(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: Real,
    size: int,
    *,
    outside_weight: Real = 1.0,
) -> Assortment:
    """S*, the assortment of highest expected reward: `[K]` item indices, padded with -1.

    It takes O(N·K) under category diversity or none, and enumerates for any other g.

    Args:
        utilities: x·θ, `[N]`.
        context: the items, with their revenues and availability if any.
        diversity: g, or None for plain MNL.
        diversity_weight: λ ≥ 0.
        size: K.
        outside_weight: v₀.
    """
    NON_NEGATIVE.check("diversity_weight", diversity_weight)
    demand = _demand(utilities, context, diversity, diversity_weight, outside_weight)
    method = "exact" if has_exact_rule(diversity) else "enumeration"
    return jnp.asarray(demand.search(method, check_size("size", size)))


def greedy_assortment(
    utilities: Float[Array, " N"],
    context: Context,
    diversity: Diversity | None,
    diversity_weight: Real,
    size: int,
    *,
    outside_weight: Real = 1.0,
) -> Assortment:
    """The item-wise greedy assortment of Theorem 1, `[K]`, in the order built.

    The arguments are those of `best_assortment`, but λ may be negative.
    """
    demand = _demand(utilities, context, diversity, diversity_weight, outside_weight)
    return jnp.asarray(demand.search("greedy", check_size("size", size)))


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

    The other arguments are those of `best_assortment`, but λ may be negative.
    """
    demand = _demand(utilities, context, diversity, diversity_weight, outside_weight)
    return demand.outcome(jnp.asarray(assortment))[1]

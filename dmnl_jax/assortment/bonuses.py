"""Greedy selection with a bonus that depends on the set so far."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays.axes import pick, row_indices
from dmnl_jax.assortment.greedy import construct
from dmnl_jax.assortment.outcomes import Outcomes, outcomes_of
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.model.context import Assortment, Context, per_item, runs_in
from dmnl_jax.model.diversity import score
from dmnl_jax.model.problem import Problem, check_one_term


@runtime_checkable
class SetBonus(Protocol):
    """A bonus that is kept up to date as a set is built: a pytree that starts at the empty set."""

    def values(self) -> Float[Array, " N"]:
        """What each item would get for joining the set so far."""

    def after(self, item: Int[Array, ""]) -> "SetBonus":
        """The bonus once `item` has joined. It is -1 when no item was left."""


@lenient
def greedy_with_bonus(
    utilities: Float[Array, " N"],
    bonus: SetBonus | Callable[[Assortment], Array],
    context: Context,
    problem: Problem,
) -> Assortment:
    """Fill the K positions in turn, each with the item of the largest utility plus bonus, `[K]`.

    Only available items are chosen, within any caps. Ties go to the lowest index.

    Args:
        utilities: the part of each item's score that does not depend on the set, `[N]`.
        bonus: a function from the assortment so far, `[K]` and padded with -1, to `[N]`. Or a
            `SetBonus`, which can carry work from step to step.
        context: the items.
        problem: K and the caps.
    """
    if not isinstance(bonus, SetBonus) and not callable(bonus):
        raise InputError(f"bonus must be a function of the assortment or a SetBonus: {bonus!r:.60}")
    if isinstance(bonus, SetBonus) and jax.tree_util.all_leaves([bonus]):
        raise InputError(f"{type(bonus).__name__} must be a pytree: decorate it with @dj.pytree.")
    scores = _ScoresWithBonus(per_item("utilities", utilities, context), bonus, context)
    return construct(scores, context, problem, stop_early=False)


@pytree
class _ScoresWithBonus:
    """The `Extensions` of `greedy_with_bonus`: each item's utility plus its bonus."""

    utilities: Array
    bonus: SetBonus | Callable[[Assortment], Array]
    context: Context

    def values(self, assortment: Assortment, position: Array) -> Array:
        bonus = self.bonus.values() if isinstance(self.bonus, SetBonus) else self.bonus(assortment)
        return self.utilities + per_item("The bonus", bonus, self.context)

    def after(self, item: Array, position: Array) -> "_ScoresWithBonus":
        bonus = self.bonus.after(item) if isinstance(self.bonus, SetBonus) else self.bonus
        return evolve(self, bonus=bonus)


@lenient
def marginal_diversity(context: Context, problem: Problem) -> SetBonus:
    """g(S ∪ {i}) - g(S) for the problem's g, as a `SetBonus` for up to K items.

    A step takes O(N) under category diversity, O(N·d) under `LogDeterminant`, and N calls of
    any other g. A g with named terms is refused.
    """
    check_one_term("marginal_diversity", problem)
    empty = jnp.full((problem.assortment_size, *runs_in(context)), -1, jnp.int32)
    g = score(problem.diversity, context.take(empty))
    return _MarginalDiversity(outcomes_of(context, problem), empty, jnp.int32(0), g)


@pytree
class _MarginalDiversity:
    """g(S ∪ {i}) - g(S), for the set S in `assortment`, whose next free position is `position`."""

    outcomes: Outcomes
    assortment: Assortment
    position: Array
    g: Array

    @lenient
    def values(self) -> Array:
        return self.outcomes.by_item(self.outcomes.scores(self.assortment, self.position)) - self.g

    @lenient
    def after(self, item: Array) -> "_MarginalDiversity":
        item = jnp.asarray(item, jnp.int32)
        at_position = row_indices(len(self.assortment), item.shape) == self.position
        assortment = jnp.where(at_position, item, self.assortment)
        g = self.g + jnp.where(item >= 0, pick(self.values(), item), 0)
        return _MarginalDiversity(self.outcomes.after(item), assortment, self.position + 1, g)

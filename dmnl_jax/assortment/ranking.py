"""Sorting and ranking items without leaving the batch layout, and the caps on their groups."""

from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, dot, fold, pick, row_indices, struck_out, take, total
from dmnl_jax.compilation import forms
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.model.context import Assortment, Context, attribute_of
from dmnl_jax.model.problem import Problem

LONGEST_AT_ONCE, _LONGEST_BY_PAIRS = 64, 512

Caps: TypeAlias = Mapping[str | None, int]
"""The most items that may share a value, by attribute. None stands for the categories."""


def _count_in_categories(assortment: Assortment, categories: Array, wanted: Array) -> Array:
    """How many items of `assortment` are in each of the `wanted` categories."""
    same = (take(categories, assortment)[:, None] == wanted) & (assortment >= 0)[:, None]
    return total(same.astype(jnp.int32))


def caps_of(problem: Problem) -> Caps:
    caps = [(None, problem.category_cap), *(problem.caps or {}).items()]
    return {name: cap for name, cap in caps if cap is not None}


def at_cap(assortment: Assortment, context: Context, caps: Caps) -> Array | bool:
    """The items for which some cap leaves no room in `assortment`, `[N, *runs]`."""
    is_full: Array | bool = False
    for name, cap in caps.items():
        groups = attribute_of(context, name)
        is_full |= _count_in_categories(assortment, groups, groups) >= cap
    return is_full


def keeps_caps(offer: Context, caps: Caps) -> Array:
    """Whether no category, and no value of an attribute, fills more positions than its cap."""
    is_within = jnp.array(True)
    for name, cap in caps.items():
        groups = attribute_of(offer, name)
        counts = total(((groups[:, None] == groups) & offer.mask[:, None]).astype(jnp.int32))
        is_within &= jnp.all(counts <= cap, 0)
    return is_within


def allowed_rows(rows: list[int], context: Context, caps: Caps) -> list[int]:
    """`rows` of a context in NumPy, without each for which those before it leave no room."""
    groups = [(np.asarray(attribute_of(context, name)), cap) for name, cap in caps.items()]
    kept: list[int] = []
    for row in rows:
        if all(np.count_nonzero(values[kept] == values[row]) < cap for values, cap in groups):
            kept.append(row)
    return kept


def ranked(scores: Float[Array, "N *runs"], count: int, context: Context, caps: Caps) -> Assortment:
    """The `count` best items in order, leaving out each that would break one of the `caps`.

    An item whose score is -inf is left out, and ties go to the lowest index.
    """
    runs = scores.shape[1:]
    items, positions = row_indices(len(scores), runs), row_indices(count, runs)
    name, cap = next(iter(caps.items()), (None, None))
    if forms.is_accelerator() and len(scores) <= LONGEST_AT_ONCE and len(caps) <= 1:
        # Comparing all pairs takes three steps, whatever the count.
        precedes, eligible = _precedence(scores), scores > -jnp.inf
        if cap is not None:
            categories = attribute_of(context, name)
            alike = categories[:, None] == categories
            eligible &= _as_int(precedes & alike).sum(0, jnp.int32) < cap
        rank = jnp.where(eligible, _as_int(precedes & eligible[:, None]).sum(0, jnp.int32), -1)
        return jnp.where(rank[:, None] == positions, items[:, None], -1).max(0)

    def next_best(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ranking, eligible = carry
        item, _ = argmax(eligible)
        ranking = ranking + jnp.where(positions == position, item + 1, 0)
        if len(caps) == cap == 1:  # As below, without comparing every item with every position.
            categories = attribute_of(context, name)
            used_up = categories == pick(categories, item)
        else:
            used_up = (items == item) | at_cap(ranking, context, caps)
        return ranking, struck_out(eligible, used_up)

    empty = jnp.full((count, *runs), -1, jnp.int32)
    return empty if cap == 0 else control_flow.loop(count, next_best, (empty, scores))[0]


def holds(assortment: Assortment, num_items: int) -> Bool[Array, "N *runs"]:
    """Which items are in `assortment`."""
    items = row_indices(num_items, assortment.shape[1:])
    return fold(lambda item: _as_int(item == items), assortment) > 0


def ranks(scores: Float[Array, "K *runs"]) -> Int[Array, "K *runs"]:
    """The rank of each of a few scores, from 0 for the largest. Ties go to the lowest index."""
    return total(_precedence(scores).astype(jnp.int32))


def _precedence(scores: Float[Array, "N *runs"]) -> Bool[Array, "N N *runs"]:
    """Whether score i ranks before score j, at `[i, j]`."""
    scores = control_flow.computed_once(scores)
    indices, other = row_indices(len(scores), scores.shape[1:]), scores[:, None]
    return (other > scores) | ((other == scores) & (indices[:, None] < indices))


@lenient
def best_first(assortment: Assortment, utilities: Float[Array, "N *runs"]) -> Assortment:
    """`assortment` `[K]` in order of falling `utilities` `[N]`, with the padding last."""
    assortment = jnp.asarray(assortment)
    rank = ranks(jnp.where(assortment >= 0, take(utilities, assortment), -jnp.inf))
    moves = rank[:, None] == row_indices(len(rank), rank.shape[1:])
    return dot(assortment[:, None], moves.astype(assortment.dtype))


def by_category(scores: Float[Array, "N *runs"], categories: Array) -> Int[Array, "N *runs"]:
    """Item indices sorted by category, and within a category by falling score."""
    items, scores = row_indices(len(scores), scores.shape[1:]), control_flow.computed_once(scores)
    if len(scores) > _LONGEST_BY_PAIRS:
        columns = (categories, -scores, jnp.broadcast_to(items, scores.shape))
        return lax.sort(columns, dimension=0, num_keys=2)[2]

    # Comparing all pairs vectorises across runs, and a sort does not.
    def precedes(category: Array, score: Array, item: Array) -> Array:
        better = jnp.where(score == scores, _as_int(item < items), _as_int(score > scores))
        return jnp.where(category == categories, better, _as_int(category < categories))

    rank = fold(precedes, categories, scores, items)
    return fold(lambda own_rank, item: jnp.where(own_rank == items, item, 0), rank, items)


def _as_int(condition: Array) -> Array:
    return jnp.where(condition, jnp.int32(1), jnp.int32(0))

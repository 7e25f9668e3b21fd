"""Orders of items, and the cap on items per category."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays import control_flow
from dmnl_jax.arrays.axes import argmax, dot, fold, pick, row_indices, struck_out, take, total
from dmnl_jax.compilation import forms
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.model.context import Assortment, Context, categories_of

LONGEST_AT_ONCE, _LONGEST_BY_PAIRS = 64, 512


def _held(assortment: Assortment, categories: Array, wanted: Array) -> Array:
    """How many items of `assortment` are in each of the `wanted` categories."""
    same = (take(categories, assortment)[:, None] == wanted) & (assortment >= 0)[:, None]
    return total(same.astype(jnp.int32))


def at_cap(assortment: Assortment, context: Context, cap: int) -> Bool[Array, "N *runs"]:
    """The items whose category has no room left in `assortment`."""
    categories = categories_of(context)
    return _held(assortment, categories, categories) >= cap


def keeps_cap(offer: Context, cap: int | None) -> Array:
    """Whether no category fills more than `cap` places of `offer`."""
    if cap is None:
        return jnp.array(True)
    categories, filled = categories_of(offer), offer.mask
    counts = total(((categories[:, None] == categories) & filled[:, None]).astype(jnp.int32))
    return jnp.all(counts <= cap, 0)


def ranked(
    scores: Float[Array, "N *runs"], count: int, context: Context, cap: int | None = None
) -> Assortment:
    """The `count` best items, at most `cap` of a category."""
    runs = scores.shape[1:]
    items, slots = row_indices(len(scores), runs), row_indices(count, runs)
    if forms.is_accelerator() and len(scores) <= LONGEST_AT_ONCE:
        # Comparing all pairs takes three steps, whatever the count.
        before, eligible = _before(scores), scores > -jnp.inf
        if cap is not None:
            alike = (categories := categories_of(context))[:, None] == categories
            eligible &= _bit(before & alike).sum(0, jnp.int32) < cap
        places = jnp.where(eligible, _bit(before & eligible[:, None]).sum(0, jnp.int32), -1)
        return jnp.where(places[:, None] == slots, items[:, None], -1).max(0)

    def next_best(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ranking, eligible = carry
        item, _ = argmax(eligible)
        ranking = ranking + jnp.where(slots == slot, item + 1, 0)
        if cap == 1:  # As below, without comparing every item with every place.
            used_up = (categories := categories_of(context)) == pick(categories, item)
        else:
            used_up = (items == item) | (cap is not None and at_cap(ranking, context, cap))
        return ranking, struck_out(eligible, used_up)

    empty = jnp.full((count, *runs), -1, jnp.int32)
    return empty if cap == 0 else control_flow.loop(count, next_best, (empty, scores))[0]


def holds(assortment: Assortment, num_items: int) -> Bool[Array, "N *runs"]:
    """Which items are in `assortment`."""
    items = row_indices(num_items, assortment.shape[1:])
    return fold(lambda item: _bit(item == items), assortment) > 0


def ranks(scores: Float[Array, "K *runs"]) -> Int[Array, "K *runs"]:
    """How many of a few scores come before each: the larger ones, and equal earlier ones."""
    return total(_before(scores).astype(jnp.int32))


def _before(scores: Float[Array, "N *runs"]) -> Bool[Array, "N N *runs"]:
    scores = control_flow.computed_once(scores)
    slots, other = row_indices(len(scores), scores.shape[1:]), scores[:, None]
    return (other > scores) | ((other == scores) & (slots[:, None] < slots))


@lenient
def best_first(assortment: Assortment, utilities: Float[Array, "N *runs"]) -> Assortment:
    """`assortment` `[K]` in order of falling `utilities` `[N]`, with the padding last."""
    assortment = jnp.asarray(assortment)
    places = ranks(jnp.where(assortment >= 0, take(utilities, assortment), -jnp.inf))
    moves = places[:, None] == row_indices(len(places), places.shape[1:])
    return dot(assortment[:, None], moves.astype(assortment.dtype))


def by_category(scores: Float[Array, "N *runs"], categories: Array) -> Int[Array, "N *runs"]:
    """The items with each category's together, and within it in order of falling score."""
    items, scores = row_indices(len(scores), scores.shape[1:]), control_flow.computed_once(scores)
    if len(scores) > _LONGEST_BY_PAIRS:
        columns = (categories, -scores, jnp.broadcast_to(items, scores.shape))
        return lax.sort(columns, dimension=0, num_keys=2)[2]

    # Comparing all pairs vectorises across runs, and a sort does not.
    def precedes(category: Array, score: Array, item: Array) -> Array:
        better = jnp.where(score == scores, _bit(item < items), _bit(score > scores))
        return jnp.where(category == categories, better, _bit(category < categories))

    places = fold(precedes, categories, scores, items)
    return fold(lambda place, item: jnp.where(place == items, item, 0), places, items)


def _bit(condition: Array) -> Array:
    return jnp.where(condition, jnp.int32(1), jnp.int32(0))

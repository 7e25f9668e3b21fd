"""Enumeration of every assortment, in blocks of bounded memory."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dmnl_jax.assortment.objective import Objective
from dmnl_jax.axes import argmax, dot, largest, materialize, take, total
from dmnl_jax.diversity import score
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Assortment, Context, Diversity, runs_in

MAX_ASSORTMENTS = 1_000_000
BLOCK = 256


def _sizes(context: Context, size: int) -> range:
    """Full sets only, unless revenues can make a smaller set better."""
    size = min(size, context.features.shape[0])
    return range(size if context.revenues is None else 1, size + 1)


def count_assortments(context: Context, size: int) -> int:
    """How many sets `exhaustive` compares."""
    return sum(math.comb(context.features.shape[0], k) for k in _sizes(context, size))


def check_enumerable(context: Context, size: int) -> None:
    if (count := count_assortments(context, size)) > MAX_ASSORTMENTS:
        raise InputError(
            f"Enumerating assortments of {size} from {context.features.shape[0]} items means "
            f"{count:,} sets a round, and the limit is {MAX_ASSORTMENTS:,}. Lower num_items or "
            "assortment_size, or use a greedy rule such as OFU-DMNL's."
        )


def _unrank(ranks: Array, num_items: int, sizes: range, width: int) -> Array:
    """The sets numbered `ranks`, by size and then in lexicographic order: `[ranks, width]`."""
    counts = np.array([math.comb(num_items, k) for k in sizes])
    ends = jnp.asarray(counts.cumsum(), jnp.int32)
    group = jnp.minimum((ranks[:, None] >= ends).sum(1), len(sizes) - 1)
    binomials = jnp.array(
        [
            [min(math.comb(n, k), MAX_ASSORTMENTS) for n in range(num_items)]
            for k in range(sizes[-1] + 1)
        ],
        jnp.int32,
    )

    # Counted from the end, a rank is Σ C(N - 1 - item, places left): the combinatorial numbers.
    def next_item(rest: Array, slot: Array) -> tuple[Array, Array]:
        places = sizes[0] + group - slot
        row = binomials[jnp.maximum(places, 0)]
        mirrored = (row <= rest[:, None]).sum(1, dtype=jnp.int32) - 1
        used = jnp.take_along_axis(row, mirrored[:, None], 1)[:, 0]
        return rest - used, jnp.where(places > 0, num_items - 1 - mirrored, -1)

    return lax.scan(next_item, jnp.maximum(ends[group] - 1 - ranks, 0), jnp.arange(width))[1].T


def exhaustive(
    objective: Objective, context: Context, diversity: Diversity | None, size: int
) -> Assortment:
    """The assortment that maximises `objective`."""
    num_items, runs = context.features.shape[0], runs_in(context)
    count, sizes = count_assortments(context, size), _sizes(context, size)
    check_enumerable(context, size)
    fewest = 1 if context.revenues is not None else jnp.minimum(context.mask.sum(0), size)

    def value(assortment: Assortment) -> Array:
        offer, own = context.take(assortment), objective.take(assortment)
        g = score(diversity, offer)
        enough = materialize(total(offer.mask.astype(int)) >= jnp.maximum(fewest, 1))
        utilities = materialize(jnp.where(offer.mask, own.utilities(g), -jnp.inf))
        shift = materialize(largest(utilities))
        odds = materialize(jnp.exp(materialize(utilities - shift)))
        earnings = None if offer.revenues is None else dot(odds, offer.revenues)
        values = materialize(objective.value(total(odds), earnings, shift, g))
        return jnp.where(enough, values, -jnp.inf)

    block = min(BLOCK, count)

    def search_block(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        sets = _unrank(index * block + jnp.arange(block, dtype=jnp.int32), num_items, sizes, size)
        winner, top = argmax(jax.vmap(value)(sets))
        proposal = jnp.take(sets.T, winner, axis=1, mode="clip")
        return jnp.where(top > best[1], proposal, best[0]), jnp.maximum(top, best[1])

    nothing = (jnp.full((size, *runs), -1, jnp.int32), jnp.full(runs, -jnp.inf, float))
    best, _ = lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // block)), search_block, nothing)
    if context.available is None:
        return jnp.asarray(best)
    return _compact(jnp.where(take(context.available, best), best, -1))


def _compact(assortment: Assortment) -> Assortment:
    """Move the padding that unavailable items left to the end."""
    return jnp.take_along_axis(assortment, jnp.argsort(assortment < 0, axis=0, stable=True), 0)

"""Enumeration of every assortment, in blocks of bounded memory."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dmnl_jax.arrays import draws, loops
from dmnl_jax.arrays.axes import argmax, dot, largest, take, total
from dmnl_jax.assortment.objective import Objective
from dmnl_jax.assortment.ranking import Caps, caps_of, keeps_caps
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import real_bytes, size_in_bytes
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.problem import Problem, diversity_of

MAX_ASSORTMENTS = 1_000_000
BLOCK = 256
_LARGEST_RANK = 2**31 - 1 - BLOCK


@dataclasses.dataclass(frozen=True)
class Family:
    """The sets to enumerate, numbered from 0 so that any block of them can be built on demand.

    These are the sets of `size` items, or of 1 to `size` items if `partial`. If `ordered`, each
    order of a set counts apart.
    """

    num_items: int
    size: int
    partial: bool
    ordered: bool = False

    @classmethod
    def of(cls, context: Context, problem: Problem) -> "Family":
        """Full sets only, unless revenues or a cap can call for a smaller one."""
        partial = context.revenues is not None or bool(caps_of(problem))
        return cls(len(context.features), problem.assortment_size, partial)

    @property
    def _sizes(self) -> range:
        size = min(self.size, self.num_items)
        return range(1 if self.partial else size, size + 1)

    @property
    def _counts(self) -> list[int]:
        count = math.perm if self.ordered else math.comb
        return [count(self.num_items, k) for k in self._sizes]

    @property
    def count(self) -> int:
        return sum(self._counts)

    def check(self) -> None:
        if self.count > MAX_ASSORTMENTS:
            sets = "ordered sets" if self.ordered else "sets"
            raise InputError(
                f"Enumerating assortments of {self.size} from {self.num_items} items means "
                f"{self.count:,} {sets} a round, and the limit is {MAX_ASSORTMENTS:,}. Lower "
                "num_items or assortment_size, or use a greedy rule such as OFU-DMNL's."
            )

    def members(self, ranks: Array) -> Array:
        """The sets numbered `ranks`, by size and then in lexicographic order: `[ranks, size]`."""
        ends = jnp.asarray(np.cumsum(self._counts), jnp.int32)
        group = jnp.minimum((ranks[:, None] >= ends).sum(1), len(ends) - 1)
        from_end, lengths = jnp.maximum(ends[group] - 1 - ranks, 0), self._sizes[0] + group
        decode = self._lists if self.ordered else self._sets
        return decode(from_end, lengths).T

    def _sets(self, from_end: Array, lengths: Array) -> Array:
        items, sizes = range(self.num_items), range(self._sizes[-1] + 1)
        table = [[min(math.comb(n, k), _LARGEST_RANK) for n in items] for k in sizes]
        binomials = jnp.array(table, jnp.int32)

        # The combinatorial number system: from the end, a rank is Σ C(N - 1 - item, items left).
        def next_item(rest: Array, position: Array) -> tuple[Array, Array]:
            items_left = lengths - position
            row = binomials[jnp.maximum(items_left, 0)]
            mirrored = (row <= rest[:, None]).sum(1, dtype=jnp.int32) - 1
            used = jnp.take_along_axis(row, mirrored[:, None], 1)[:, 0]
            return rest - used, jnp.where(items_left > 0, self.num_items - 1 - mirrored, -1)

        return lax.scan(next_item, from_end, jnp.arange(self.size))[1]

    def _lists(self, from_end: Array, lengths: Array) -> Array:
        # A rank's digits, in the bases N, N - 1, …, count among the items not yet listed.
        def digit(rest: Array, position: Array) -> tuple[Array, Array]:
            base = jnp.where(position < lengths, self.num_items - position, 1).astype(jnp.int32)
            return rest // base, base - 1 - rest % base

        positions = jnp.arange(self.size)
        items = draws.among_the_rest(lax.scan(digit, from_end, positions, reverse=True)[1])
        return jnp.where(positions[:, None] < lengths, items, -1)


def set_bytes(context: Context, size: int) -> int:
    """An upper estimate of the memory to evaluate one set, in all the runs of `context`."""
    word, runs = real_bytes(), math.prod(runs_in(context))
    return size * (size_in_bytes(context) // len(context.features) + runs * (8 * word + size))


def exhaustive_on(
    value: Callable[[Assortment], Array],
    family: Family,
    context: Context,
    caps: Caps,
    block: int = BLOCK,
) -> Assortment:
    """The member of `family` with the highest `value`, among those within the `caps`.

    `value` must ignore unavailable items, which are dropped from the result. The sets are evaluated
    about `block` at a time.
    """
    size, runs, blocks = family.size, runs_in(context), -(-family.count // block)
    block = min(block, family.count) if block == BLOCK else -(-family.count // blocks)
    fewest = 1 if family.partial else jnp.maximum(jnp.minimum(context.mask.sum(0), size), 1)

    def if_allowed(assortment: Assortment) -> Array:
        offer = context.take(assortment)
        allowed = (total(offer.mask.astype(int)) >= fewest) & keeps_caps(offer, caps)
        return jnp.where(allowed, value(assortment), -jnp.inf)

    def search_block(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        sets = family.members(index * block + jnp.arange(block, dtype=jnp.int32))
        winner, top = argmax(jax.vmap(if_allowed)(sets))
        proposal = jnp.take(sets.T, winner, axis=1, mode="clip")
        return jnp.where(top > best[1], proposal, best[0]), jnp.maximum(top, best[1])

    nothing = (jnp.full((size, *runs), -1, jnp.int32), jnp.full(runs, -jnp.inf, float))
    best, _ = loops.fori_loop(np.int32(blocks), search_block, nothing)
    if context.available is None:
        return jnp.asarray(best)
    return _compact(jnp.where(take(context.available, best), best, -1))


def exhaustive(
    objective: Objective, family: Family, context: Context, problem: Problem, block: int = BLOCK
) -> Assortment:
    """The member of `family` that maximises the DMNL reward `objective`."""

    def value(assortment: Assortment) -> Array:
        offer, offered = context.take(assortment), objective.take(assortment)
        g = diversity_of(problem, offer)
        utilities = jnp.where(offer.mask, offered.utilities(g), -jnp.inf)
        shift = largest(utilities)
        odds = jnp.exp(utilities - shift)
        earnings = None if offer.revenues is None else dot(odds, offer.revenues)
        return objective.value(total(odds), earnings, shift, g)

    return exhaustive_on(value, family, context, caps_of(problem), block)


def _compact(assortment: Assortment) -> Assortment:
    """Move the padding that unavailable items left to the end."""
    return jnp.take_along_axis(assortment, jnp.argsort(assortment < 0, axis=0, stable=True), 0)

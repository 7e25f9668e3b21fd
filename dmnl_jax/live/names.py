"""Maps a site's names for its features, items and users to the numbers that agents take."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.names import listed
from dmnl_jax.tables.table import plain_name

Scalar = TypeVar("Scalar", bound=np.generic)


def column_order(known: list[str] | None, given: Sequence[str] | None, what: str) -> list[int]:
    """The index of each `known` feature among the `given` ones; or [] if none need move."""
    if given is None or list(given) == known:
        return []
    known = known or list(given)
    spell = plain_name if len({*map(plain_name, known)}) == len(known) else str
    wanted, present = [*map(spell, known)], [*map(spell, given)]
    faults = {
        "missing": [name for name in known if spell(name) not in present],
        "unknown": [name for name in given if spell(name) not in wanted],
        "repeated": [name for name in given if present.count(spell(name)) > 1],
    }
    if any(faults.values()):
        details = "; ".join(f"{fault}: {listed(names)}" for fault, names in faults.items() if names)
        raise InputError(f"This agent's {what} are {listed(known)}. Here some are {details}.")
    return [present.index(name) for name in wanted]


def reordered(values: NDArray[Scalar], order: list[int]) -> NDArray[Scalar]:
    """`values` with its last axis in a `column_order`."""
    return values[..., order] if order else values


class IdMap:
    """Gives each name an id below `size`. When all are taken, it reuses the least recently seen.

    An id's generation counts its reuses. A name that is itself a free id gets that id.
    """

    def __init__(self, size: int) -> None:
        self.generations = np.full(size, -1, np.int32)  # -1 where an id was never given out
        self.restore([], [])

    def restore(self, names: Sequence[str], ids: Sequence[int]) -> None:
        """Hold these names, of which the least recently seen comes first."""
        self.ids = dict(zip(names, ids, strict=True))
        self._names = dict(zip(ids, names, strict=True))
        self._last_seen = np.zeros(len(self.generations), np.int64)  # `_now` counts sightings.
        self._last_seen[list(ids)], self._now = np.arange(len(ids)), len(ids)
        self._next_free, self._oldest = 0, list[tuple[int, int]]()

    @property
    def oldest_first(self) -> tuple[list[str], NDArray[np.int32]]:
        """The names and their ids, for `restore`."""
        ids = np.fromiter(self._names, np.int32)
        ids = ids[self._last_seen[ids].argsort()]
        return [self._names[id] for id in ids.tolist()], ids

    def add(self, names: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Mark distinct `names` as seen now, and return their ids and generations."""
        if len(names) > (size := len(self.generations)):
            raise InputError(f"A visit has {len(names):,} items, and num_ids is {size:,}.")
        # In one tight pass, the processor overlaps the look-ups' waits for memory.
        ids = np.fromiter(map(self.ids.get, names, itertools.repeat(-1)), np.int32, len(names))
        known = ids[ids >= 0]
        self._last_seen[known] = np.arange(self._now, self._now + len(known))
        self._now += len(known)
        if len(known) < len(names):
            new = np.flatnonzero(ids < 0)
            ids[new] = [self.add_one(names[index]) for index in new.tolist()]
        return ids, self.generations[ids]

    def look_up(self, names: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """`add`, but nothing changes. A new name gets the generation -1, which matches no row."""
        ids = np.fromiter(map(self.ids.get, names, itertools.repeat(-1)), np.int32)
        return np.maximum(ids, 0), np.where(ids < 0, np.int32(-1), self.generations[ids])

    def add_one(self, name: str) -> int:
        """Mark `name` as seen now, and return its id."""
        if (id := self.ids.get(name)) is None:
            self.ids[name] = id = self._free_id(name)
            self._names[id] = name
            self.generations.data[id] += 1  # For one cell, a memoryview is faster than NumPy.
        self._last_seen.data[id], self._now = self._now, self._now + 1
        return id

    def _free_id(self, name: str) -> int:
        generations, size = self.generations.data, len(self.generations)
        if len(self.ids) == size:
            return self.ids.pop(self._names[self._least_recent_id()])
        if name.isdecimal() and len(name) < 12 and int(name) < size and generations[int(name)] < 0:
            return int(name)
        while generations[self._next_free] >= 0:
            self._next_free += 1
        return self._next_free

    def _least_recent_id(self) -> int:
        """Pops a sorted list of the oldest 1/64 of the ids, and skips any that were seen since."""
        while True:
            if not self._oldest:
                count = len(self._last_seen) // 64
                ids = self._last_seen.argpartition(count)[: count + 1]
                pairs = zip(self._last_seen[ids].tolist(), ids.tolist(), strict=True)
                self._oldest = sorted(pairs, reverse=True)
            seen, id = self._oldest.pop()
            if self._last_seen.data[id] == seen:
                return id

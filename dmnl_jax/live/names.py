"""The names that a site has for its features, items and users, and the numbers that agents get."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.names import listed
from dmnl_jax.tables.table import plain_name


def column_order(known: Sequence[str], given: Sequence[str], what: str) -> list[int]:
    """Where each of the `known` features is among the `given` ones."""
    spell = plain_name if len({*map(plain_name, known)}) == len(known) else str
    wanted, places = [*map(spell, known)], [*map(spell, given)]
    faults = {
        "missing": [name for name in known if spell(name) not in places],
        "unknown": [name for name in given if spell(name) not in wanted],
        "repeated": [name for name in given if places.count(spell(name)) > 1],
    }
    if any(faults.values()):
        found = "; ".join(f"{fault}: {listed(names)}" for fault, names in faults.items() if names)
        raise InputError(f"This agent's {what} are {listed(known)}. Here some are {found}.")
    return [places.index(name) for name in wanted]


class Roster:
    """Gives each name an id below `size`. When all are taken, the name longest unseen loses its.

    A name that is itself such a number keeps it, if that is free.
    """

    def __init__(self, size: int) -> None:
        self.ids: dict[str, int] = {}
        self.generations = np.full(size, -1, np.int32)  # -1 where an id was never given out
        self.restore([], [])

    def restore(self, names: Sequence[str], ids: Sequence[int]) -> None:
        """Take these names, the longest unseen first."""
        self.ids, self._names = (
            dict(zip(names, ids, strict=True)),
            dict(zip(ids, names, strict=True)),
        )
        self._seen = np.zeros(len(self.generations), np.int64)  # by a count of sightings
        self._seen[list(ids)], self._now = np.arange(len(ids)), len(ids)
        self._next_free, self._oldest = 0, list[tuple[int, int]]()

    @property
    def oldest_first(self) -> tuple[list[str], NDArray[np.int32]]:
        """The names, and their ids."""
        ids = np.fromiter(self._names, np.int32)
        ids = ids[self._seen[ids].argsort()]
        return [*map(self._names.__getitem__, ids.tolist())], ids

    def admit(self, names: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The ids and generations of distinct `names`, which are seen now."""
        if len(names) > len(self.generations):
            raise InputError(
                f"A visit has {len(names):,} items, and num_ids is {len(self.generations):,}."
            )
        # In one tight pass, the processor overlaps the look-ups' waits for memory.
        found = np.fromiter(map(self.ids.get, names, itertools.repeat(-1)), np.int32, len(names))
        known = found[found >= 0]
        self._seen[known] = np.arange(self._now, self._now + len(known))
        self._now += len(known)
        if len(known) < len(names):
            new = np.flatnonzero(found < 0)
            found[new] = [self.admit_one(names[place]) for place in new.tolist()]
        return found, self.generations[found]

    def look_up(self, names: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """`admit`, but nothing changes. A new name gets the generation -1, which no record has."""
        found = np.fromiter(map(self.ids.get, names, itertools.repeat(-1)), np.int32)
        return np.maximum(found, 0), np.where(found < 0, np.int32(-1), self.generations[found])

    def admit_one(self, name: str) -> int:
        """The id of `name`, which is seen now."""
        if (id := self.ids.get(name)) is None:
            self.ids[name] = id = self._vacancy(name)
            self._names[id] = name
            self.generations.data[id] += 1  # A memoryview is quicker, a cell at a time.
        self._seen.data[id], self._now = self._now, self._now + 1
        return id

    def _vacancy(self, name: str) -> int:
        generations = self.generations.data
        if len(self.ids) == (size := len(generations)):
            return self.ids.pop(self._names[self._longest_unseen()])
        if name.isdecimal() and len(name) < 12 and int(name) < size and generations[int(name)] < 0:
            return int(name)
        while generations[self._next_free] >= 0:
            self._next_free += 1
        return self._next_free

    def _longest_unseen(self) -> int:
        """From a list of the oldest, which is made anew when all on it have gone or been seen."""
        while True:
            if not self._oldest:
                ids = self._seen.argpartition(count := len(self._seen) // 64)[: count + 1]
                self._oldest = sorted(zip(self._seen[ids].tolist(), ids.tolist(), strict=True))[
                    ::-1
                ]
            seen, id = self._oldest.pop()
            if self._seen.data[id] == seen:
                return id

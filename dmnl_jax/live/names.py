"""The names that a site has for its features, items and users, and the numbers that agents get."""

import collections
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.data.tables.names import listed
from dmnl_jax.data.tables.table import plain_name
from dmnl_jax.errors import InputError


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
        self.ids: collections.OrderedDict[str, int] = collections.OrderedDict()  # oldest first
        self.generations = np.full(size, -1, np.int32)  # -1 where an id was never given out
        self._next_free = 0

    def admit(self, names: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The ids and generations of distinct `names`, which are seen now."""
        ids, generations = self.ids, self.generations.data  # Quicker, a cell at a time.
        if len(names) > len(self.generations):
            raise InputError(
                f"A visit has {len(names):,} items, and num_ids is {len(self.generations):,}."
            )
        # In one tight pass, the processor overlaps the look-ups' waits for memory.
        found = np.fromiter(map(ids.get, names, itertools.repeat(-1)), np.int32)
        for name in itertools.compress(names, (found >= 0).tolist()):
            ids.move_to_end(name)
        for place in np.flatnonzero(found < 0).tolist():
            ids[names[place]] = found[place] = id = self._vacancy(names[place])
            generations[id] += 1
        return found, self.generations[found]

    def look_up(self, names: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """`admit`, but nothing changes. A new name gets the generation -1, which no record has."""
        found = np.fromiter(map(self.ids.get, names, itertools.repeat(-1)), np.int32)
        return np.maximum(found, 0), np.where(found < 0, np.int32(-1), self.generations[found])

    def admit_one(self, name: str) -> tuple[int, int]:
        """`admit`, without the cost of arrays."""
        if (id := self.ids.get(name)) is None:
            self.ids[name] = id = self._vacancy(name)
            self.generations[id] += 1
        self.ids.move_to_end(name)
        return id, int(self.generations[id])

    def _vacancy(self, name: str) -> int:
        if len(self.ids) == (size := len(self.generations)):
            return self.ids.popitem(last=False)[1]
        if (
            name.isdecimal()
            and len(name) < 12
            and int(name) < size
            and self.generations[int(name)] < 0
        ):
            return int(name)
        while self.generations[self._next_free] >= 0:
            self._next_free += 1
        return self._next_free

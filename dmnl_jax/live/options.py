"""The options of one offer: a smaller size, pinned items, another ranker's list, and an arm."""

import collections
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import check_size
from dmnl_jax.model.context import Context
from dmnl_jax.model.names import name_of
from dmnl_jax.model.problem import Problem


def rows_of(setting: str, items: Any, context: Context, size: int) -> list[int]:
    """The candidates that `items` name: by their ids, or without ids by their rows."""
    if isinstance(items, str | dict | set) or np.ndim(np.asarray(items, object)) != 1:
        raise InputError(f"{setting} must be a list of items, not {items!r:.60}.")
    known = range(len(context.features)) if context.ids is None else context.ids.tolist()
    available = [True] * len(known) if context.available is None else context.available.tolist()
    rows = {name_of(id): row for row, id in enumerate(known) if available[row]}
    names = [*map(name_of, np.asarray(items, object).tolist())]
    if context.ids is None:
        names = [name for name in names if name != "-1"]  # An assortment's padding.
    for name in names:
        if name not in rows:
            raise InputError(f"{setting} has {name!r:.60}, which is no available candidate.")
        if names.count(name) > 1:
            raise InputError(f"{setting} has {name!r:.60} twice.")
    if len(names) > size:
        raise InputError(f"{setting} has {len(names)} items, and the offer has {size} places.")
    return [rows[name] for name in names]


def arm_of(arm: Any) -> str | None:
    if arm is not None and (arm == "" or not isinstance(arm, str | int | np.integer)):
        raise InputError(f"arm must be a name or a whole number, not {arm!r:.60}.")
    return None if arm is None else str(arm)


class Request:
    """At most `size` items, of which the `pinned` rows come first; or those that were `shown`."""

    def __init__(
        self, context: Context, problem: Problem, size: Any, pinned: Any, shown: Any
    ) -> None:
        self._context, self._problem, most = context, problem, problem.assortment_size
        self.size = most if size is None else check_size("size", size)
        if self.size > most:
            raise InputError(f"size is {size}, and the problem's assortment_size is only {most}.")
        self.pinned = [] if pinned is None else rows_of("pinned", pinned, context, self.size)
        if self._within_cap(self.pinned) != self.pinned:
            raise InputError(
                f"pinned has more than category_cap = {problem.category_cap} items of a category."
            )
        if shown is not None:
            self.shown = padded(rows_of("shown", shown, context, self.size), most)
            if self.shown[: len(self.pinned)].tolist() != self.pinned:
                raise InputError("shown is the whole list, so it must start with any pinned items.")

    @property
    def words(self) -> list[int]:
        """As a record's answer has it."""
        return [*padded(self.pinned, self._problem.assortment_size), self.size]

    @property
    def is_plain(self) -> bool:
        return not self.pinned and self.size == self._problem.assortment_size

    def met_by(self, assortment: NDArray[np.int32]) -> NDArray[np.int32]:
        """The pins, and then an agent's own items. Not every agent's rule has heard of either."""
        own = [row for row in assortment.tolist() if row >= 0 and row not in self.pinned]
        return padded(self._within_cap([*self.pinned, *own])[: self.size], len(assortment))

    def _within_cap(self, rows: list[int]) -> list[int]:
        if (cap := self._problem.category_cap) is None or self._context.categories is None:
            return rows
        categories, kept = np.asarray(self._context.categories), []
        counts: collections.Counter[Any] = collections.Counter()
        for row in rows:
            counts[categories[row]] += 1
            kept += [row] * (counts[categories[row]] <= cap)
        return kept


def padded(rows: list[int], size: int) -> NDArray[np.int32]:
    return np.array([*rows, *[-1] * (size - len(rows))], np.int32)

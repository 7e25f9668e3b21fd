"""The options of one offer: a smaller size, pinned items, another ranker's list, and an arm."""

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.assortment.ranking import allowed_rows, caps_of
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import check_size
from dmnl_jax.live.encoder import check_writable
from dmnl_jax.live.records import padded
from dmnl_jax.model.context import Context
from dmnl_jax.model.names import name_of
from dmnl_jax.model.problem import Problem


def rows_of(setting: str, items: object, context: Context, size: int) -> list[int]:
    """The rows of the candidates that `items` name, by their ids or else by their rows."""
    if isinstance(items, str | dict | set) or np.asarray(items, object).ndim != 1:
        raise InputError(f"{setting} must be a list of items, not {items!r:.60}.")
    ids = range(len(context.features)) if context.ids is None else context.ids.tolist()
    available = [True] * len(ids) if context.available is None else context.available.tolist()
    rows = {name_of(id): row for row, id in enumerate(ids) if available[row]}
    names = [*map(name_of, np.asarray(items, object).tolist())]
    if context.ids is None:
        names = [name for name in names if name != "-1"]  # An assortment's padding.
    for name in names:
        if name not in rows:
            raise InputError(f"{setting} has {name!r:.60}, which is no available candidate.")
        if names.count(name) > 1:
            raise InputError(f"{setting} has {name!r:.60} twice.")
    if len(names) > size:
        raise InputError(f"{setting} has {len(names)} items, and the offer has {size} positions.")
    return [rows[name] for name in names]


def arm_name(arm: object) -> str | None:
    if arm is None:
        return None
    if arm == "" or not isinstance(arm, str | int | np.integer):
        raise InputError(f"arm must be a name or a whole number, not {arm!r:.60}.")
    check_writable([str(arm)])
    return str(arm)


class OfferOptions:
    """At most `size` items, of which the `pinned` rows come first; or the rows that are `shown`."""

    def __init__(
        self, context: Context, problem: Problem, size: object, pinned: object, shown: object
    ) -> None:
        self._context, self._caps = context, caps_of(problem)
        self._max_size = k = problem.assortment_size
        self.size = k if size is None else check_size("size", size)
        if self.size > k:
            raise InputError(f"size is {size}, and the problem's assortment_size is only {k}.")
        self.pinned = [] if pinned is None else rows_of("pinned", pinned, context, self.size)
        if allowed_rows(self.pinned, context, self._caps) != self.pinned:
            caps = [f"{cap} of one {name or 'category'}" for name, cap in self._caps.items()]
            raise InputError(f"pinned breaks category_cap or caps: at most {', '.join(caps)}.")
        self.restricts_the_agent = bool(self.pinned) or self.size < k
        self.shown = None
        if shown is not None:
            rows = rows_of("shown", shown, context, self.size)
            if rows[: len(self.pinned)] != self.pinned:
                raise InputError("shown is the whole list, so it must start with any pinned items.")
            self.shown = np.array(padded(rows, k), np.int32)

    @property
    def pins_and_size(self) -> list[int]:
        """The options as they go to the device, in a record's `answer`."""
        return [*padded(self.pinned, self._max_size), self.size]

    def enforced_on(self, assortment: NDArray[np.int32]) -> NDArray[np.int32]:
        """The pins, and then the agent's items up to the size, since some agents ignore both."""
        own = [row for row in assortment.tolist() if row >= 0 and row not in self.pinned]
        rows = allowed_rows([*self.pinned, *own], self._context, self._caps)[: self.size]
        return np.array(padded(rows, len(assortment)), np.int32)

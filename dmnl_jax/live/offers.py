"""Offers that wait for their report, and then for those made before them."""

import collections
import dataclasses
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.data.log.journal import Entry
from dmnl_jax.errors import InputError
from dmnl_jax.live.names import name_of
from dmnl_jax.live.visits import Record
from dmnl_jax.problem import NO_CHOICE, check_choice

Reason = Literal["repeated", "expired", "unknown", "not offered"]

_WORDS = {
    "repeated": "was reported before",
    "expired": "has expired, and was counted as no choice",
    "unknown": "is not one of this agent's, or was closed long ago",
}
_TICK = 1e-5  # seconds, which a journal's times can tell apart


@dataclasses.dataclass(frozen=True)
class Offer:
    """What `LiveAgent.offer` chose to show.

    Attributes:
        ticket: text that names this offer in its `report`.
        assortment: `[K]` rows of the context, padded with -1.
        ids: those of the items offered, in order and with no padding. None if they have none.
    """

    ticket: str
    assortment: NDArray[np.int32]
    ids: list[Any] | None


class ReportError(InputError):
    """A report that changed nothing.

    Its `reason` is "repeated", "expired" or "unknown" for a ticket, or "not offered" for an item.
    """

    def __init__(self, message: str, reason: Reason = "unknown") -> None:
        super().__init__(message)
        self.reason = reason


@dataclasses.dataclass
class Waiting:
    """An offer that is not yet learned from."""

    entry: Entry
    record: Record
    is_closed: bool = False

    def place_of(self, choice: Any) -> int:
        """The place that a report's `choice` stands for."""
        names, count = self.entry.items, len(self.entry.features)
        if choice is None:
            return NO_CHOICE
        if (
            names
            and not isinstance(choice, list | np.ndarray)
            and (name := name_of(choice)) in names
        ):
            return names.index(name)
        try:
            check_choice([] if names is not None else list(range(count)), choice)
        except InputError:
            allowed = f"a place below {count}" if names is None else f"one of {names}"
            message = f"{choice!r:.60} was not offered. The choice is {allowed}, or None."
            raise ReportError(message, "not offered") from None
        return int(choice)


class Queue:
    """The offers not yet learned from, in the order made; and how the last `limit` were closed."""

    def __init__(self, wait: float, limit: int) -> None:
        self.wait, self.limit, self.latest = wait, limit, 0.0
        self.waiting: collections.OrderedDict[str, Waiting] = collections.OrderedDict()
        self.closed: collections.OrderedDict[str, Reason] = collections.OrderedDict()

    def now(self) -> float:
        """A time after that of every offer so far, even if the clock was set back."""
        return round(max(time.time(), self.latest + _TICK), 6)

    def add(self, entry: Entry, record: Record) -> Waiting:
        self.latest = max(self.latest, entry.time)
        self.waiting[entry.visit] = waiting = Waiting(entry, record)
        return waiting

    def find(self, ticket: Any) -> Waiting:
        """The open offer that has `ticket`."""
        waiting = self.waiting.get(ticket) if isinstance(ticket, str) else None
        if waiting is not None and not waiting.is_closed:
            return waiting
        reason = self.closed.get(ticket, "unknown") if isinstance(ticket, str) else "unknown"
        raise ReportError(f"The ticket {ticket!r:.60} {_WORDS[reason]}.", reason)

    def close(self, waiting: Waiting, choice: int, expired: bool) -> None:
        waiting.record["answer"][0, -1], waiting.is_closed = choice, True
        self.closed[waiting.entry.visit] = "expired" if expired else "repeated"
        if len(self.closed) > self.limit:
            self.closed.popitem(last=False)

    def has_expired(self, waiting: Waiting) -> bool:
        return time.time() - waiting.entry.time >= self.wait

    def due(self, room: int = 0) -> Iterator[Waiting]:
        """The oldest offer, while it is closed, has expired, or must make `room` for new ones.

        Each leaves the queue once the caller is done with it.
        """
        while self.waiting:
            oldest = next(iter(self.waiting.values()))
            is_open = not oldest.is_closed and not self.has_expired(oldest)
            if is_open and len(self.waiting) + room <= self.limit:
                return
            yield oldest
            del self.waiting[oldest.entry.visit]

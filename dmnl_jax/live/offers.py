"""Offers that wait for their report, and then for those made before them."""

import collections
import dataclasses
import os
import re
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.configuration.fields import name_of
from dmnl_jax.data.log.journal import Entry
from dmnl_jax.errors import InputError
from dmnl_jax.live.visits import Record
from dmnl_jax.problem import NO_CHOICE, check_choice

Reason = Literal["repeated", "expired", "unknown", "not offered"]

_WORDS = {
    "repeated": "was reported before",
    "expired": "has expired, and was counted as no choice",
    "unknown": "is not one of this agent's, or was closed long ago",
}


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
    since: float = 0.0  # by `time.monotonic`, which a wrong clock does not move

    @property
    def choice(self) -> int:
        """It may be beyond K, if that was lowered. The first K items then tell nothing."""
        return int(self.record["answer"][0, -1])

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
        self.wait, self.limit = wait, limit
        self.waiting: collections.OrderedDict[str, Waiting] = collections.OrderedDict()
        self.closed: collections.OrderedDict[str, Reason] = collections.OrderedDict()

    def add(self, entry: Entry, record: Record) -> None:
        self.waiting[entry.visit] = Waiting(entry, record, since=time.monotonic())

    def restore(self, entry: Entry, record: Record, is_closed: bool = False) -> Waiting:
        """Add an offer of another process. Only the clock tells its age, which is at least 0."""
        since = time.monotonic() - max(time.time() - entry.time, 0)
        self.waiting[entry.visit] = waiting = Waiting(entry, record, is_closed, since)
        return waiting

    def __setstate__(self, held: dict[str, Any]) -> None:
        vars(self).update(held)
        for waiting in list(self.waiting.values()):
            self.restore(waiting.entry, waiting.record, waiting.is_closed)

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
        return time.monotonic() - waiting.since >= self.wait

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


class Tickets:
    """Numbers an agent's visits. A ticket has the agent's id, the number, and a random part.

    Attributes:
        missing: the numbers of visits that `load` did not find.
    """

    def __init__(self, agent: str | None = None, count: int = 0, missing: Any = ()) -> None:
        self.agent, self.count, self.missing = agent or os.urandom(5).hex(), count, set(missing)

    def next(self) -> str:
        return f"{self.agent}{self.count:010x}{os.urandom(6).hex()}"

    def numbered(self, entry: Entry) -> Entry:
        """`entry`, with an id and a number if it is from before those."""
        if entry.number is not None:
            return entry
        self.count += 1
        return entry._replace(agent=self.agent, number=self.count - 1)

    def number_in(self, ticket: str) -> int | None:
        """That of one of this agent's tickets, and None for any other text."""
        found = ticket.startswith(self.agent) and re.fullmatch("[0-9a-f]{32}", ticket)
        return int(ticket[10:20], 16) if found else None

    def is_known(self, ticket: str) -> bool:
        """Whether the agent has learned this visit, or waits to."""
        number = self.number_in(ticket)
        return number is not None and number < self.count and number not in self.missing

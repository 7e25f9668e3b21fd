"""Offers that wait for their report, and then for those made before them."""

import bisect
import collections
import dataclasses
import os
import re
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.live.records import Record
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.model.names import name_of
from dmnl_jax.model.validation import check_choice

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


def place_of(choice: Any, offer: Entry) -> int:
    """The place that a report's `choice` stands for."""
    names, count = offer.items, len(offer.features)
    if choice is None:
        return NO_CHOICE
    if names and not isinstance(choice, list | np.ndarray) and (name := name_of(choice)) in names:
        return names.index(name)
    try:
        check_choice([] if names is not None else list(range(count)), choice)
    except ValueError:
        allowed = f"a place below {count}" if names is None else f"one of {names}"
        message = f"{choice!r:.60} was not offered. The choice is {allowed}, or None."
        raise ReportError(message, "not offered") from None
    return int(choice)


def refusal(ticket: Any, reason: Reason) -> ReportError:
    return ReportError(f"The ticket {ticket!r:.60} {_WORDS[reason]}.", reason)


class Queue:
    """The offers not yet learned from, in the order made; and how the last `limit` were closed."""

    def __init__(self, wait: float, limit: int) -> None:
        self.wait, self.limit = wait, limit
        self.waiting: collections.OrderedDict[str, Waiting] = collections.OrderedDict()
        self.closed: collections.OrderedDict[str, Reason] = collections.OrderedDict()
        self._clock_ahead = time.time() - time.monotonic()

    def add(self, entry: Entry, record: Record) -> None:
        self.waiting[entry.visit] = Waiting(entry, record, since=(now := time.monotonic()))
        self._clock_ahead = entry.time - now

    def now(self) -> float:
        """The time of the last offer, and what has passed since by a timer."""
        return round(time.monotonic() + self._clock_ahead, 6)

    def restore(self, entry: Entry, record: Record, is_closed: bool = False) -> Waiting:
        """Add an offer of another process. Only the clock tells its age, which is at least 0."""
        since = time.monotonic() - max(time.time() - entry.time, 0)
        self.waiting[entry.visit] = waiting = Waiting(entry, record, is_closed, since)
        return waiting

    def __setstate__(self, held: dict[str, Any]) -> None:
        vars(self).update(held)
        for waiting in list(self.waiting.values()):
            self.restore(waiting.entry, waiting.record, waiting.is_closed)

    def find(self, ticket: str) -> Waiting | None:
        """The open offer that has `ticket`."""
        waiting = self.waiting.get(ticket)
        return None if waiting is None or waiting.is_closed else waiting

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
    """Numbers an agent's visits. A ticket has the agent's id, the number, a tag and a random part.

    Replicas of one saved agent have its id and count alike, so each process has a tag of its own.

    Attributes:
        missing: the numbers of visits that `load` did not find.
        tags: each, after the first number that has it.
    """

    def __init__(
        self, agent: str | None = None, count: int = 0, missing: Any = (), tags: Any = ()
    ) -> None:
        self.agent, self.count, self.missing = agent or os.urandom(5).hex(), count, set(missing)
        self.tags: list[tuple[int, str]] = [(number, tag) for number, tag in tags]
        self._tag = os.urandom(4).hex()

    def __setstate__(self, held: dict[str, Any]) -> None:
        vars(self).update(held, _tag=os.urandom(4).hex())  # A copy goes its own way.

    def next(self) -> str:
        self.note(ticket := f"{self.agent}{self.count:010x}{self._tag}{os.urandom(6).hex()}")
        return ticket

    def note(self, ticket: str) -> None:
        """Take `ticket` as the latest of this agent's own. Up to release 0.4.0, none had a tag."""
        if (tag := ticket[20:-12]) and (not self.tags or self.tags[-1][1] != tag):
            self.tags.append((int(ticket[10:20], 16), tag))

    def numbered(self, entry: Entry) -> Entry:
        """`entry`, with an id and a number if it is from before those."""
        if entry.number is not None:
            return entry
        self.count += 1
        return entry._replace(agent=self.agent, number=self.count - 1)

    def is_known(self, ticket: str) -> bool:
        """Whether the agent has made this offer, and has learned it or waits to."""
        if not (
            ticket.startswith(self.agent) and re.fullmatch("[0-9a-f]{32}([0-9a-f]{8})?", ticket)
        ):
            return False
        number = int(ticket[10:20], 16)
        place = bisect.bisect_right(self.tags, number, key=lambda pair: pair[0])
        tag = self.tags[place - 1][1] if place else ""
        return number < self.count and number not in self.missing and tag == ticket[20:-12]

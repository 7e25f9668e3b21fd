"""The queue in which an offer waits for its report, and then for all earlier offers."""

import collections
import dataclasses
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

_EXPLANATIONS = {
    "repeated": "was reported before",
    "expired": "has expired, and was counted as no choice",
    "unknown": "is not one of this agent's, or was closed long ago",
}


@dataclasses.dataclass(frozen=True)
class Offer:
    """The items that `LiveAgent.offer` chose to show.

    Attributes:
        ticket: text that names this offer in its `report`.
        assortment: `[K]` rows of the context, padded with -1.
        ids: the offered items' ids, in order and with no padding. None if they have none.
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
class QueuedOffer:
    """An offer that is not yet learned from."""

    entry: Entry
    record: Record
    is_closed: bool
    since: float  # by `time.monotonic`, which a wrong wall clock does not move

    @property
    def choice(self) -> int:
        """The chosen position. It can lie beyond a K that was lowered, and is then not learned."""
        return int(self.record["answer"][0, -1])


def position_of(choice: Any, offer: Entry) -> int:
    """The position that a report's `choice` stands for."""
    names, count = offer.items, len(offer.features)
    if choice is None:
        return NO_CHOICE
    if names and not isinstance(choice, list | np.ndarray) and (name := name_of(choice)) in names:
        return names.index(name)
    try:
        check_choice([] if names is not None else list(range(count)), choice)
    except ValueError:
        allowed = f"a position below {count}" if names is None else f"one of {names}"
        message = f"{choice!r:.60} was not offered. The choice is {allowed}, or None."
        raise ReportError(message, "not offered") from None
    return int(choice)


def report_error(ticket: object, reason: Reason) -> ReportError:
    return ReportError(f"The ticket {ticket!r:.60} {_EXPLANATIONS[reason]}.", reason)


class OfferQueue:
    """The offers that are not yet learned from.

    Attributes:
        wait: the seconds after which an open offer expires.
        limit: the most offers in `waiting`, and in `closed`.
        waiting: the offers by their tickets, in the order made.
        closed: for the latest offers to close, why a further report would be refused.
    """

    def __init__(self, wait: float, limit: int) -> None:
        self.wait, self.limit = wait, limit
        self.waiting: collections.OrderedDict[str, QueuedOffer] = collections.OrderedDict()
        self.closed: collections.OrderedDict[str, Reason] = collections.OrderedDict()
        self._clock_offset = time.time() - time.monotonic()

    def __setstate__(self, fields: dict[str, object]) -> None:
        vars(self).update(fields)
        for offer in list(self.waiting.values()):
            self.restore(offer.entry, offer.record, offer.is_closed)

    def add(self, entry: Entry, record: Record) -> None:
        now = time.monotonic()
        self.waiting[entry.visit] = QueuedOffer(entry, record, False, now)
        self._clock_offset = entry.time - now

    def restore(self, entry: Entry, record: Record, is_closed: bool = False) -> None:
        """Add an offer that another process made. Only the wall clock tells its age."""
        age = max(time.time() - entry.time, 0)
        self.waiting[entry.visit] = QueuedOffer(entry, record, is_closed, time.monotonic() - age)

    def now(self) -> float:
        """The time of the last offer, plus the time since then by the monotonic clock."""
        return round(time.monotonic() + self._clock_offset, 6)

    def find_open(self, ticket: str) -> QueuedOffer | None:
        offer = self.waiting.get(ticket)
        return None if offer is None or offer.is_closed else offer

    def open_offers(self) -> list[QueuedOffer]:
        return [offer for offer in self.waiting.values() if not offer.is_closed]

    def close(self, offer: QueuedOffer, choice: int, expired: bool) -> None:
        offer.record["answer"][0, -1], offer.is_closed = choice, True
        self.closed[offer.entry.visit] = "expired" if expired else "repeated"
        if len(self.closed) > self.limit:
            self.closed.popitem(last=False)

    def has_expired(self, offer: QueuedOffer) -> bool:
        return time.monotonic() - offer.since >= self.wait

    def due(self, room: int) -> Iterator[QueuedOffer]:
        """Yields the oldest offer while it is closed, has expired, or must make `room` for others.

        Each leaves the queue once the caller is done with it, so an error leaves it there.
        """
        while self.waiting:
            oldest = next(iter(self.waiting.values()))
            is_open = not oldest.is_closed and not self.has_expired(oldest)
            if is_open and len(self.waiting) + room <= self.limit:
                return
            yield oldest
            del self.waiting[oldest.entry.visit]

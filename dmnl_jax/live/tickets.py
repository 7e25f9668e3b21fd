"""The tickets that name an agent's offers, and the record of which visits it has learned."""

import bisect
import dataclasses
import os
import re
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.logs.journal import Entry

Digests: TypeAlias = NDArray[np.uint64]
"""`[2, visits]`: for each visit of a log, a hash of its id, and one of its features and choice."""

# A ticket's hex digits: 10 for the agent's id, 10 for the number, 8 for the tag, and 12 at random.
_NUMBER, _TAG = slice(10, 20), slice(20, -12)
_TICKET = "[0-9a-f]{32}([0-9a-f]{8})?"  # Up to release 0.4.0, a ticket had no tag.


@dataclasses.dataclass(eq=False)
class Tickets:
    """Numbers an agent's visits.

    Replicas of one saved agent share its id and count, so each process has a tag of its own.

    Attributes:
        agent: the agent's id, which lasts through `save` and `load`.
        count: the number of the next visit.
        missing: the numbers of visits that `load` did not find.
        tags: each tag, paired with the first number that has it.
        logs: the digests of the visits of each warm start.
    """

    agent: str = dataclasses.field(default_factory=lambda: os.urandom(5).hex())
    count: int = 0
    missing: set[int] = dataclasses.field(default_factory=set)
    tags: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    logs: list[Digests] = dataclasses.field(default_factory=list)
    _tag: str = dataclasses.field(default_factory=lambda: os.urandom(4).hex(), init=False)

    def __setstate__(self, fields: dict[str, object]) -> None:
        vars(self).update(fields, _tag=os.urandom(4).hex())  # A copy is a replica too.

    def next(self) -> str:
        ticket = f"{self.agent}{self.count:010x}{self._tag}{os.urandom(6).hex()}"
        self.add_tag_of(ticket)
        return ticket

    def add_tag_of(self, ticket: str) -> None:
        """Count the tag of `ticket`, the agent's latest, as its own from that number on."""
        tag = ticket[_TAG]
        if tag and (not self.tags or self.tags[-1][1] != tag):
            self.tags.append((int(ticket[_NUMBER], 16), tag))

    def numbered(self, entry: Entry) -> Entry:
        """`entry`, with the agent's id and the next number if an early release gave it none."""
        if entry.number is not None:
            return entry
        self.count += 1
        return entry._replace(agent=self.agent, number=self.count - 1)

    def is_known(self, ticket: str) -> bool:
        """Whether the agent has made this offer, and has learned it or waits to."""
        if not (ticket.startswith(self.agent) and re.fullmatch(_TICKET, ticket)):
            return False
        number = int(ticket[_NUMBER], 16)
        index = bisect.bisect_right(self.tags, number, key=lambda pair: pair[0])
        tag = self.tags[index - 1][1] if index else ""
        return number < self.count and number not in self.missing and tag == ticket[_TAG]

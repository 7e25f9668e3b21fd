"""The file beside a journal that has its open offers.

Without it, a kill would lose the offers that no click has closed, and keep those that one has.
"""

import collections
import contextlib
import json
from pathlib import Path
from typing import NamedTuple

from dmnl_jax.live import line_files
from dmnl_jax.logs.journal import Entry
from dmnl_jax.stored import files

_VERSION, _MARK = 1, "dmnl_jax_open_offers"
_SPARE_LINES = 20_000


class Found(NamedTuple):
    """An `agent`'s open offers by their numbers, and the highest number that it has closed."""

    agent: str
    offers: dict[int, Entry]
    highest: int


class OpenOffers:
    """A header, then a line for each offer, and one with its number when it closes."""

    def __init__(self, journal: Path, agent: str) -> None:
        self.path, self._agent = journal.with_name(f"{journal.name}.open"), agent
        self.offers: collections.OrderedDict[int, bytes] = collections.OrderedDict()
        self.highest, self._lines = -1, 0

    def add(self, number: int, offer: bytes) -> None:
        if self._lines > 2 * len(self.offers) + _SPARE_LINES:
            self.rewrite()
        self._append(b"{%b}\n" % offer)
        self.offers[number] = offer

    def close(self, number: int) -> None:
        self.offers.pop(number, None)
        self.highest = max(self.highest, number)
        with contextlib.suppress(OSError):  # The journal has it, and that is what counts.
            self._append(b"%d\n" % number)

    def rewrite(self) -> None:
        files.clear_leftovers(self.path)
        header = {_MARK: _VERSION, "agent": self._agent, "highest": self.highest}
        lines = [f"{json.dumps(header)}\n".encode(), *(b"{%b}\n" % x for x in self.offers.values())]
        with files.replacing(self.path, private=True) as partial:
            partial.write_bytes(b"".join(lines))
        self._lines = len(lines)

    def read(self) -> Found | None:
        """What the file holds, if it is there. A torn line is passed over."""
        lines = []
        for line in self.path.read_bytes().splitlines(True) if self.path.is_file() else ():
            with contextlib.suppress(ValueError, RecursionError):
                lines += [json.loads(line)] * line.endswith(b"\n")
        if not lines or not isinstance(lines[0], dict) or _MARK not in lines[0]:
            return None
        files.check_version(self.path, lines[0][_MARK], _VERSION)
        closed = {line for line in lines if isinstance(line, int)}
        made = {line["number"]: line for line in lines[1:] if isinstance(line, dict)}
        offers = {number: Entry(**line) for number, line in made.items() if number not in closed}
        return Found(lines[0]["agent"], offers, max(closed | {lines[0]["highest"]}))

    def _append(self, line: bytes) -> None:
        self._lines += 1
        if not line_files.append(self.path, line, if_first=b""):  # Someone has removed it.
            self.rewrite()
            line_files.append(self.path, line)

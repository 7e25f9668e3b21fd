"""The file beside a journal that lists its open offers.

Without it, a killed process would keep the offers that a click has closed and lose the others,
which would overstate the click rate.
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


class OpenOffers(NamedTuple):
    """An `agent`'s open offers by their numbers, and the highest number that it has closed."""

    agent: str
    offers: dict[int, Entry]
    highest: int

    @property
    def latest(self) -> int:
        return max([self.highest, *self.offers])


class OpenOffersFile:
    """Holds a header, a line for each offer that is made, and the number of each that closes."""

    def __init__(self, journal: Path, agent: str) -> None:
        self.path, self._agent = journal.with_name(f"{journal.name}.open"), agent
        self.offers: collections.OrderedDict[int, bytes] = collections.OrderedDict()
        self.highest, self._num_lines = -1, 0

    def add(self, number: int, offer: bytes) -> None:
        if self._num_lines > 2 * len(self.offers) + _SPARE_LINES:
            self.rewrite()
        self._append(b"{%b}\n" % offer)
        self.offers[number] = offer

    def close(self, number: int) -> None:
        self.offers.pop(number, None)
        self.highest = max(self.highest, number)
        with contextlib.suppress(OSError):  # Recovery also finds it closed in the journal.
            self._append(b"%d\n" % number)

    def rewrite(self) -> None:
        """Replace the file by one that has only the offers that are still open."""
        files.clear_leftovers(self.path)
        header = {_MARK: _VERSION, "agent": self._agent, "highest": self.highest}
        lines = [f"{json.dumps(header)}\n".encode(), *(b"{%b}\n" % x for x in self.offers.values())]
        with files.replacing(self.path, private=True) as partial:
            partial.write_bytes(b"".join(lines))
        self._num_lines = len(lines)

    def read(self) -> OpenOffers | None:
        """The file's contents, if it is there. A torn line is skipped."""
        content, lines = self.path.read_bytes() if self.path.is_file() else b"", []
        for text in content.splitlines(keepends=True):
            with contextlib.suppress(ValueError, RecursionError):
                if text.endswith(b"\n"):
                    lines.append(json.loads(text))
        if not lines or not isinstance(lines[0], dict) or _MARK not in lines[0]:
            return None
        files.check_version(self.path, lines[0][_MARK], _VERSION)
        closed = {line for line in lines if isinstance(line, int)}
        made = {line["number"]: line for line in lines[1:] if isinstance(line, dict)}
        offers = {number: Entry(**line) for number, line in made.items() if number not in closed}
        return OpenOffers(lines[0]["agent"], offers, max(closed | {lines[0]["highest"]}))

    def _append(self, line: bytes) -> None:
        self._num_lines += 1
        if line_files.append(self.path, line, if_empty=b"") == 0:  # The file was removed.
            self.rewrite()
            line_files.append(self.path, line)

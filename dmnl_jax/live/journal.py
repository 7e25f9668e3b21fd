"""Appends one agent's closed visits to a journal, and locks other agents out meanwhile."""

import contextlib
import gc
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from dmnl_jax.core.errors import InputError
from dmnl_jax.live import line_files
from dmnl_jax.live.open_offers import OpenOffersFile
from dmnl_jax.logs.journal import MARK, Entry, entries_in, is_journal, line_of
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.stored import locks
from dmnl_jax.stored.files import path_of

Bookmark: TypeAlias = dict[str, Any]
"""A saved agent's note of where its journal ended: see `Journal.bookmark`."""

_TAIL = 256  # The bytes before a bookmark, by which its file is recognised.
_RECENT = 2**20  # The bytes at the end that are searched for the previous writer's id.
_SYNC_SECONDS = 2.0
_ADVICE = "Give each agent its own journal. To look at a saved agent, load it with journal=None."


class _FileWriters:
    """What the `Journal`s of one file share in this process: its lock, and the current writer."""

    def __init__(self, path: Path) -> None:
        refusal = f"Another process is writing to {path}. {_ADVICE}"
        if lock := locks.acquired(path.with_name(f"{path.name}.lock"), path, refusal, 0o600):
            weakref.finalize(self, lock.release)
        self.current: Callable[[], Journal | None] = lambda: None  # a weak reference
        self.writes = 0


_WRITERS = weakref.WeakValueDictionary[tuple[int, Path], _FileWriters]()  # by process and file
_changing_writers = threading.RLock()


class Journal:
    """One agent's access to a journal file, which only one agent may write to at a time.

    A second agent is refused only at its first write, since `live = LiveAgent(...)` makes it while
    the first still exists. One that has learned all of the file takes it over instead.
    """

    def __init__(self, path: str | os.PathLike[str], agent: str) -> None:
        self.path, self.agent, self._process = path_of(path).resolve(), agent, os.getpid()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._check_is_journal()
        with _changing_writers:
            key = self._process, self.path
            self._writers = _WRITERS[key] = _WRITERS.get(key) or _FileWriters(self.path)
            if self._writers.current() is None:
                self._writers.current = weakref.ref(self)
        self.is_new = not self.path.exists()
        line_files.append(self.path, b"")
        self.open = OpenOffersFile(self.path, agent)
        self._has_begun, self._caught_up_at = False, -1
        self._synced_until = 0.0  # A sync is already scheduled for what is written before then.
        self._deferred: list[tuple[Entry, int, bool]] = []

    def mark_caught_up(self) -> None:
        """Note that the agent has learned all that the file has now, and so may go on with it."""
        self._caught_up_at = self._writers.writes

    def add(self, entry: Entry) -> None:
        """Add an offer that has just been made to the file of open offers."""
        assert entry.number is not None
        self._claim()
        self.open.add(entry.number, entry.offer())

    def close(self, entry: Entry, choice: int, expired: bool) -> None:
        # A copy that is loaded only to be inspected must not write its time-outs.
        if expired and self._has_other_writer():
            self._deferred.append((entry, choice, expired))
            return
        with self.writing(entry, choice, expired):
            pass

    @contextlib.contextmanager
    def writing(self, entry: Entry, choice: int, expired: bool = False) -> Iterator[None]:
        """Append a visit's line, and take it back if the block raises."""
        number, offers = entry.number, self.open.offers
        assert number is not None
        self._claim()
        outcome: dict[str, object] = {"choice": _stored_choice(choice), "expired": expired}
        if num_others := len(offers) - (number in offers):
            outcome["still_open"] = [next(other for other in offers if other != number), num_others]
        offer = offers.get(number) or entry.offer()
        first_line = None  # If the file was moved aside, the new one says what it follows.
        if self.open.highest > next(iter(offers), number):
            first_line = line_of(offer, **outcome, follows=self.open.highest)
        start = line_files.append(self.path, line_of(offer, **outcome), first_line)
        try:
            yield
        except BaseException:
            os.truncate(self.path, start)
            raise
        self.open.close(number)

    def add_late(self, ticket: str, now: float, choice: int, chosen: str | None) -> None:
        """Append a report that came after its offer expired, with the `chosen` item's name."""
        self._claim()
        report = Entry(ticket, now, None, None, None, [], {})
        offer = report._replace(agent=self.agent, late=True, chosen=chosen).offer()
        line_files.append(self.path, line_of(offer, choice=_stored_choice(choice), expired=False))

    def last_entry_of(self, ticket: str) -> Entry | None:
        line = line_files.last_line_with(self.path, f'"visit":"{ticket}"'.encode())
        return next(iter(self._parsed([line])), None)

    def _sync_soon(self) -> None:
        """Schedule a sync on another thread, so that no visit waits for the disk."""
        if (now := time.perf_counter()) > self._synced_until:
            self._synced_until = now + _SYNC_SECONDS
            timer = threading.Timer(_SYNC_SECONDS + 1, _try_sync, (self.path, self.open.path))
            timer.daemon = True
            timer.start()

    def bookmark(self, folder: Path) -> Bookmark:
        """Sync the journal, and note where it ends.

        Its path is relative to `folder`, so that both can move together.
        """
        if self._deferred:
            self._claim()
        line_files.sync(self.path, self.open.path)
        is_same_drive = folder.resolve().anchor == self.path.anchor
        path = os.path.relpath(self.path, folder.resolve()) if is_same_drive else str(self.path)
        size = line_files.size_of(self.path)
        tail = line_files.bytes_before(self.path, size, _TAIL).hex()
        return {"path": path, "size": size, "tail": tail, "highest": self.open.highest}

    def since(self, bookmark: Bookmark) -> list[Entry]:
        """The entries after `bookmark`; or all, if it is empty or was made in another file."""
        with self.path.open("rb") as file:
            file.seek(bookmark["size"] if bookmark and has_bookmark(self.path, bookmark) else 0)
            return self._parsed(file)

    def _parsed(self, lines: Iterable[bytes]) -> list[Entry]:
        entries, _ = entries_in(str(self.path), (line.decode(errors="replace") for line in lines))
        return list(entries.values())

    def _has_other_writer(self) -> bool:
        return self._writers.current() not in (self, None)

    def _claim(self) -> None:
        """Check that this agent may write, before each write."""
        if os.getpid() != self._process:
            message = "A forked process cannot share a journal. Make the agent after the fork."
            raise InputError(message)
        if not (self._has_begun and self._writers.current() is self):
            with _changing_writers:
                self._begin()
        self._writers.writes += 1
        self._sync_soon()

    def _begin(self) -> None:
        """Become the file's writer, and finish what the previous one left undone."""
        if self._has_other_writer():
            gc.collect()  # An agent that was dropped may linger in a reference cycle.
        is_free = not self._has_other_writer() and self._caught_up_at < 0
        if self._has_begun or not (is_free or self._caught_up_at == self._writers.writes):
            raise InputError(f"Another agent has been writing to {self.path}. {_ADVICE}")
        end = line_files.bytes_before(self.path, line_files.size_of(self.path), _RECENT)
        if end[-1:] not in (b"", b"\n"):
            line_files.append(self.path, b"\n")
        left = self.open.read()
        if left is not None and left.agent != self.agent and left.agent.encode() in end:
            # The previous agent's clicks are in the file, so its open offers must expire there.
            lines = (line_of(x.offer(), choice=None, expired=True) for x in left.offers.values())
            line_files.append(self.path, b"".join(lines))
        self.open.rewrite()
        self._has_begun, self._writers.current = True, weakref.ref(self)
        while self._deferred:
            self.close(*self._deferred[0])
            del self._deferred[0]

    def _check_is_journal(self) -> None:
        head = line_files.bytes_before(self.path, _TAIL, _TAIL).decode(errors="replace").strip()
        is_start = f'{{"{MARK}":'.startswith(head.partition("\n")[0])  # Torn in its first key.
        if self.path.is_dir() or not (is_journal(head) or is_start):
            raise InputError(f"{self.path} exists and is not a journal. Choose another name.")


def _stored_choice(choice: int) -> int | None:
    return None if choice == NO_CHOICE else choice


def _try_sync(*paths: Path) -> None:
    with contextlib.suppress(OSError):  # A failing disk shows at the next write or save.
        line_files.sync(*paths)


def snapshot_of(journal: Path) -> Path:
    """Where an agent is saved after a warm start, since those visits are not in its journal."""
    return journal.with_name(f"{journal.name}.warm.npz")


def has_bookmark(path: Path, bookmark: Bookmark) -> bool:
    """Whether the file at `path` is the one that `bookmark` was made in."""
    return bool(line_files.bytes_before(path, bookmark["size"], _TAIL).hex() == bookmark["tail"])

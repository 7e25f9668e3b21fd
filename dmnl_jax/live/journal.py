"""Appends one agent's closed visits to a journal, and keeps other agents from it meanwhile."""

import contextlib
import gc
import os
import threading
import time
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dmnl_jax.core.errors import InputError
from dmnl_jax.live import line_files
from dmnl_jax.live.open_offers import OpenOffers
from dmnl_jax.logs.journal import MARK, Entry, entries_in, is_journal, line_of
from dmnl_jax.stored import locks
from dmnl_jax.stored.files import path_of

_TAIL = 256  # bytes by which a place in the file is recognised
_RECENT = 2**20  # bytes in which the last writer is looked for
_SYNC_SECONDS = 2.0
_ADVICE = "Give each agent its own journal. To look at a saved agent, load it with journal=None."


class _Writers:
    """What the `Journal`s of one file share in this process: its lock, and which may write."""

    def __init__(self, path: Path) -> None:
        refusal = f"Another process is writing to {path}. {_ADVICE}"
        if lock := locks.acquired(path.with_name(f"{path.name}.lock"), path, refusal, 0o600):
            weakref.finalize(self, lock.release)
        self.current: Any = lambda: None  # a weak reference
        self.writes = 0


_WRITERS: weakref.WeakValueDictionary[Any, _Writers] = weakref.WeakValueDictionary()
_changing_writers = threading.RLock()


class Journal:
    """A second agent is refused at its first write, since `live = LiveAgent(...)` makes it while
    the first still exists. One that has `caught_up` with the file takes it over instead.
    """

    def __init__(self, path: str | os.PathLike[str], agent: str) -> None:
        self.path, self.agent, self._process = path_of(path).resolve(), agent, os.getpid()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._check_is_ours()
        with _changing_writers:
            key = self._process, self.path
            self._writers = _WRITERS[key] = _WRITERS.get(key) or _Writers(self.path)
            if self._writers.current() is None:
                self._writers.current = weakref.ref(self)
        self.is_new = not self.path.exists()
        line_files.append(self.path, b"")
        self.open = OpenOffers(self.path, agent)
        self._has_begun, self._caught_up_at = False, -1
        self._synced_until = 0.0  # What is written before then has a sync coming.
        self._deferred: list[tuple[Entry, int | None, bool]] = []

    def caught_up(self) -> None:
        """Note that the agent has learned all that the file has now, and so may go on with it."""
        self._caught_up_at = self._writers.writes

    def add(self, entry: Entry) -> None:
        """Keep an offer that has just been made."""
        assert entry.number is not None
        self._claim()
        self.open.add(entry.number, entry.offer())

    def close(self, entry: Entry, choice: int | None, expired: bool) -> None:
        if expired and self._writers.current() not in (self, None):  # It is only being looked at.
            self._deferred.append((entry, choice, expired))
            return
        with self.writing(entry, choice, expired):
            pass

    @contextlib.contextmanager
    def writing(self, entry: Entry, choice: int | None, expired: bool = False) -> Iterator[None]:
        """Add a visit's line, and take it back if the block raises."""
        number = entry.number
        assert number is not None
        self._claim()
        offers, outcome = self.open.offers, dict[str, Any](choice=choice, expired=expired)
        if count := len(offers) - (number in offers):
            outcome["still_open"] = [next(other for other in offers if other != number), count]
        offer, first = offers.get(number) or entry.offer(), None
        if self.open.highest > next(iter(offers), number):
            first = line_of(offer, **outcome, follows=self.open.highest)
        start = line_files.append(self.path, line_of(offer, **outcome), first)
        try:
            yield
        except BaseException:
            os.truncate(self.path, start)
            raise
        self.open.close(number)

    def add_late(self, report: Entry) -> None:
        self._claim()
        line_files.append(self.path, line_of(report.offer(), choice=report.choice, expired=False))

    def last_line_of(self, ticket: str) -> Entry | None:
        line = line_files.last_with(self.path, f'"visit":"{ticket}"'.encode())
        return next(
            iter(entries_in(str(self.path), [line.decode(errors="replace")])[0].values()), None
        )

    def _sync_soon(self) -> None:
        """On a thread of its own, so that no visit waits for the disk."""
        if (now := time.perf_counter()) > self._synced_until:
            self._synced_until = now + _SYNC_SECONDS
            timer = threading.Timer(_SYNC_SECONDS + 1, _try_sync, (self.path, self.open.path))
            timer.daemon = True
            timer.start()

    def bookmark(self, folder: Path) -> dict[str, Any]:
        """Where the journal ends, once it is on the disk.

        Its path is from `folder`, so that both can move together.
        """
        if self._deferred:
            self._claim()
        line_files.sync(self.path, self.open.path)
        is_near = folder.resolve().anchor == self.path.anchor
        path = os.path.relpath(self.path, folder.resolve()) if is_near else str(self.path)
        size = line_files.size_of(self.path)
        tail = line_files.before(self.path, size, _TAIL).hex()
        return {"path": path, "size": size, "tail": tail, "highest": self.open.highest}

    def since(self, bookmark: dict[str, Any] | None) -> list[Entry]:
        """The entries after `bookmark`; or all, if it is not of this file."""
        with self.path.open("rb") as file:
            file.seek(bookmark["size"] if bookmark and has_place(self.path, bookmark) else 0)
            lines = (line.decode(errors="replace") for line in file)
            return list(entries_in(str(self.path), lines)[0].values())

    def _claim(self) -> None:
        if os.getpid() != self._process:
            raise InputError(
                "A forked process cannot share a journal. Make the agent after the fork."
            )
        if not (self._has_begun and self._writers.current() is self):
            with _changing_writers:
                self._begin()
        self._writers.writes += 1
        self._sync_soon()

    def _begin(self) -> None:
        writers = self._writers
        if writers.current() not in (self, None):
            gc.collect()  # An agent that was dropped may wait in a cycle.
        is_free = writers.current() in (self, None) and self._caught_up_at < 0
        if self._has_begun or not (is_free or self._caught_up_at == writers.writes):
            raise InputError(f"Another agent has been writing to {self.path}. {_ADVICE}")
        end = line_files.before(self.path, line_files.size_of(self.path), _RECENT)
        if end[-1:] not in (b"", b"\n"):
            line_files.append(self.path, b"\n")
        left = self.open.read()
        if left is not None and left.agent != self.agent and left.agent.encode() in end:
            # No report can reach the agent before this one now, and its clicks are in the file.
            lines = (line_of(x.offer(), choice=None, expired=True) for x in left.offers.values())
            line_files.append(self.path, b"".join(lines))
        self.open.rewrite()
        self._has_begun, writers.current = True, weakref.ref(self)
        while self._deferred:
            self.close(*self._deferred[0])
            del self._deferred[0]

    def _check_is_ours(self) -> None:
        head = line_files.before(self.path, _TAIL, _TAIL).decode(errors="replace").strip()
        is_start = f'{{"{MARK}":'.startswith(head.partition("\n")[0])  # Torn in its first key.
        if self.path.is_dir() or not (is_journal(head) or is_start):
            raise InputError(f"{self.path} exists and is not a journal. Choose another name.")


def _try_sync(*paths: Path) -> None:
    with contextlib.suppress(OSError):  # A failing disk shows at the next write or save.
        line_files.sync(*paths)


def snapshot_of(journal: Path) -> Path:
    """Where an agent is saved after a warm start, whose visits its journal cannot give back."""
    return journal.with_name(f"{journal.name}.warm.npz")


def has_place(path: Path, bookmark: dict[str, Any]) -> bool:
    """Whether the file at `path` is the one that `bookmark` was made in."""
    return bool(line_files.before(path, bookmark["size"], _TAIL).hex() == bookmark["tail"])

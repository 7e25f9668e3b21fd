"""Appends closed visits to a journal, and finds those that a saved agent has not seen."""

import os
import weakref
from pathlib import Path
from typing import Any

import filelock

from dmnl_jax.data.log.journal import MARK, Entry, entries_in, is_journal
from dmnl_jax.errors import InputError

_TAIL = 256  # bytes by which a place in the file is recognised


class Journal:
    """A line is with the operating system when `append` returns, so it outlives the process."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._process = Path(path).resolve(), os.getpid()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._check_is_ours()
        lock = filelock.FileLock(f"{self.path}.lock", 0, thread_local=False, is_singleton=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process is writing to {self.path}. Give each process its own journal. "
                "To look at a saved agent, load it with journal=None."
            ) from None
        weakref.finalize(self, lock.release)
        with self.path.open("ab"):
            self._is_torn = self._before(self.path.stat().st_size)[-1:] not in (b"", b"\n")

    def append(self, entry: Entry) -> None:
        if os.getpid() != self._process:
            raise InputError(
                "A forked process cannot share a journal. Make the agent after the fork."
            )
        line, self._is_torn = b"\n" * self._is_torn + entry.line(), True
        with self.path.open("ab") as file:  # Opened anew, so that the file can be moved aside.
            file.write(line)
        self._is_torn = False

    def bookmark(self, folder: Path) -> dict[str, Any]:
        """Where the journal ends now. Its path is from `folder`, so that both can move together."""
        is_near = folder.resolve().anchor == self.path.anchor
        path = os.path.relpath(self.path, folder.resolve()) if is_near else str(self.path)
        size = self.path.stat().st_size if self.path.exists() else 0
        return {"path": path, "size": size, "tail": self._before(size).hex()}

    def since(self, bookmark: dict[str, Any] | None) -> list[Entry]:
        """The entries after `bookmark`; or all, if it is not of this file."""
        is_ours = bookmark and self._before(bookmark["size"]).hex() == bookmark["tail"]
        with self.path.open("rb") as file:
            file.seek(bookmark["size"] if bookmark and is_ours else 0)
            lines = (line.decode(errors="replace") for line in file)
            return list(entries_in(str(self.path), lines)[0].values())

    def _before(self, end: int) -> bytes:
        if not end:
            return b""
        with self.path.open("rb") as file:
            file.seek(start := max(end - _TAIL, 0))
            return file.read(end - start)

    def _check_is_ours(self) -> None:
        head = self._head() if self.path.is_file() else ""
        is_start = f'{{"{MARK}":'.startswith(head.partition("\n")[0])  # Torn in its first key.
        if self.path.is_dir() or not (is_journal(head) or is_start):
            raise InputError(f"{self.path} exists and is not a journal. Choose another name.")

    def _head(self) -> str:
        with self.path.open("rb") as file:
            return file.read(_TAIL).decode(errors="replace").strip()

"""A file that grows by whole lines, each of which is with the operating system at once."""

import contextlib
import mmap
import os
from pathlib import Path

_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)


def append(path: Path, line: bytes, if_first: bytes | None = None) -> int:
    """Add `line`, or to an empty file `if_first`, whole or not at all. Returns where it starts.

    The file is opened anew each time, so that it can be moved aside. A new one is for its owner
    alone, since lines hold users' ids.
    """
    file = os.open(path, _APPEND, 0o600)
    try:
        start = os.lseek(file, 0, os.SEEK_END)
        rest = line if start or if_first is None else if_first
        try:
            while rest:
                rest = rest[os.write(file, rest) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                os.ftruncate(file, start)
            error.filename = str(path)
            raise
    finally:
        os.close(file)
    return start


def sync(*paths: Path) -> None:
    """Wait until those of the files that are there are on the disk."""
    for path in paths:
        with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
            os.fsync(file.fileno())


def last_with(path: Path, text: bytes) -> bytes:
    """The last whole line that has `text`, or none. The search starts at the end."""
    if not size_of(path):
        return b""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if (found := content.rfind(text, 0, content.rfind(b"\n") + 1)) < 0:
            return b""
        return content[content.rfind(b"\n", 0, found) + 1 : content.find(b"\n", found)]


def before(path: Path, end: int, count: int) -> bytes:
    """The `count` bytes before `end`, or as many as there are."""
    if not end or not path.is_file():
        return b""
    with path.open("rb") as file:
        file.seek(start := max(end - count, 0))
        return file.read(end - start)


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0

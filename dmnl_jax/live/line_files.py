"""Files that grow by whole lines, without a buffer that a killed process would lose."""

import contextlib
import mmap
import os
from pathlib import Path

_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)


def append(path: Path, line: bytes, if_empty: bytes | None = None) -> int:
    """Append `line` whole or not at all, and return its offset. An empty file gets any `if_empty`.

    The file is opened anew each time, so that it can be moved aside. Only its owner can read a new
    one, since lines hold users' ids.
    """
    file = os.open(path, _APPEND, 0o600)
    try:
        start = os.lseek(file, 0, os.SEEK_END)
        rest = line if start or if_empty is None else if_empty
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
    """Wait until the files are on the disk. Missing ones are skipped."""
    for path in paths:
        with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
            os.fsync(file.fileno())


def last_line_with(path: Path, text: bytes) -> bytes:
    """The last whole line that contains `text`, or an empty one."""
    if not size_of(path):
        return b""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        index = content.rfind(text, 0, content.rfind(b"\n") + 1)
        if index < 0:
            return b""
        return content[content.rfind(b"\n", 0, index) + 1 : content.find(b"\n", index)]


def bytes_before(path: Path, end: int, count: int) -> bytes:
    """The `count` bytes before `end`, or as many as there are."""
    if not end or not path.is_file():
        return b""
    with path.open("rb") as file:
        start = file.seek(max(end - count, 0))
        return file.read(end - start)


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0

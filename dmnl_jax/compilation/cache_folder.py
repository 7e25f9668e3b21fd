"""The folder of kept programs: private, bounded in size, and safe to delete at any moment.

An entry is code that will be run. So it is read only if nobody else could have written it, and if
its checksum holds.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
from pathlib import Path

MOST_BYTES = 2**29
_SUFFIX = ".dmnl-program"  # No other file in the folder is ever touched.
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def location() -> Path | None:
    """Where programs are kept. None if that is turned off, or the user has no home."""
    chosen = os.environ.get("DMNL_CACHE")
    if chosen and chosen.lower() == "off":
        return None
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    try:
        return Path(chosen or caches / "dmnl-jax" / "programs").expanduser()
    except RuntimeError:
        return None


def read(folder: Path, name: str) -> bytes | None:
    """What was written under `name`, or None if that is missing, damaged or not to be trusted."""
    path = folder / f"{name}{_SUFFIX}"
    try:
        if not _is_private_folder(folder):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The least recently used are deleted first.
    return content if checksum == _checksum(name, content) else None


def write(folder: Path, name: str, content: bytes) -> None:
    """Keep `content` under `name`, if the disk allows it."""
    if len(content) > MOST_BYTES // 4:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private_folder(folder):
            return
        _make_room(folder, _CHECKSUM_BYTES + len(content))
        descriptor, partial = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(name, content) + content)
            Path(partial).replace(folder / f"{name}{_SUFFIX}")
        finally:
            Path(partial).unlink(missing_ok=True)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _make_room(folder: Path, needed: int) -> None:
    entries = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # Another process has just deleted it.
            entries[path] = path.stat()
    for path in sorted(entries, key=lambda path: entries[path].st_mtime, reverse=True):
        needed += entries[path].st_size
        if needed > MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such modes.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_private_folder(folder: Path) -> bool:
    if _is_private(folder.stat()):
        return True
    _say_that_it_is_unused(folder)
    return False


@functools.cache
def _say_that_it_is_unused(folder: Path) -> None:
    logging.getLogger("dmnl_jax").warning(
        "Compiled programs are not kept in %s, since other users can write to it. Run `chmod 700` "
        "on it, or name another folder in DMNL_CACHE.",
        folder,
    )

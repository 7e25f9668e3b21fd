"""Locks on files, which the system releases however the process ends."""

import errno
import sys
import tempfile
import warnings
from pathlib import Path

import filelock

from dmnl_jax.errors import InputError, ResultWarning

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def _has_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True


def acquired(path: Path, guarded: Path, refusal: str) -> filelock.BaseFileLock | None:
    """The lock at `path` on what is `guarded`; or None, with a warning, where there are none."""
    # filelock would fall back on a file's mere existence, which outlives a killed process.
    if not _has_locks(path.parent):
        warnings.warn(
            f"The file system of {guarded} has no locks, so a second process that writes there "
            "would go unnoticed.",
            ResultWarning,
            stacklevel=4,
        )
        return None
    try:
        (lock := filelock.FileLock(path, timeout=0, thread_local=False)).acquire()
    except filelock.Timeout:
        raise InputError(refusal) from None
    return lock

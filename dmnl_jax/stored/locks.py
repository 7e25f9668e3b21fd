"""Locks on files, which the system releases however the process ends."""

import errno
import warnings
from pathlib import Path

import filelock

from dmnl_jax.core.errors import InputError, ResultWarning

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def acquired(
    path: Path, guarded: Path, refusal: str, mode: int = -1
) -> filelock.BaseFileLock | None:
    """The lock at `path` on what is `guarded`; or None, with a warning, where there are none."""
    # A soft lock is a file's mere existence, which outlives a killed process.
    lock = filelock.FileLock(path, timeout=0, mode=mode, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(refusal) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        warnings.warn(
            f"The file system of {guarded} has no locks, so a second process that writes there "
            "would go unnoticed.",
            ResultWarning,
            stacklevel=4,
        )
        return None
    return lock

"""One process at a time in a sweep's folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import locks


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for this process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    (folder / "store").mkdir(parents=True, exist_ok=True)
    refusal = f"Another process is running a sweep in {folder}. Wait, or choose another folder."
    lock = locks.acquired(folder / "store" / "lock", folder, refusal)
    try:
        yield
    finally:
        if lock is not None:
            lock.release()

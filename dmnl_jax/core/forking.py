"""Refuses work in a forked process, which lacks JAX's threads and so would hang."""

import os

from dmnl_jax.core.errors import InputError

_processes: set[int] = set()  # This one and those that it was forked from, if they were noted.


def note_process() -> None:
    """Say that this process is about to use JAX."""
    _processes.add(os.getpid())


def check_not_forked() -> None:
    note_process()
    if len(_processes) > 1:
        raise InputError(
            "This process was forked from one that had used JAX, which cannot compile in it. Start "
            "workers with 'spawn', as in AsyncVectorEnv(..., context='spawn'), or fork before "
            "making any LiveAgent or Gymnasium environment."
        )

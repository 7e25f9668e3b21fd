"""Process-wide state that a library must not touch: signals, exit codes and garbage collection."""

import atexit
import contextlib
import errno
import gc
import io
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from dmnl_jax.cli import terminal
from dmnl_jax.core.errors import ClusterError, InputError, ResultWarning

if TYPE_CHECKING:
    from dmnl_jax.sweep.run import Runner

_RESUME = "Finished work is stored, and the same command resumes."


@contextlib.contextmanager
def runner(
    scheduler: str | None, memory_gb: float | None, device: str | None, compile: str, **more: float
) -> Iterator["Runner"]:
    """A runner with a progress bar. If it is interrupted, the user is told how to resume."""
    from dmnl_jax.sweep import cluster
    from dmnl_jax.sweep.run import Runner

    memory = None if memory_gb is None else memory_gb * 1e9
    connection = cluster.connected(scheduler) if scheduler else contextlib.nullcontext()
    try:
        with connection as client, terminal.progress() as report:
            yield Runner(client, memory, progress=report, device=device, compile=compile, **more)
    except (KeyboardInterrupt, SystemExit):
        terminal.tell(f"Interrupted. {_RESUME}")
        raise


def collect_seldom() -> None:
    """Run the garbage collector rarely: imports and tracing make many objects and few cycles."""
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


def _terminate(number: int, frame: object) -> None:
    raise SystemExit(128 + number)


def guarded(command: Callable[[], object]) -> int:
    """Run `command`. A user's mistake gets one message and status 2, with no traceback."""
    signal.signal(signal.SIGTERM, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack λ, or a user's letters.
        sys.stdout.reconfigure(errors="replace")
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, ResultWarning):
            terminal.tell(f"Warning: {message}")
        else:
            show_other(message, category, *where, **more)

    warnings.showwarning = show
    try:
        command()
    except InputError as error:
        terminal.tell(" ".join([f"Error: {error}", *getattr(error, "__notes__", ())]))
        return 2
    except ClusterError as error:
        terminal.tell(f"Error: {error} {_RESUME}")
        return 1
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            terminal.tell(f"Error: {error.strerror}. Free some space. {_RESUME}")
            return 1
        if error.filename is None:
            raise
        advice = "Close any program that has it open, or choose another path."
        terminal.tell(f"Error: cannot use {error.filename}: {error.strerror}. {advice}")
        return 2
    except MemoryError:
        terminal.tell("Error: this needs more memory than the process can have.")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0

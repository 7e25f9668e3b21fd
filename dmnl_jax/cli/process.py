"""Process-wide state that a library must not touch: signals, exit codes, GC and JAX's cache."""

import atexit
import contextlib
import errno
import gc
import io
import os
import platform
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmnl_jax.cli import terminal
from dmnl_jax.core.errors import ClusterError, InputError, ResultWarning

if TYPE_CHECKING:
    from dmnl_jax.sweep.run import Runner

_RESUME = "Finished work is stored, and the same command resumes."
_UNREADABLE = "Error reading persistent compilation cache"


def own_cache() -> Path | None:
    """Our folder of compiled programs; None for a user with no home, as in some containers."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:
        return None
    # Machines that share a home folder may differ in their processors.
    return home / "dmnl-jax" / platform.node()


def cache_compilations() -> None:
    """Keep compiled scans between commands, unless the user has set up JAX's cache."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := own_cache()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # A cache that is unwritable only costs a compilation.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    warnings.filterwarnings("always", _UNREADABLE)


def _repair_cache(warning: str) -> None:
    """Delete the unreadable entry that `warning` names, since JAX never overwrites one."""
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    program = re.search(r"'(\w+)'", warning)
    if program and folder == str(own_cache()):
        for entry in Path(folder).glob(f"{program[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
        return
    terminal.tell(
        f"Warning: an entry of JAX's cache in {folder} cannot be read, so it is compiled anew "
        "each time. Empty that folder to mend this."
    )


@contextlib.contextmanager
def runner(
    scheduler: str | None, memory_gb: float | None, device: str | None, compile: str, **more: float
) -> Iterator["Runner"]:
    """A runner with a progress bar. If it is interrupted, the user is told how to resume."""
    from dmnl_jax.sweep import cluster
    from dmnl_jax.sweep.run import Runner

    cache_compilations()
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
    gc.set_threshold(100_000)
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
        elif str(message).startswith(_UNREADABLE):
            _repair_cache(str(message))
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

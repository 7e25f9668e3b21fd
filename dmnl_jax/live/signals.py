"""Calls that a signal cannot cut short, so that Ctrl-C leaves an agent whole."""

# `signal` wraps these functions, and looks each handler up in an enum, which would take a
# tenth of a visit's time.
import _signal as signal  # type: ignore[import-not-found]
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., object])

# The signals whose handlers often raise: Ctrl-C, a request to terminate, and a time-out.
_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, x)]


def all_or_nothing(method: Method) -> Method:
    """Run `method` under its object's `_lock`, and defer signal handlers until it ends."""

    @functools.wraps(method)
    def call(self: Any, *arguments: object, **options: object) -> object:
        # Python runs handlers on the main thread alone.
        is_main = threading.current_thread() is threading.main_thread()
        current = zip(_SIGNALS, map(signal.getsignal, _SIGNALS), strict=True) if is_main else ()
        handlers = {number: handler for number, handler in current if callable(handler)}
        pending, is_running = [], True

        def defer(number: int, frame: object) -> None:
            if is_running:
                pending.append((number, frame))
            else:  # Two signals in a row have interrupted both attempts to restore the handlers.
                handlers[number](number, frame)

        def restore_handlers() -> None:
            for number, handler in handlers.items():
                signal.signal(number, handler)

        try:
            for number in handlers:
                signal.signal(number, defer)
            with self._lock:
                return method(self, *arguments, **options)
        finally:
            try:
                restore_handlers()
            except BaseException:  # Raised by a handler that is already restored.
                restore_handlers()
                raise
            finally:
                is_running = False
            for number, frame in pending:
                handlers[number](number, frame)

    return cast(Method, call)

"""Calls that a signal cannot cut short, so that Ctrl-C leaves an agent whole."""

# The functions of `signal` wrap these, and look for each handler in an enum. That would take a
# tenth of a visit's time.
import _signal as signal  # type: ignore[import-not-found]
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# Those whose handlers programs make raise: Ctrl-C, a stop, and a time-out.
_SIGNALS = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, x)]


def all_or_nothing(method: Method) -> Method:
    """Run `method` under its object's `_lock`. A signal's handler waits for it to end."""

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        # Python runs handlers on the main thread alone.
        is_main = threading.current_thread() is threading.main_thread()
        found = zip(_SIGNALS, map(signal.getsignal, _SIGNALS * is_main), strict=False)
        handlers = {number: handler for number, handler in found if callable(handler)}
        pending, is_running = [], True

        def put_off(number: Any, frame: Any) -> None:
            if is_running:
                pending.append((number, frame))
            else:  # Two signals in a row have kept it from being replaced.
                handlers[number](number, frame)

        def put_back() -> None:
            for number, handler in handlers.items():
                signal.signal(number, handler)

        try:
            for number in handlers:
                signal.signal(number, put_off)
            with self._lock:
                return method(self, *arguments, **options)
        finally:
            try:
                put_back()
            except BaseException:  # from a handler that is back already
                put_back()
                raise
            finally:
                is_running = False
            for number, frame in pending:
                handlers[number](number, frame)

    return cast(Method, call)

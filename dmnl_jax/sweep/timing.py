"""Estimates the time that a sweep has left."""

import collections
import time

_LEAST_SECONDS, _WINDOW_SECONDS = 2.0, 30.0


def in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class Pace:
    """The time left, if the work goes on at the pace of the last half minute or so."""

    def __init__(self) -> None:
        self._total = 0
        self._seen = collections.deque[tuple[float, int]]()  # The time, and the rounds done.

    def left(self, done: int, total: int) -> str:
        """The time left in words, or "" if it is too early to tell. A new `total` resets it."""
        now, seen = time.monotonic(), self._seen
        # The wait for the first rounds is compilation, which tells nothing of the pace.
        if not seen or total != self._total or not 0 < seen[-1][1] <= done:
            self._total = total
            seen.clear()
        if not seen or done > seen[-1][1]:
            seen.append((now, done))
        while len(seen) > 2 and now - seen[1][0] > _WINDOW_SECONDS:
            seen.popleft()
        since, before = seen[0]
        if now - since < _LEAST_SECONDS or not before < done < total:
            return ""
        return f"about {in_words((now - since) * (total - done) / (done - before))} left"

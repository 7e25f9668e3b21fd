"""How mistakes, and warnings about results, reach the user."""

import difflib
import re
import shlex
import sys
from collections.abc import Iterable

# Control characters other than tab and newline, and Unicode's bidirectional controls.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` with its control characters escaped, so that a terminal does not obey them."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(word: object) -> str:
    """`word` as one argument of a command that can be pasted into this system's shell."""
    if sys.platform == "win32":
        return str(word) if re.fullmatch(r"[\w.:/\\-]+", str(word)) else f'"{word}"'
    return shlex.quote(str(word))


class _Printable(Exception):  # noqa: N818
    """Escapes control characters, which a message may quote from a user's data."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_Printable, ValueError):
    """A setting, array or file cannot be used. The message names the cause and the remedy."""


class ClusterError(_Printable, RuntimeError):
    """A Dask cluster failed. The work stored so far is sound."""


class ResultWarning(_Printable, UserWarning):
    """A result was computed, but should not be read at face value."""


def unknown(what: str, name: object, allowed: Iterable[str]) -> InputError:
    """The error for a name outside `allowed`, with the nearest match if there is one."""
    allowed = list(allowed)
    nearest = difflib.get_close_matches(str(name), allowed, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Allowed: {', '.join(allowed)}.")


def missing_extra(purpose: str, extra: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. "
        f'In a clone of dmnl-jax, run: pip install ".[{extra}]"'
    )

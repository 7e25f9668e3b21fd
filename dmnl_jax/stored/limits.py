"""How large a file that we read may be. docs/data.md lists the limits."""

from typing import Any

from dmnl_jax.core.errors import InputError

MOST_BYTES = {"spec": 10**7, "table": 2 * 10**9, "journal": 2 * 10**10, "saved file": 10**11}
MOST_CELLS, MOST_KEYS, MOST_DEPTH = 250_000_000, 20_000, 32
# Real data shrink far less than 200 times, so a small archive of a huge file is refused early.
_MOST_SHRINKAGE, _ALWAYS_UNPACKED = 200, 200_000_000
_MOST_PADDING = 10**7  # empty cells, beyond ten for each filled one


def check(name: object, count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{name} has more than {limit:,} {what}, which is the limit.")


def check_size(name: object, kind: str, stored: int, unpacked: int) -> None:
    check(name, max(stored, unpacked), MOST_BYTES[kind], f"bytes for a {kind}")
    most = max(_MOST_SHRINKAGE * stored, _ALWAYS_UNPACKED)
    check(name, unpacked, most, "bytes unpacked, for an archive of its size")


def check_cells(name: object, cells: int, filled: int | None = None) -> None:
    check(name, cells, MOST_CELLS, "cells")
    if filled is not None:
        check(name, cells - filled, 10 * filled + _MOST_PADDING, "cells that its rows leave out")


def too_deep(name: object) -> InputError:
    return InputError(f"{name} is nested more than {MOST_DEPTH} deep, which is the limit.")


def check_nesting(name: object, content: Any, counts_keys: bool = True) -> None:
    """Of the dicts and lists that a parser gave."""
    level = [content]
    for _ in range(MOST_DEPTH):
        keys = set[str]().union(*(x for x in level if counts_keys and type(x) is dict))
        check(name, len(keys), MOST_KEYS, "distinct keys")
        inside = (x for outer in level for x in (outer.values() if type(outer) is dict else outer))
        if not (level := [x for x in inside if type(x) in (dict, list)]):
            return
    raise too_deep(name)

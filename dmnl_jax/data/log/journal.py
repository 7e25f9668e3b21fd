"""The lines of a live agent's journal: a JSON object for each closed visit."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from dmnl_jax.data.log.roles import (
    ALTERNATIVE,
    CATEGORY,
    CHOSEN,
    PLACE,
    TIME,
    USER,
    VISIT,
    Long,
    Roles,
)
from dmnl_jax.data.tables.decoding import decode
from dmnl_jax.data.tables.reader import Source
from dmnl_jax.data.tables.table import Table
from dmnl_jax.data.tables.unpacking import read_bytes
from dmnl_jax.errors import InputError
from dmnl_jax.stored.storage import check_version

VERSION = 2
MARK = "dmnl_jax_journal"  # The first key of each line. Its value is the format's version.
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Entry(NamedTuple):
    """One visit. Lists have an entry for each item offered, in the order shown."""

    visit: str
    time: float  # of the offer, in seconds since 1970
    items: list[str] | None
    categories: list[str] | None
    feature_names: list[str] | None
    features: list[list[float]]
    others: dict[str, Any]  # any revenues, levels and embeddings
    choice: int | None = None
    expired: bool = False
    user: str | None = None
    user_feature_names: list[str] | None = None
    user_features: list[float | None] | None = None

    def line(self) -> bytes:
        given = {name: x for name, x in self._asdict().items() if x is not None or name in _ALWAYS}
        return f"{_encode({MARK: VERSION} | given)}\n".encode()


_ALWAYS = Entry._fields[: Entry._fields.index("user")]


def is_journal(text: str) -> bool:
    return bool(re.search(rf'[{{,]\s*"{MARK}"\s*:', text))


def text_of(source: Source) -> str | None:
    """The text of `source`, if it is a journal."""
    if isinstance(source, pd.DataFrame) or not Path(source).is_file():
        return None
    head = read_bytes(Path(source), 4096)
    if not is_journal(head.replace(b"\0", b"").decode("ascii", "ignore")):  # In any encoding.
        return None
    return decode(read_bytes(Path(source)), str(source))


def entries_in(name: str, lines: Iterable[str]) -> tuple[dict[int, Entry], int]:
    """The entries by their line numbers, and how many lines are torn."""
    entries, torn = {}, 0
    for number, line in enumerate(lines, 1):
        try:
            version = (content := json.loads(line)).pop(MARK)
            entry = Entry(**content) if version <= VERSION else None
        except (ValueError, TypeError, KeyError, AttributeError):
            torn += bool(line.strip())
            continue
        check_version(name, version, VERSION)
        entries[number] = cast(Entry, entry)
    return entries, torn


def as_long(name: str, text: str, roles: Roles) -> Long:
    """Each item's position is its place in the order shown."""
    entries, torn = entries_in(name, text.split("\n"))
    first_lines = {entry.visit: number for number, entry in reversed(entries.items())}
    # Features that had no names yet have those that they were given later.
    named = next((entry.feature_names for entry in entries.values() if entry.feature_names), None)
    of_users = next((e.user_feature_names for e in entries.values() if e.user_feature_names), None)
    rows, numbers = [], []
    for number in sorted(first_lines.values()):
        for row in _rows(entries[number], named, of_users):
            rows.append(row)
            numbers.append(number)
    if not rows:
        raise InputError(f"{name} is a journal with no whole visit.")
    lines = Table(name, pd.DataFrame({"line": np.unique(numbers)}), None)
    skipped = {
        "a torn line": torn,
        "a repeat of an earlier line's visit": len(entries) - len(first_lines),
        "nothing was offered": len(first_lines) - len(lines.cells),
    }
    lines.left_out += skipped
    table = lines.reshaped(pd.DataFrame(rows, numbers))
    item, category, user = (
        x if x in table.columns else None for x in (ALTERNATIVE, CATEGORY, USER)
    )
    parts = Roles(
        (VISIT,),
        item,
        roles.category or category,
        CHOSEN,
        PLACE,
        None,
        roles.weight,
        user=user or roles.user,
        user_features=tuple(c for c in table.columns if c.startswith(USER) and c != USER),
    )
    inner = torn - entries_in(name, [text.rpartition("\n")[2]])[1]
    doubt = f"{name} has torn or damaged lines before its end, which are left out: {inner:,}."
    return Long(table, parts, "a live agent's journal", (doubt,) * bool(inner))


def _rows(
    entry: Entry, named: list[str] | None, of_users: list[str] | None
) -> Iterable[dict[str, Any]]:
    user: dict[str, Any] = {} if entry.user is None else {USER: entry.user}
    for column, value in enumerate(entry.user_features or ()):
        names = entry.user_feature_names or of_users
        user[USER + (names[column] if names else f"v{column}")] = np.nan if value is None else value
    for place, values in enumerate(entry.features):
        names = entry.feature_names or named or [f"x{column}" for column in range(len(values))]
        row = {VISIT: entry.visit, TIME: entry.time, PLACE: place + 1}
        row[CHOSEN] = int(place == entry.choice)
        if entry.items is not None:
            row[ALTERNATIVE] = entry.items[place]
        if entry.categories is not None:  # A name is whole, and no list.
            row[CATEGORY] = re.sub("[,;|]", " ", entry.categories[place])
        yield row | user | dict(zip(names, values, strict=False))

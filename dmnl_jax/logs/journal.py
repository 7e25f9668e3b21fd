"""Writes and parses the lines of a live agent's journal: a JSON object for each closed visit."""

import contextlib
import json
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd
import pydantic
import pydantic_core

from dmnl_jax.stored import limits
from dmnl_jax.stored.files import check_version, path_of
from dmnl_jax.tables.names import first_of_each
from dmnl_jax.tables.opening import decode, read_bytes
from dmnl_jax.tables.reader import Source

VERSION = 3
MARK = "dmnl_jax_journal"  # The first key of each line. Its value is the format's version.


class Entry(NamedTuple):
    """One visit. Lists have an entry for each item offered, in the order shown.

    Release 0.3.0 wrote no field after `expired`.
    """

    visit: str
    time: float  # of the offer, in seconds since 1970
    items: list[str] | None
    categories: list[str] | None
    feature_names: list[str] | None
    features: list[list[float]]
    others: dict[str, Any]  # any revenues, levels and embeddings, and a dict of any attributes
    choice: int | None = None
    expired: bool = False
    user: str | None = None
    user_feature_names: list[str] | None = None
    user_features: list[float | None] | None = None
    agent: str | None = None  # an id that lasts through `save` and `load`
    number: int | None = None  # how many offers the agent made before this one
    candidates: int | None = None
    arm: str | None = None
    predicted: float | None = None  # the chance of any click; only with an arm, like `diversity`
    diversity: float | None = None
    # The agent's offers that were open as this one closed: the oldest's number, and how many.
    still_open: list[int] | None = None
    follows: int | None = None  # In a file's first line, the highest number in the file before.
    # A `late` line is a report that came after its offer had expired. It has the report's time, no
    # items, the id that was `chosen`, if any, and that item's index as `choice`, if it is known.
    late: bool | None = None
    chosen: str | None = None

    def offer(self) -> bytes:
        """The fields that are known when the offer is made, as JSON without its braces."""
        given = zip(self._fields, self, strict=True)
        known = {name: x for name, x in given if x is not None or name in _ALWAYS}
        del known["choice"], known["expired"]
        return _encoded(known)[1:-1]


_ENTRY = pydantic.TypeAdapter(Entry)
_ALWAYS = frozenset(Entry._fields[: Entry._fields.index("user")])


def _encoded(fields: dict[str, Any]) -> bytes:
    """JSON in ASCII, so that a torn line cannot end inside a character."""
    with contextlib.suppress(ValueError):
        text = pydantic_core.to_json(fields)  # Python's own encoder is slow at floats.
        if text.isascii():
            return text
    return json.dumps(fields, separators=(",", ":")).encode()


def line_of(offer: bytes, **outcome: Any) -> bytes:
    """A whole line, from the result of `Entry.offer` and the fields of the `outcome`."""
    return b'{"%b":%d,%b,%b\n' % (MARK.encode(), VERSION, offer, _encoded(outcome)[1:])


def is_journal(text: str) -> bool:
    return bool(re.search(rf'[{{,]\s*"{MARK}"\s*:', text))


def text_of(source: Source) -> str | None:
    """The text of `source`, if it is a journal."""
    if isinstance(source, pd.DataFrame) or not path_of(source).is_file():
        return None
    path = path_of(source)
    head = read_bytes(path, "journal", first=4096)
    if not is_journal(head.replace(b"\0", b"").decode("ascii", "ignore")):  # In any encoding.
        return None
    return decode(read_bytes(path, "journal"), str(source), "journal")


def _checked(content: dict[str, Any]) -> Entry:
    """Validates a line. Another program may have rewritten its types, such as 1 as 1.0."""
    entry = _ENTRY.validate_python(content)
    lists = (entry.items, entry.categories, *entry.others.get("attributes", {}).values())
    if any(names is not None and len(names) != len(entry.features) for names in lists):
        raise ValueError("its lists differ in length")
    is_offered = entry.late or entry.choice in (None, *range(len(entry.features)))
    if not is_offered or not math.isfinite(entry.time):
        raise ValueError("it has no such choice or time")
    return entry


def _without_lone_surrogates(line: str) -> str:
    """Release 0.4.0 could write a name with half of an emoji, which no table can hold."""
    if "\\ud" not in line:
        return line
    return json.dumps(json.loads(line), ensure_ascii=False).encode(errors="replace").decode()


def entries_in(name: str, lines: Iterable[str]) -> tuple[dict[int, Entry], int]:
    """The entries by their line numbers, and how many lines are torn."""
    entries, torn = {}, 0
    for number, line in enumerate(lines, 1):
        try:
            content = json.loads(_without_lone_surrogates(line))
            version = content.pop(MARK)
            entry = _checked(content) if version <= VERSION else None
        except RecursionError:
            raise limits.too_deep(f"{name}, line {number}") from None
        except (ValueError, TypeError, KeyError, AttributeError):
            torn += bool(line.strip())
            continue
        check_version(name, version, VERSION)
        assert entry is not None
        limits.check_nesting(f"{name}, line {number}", entry.others)
        if entry.categories and entry.agent is None:  # Release 0.3.0 wrote lists whole.
            entry = entry._replace(categories=first_of_each(entry.categories))
        entries[number] = entry
    return entries, torn

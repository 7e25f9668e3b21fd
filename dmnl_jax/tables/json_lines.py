"""Reads JSON objects, one on each line or all in one array, as the rows of a table."""

import collections
import json
import re
from collections.abc import Iterator

import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits
from dmnl_jax.tables.headers import NESTED, short_headers

_BETWEEN = re.compile(r"[\s,\[\]]*")


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    record = dict(pairs)
    if len(record) < len(pairs):
        ((key, _),) = collections.Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is there twice")
    return record


def _cells(record: dict[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """An object gives columns such as price.tea. A list of objects gives a list for each key."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            entries = [dict(_cells(entry)) for entry in value]
            names = dict.fromkeys(name for entry in entries for name in entry)
            filled = sum(map(len, entries))
            limits.check_cells(f"A list in {key!r}", len(value) * len(names), filled)
            for name in names:
                yield f"{prefix}{key}{NESTED}{name}", [x.get(name) for x in entries]
        else:
            yield prefix + key, value


def frame_of(name: str, text: str) -> pd.DataFrame:
    """A row for each object, indexed by its line; or counted from 1, if a line holds several."""
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    records, lines, keys = [], [], set[str]()
    start, end, line = 0, 0, 1
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            record, end = decoder.raw_decode(text, start)
            if not isinstance(record, dict):
                raise ValueError("each row must be an object")
            if text.count("[", start, end) + text.count("{", start, end) > limits.MOST_DEPTH:
                limits.check_nesting(f"{name}, line {line}", record)
            records.append(_without_repeats(list(_cells(record))))
        except RecursionError:
            raise limits.too_deep(f"{name}, line {line}") from None
        except InputError:
            raise
        except ValueError as error:
            cause = getattr(error, "msg", error)
            raise InputError(f"{name}, line {line}: not valid JSON Lines ({cause}).") from None
        lines.append(line)
        keys.update(records[-1])
        limits.check(name, len(keys), limits.MOST_KEYS, "distinct keys")
    limits.check_cells(name, len(records) * len(keys), sum(map(len, records)))
    index = pd.Index(lines if len(set(lines)) == len(lines) else range(1, len(lines) + 1))
    # As objects, since beside a null pandas would round long ids to floats.
    frame = pd.DataFrame(records, index, dtype=object)
    frame = frame.set_axis(short_headers(list(frame.columns)), axis=1)
    kinds = {column: pd.api.types.infer_dtype(frame[column]) for column in frame}
    return frame.astype({c: float for c, kind in kinds.items() if kind == "floating"})

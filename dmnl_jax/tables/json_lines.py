"""JSON objects, one on each line or all in one array, as the rows of a table."""

import collections
import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits
from dmnl_jax.tables.names import NESTED, shortened

_BETWEEN = re.compile(r"[\s,\[\]]*")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        ((key, _),) = collections.Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is there twice")
    return found


def _cells(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """An inner object gives columns such as price.tea. A list of objects gives a list a key."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            entries = [dict(_cells(entry)) for entry in value]
            names = dict.fromkeys(name for entry in entries for name in entry)
            limits.check_cells(
                f"A list in {key!r}", len(value) * len(names), sum(map(len, entries))
            )
            for name in names:
                yield f"{prefix}{key}{NESTED}{name}", [x.get(name) for x in entries]
        else:
            yield prefix + key, value


def frame_of(name: str, text: str) -> pd.DataFrame:
    """Rows are numbered by their lines, or from 1 where a line holds several."""
    decoder = json.JSONDecoder(object_pairs_hook=_once_each)
    records, lines, keys, start, end, line = [], [], set[str](), 0, 0, 1
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            record, end = decoder.raw_decode(text, start)
            if not isinstance(record, dict):
                raise ValueError("each row must be an object")
            if text.count("[", start, end) + text.count("{", start, end) > limits.MOST_DEPTH:
                limits.check_nesting(f"{name}, line {line}", record)
            records.append(_once_each(list(_cells(record))))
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
    frame = frame.set_axis(shortened(list(frame.columns)), axis=1)
    kinds = {column: pd.api.types.infer_dtype(frame[column]) for column in frame}
    return frame.astype({c: float for c, kind in kinds.items() if kind == "floating"})

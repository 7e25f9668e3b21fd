"""JSON objects, one on each line or all in one array, as the rows of a table."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dmnl_jax.data.tables.names import NESTED, shortened
from dmnl_jax.errors import InputError

_BETWEEN = re.compile(r"[\s,\[\]]*")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {max(keys, key=keys.count)!r} is there twice")
    return found


def _cells(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """An inner object gives columns such as price.tea. A list of objects gives a list a key."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            entries = [dict(_cells(entry)) for entry in value]
            for name in dict.fromkeys(name for entry in entries for name in entry):
                yield f"{prefix}{key}{NESTED}{name}", [x.get(name) for x in entries]
        else:
            yield prefix + key, value


def frame_of(name: str, text: str) -> pd.DataFrame:
    """Rows are numbered by their lines, or from 1 where a line holds several."""
    decoder = json.JSONDecoder(object_pairs_hook=_once_each)
    records, lines, start, end, line = [], [], 0, 0, 1
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            record, end = decoder.raw_decode(text, start)
            if not isinstance(record, dict):
                raise ValueError("each row must be an object")
            records.append(_once_each(list(_cells(record))))
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", error)
            raise InputError(f"{name}, line {line}: not valid JSON Lines ({cause}).") from None
        lines.append(line)
    index = pd.Index(lines if len(set(lines)) == len(lines) else range(1, len(lines) + 1))
    # As objects, since beside a null pandas would round long ids to floats.
    frame = pd.DataFrame(records, index, dtype=object)
    frame = frame.set_axis(shortened(list(frame.columns)), axis=1)
    kinds = {column: pd.api.types.infer_dtype(frame[column]) for column in frame}
    return frame.astype({c: float for c, kind in kinds.items() if kind == "floating"})

"""Saves and restores the queue of offers, in about the bytes that their candidates take."""

import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmnl_jax.live.offers import OfferQueue
from dmnl_jax.live.records import Record, RecordLayout, with_assortment_size, with_rows
from dmnl_jax.live.saving import FilePart
from dmnl_jax.logs.journal import Entry
from dmnl_jax.stored.migrations import Arrays


def queue_part(queue: OfferQueue) -> FilePart:
    """Stores the records of each layout in one array, without their padding.

    An entry's tables, such as its features, repeat rows of its record. They are stored again, in
    the array "exact", only where the record has rounded them.
    """
    by_layout: dict[tuple[RecordLayout, int], list[Record]] = {}
    name_lists: dict[str, int] = {}
    waiting, exact = [], [np.zeros(0)]
    for offer in queue.waiting.values():
        entry, record = offer.entry, offer.record
        layout = record.dtype, int(np.flatnonzero(record["available"][0]).max(initial=0)) + 1
        by_layout.setdefault(layout, []).append(record)
        tables, exact_shapes = _tables(entry), {}
        for name, table in tables.items():
            values = np.array(table, float)
            if not np.array_equal(values, _offered_rows(record, name)):
                exact.append(values.ravel())
                exact_shapes[name] = values.shape
        names = name_lists.setdefault(json.dumps(entry.feature_names), len(name_lists))
        bare = _with_tables(entry, dict.fromkeys(tables))._replace(feature_names=None)
        waiting.append([bare, offer.is_closed, list(by_layout).index(layout), names, exact_shapes])

    index = {"waiting": waiting, "closed": queue.closed, "names": [*map(json.loads, name_lists)]}
    index["rows"] = [dtype["available"].shape[0] for dtype, _ in by_layout]
    arrays: Arrays = {
        f"offers-{n}": with_rows(np.concatenate(records), used_rows)
        for n, ((_, used_rows), records) in enumerate(by_layout.items())
    }
    arrays["queue"] = np.frombuffer(json.dumps(index).encode(), np.uint8)
    arrays["exact"] = np.concatenate(exact)
    return {"wait": queue.wait, "max_open": queue.limit}, arrays


def restore_queue(queue: OfferQueue, size: int, arrays: Arrays) -> None:
    """The inverse of `queue_part`, for a problem whose assortments have this `size`."""
    index, start = json.loads(arrays["queue"].tobytes()), 0
    by_layout = [
        iter(with_rows(arrays[f"offers-{layout}"], rows)[:, None])
        for layout, rows in enumerate(index["rows"])
    ]
    for fields, is_closed, layout, names, exact_shapes in index["waiting"]:
        entry, record = Entry(*fields), next(by_layout[layout])
        tables = {name: _offered_rows(record, name) for name in _tables(entry)}
        for name, shape in exact_shapes.items():
            end = start + int(np.prod(shape))
            tables[name], start = arrays["exact"][start:end].reshape(shape), end
        entry = _with_tables(entry, {name: np.asarray(x).tolist() for name, x in tables.items()})
        entry = entry._replace(feature_names=index["names"][names])
        queue.restore(entry, with_assortment_size(record, size), is_closed)
    queue.closed.update(index["closed"])


def _tables(entry: Entry) -> dict[str, ArrayLike]:
    others = {name: x for name, x in entry.others.items() if name in ("levels", "embeddings")}
    return {"features": entry.features} | others


def _with_tables(entry: Entry, tables: dict[str, Any]) -> Entry:
    others = {name: tables.get(name, x) for name, x in entry.others.items()}
    return entry._replace(features=tables["features"], others=others)


def _offered_rows(record: Record, name: str) -> ArrayLike:
    rows = record["answer"][0, :-1]
    return record[name][0, rows[rows >= 0]] if name in (record.dtype.names or ()) else []

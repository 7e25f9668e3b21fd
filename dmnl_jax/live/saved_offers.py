"""The waiting offers in a saved agent's file, at about the size of their candidates."""

import json
from typing import Any

import numpy as np

from dmnl_jax.live.offers import Queue, Waiting
from dmnl_jax.live.records import for_size, with_rows
from dmnl_jax.live.saving import Parts
from dmnl_jax.logs.journal import Entry

_TABLES = ("features", "levels", "embeddings")


def of_queue(queue: Queue) -> Parts:
    """Records of one layout share an array, without their padding.

    An entry's tables are rows of its record. They are kept beside it only if it has rounded them.
    """
    layouts: dict[Any, list[Any]] = {}
    names: dict[Any, int] = {}
    waiting, exact = [], [np.zeros(0)]
    for offer in queue.waiting.values():
        entry, record, sizes = offer.entry, offer.record, {}
        rows = int(np.flatnonzero(record["available"][0]).max(initial=0)) + 1
        layouts.setdefault(layout := (record.dtype, rows), []).append(record)
        for name, table in _tables(entry).items():
            if not np.array_equal(values := np.array(table, float), _offered(offer, name)):
                exact.append(values.ravel())
                sizes[name] = values.shape
        named = names.setdefault(json.dumps(entry.feature_names), len(names))
        bare = _with_tables(entry, dict.fromkeys(_tables(entry)))._replace(feature_names=None)
        waiting.append([bare, offer.is_closed, list(layouts).index(layout), named, sizes])
    arrays = {
        f"offers-{n}": with_rows(np.concatenate(records), rows)
        for n, ((_, rows), records) in enumerate(layouts.items())
    }
    listed = {"waiting": waiting, "closed": queue.closed, "names": [*map(json.loads, names)]}
    listed["rows"] = [kind["available"].shape[0] for kind, _ in layouts]
    arrays |= {"queue": np.frombuffer(json.dumps(listed).encode(), np.uint8)}
    return {"wait": queue.wait, "max_open": queue.limit}, arrays | {"exact": np.concatenate(exact)}


def fill_queue(queue: Queue, size: int, arrays: dict[str, Any]) -> None:
    """The inverse of `of_queue`, for a problem whose assortments have this `size`."""
    listed, start = json.loads(arrays["queue"].tobytes()), 0
    records = [
        iter(with_rows(arrays[f"offers-{layout}"], rows)[:, None])
        for layout, rows in enumerate(listed["rows"])
    ]
    for fields, is_closed, layout, named, shapes in listed["waiting"]:
        offer = Waiting(Entry(*fields), next(records[layout]))
        tables = {name: _offered(offer, name) for name in _tables(offer.entry).keys() - shapes}
        for name, shape in shapes.items():
            end = start + int(np.prod(shape))
            tables[name], start = arrays["exact"][start:end].reshape(shape), end
        entry = _with_tables(offer.entry, {name: x.tolist() for name, x in tables.items()})
        entry = entry._replace(feature_names=listed["names"][named])
        queue.restore(entry, for_size(offer.record, size), is_closed)
    queue.closed.update(listed["closed"])


def _tables(entry: Entry) -> dict[str, Any]:
    return {"features": entry.features} | {n: x for n, x in entry.others.items() if n in _TABLES}


def _with_tables(entry: Entry, tables: dict[str, Any]) -> Entry:
    others = {name: tables.get(name, x) for name, x in entry.others.items()}
    return entry._replace(features=tables["features"], others=others)


def _offered(offer: Waiting, name: str) -> Any:
    """The offered rows of one of a record's tables."""
    rows = offer.record["answer"][0, :-1]
    return (
        offer.record[name][0, rows[rows >= 0]] if name in (offer.record.dtype.names or ()) else []
    )

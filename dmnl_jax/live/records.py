"""A live visit as one NumPy record of 32-bit words, which goes to the device in one transfer.

Each array that is sent to a device takes as long as a visit's arithmetic.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike, NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.model.context import Context, columns_of
from dmnl_jax.model.names import WHOLE_COLUMNS
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_choice, check_user_features

Record: TypeAlias = NDArray[np.void]
RecordLayout: TypeAlias = np.dtype[np.void]
_ColumnShapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # each name, and a row's shape

PARTIAL = 2**32 - 1  # As the number of offers, it says that only the offered candidates are known.
_FEWEST_ROWS = 16
_LARGEST = 1e18
_PER_VISIT = ("user_features", "user_id", "user_generation", "counters", "answer")
_ATTRIBUTE = "attribute "  # starts the name of an attribute's field
_ALL_AVAILABLE = np.array(True)


class DeviceVisit(NamedTuple):
    """A record's contents on the device."""

    context: Context
    counters: Array  # the seed, and the number of offers before this one
    answer: Array  # the assortment, then the choice; or with options, the pins, then the size


@functools.lru_cache(maxsize=256)
def _layout(
    rows: int, size: int, real: DTypeLike, columns: _ColumnShapes, user_dim: int, has_users: bool
) -> RecordLayout:
    whole = ("categories", "available", *WHOLE_COLUMNS, _ATTRIBUTE)
    fields = [(n, np.int32 if n.startswith(whole) else real, (rows, *rest)) for n, rest in columns]
    if user_dim:
        fields += [("user_features", real, (user_dim,))]
    if has_users:
        fields += [("user_id", np.int32, ()), ("user_generation", np.int32, ())]
    return np.dtype([*fields, ("counters", np.uint32, (2,)), ("answer", np.int32, (size + 1,))])


def record_of(context: Context, problem: Problem) -> Record:
    """`context`, checked and padded with unavailable items. Any ids are left at 0."""
    shape, dim, size = np.shape(context.features), problem.dim, problem.assortment_size
    if len(shape) != 2 or shape[1] != dim or not shape[0]:
        raise InputError(f"features must have shape [N, {dim}] with N ≥ 1, not {shape}.")
    given = columns_of(context)
    given |= {_ATTRIBUTE + name: x for name, x in sorted(given.pop("attributes", {}).items())}
    columns = {name: np.asarray(x) for name, x in given.items() if name != "ids"}
    if problem.num_ids is not None:
        columns |= dict.fromkeys(WHOLE_COLUMNS, np.array(0))
    columns.setdefault("available", _ALL_AVAILABLE)
    rows = 1 << (max(shape[0], size, _FEWEST_ROWS) - 1).bit_length()
    shapes = tuple((name, column.shape[1:]) for name, column in columns.items())
    real, has_users = jax.dtypes.canonicalize_dtype(float), problem.num_users is not None
    record = np.zeros(1, _layout(rows, size, real, shapes, problem.user_dim, has_users))

    check_user_features(problem, context)
    if problem.user_dim:
        features = np.nan if context.user_features is None else np.asarray(context.user_features)
        if (np.abs(features) >= _LARGEST).any():
            raise InputError(f"user_features must be below {_LARGEST:g} in size.")
        record["user_features"] = features
    for name, column in columns.items():
        if name == "categories" or name.startswith(_ATTRIBUTE):
            if column.dtype.kind not in "iu":  # Only equality matters.
                column = np.unique(column, return_inverse=True)[1]
        elif name not in ("available", *WHOLE_COLUMNS):
            largest = np.abs(column).max() if column.dtype.kind in "biuf" else np.nan
            if not largest < _LARGEST:
                raise InputError(f"{name} must be finite numbers, below {_LARGEST:g} in size.")
        record[name][0, : shape[0]] = column
    return record


def padded(rows: list[int], size: int) -> list[int]:
    return rows + [-1] * (size - len(rows))


def write_answer(record: Record, assortment: ArrayLike, choice: int) -> None:
    """Check the assortment and the choice, and put them in `record`."""
    given, answer, available = np.asarray(assortment), record["answer"][0], record["available"][0]
    size = len(answer) - 1
    if given.ndim != 1 or given.dtype.kind not in "iu" or len(given) > size:
        raise InputError(f"assortment must be at most {size} item indices, not {assortment!r}.")
    items = given.tolist()
    offered = [item for item in items if item != -1]
    are_available = all(0 <= item < len(available) and available[item] for item in offered)
    if not are_available or len(set(offered)) < len(offered):
        raise InputError(f"assortment must hold distinct, available candidates, not {items}.")
    check_choice(items, choice)
    answer[:] = [*padded(items, size), choice]


def with_assortment_size(record: Record, size: int) -> Record:
    """`record` for another K. A longer offer keeps its first `size` items."""
    other_fields: Any = record.dtype.descr[:-1]
    resized = np.zeros(1, [*other_fields, ("answer", np.int32, (size + 1,))])
    for name, *_ in other_fields:
        resized[name] = record[name]
    *items, choice = record["answer"][0].tolist()
    resized["answer"] = [*padded(items[:size], size), choice]
    return resized


def with_rows(record: Record, rows: int) -> Record:
    """`record` with fewer rows of items, or with more that are unavailable."""
    names, dtype = record.dtype.names or (), record.dtype
    shapes = {n: dtype[n].shape if n in _PER_VISIT else (rows, *dtype[n].shape[1:]) for n in names}
    resized = np.zeros(len(record), [(name, dtype[name].base, shapes[name]) for name in names])
    for name in names:
        shared = ... if name in _PER_VISIT else np.s_[:, : min(rows, dtype[name].shape[0])]
        resized[name][shared] = record[name][shared]
    return resized


def unpacked(words: Array, layout: RecordLayout) -> DeviceVisit:
    """The visit in one record's `words`."""
    assert layout.fields is not None
    fields: dict[str, Any] = {
        name: words[offset // 4 : (offset + kind.itemsize) // 4].view(kind.base).reshape(kind.shape)
        for name, (kind, offset, *_) in layout.fields.items()
    }
    counters, answer = fields.pop("counters"), fields.pop("answer")
    names = [name for name in fields if name.startswith(_ATTRIBUTE)]
    attributes = {name.removeprefix(_ATTRIBUTE): fields.pop(name) for name in names}
    return DeviceVisit(Context(**fields, attributes=attributes), counters, answer)

"""Parquet and Feather, and any records in them, by way of PyArrow."""

import collections
import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from dmnl_jax.data.tables import folders
from dmnl_jax.data.tables.names import NESTED, shortened
from dmnl_jax.errors import InputError

MARKS = (b"PAR1", b"ARROW1", b"FEA1")


@contextlib.contextmanager
def _refusing(words: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, ValueError, OSError) as error:
        raise InputError(f"{words}: {error}") from None


def of_file(name: str, content: bytes) -> pd.DataFrame:
    is_parquet = content.startswith(MARKS[0])
    with _refusing(f"{name} is a damaged {'Parquet' if is_parquet else 'Feather'} file"):
        module = pyarrow.parquet if is_parquet else pyarrow.feather
        return _frame(module.read_table(io.BytesIO(content)))


def of_folder(path: Path) -> pd.DataFrame:
    """All the Parquet parts below `path`. A folder such as day=3 gives a column."""
    files = folders.parts_in(path)
    with _refusing(f"{path} is a folder, and not one of Parquet parts that fit together"):
        parts = [_part(file) for file in files]
        frame = _frame(_joined(parts))
    keys = pd.DataFrame([folders.partition_of(file.relative_to(path)) for file in files])
    for key, values in keys.loc[keys.index.repeat([*map(len, parts)])].items():
        if not all(key in part.column_names for part in parts):
            frame[key] = values.astype("string[pyarrow]").array
    return frame


def _part(file: Path) -> Any:
    with _refusing(f"{file.name}"), pyarrow.parquet.ParquetFile(file) as opened:
        return opened.read()


def _joined(parts: list[Any]) -> Any:
    """A part may lack a column, or give it another type. Types with no common one become text."""
    if not parts:
        raise ValueError("it has no files")
    kinds = collections.defaultdict(set)
    for field in (field for part in parts for field in part.schema):
        kinds[field.name].add(field.type)

    def common(types: set[Any]) -> Any:
        plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
        try:
            schemas = [pa.schema([("", kind)]) for kind in plain]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            return pa.large_string()

    kind_of = {name: common(types) for name, types in kinds.items()}
    cast = [part.cast(pa.schema([(n, kind_of[n]) for n in part.column_names])) for part in parts]
    # What pandas noted of the first part's types need not hold for the rest.
    is_alike = all(len(types) == 1 for types in kinds.values())
    joined = pa.concat_tables(cast, promote_options="default")
    return joined.replace_schema_metadata(parts[0].schema.metadata if is_alike else None)


def without_records(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame`, with any column of dicts, or of lists of them, as a column for each key."""

    def is_record(cell: Any) -> bool:
        is_list = isinstance(cell, list | np.ndarray) and len(cell)
        return isinstance(cell[0] if is_list else cell, dict)

    for name, column in frame.items():
        if column.dtype == object and any(map(is_record, column.iloc[:1000])):
            with _refusing(f"The records in the column {name!r} do not fit together"):
                table = pa.table({str(name): pa.array(column, from_pandas=True)})
                flat = _frame(table, short=False).set_axis(frame.index)
            frame = pd.concat([frame.drop(columns=[name]), flat], axis=1)
    return frame.set_axis(shortened(list(frame.columns)), axis=1)


def _is_list(kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind))


def _columns(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """As in JSON: a record gives columns such as price.tea, and a list of them a list a key."""
    if pa.types.is_struct(column.type):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _columns(f"{name}.{field.name}".removeprefix("."), inner)
    elif _is_list(column.type) and pa.types.is_struct(column.type.value_type):
        lists = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        for key, values in _columns("", lists.values):
            yield f"{name}{NESTED}{key}", type(lists).from_arrays(lists.offsets, values)
    else:
        yield name, column


def _frame(table: Any, short: bool = True) -> pd.DataFrame:
    """With whole numbers kept whole: beside a null, pandas would round them to floats."""
    named = zip(table.column_names, table.columns, strict=True)
    flat = [found for pair in named for found in _columns(*pair)]
    names = [name for name, _ in flat]
    table = pa.table(
        [x for _, x in flat], shortened(names) if short else names, metadata=table.schema.metadata
    )
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame: pd.DataFrame = table.to_pandas(types_mapper=whole.get, integer_object_nulls=True)
    return frame

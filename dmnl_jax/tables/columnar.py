"""Reads Parquet and Feather with PyArrow, and flattens nested records into columns."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits
from dmnl_jax.tables.headers import NESTED, short_headers

_PARQUET, _FEATHER, _OLD_FEATHER = b"PAR1", b"ARROW1", b"FEA1"
MAGIC_BYTES = (_PARQUET, _FEATHER, _OLD_FEATHER)
# These formats keep deleted rows in their Parquet files, so the folder alone would be misread.
_TRANSACTION_LOGS = {
    "_delta_log": "Delta Lake",
    ".hoodie": "Hudi",
    "metadata/*.metadata.json*": "Iceberg",
    "_spark_metadata": "Spark streaming",
}


@contextlib.contextmanager
def _refusing(message: str) -> Iterator[None]:
    """Turns PyArrow's errors into an InputError that starts with `message`."""
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, ValueError, OSError) as error:
        raise InputError(f"{message}: {' '.join(str(error).split())}") from None


def read_file(name: str, content: bytes) -> pd.DataFrame:
    is_parquet, buffer = content.startswith(_PARQUET), pa.py_buffer(content)
    with _refusing(f"{name} is a damaged {'Parquet' if is_parquet else 'Feather'} file"):
        if content.startswith(_OLD_FEATHER):  # It is never compressed.
            return _frame(pyarrow.feather.read_table(buffer))
        form = pa.dataset.ParquetFileFormat() if is_parquet else pa.dataset.IpcFileFormat()
        part = form.make_fragment(buffer)
        _check_size(name, [part])
        return _frame(part.to_table())


def read_folder(path: Path) -> pd.DataFrame:
    """All the Parquet parts below `path`. A folder such as day=03 gives a column of text."""
    _refuse_transaction_logs(path.resolve())
    with _refusing(f"{path} is a folder, and not one of Parquet parts that fit together"):
        parts = [*pa.dataset.dataset(path.resolve(), format="parquet").get_fragments()]
        if not parts:
            raise ValueError("it has no files")
        parts.sort(key=lambda part: re.sub(r"\d+", lambda number: number[0].zfill(30), part.path))
        _check_size(path, parts)
        files, base = [part.path for part in parts], path.resolve().as_posix()
        schemas = [part.physical_schema for part in parts]
        keys = dict.fromkeys(re.findall(r"/([^/=]+)=", "".join(x[len(base) :] for x in files)))
        path_keys = [key for key in keys if not all(key in schema.names for schema in schemas)]
        path_schema = pa.schema([(key, pa.string()) for key in path_keys])
        whole = pa.dataset.dataset(
            files,
            _common_schema([*schemas, path_schema]),
            partitioning=pa.dataset.HivePartitioning(path_schema),
            partition_base_dir=base,
        )
        return _frame(whole.to_table())


def _refuse_transaction_logs(path: Path) -> None:
    above = [path]
    while "=" in above[-1].name or above[-1].name == "data":  # It may be a part of a larger table.
        above.append(above[-1].parent)
    for pattern, kind in _TRANSACTION_LOGS.items():
        if any(path.rglob(pattern)) or any(any(folder.glob(pattern)) for folder in above):
            raise InputError(
                f"{path} is in a table of {kind}, whose log says which of its files still count. "
                "Read it with its own library, and pass the DataFrame or save it as Parquet."
            )


def _check_size(name: object, parts: list[pa.dataset.Fragment]) -> None:
    """Checks the limits against the files' metadata, before any cell is decompressed."""
    cells = 0
    for part in parts:
        limits.check(name, len(part.physical_schema), limits.MOST_KEYS, "columns")
        if not isinstance(part, pa.dataset.ParquetFileFragment):
            cells += part.count_rows() * len(part.physical_schema)
            continue
        for group in map(part.metadata.row_group, range(part.num_row_groups)):
            cells += sum(group.column(n).num_values for n in range(group.num_columns))
    limits.check_cells(name, cells)


def _common_schema(schemas: list[pa.Schema]) -> pa.Schema:
    """One schema for parts whose columns or types differ. Incompatible types become text."""

    def common(name: str) -> pa.Field:
        alone = [pa.schema([schema.field(name)]) for schema in schemas if name in schema.names]
        try:
            return pa.unify_schemas(alone, promote_options="permissive").field(0)
        except pa.ArrowException:
            return pa.field(name, pa.string())

    with contextlib.suppress(pa.ArrowException):  # This way keeps pandas' metadata.
        return pa.unify_schemas(schemas)
    return pa.schema(map(common, dict.fromkeys(n for schema in schemas for n in schema.names)))


def without_records(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame`, with any column of dicts, or of lists of them, as a column for each key."""

    def is_record(cell: object) -> bool:
        if isinstance(cell, list | np.ndarray) and len(cell):
            cell = cell[0]
        return isinstance(cell, dict)

    for name, column in frame.items():
        if column.dtype == object and any(map(is_record, column.iloc[:1000])):
            with _refusing(f"The records in the column {name!r} do not fit together"):
                table = pa.table({str(name): pa.array(column, from_pandas=True)})
                flat = _frame(table, short=False).set_axis(frame.index)
            frame = pd.concat([frame.drop(columns=[name]), flat], axis=1)
    return frame.set_axis(short_headers(list(frame.columns)), axis=1)


def _columns(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A record gives columns such as price.tea. A list of records gives a list for each key."""
    is_list = pa.types.is_list(column.type) or pa.types.is_large_list(column.type)
    if pa.types.is_struct(column.type):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _columns(f"{name}.{field.name}".removeprefix("."), inner)
    elif is_list and pa.types.is_struct(column.type.value_type):
        lists = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        for key, values in _columns("", lists.values):
            yield f"{name}{NESTED}{key}", type(lists).from_arrays(lists.offsets, values)
    else:
        yield name, column


def _frame(table: pa.Table, short: bool = True) -> pd.DataFrame:
    """A flat DataFrame. Integers stay exact, which beside a null pandas would round to floats."""
    named = zip(table.column_names, table.columns, strict=True)
    flat = [pair for name, column in named for pair in _columns(name, column)]
    names, arrays = [name for name, _ in flat], [array for _, array in flat]
    headers = short_headers(names) if short else names
    table = pa.table(arrays, headers, metadata=table.schema.metadata)
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame: pd.DataFrame = table.to_pandas(types_mapper=whole.get, integer_object_nulls=True)
    return frame

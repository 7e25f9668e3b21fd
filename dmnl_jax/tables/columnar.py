"""Parquet and Feather, and any records in them, by way of PyArrow."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.feather

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits
from dmnl_jax.tables.names import NESTED, shortened

MARKS = _PARQUET, _FEATHER, _OLD_FEATHER = b"PAR1", b"ARROW1", b"FEA1"
_LOGS = {
    "_delta_log": "Delta Lake",
    ".hoodie": "Hudi",
    "metadata/*.metadata.json*": "Iceberg",
    "_spark_metadata": "Spark streaming",
}


@contextlib.contextmanager
def _refusing(words: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, ValueError, OSError) as error:
        raise InputError(f"{words}: {' '.join(str(error).split())}") from None


def of_file(name: str, content: bytes) -> pd.DataFrame:
    is_parquet, buffer = content.startswith(_PARQUET), pa.py_buffer(content)
    with _refusing(f"{name} is a damaged {'Parquet' if is_parquet else 'Feather'} file"):
        if content.startswith(_OLD_FEATHER):  # It is never compressed.
            return _frame(pyarrow.feather.read_table(buffer))
        form = pa.dataset.ParquetFileFormat() if is_parquet else pa.dataset.IpcFileFormat()
        _check_size(name, [part := form.make_fragment(buffer)])
        return _frame(part.to_table())


def of_folder(path: Path) -> pd.DataFrame:
    """All the Parquet parts below `path`. A folder such as day=03 gives a column of text."""
    _refuse_logged(path.resolve())
    with _refusing(f"{path} is a folder, and not one of Parquet parts that fit together"):
        parts = [*pa.dataset.dataset(path.resolve(), format="parquet").get_fragments()]
        if not parts:
            raise ValueError("it has no files")
        parts.sort(key=lambda part: re.sub(r"\d+", lambda number: number[0].zfill(30), part.path))
        _check_size(path, parts)
        files, base = [part.path for part in parts], path.resolve().as_posix()
        schemas = [part.physical_schema for part in parts]
        keys = dict.fromkeys(re.findall(r"/([^/=]+)=", "".join(x[len(base) :] for x in files)))
        lacked = [key for key in keys if not all(key in schema.names for schema in schemas)]
        of_paths = pa.schema([(key, pa.string()) for key in lacked])
        whole = pa.dataset.dataset(
            files,
            _common_schema([*schemas, of_paths]),
            partitioning=pa.dataset.HivePartitioning(of_paths),
            partition_base_dir=base,
        )
        return _frame(whole.to_table())


def _refuse_logged(path: Path) -> None:
    above = [path]
    while "=" in above[-1].name or above[-1].name == "data":  # It may be a part of a larger table.
        above.append(above[-1].parent)
    for pattern, kind in _LOGS.items():
        if any(path.rglob(pattern)) or any(any(folder.glob(pattern)) for folder in above):
            raise InputError(
                f"{path} is in a table of {kind}, whose log says which of its files still count. "
                "Read it with its own library, and pass the DataFrame or save it as Parquet."
            )


def _check_size(name: object, parts: list[Any]) -> None:
    """From the files' own accounts, before any cell is unpacked."""
    cells = 0
    for part in parts:
        limits.check(name, len(part.physical_schema), limits.MOST_KEYS, "columns")
        if not isinstance(part, pa.dataset.ParquetFileFragment):
            cells += part.count_rows() * len(part.physical_schema)
            continue
        for group in map(part.metadata.row_group, range(part.num_row_groups)):
            cells += sum(group.column(n).num_values for n in range(group.num_columns))
    limits.check_cells(name, cells)


def _common_schema(schemas: list[Any]) -> Any:
    """A part may lack a column, or give it another type. Types with no common one become text."""

    def common(name: str) -> Any:
        alone = [pa.schema([schema.field(name)]) for schema in schemas if name in schema.names]
        try:
            return pa.unify_schemas(alone, promote_options="permissive").field(0)
        except pa.ArrowException:
            return pa.field(name, pa.string())

    with contextlib.suppress(pa.ArrowException):  # This keeps what pandas noted of the types.
        return pa.unify_schemas(schemas)
    return pa.schema(map(common, dict.fromkeys(n for schema in schemas for n in schema.names)))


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

"""The features in a table, or in it and a table of items."""

import fnmatch
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.data.tables.names import listed
from dmnl_jax.data.tables.table import Table, plain_name
from dmnl_jax.errors import InputError


def pick(
    tables: Sequence[Table], patterns: Sequence[str] | None, used: Iterable[str | None]
) -> tuple[list[tuple[Table, str]], list[str]]:
    """The columns that `patterns` pick, or every numeric one not `used`; and those left over.

    A column that several tables have is the first one's.
    """
    everything: dict[str, tuple[Table, str]] = {}
    for table in tables:
        for column in table.columns:
            everything.setdefault(plain_name(column), (table, column))
    taken = {plain_name(column) for column in used if column}
    free = {name: found for name, found in everything.items() if name not in taken}
    names = [] if patterns else list(free)
    for pattern in map(str, patterns or ()):
        wanted = plain_name(pattern)
        matches = [name for name in everything if name == wanted or fnmatch.fnmatch(name, wanted)]
        if not matches:
            tables[0].find(pattern)
        names += [name for name in matches if name in free]
    picked = [
        (t, t.require("features", c, ())) for t, c in map(free.__getitem__, dict.fromkeys(names))
    ]
    if not patterns:
        picked = [
            (t, c) for t, c in picked if t.verbatim or _is_embedding(t, c) or t.holds_numbers(c)
        ]
    unused = [pair for pair in free.values() if pair not in picked]
    for table in tables:
        table.unused = [column for holder, column in unused if holder is table]
    return picked, [column for _, column in unused]


def note(used: Sequence[str], unused: Sequence[str]) -> str:
    return f"Features: {listed(used) or 'none'}" + f". Columns not used: {listed(unused)}" * bool(
        unused
    )


def is_text(table: Table, column: str) -> bool:
    is_other = (
        _is_embedding(table, column) or table.holds_numbers(column) or table.holds_dates(column)
    )
    return not is_other


def numbers(table: Table, column: str) -> pd.DataFrame:
    """One feature; or several, from a column of lists or of text such as "[0.1, 0.2]"."""
    if table.holds_dates(column) and table.cells[column].dtype.kind not in "iuf":
        raise InputError(
            f"{table.name}: {column!r} holds dates, which are not numbers. Turn it into what "
            "matters, such as a count of days or the weekday's name."
        )
    if _is_embedding(table, column):
        return _embedding(table, column)
    return table.numbers(column).to_frame(column)


def width(table: Table, column: str) -> int:
    """How many features `numbers` would give."""
    if not _is_embedding(table, column):
        return 1
    return len(_embedding(table.reshaped(table.cells.iloc[:100]), column).columns)


def by_key(table: Table, column: str, values: Any, keys: "pd.Series[str]") -> Any:
    """The `values` of a column, indexed by the rows' `keys`. Rows with one key must agree."""
    rows = pd.concat([keys, values], axis=1, ignore_index=True)
    differs = keys.duplicated() & ~rows.duplicated() & (keys != "")
    table.refuse(differs, column, "differs from an earlier row with the same id. Keep one.")
    return values.set_axis(pd.Index(keys))[~keys.duplicated().to_numpy()]


def _is_embedding(table: Table, column: str) -> bool:
    for cell in table.cells[column].iloc[:100].dropna():
        if isinstance(cell, list | np.ndarray) and len(cell):
            return np.asarray(cell).dtype.kind in "iuf"
        if isinstance(cell, str) and cell.strip():
            return cell.strip().startswith("[") and not set(cell) - set("[]0123456789eE+-., \n")
    return False


def _embedding(table: Table, column: str) -> pd.DataFrame:
    def vector(row: object, cell: object) -> np.typing.NDArray[np.float64]:
        if isinstance(cell, str):
            cell = cell.strip("[] \n").replace(",", " ").split()
        try:
            return np.asarray(cell if isinstance(cell, list | np.ndarray) else [], float)
        except ValueError:
            raise InputError(
                f"{table.name}, row {table.row_number(row)}, column {column!r}: not a list of "
                "numbers."
            ) from None

    vectors = [vector(row, cell) for row, cell in table.cells[column].items()]
    lengths = pd.Series([len(v) for v in vectors], table.cells.index)
    dim = int(lengths[lengths > 0].iloc[0])
    table.refuse(~lengths.isin([0, dim]), column, f"does not have {dim} numbers like the first.")
    matrix = np.stack([v if len(v) else np.full(dim, np.nan) for v in vectors])
    table.refuse(
        pd.DataFrame(np.isinf(matrix), lengths.index).any(axis=1), column, "is not finite."
    )
    return pd.DataFrame(matrix, lengths.index, [f"{column}_{i}" for i in range(dim)])

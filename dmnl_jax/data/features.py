"""The numeric features of a table."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dmnl_jax.data.table import Table
from dmnl_jax.errors import InputError


def read_features(
    table: Table, patterns: Sequence[str] | None, used: Iterable[str | None]
) -> tuple[pd.DataFrame, str]:
    """The columns that `patterns` pick, or every numeric one not `used`, and a note of the choice.

    A column of lists, or of text such as "[0.1, 0.2]", is an embedding and gives several features.
    """
    rest = [column for column in table.columns if column not in set(used)]
    if patterns:
        columns = [column for column in table.matching(patterns) if column in rest]
    else:
        rest = [table.require("features", column, ()) for column in rest]
        columns = [c for c in rest if _is_embedding(table, c) or table.holds_numbers(c)]
    parts = [
        _embedding(table, column) if _is_embedding(table, column) else table.numbers(column)
        for column in columns
    ]
    note = f"Features: {_listed(columns) or 'none'}"
    if ignored := [column for column in rest if column not in columns]:
        note += f". Columns not used: {_listed(ignored)}"
    return pd.concat(parts, axis=1) if parts else pd.DataFrame(index=table.cells.index), note


def _listed(columns: Sequence[str]) -> str:
    return ", ".join(columns[:12]) + (f" and {len(columns) - 12} more" if len(columns) > 12 else "")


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
                f"{table.name}, row {row}, column {column!r}: not a list of numbers."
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

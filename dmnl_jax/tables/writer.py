"""Writes CSV files that a spreadsheet opens safely."""

from pathlib import Path

import pandas as pd

from dmnl_jax.stored import files


def _as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_as_text)
    with files.replacing(path) as partial:
        table.to_csv(partial, index=False, lineterminator="\n")

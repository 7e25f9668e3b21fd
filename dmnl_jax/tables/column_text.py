"""The cells of one column as text, whatever type they were read in."""

import json
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# Columns, indexed like the cells of their table.
Strings: TypeAlias = "pd.Series[str]"
Numbers: TypeAlias = "pd.Series[float]"
Mask: TypeAlias = "pd.Series[bool]"

TEXT = pd.StringDtype("pyarrow")
LIST_TYPES = (list, tuple, np.ndarray)
_ERRORS = ["#n/a", "#ref!", "#div/0!", "#value!", "#name?", "#num!", "#null!", "#spill!", "#calc!"]
UNKNOWN = ["na", "n/a", "nan", "null", "<na>", "\\n", *_ERRORS]
# These mark a missing number. A name, however, may really be "none" or a dash.
MISSING = ["", *UNKNOWN, "none", "?", ".", "-", "--", "---", "–", "—", "―"]


def cell_text(cell: Any) -> str:
    """One cell as text: "" if it is missing, 1 for 1.0, and a|b for a list."""
    if isinstance(cell, list | np.ndarray):
        return "|".join(map(cell_text, cell))
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if pd.isna(cell) else str(cell)


def _flattened(cell: object) -> list[str]:
    if isinstance(cell, LIST_TYPES):
        return [name for part in cell for name in _flattened(part)]
    return [cell_text(cell)]


def as_json(cell: object) -> object:
    """A list as JSON, whose quotes keep each name whole. Other cells stay as they are."""
    is_list = isinstance(cell, LIST_TYPES)
    return json.dumps(_flattened(cell), ensure_ascii=False) if is_list else cell


def as_text(column: pd.Series) -> Strings:
    if not isinstance(column.dtype, pd.StringDtype) and column.dtype.kind not in "iu":
        column = column.astype(object).map(cell_text)
    return column.astype(TEXT).fillna("").str.strip()


def as_plain(column: pd.Series) -> Strings:
    """Text with no-break spaces, full-width digits and the like in their ordinary form."""
    text = as_text(column)
    if column.dtype.kind not in "iu" and text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFKC").str.replace("−", "-").astype(TEXT)
    return text


def is_inexact(cell: object) -> bool:
    """Whether `cell` is a float so large that neighbouring integers round to it."""
    return isinstance(cell, float) and abs(cell) >= 2**53


def are_inexact(column: pd.Series) -> Mask:
    if column.dtype.kind != "f":
        return column.astype(object).map(is_inexact)
    dtype: Any = getattr(column.dtype, "numpy_dtype", column.dtype)
    return column.astype(float).abs().ge(2 ** (np.finfo(dtype).nmant + 1))

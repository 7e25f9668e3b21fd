"""Picks the columns that are features, and reads them as numbers or embeddings."""

import fnmatch
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.headers import is_id_name, is_tags_name, is_time_name, without_type
from dmnl_jax.tables.names import listed
from dmnl_jax.tables.table import Table, plain_name

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CLOCK = r"(?i)hour_?min(ute)?|hh_?mm(ss)?"
_DAY = r"(?i:(^|[\s_.-])(date(time)?|(cre|upd)ated.?at))$|[a-z]Date$"
_UNIX_1990, _UNIX_2060 = 6.3e8, 2.85e9
_SERIAL_1930, _SERIAL_2060 = 11_000, 58_500  # days, as a spreadsheet counts them


def pick(
    tables: Sequence[Table], patterns: Sequence[str] | None, used: Iterable[str | None]
) -> tuple[list[tuple[Table, str]], list[str]]:
    """The features, each with its table; and the columns left over, which become `Table.unused`.

    Features are the columns that match `patterns`, or without any, all numeric ones. Columns that
    are `used` for another role are never picked. A column in both tables is read from the first.
    """
    everything: dict[str, tuple[Table, str]] = {}
    for table in tables:
        for column in table.columns:
            everything.setdefault(plain_name(column), (table, column))
    taken = {plain_name(column) for column in used if column}
    free = {name: pair for name, pair in everything.items() if name not in taken}
    names = list(free) if patterns is None else []
    for pattern in map(str, patterns or ()):
        wanted = plain_name(pattern)
        matches = [name for name in everything if name == wanted or fnmatch.fnmatch(name, wanted)]
        if not matches:
            tables[0].find(pattern)  # Raises, and suggests a column.
        names += matches
    picked = [free[name] for name in dict.fromkeys(names) if name in free]
    for table, column in picked:
        table.find(column)  # Raises if two columns have this name.
    if patterns is None:
        # Lists without brackets are a last resort, and two numbers may be a map's coordinates.
        numeric = [pair for pair in picked if _is_numeric(*pair)]
        picked = numeric or [pair for pair in picked if _is_long_embedding(*pair)]
    unused = [pair for pair in free.values() if pair not in picked]
    for table in tables:
        table.unused = [column for holder, column in unused if holder is table]
    return picked, [column for _, column in unused]


def _is_numeric(table: Table, column: str) -> bool:
    if table.verbatim:
        return True
    return _is_embedding(table, column, bare=False) or table.holds_numbers(column)


def _is_long_embedding(table: Table, column: str) -> bool:
    if not _is_embedding(table, column):
        return False
    return len(_embedding(table.reshaped(table.cells.iloc[:100]), column).columns) > 2


def is_named(column: str | None, patterns: Sequence[str] | None) -> bool:
    """Whether the user asked for `column` as a feature by its name, and not by a wildcard."""
    return bool(column) and plain_name(column) in map(plain_name, patterns or ())


def role_warnings(patterns: Sequence[str] | None, used: Iterable[str | None]) -> list[str]:
    """A warning for each named feature that `pick` passes over since it has another role."""
    return [
        f"{column!r} has another role, so it is no feature. To have both, copy the column."
        for column in dict.fromkeys(used)
        if is_named(column, patterns)
    ]


def holds_timestamps(table: Table, column: str) -> bool:
    """Whether a column holds times as numbers: Unix time in any unit, or as in 202403051230."""
    name = without_type(column)
    if is_time_name(column) or re.fullmatch(_CLOCK, name):
        return True
    sample = table.cells[[column]].iloc[:: max(len(table.cells) // 2000, 1), 0]
    text = sample.astype(str).str.replace(r"[,\s]0*$", "", regex=True)
    values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    values = values[np.isfinite(values)]
    readings = [_between(values / 1000**n, _UNIX_1990, _UNIX_2060) for n in range(4)]
    for day in (values // 10**4, values // 10**6):
        readings.append(_between(day, 1.97e7, 2.06e7) & _between(day % 10_000, 101, 1231))
    if re.search(_DAY, name):
        readings.append(_between(values, _SERIAL_1930, _SERIAL_2060))
    return any(fits.sum() > 0.9 * len(values) for fits in readings)


def _between(values: NDArray[np.float64], low: float, high: float) -> NDArray[np.bool_]:
    return (low <= values) & (values <= high)


def holds_tags(table: Table, column: str) -> bool:
    """Whether cells are lists of tags, which may be whole numbers."""
    marks = r'[|,; ]|^\["' if is_tags_name(column) else r"\|"
    cells = table.lists(column)
    is_real = cells.str.contains(r"\d\.\d").any()
    return bool(cells.str.contains(marks).any() and not is_real)


def ids_and_times(table: Table, taken: Sequence[str | None]) -> list[str]:
    free = [column for column in table.columns if column not in taken]
    return [column for column in free if is_id_name(column) or holds_timestamps(table, column)]


def note(used: Sequence[str], unused: Sequence[str], ids_or_times: Sequence[str]) -> str:
    """The report's line on which columns are features."""
    parts = {"Columns not used": unused, "Taken for ids or times": ids_or_times}
    others = [f"{title}: {listed(columns)}" for title, columns in parts.items() if columns]
    return ". ".join([f"Features: {listed(used) or 'none'}", *others])


def is_text(table: Table, column: str) -> bool:
    holds_numbers = _is_embedding(table, column) or table.holds_numbers(column)
    return not (holds_numbers or table.holds_dates(column))


def numbers(table: Table, column: str) -> pd.DataFrame:
    """One feature; or several, from a column of lists or of text such as "[0.1, 0.2]"."""
    if table.holds_dates(column) and table.cells[column].dtype.kind not in "iuf":
        raise InputError(
            f"{table.name}: {column!r} holds dates, which are not numbers. Turn it into what "
            "matters, such as a count of days or the weekday's name."
        )
    if _is_embedding(table, column):
        return _embedding(table, column)
    if table.cells[column].dtype.kind not in "biuf":
        _refuse_tags(table, column)
    return table.numbers(column).to_frame(column)


def _refuse_tags(table: Table, column: str) -> None:
    """Refuses cells such as 20,43 that may be lists of tags, and not numbers.

    The signs are the column's name, or that every cell's last part is also some cell's first.
    """
    cells = table.cells[column].iloc[:10_000].astype(str).str.strip()
    are_pairs = cells.str.fullmatch(r"\d+([, ]\d+)+")
    if not are_pairs.any():
        return
    parts = cells.str.split("[, ]", regex=True)
    heads, tails = set(parts.str[0]), set(parts[are_pairs].str[-1])
    recur = tails <= heads and max(map(len, tails)) > 1 and table.delimiter != ";"
    table.refuse(
        are_pairs & (recur or is_tags_name(column)),
        column,
        "could be a number or a list of tags. Write numbers with a decimal point and no "
        "separators, and tags with | between them; or leave it out of --features.",
    )


def _is_embedding(table: Table, column: str, bare: bool = True) -> bool:
    """Whether cells are lists of numbers. With `bare`, they need no brackets.

    A bare list differs from a number such as 1,234.5 by a second point or a later minus sign.
    """
    for cell in table.cells[column].iloc[:100].dropna():
        if isinstance(cell, list | np.ndarray) and len(cell):
            return np.asarray(cell).dtype.kind in "iuf"
        if isinstance(cell, str):
            cell = cell.strip()
            if cell.startswith("["):
                return not set(cell) - set("[]0123456789eE+-., \n")
            parts = re.split(r"[,;|\s]+", cell) if bare else []
            are_numbers = len(parts) > 1 and all(re.fullmatch(_NUMBER, part) for part in parts)
            if are_numbers and (cell.count(".") > 1 or any(p[0] == "-" for p in parts[1:])):
                return True
    return False


def _embedding(table: Table, column: str) -> pd.DataFrame:
    def vector(row: object, cell: object) -> NDArray[np.float64]:
        if isinstance(cell, str):
            cell = re.sub("[,;|]", " ", cell.strip("[] \n")).split()
        try:
            return np.asarray(cell if isinstance(cell, list | np.ndarray) else [], float)
        except ValueError:
            raise InputError(f"{table.address(row, column)}: not a list of numbers.") from None

    vectors = [vector(row, cell) for row, cell in table.cells[column].items()]
    lengths = pd.Series([len(v) for v in vectors], table.cells.index)
    dim = int(lengths[lengths > 0].iloc[0])
    table.refuse(~lengths.isin([0, dim]), column, f"does not have {dim} numbers like the first.")
    matrix = np.stack([v if len(v) else np.full(dim, np.nan) for v in vectors])
    frame = pd.DataFrame(matrix, lengths.index, [f"{column}_{i}" for i in range(dim)])
    table.refuse(frame.abs().eq(np.inf).any(axis=1), column, "is not finite.")
    return frame

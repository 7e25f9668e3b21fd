"""The features in a table, or in it and a table of items."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.names import is_id_name, is_tags_name, is_time_name, listed, untyped
from dmnl_jax.tables.table import Table, plain_name

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CLOCK = r"(?i)hour_?min(ute)?|hh_?mm(ss)?"
_DAY = r"(?i:(^|[\s_.-])(date(time)?|(cre|upd)ated.?at))$|[a-z]Date$"
_UNIX_1990, _UNIX_2060 = 6.3e8, 2.85e9
_SERIAL_1930, _SERIAL_2060 = 11_000, 58_500  # days, as a spreadsheet counts them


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
    names = list(free) if patterns is None else []
    for pattern in map(str, patterns or ()):
        wanted = plain_name(pattern)
        matches = [name for name in everything if name == wanted or fnmatch.fnmatch(name, wanted)]
        if not matches:
            tables[0].find(pattern)
        names += [name for name in matches if name in free]
    picked = [
        (t, t.require("features", c, ())) for t, c in map(free.__getitem__, dict.fromkeys(names))
    ]
    if patterns is None:
        picked = [
            (t, c)
            for t, c in picked
            if t.verbatim or _is_embedding(t, c, bare=False) or t.holds_numbers(c)
        ] or [(t, c) for t, c in picked if width(t, c) > 2]  # Two bare numbers may be a place.
    unused = [pair for pair in free.values() if pair not in picked]
    for table in tables:
        table.unused = [column for holder, column in unused if holder is table]
    return picked, [column for _, column in unused]


def is_named(column: str | None, patterns: Sequence[str] | None) -> bool:
    """Whether the user asked for this very column as a feature."""
    return bool(column) and plain_name(column) in map(plain_name, patterns or ())


def overruled(patterns: Sequence[str] | None, used: Iterable[str | None]) -> list[str]:
    """A warning for each feature that was asked for, and that `pick` leaves to its other role."""
    return [
        f"{column!r} has another role, so it is no feature. To have both, copy the column."
        for column in dict.fromkeys(used)
        if is_named(column, patterns)
    ]


def are_times(column: str, values: Any) -> bool:
    """Whether numbers tell the time: as Unix counts it in any unit, or as in 202403051230."""

    def mostly(test: Any) -> bool:
        return bool(test.sum() > 0.9 * np.isfinite(values).sum())

    def are_between(numbers: Any, low: float, high: float) -> Any:
        return (low <= numbers) & (numbers <= high)

    is_named_so = is_time_name(column) or re.fullmatch(_CLOCK, name := untyped(column))
    return bool(
        is_named_so
        or (re.search(_DAY, name) and mostly(are_between(values, _SERIAL_1930, _SERIAL_2060)))
        or any(mostly(are_between(values / 1000**n, _UNIX_1990, _UNIX_2060)) for n in range(4))
        or any(
            mostly(are_between(day, 1.97e7, 2.06e7) & are_between(day % 10_000, 101, 1231))
            for day in (values // 10**4, values // 10**6)
        )
    )


def holds_times(table: Table, column: str) -> bool:
    some = table.cells[[column]].iloc[:: max(len(table.cells) // 2000, 1), 0]
    text = some.astype(str).str.replace(r"[,\s]0*$", "", regex=True)
    return are_times(column, pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan))


def holds_tags(table: Table, column: str) -> bool:
    """Whether cells list names, though those may be numbers."""
    marks = r'[|,; ]|^\["' if is_tags_name(column) else r"\|"
    cells = table.lists(column)
    is_real = cells.str.contains(r"\d\.\d").any()
    return bool(cells.str.contains(marks).any() and not is_real)


def ids_and_times(table: Table, taken: Sequence[str | None]) -> list[str]:
    free = [column for column in table.columns if column not in taken]
    return [column for column in free if is_id_name(column) or holds_times(table, column)]


def note(used: Sequence[str], unused: Sequence[str], labels: Sequence[str]) -> str:
    parts = {"Columns not used": unused, "Taken for ids or times": labels}
    others = [f"{title}: {listed(columns)}" for title, columns in parts.items() if columns]
    return ". ".join([f"Features: {listed(used) or 'none'}", *others])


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
    if table.cells[column].dtype.kind not in "biuf":
        _refuse_tags(table, column)
    return table.numbers(column).to_frame(column)


def _refuse_tags(table: Table, column: str) -> None:
    """20,43 is no decimal where 43 is also a cell's first number, and the same goes for all."""
    cells = table.cells[column].iloc[:10_000].astype(str).str.strip()
    if not (are_pairs := cells.str.fullmatch(r"\d+([, ]\d+)+")).any():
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


def _is_embedding(table: Table, column: str, bare: bool = True) -> bool:
    """A `bare` one has no brackets, and is told from 1,234.5 by a second point or sign."""
    for cell in table.cells[column].iloc[:100].dropna():
        if isinstance(cell, list | np.ndarray) and len(cell):
            return np.asarray(cell).dtype.kind in "iuf"
        if isinstance(cell, str) and (cell := cell.strip()):
            if cell.startswith("["):
                return not set(cell) - set("[]0123456789eE+-., \n")
            parts = re.split(r"[,;|\s]+", cell) if bare else []
            are_numbers = len(parts) > 1 and all(re.fullmatch(_NUMBER, part) for part in parts)
            if are_numbers and (cell.count(".") > 1 or any(p[0] == "-" for p in parts[1:])):
                return True
    return False


def _embedding(table: Table, column: str) -> pd.DataFrame:
    def vector(row: object, cell: object) -> np.typing.NDArray[np.float64]:
        if isinstance(cell, str):
            cell = re.sub("[,;|]", " ", cell.strip("[] \n")).split()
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

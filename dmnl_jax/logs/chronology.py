"""The order in which a log's visits happened, which its ids need not tell; and their periods."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.logs.roles import TIME
from dmnl_jax.tables.names import is_time_name
from dmnl_jax.tables.table import Table, plain_name

_NAMES = (TIME, "time", "datetime", "date", "ts", "createdat", "visittime", "eventtime")
_SPARSEST_COUNTER = 1000  # Whole numbers that are farther apart on average look like hashes.
_PERIOD_VISITS = 50


def in_time(
    table: Table, rows: Any, ids: "pd.Series[str]", features: Any
) -> tuple[NDArray[np.intp], str]:
    """The visits' order, and any warning. Each is given by its first row, in order of `ids`.

    Any column of times decides. After that come ids that count the visits, or else the file.
    """
    in_file, times = np.asarray(rows), _times(table, rows, features)
    counts = bool(ids.str.fullmatch(r"\d{1,18}").all())
    counts = counts and int(ids.iloc[-1]) - int(ids.iloc[0]) <= _SPARSEST_COUNTER * len(ids)
    order = np.arange(len(ids)) if counts else np.argsort(in_file)
    if times is not None:
        return order[np.argsort(times[order], kind="stable")], ""
    caution = (
        f"The visits of {table.name} are taken in the order of their ids, which is not that of its "
        "rows. If the ids do not count visits in time, add a column named time."
    )
    return order, caution * bool(counts and (np.diff(in_file) < 0).any())


def periods_of(cells: "pd.Series[Any]") -> NDArray[np.intp]:
    """A number for each visit's time. Neighbouring times with few visits share one.

    Dates are sorted as text, which keeps a day's visits together whichever part comes first.
    """
    numbers = pd.to_numeric(cells, errors="coerce")
    times = numbers if numbers.notna().mean() > 0.9 else cells.astype(str)
    ranks = pd.factorize(times, sort=True, use_na_sentinel=False)[0]
    counts = np.bincount(ranks)
    return np.asarray(((counts.cumsum() - counts // 2) // _PERIOD_VISITS)[ranks])


def _times(table: Table, rows: Any, features: Any) -> NDArray[Any] | None:
    """From the first column with a usual name that holds numbers, or dates with the year first."""
    usual = [c for c in table.columns if plain_name(c) in _NAMES or is_time_name(c)]
    for column in sorted(usual, key=lambda column: plain_name(column) == "date"):
        cells = table.cells.loc[rows, column]
        if cells.ndim > 1 or column in features:
            continue
        if (
            cells.dtype.kind != "M"
            and (numbers := pd.to_numeric(cells, errors="coerce")).notna().all()
        ):
            return np.asarray(numbers)
        if (
            (dates := pd.to_datetime(cells, errors="coerce", format="ISO8601", utc=True))
            .notna()
            .all()
        ):
            return np.asarray(dates.dt.tz_localize(None))
    return None

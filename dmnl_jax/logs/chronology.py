"""Puts a log's visits in order of time, and groups them into periods."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.logs.roles import TIME
from dmnl_jax.tables.column_text import Strings
from dmnl_jax.tables.headers import is_time_name
from dmnl_jax.tables.table import Table, plain_name

_NAMES = (TIME, "time", "datetime", "date", "ts", "createdat", "visittime", "eventtime")
_SPARSEST_COUNTER = 1000  # Whole numbers that are farther apart on average look like hashes.
_PERIOD_VISITS = 50


def time_order(
    table: Table, rows: NDArray[np.intp], ids: Strings, features: Collection[str]
) -> tuple[NDArray[np.intp], str]:
    """The visits' order in time, and any warning. `rows` are their first rows, in order of `ids`.

    A column of times decides, unless it is among the `features`. Without one, ids that count the
    visits decide, or else the order of the file.
    """
    times = _times(table, rows, features)
    are_counted = bool(ids.str.fullmatch(r"\d{1,18}").all())
    if are_counted:
        are_counted = int(ids.iloc[-1]) - int(ids.iloc[0]) <= _SPARSEST_COUNTER * len(ids)
    order = np.arange(len(ids)) if are_counted else np.argsort(rows)
    if times is not None:
        return order[np.argsort(times[order], kind="stable")], ""
    if are_counted and (np.diff(rows) < 0).any():
        return order, (
            f"The visits of {table.name} are taken in the order of their ids, which is not that of "
            "its rows. If the ids do not count visits in time, add a column named time."
        )
    return order, ""


def periods_of(cells: pd.Series) -> NDArray[np.intp]:
    """A number for each visit's time. Neighbouring times with few visits share one.

    Dates are sorted as text, which keeps a day's visits together whichever part comes first.
    """
    numbers = pd.to_numeric(cells, errors="coerce")
    times = numbers if numbers.notna().mean() > 0.9 else cells.astype(str)
    ranks = pd.factorize(times, sort=True, use_na_sentinel=False)[0]
    counts = np.bincount(ranks)
    return np.asarray(((counts.cumsum() - counts // 2) // _PERIOD_VISITS)[ranks])


def _times(
    table: Table, rows: NDArray[np.intp], features: Collection[str]
) -> NDArray[np.generic] | None:
    """The first column that is named like a time, and holds numbers or ISO dates in all `rows`."""
    usual = [c for c in table.columns if plain_name(c) in _NAMES or is_time_name(c)]
    for column in sorted(usual, key=lambda column: plain_name(column) == "date"):
        cells = table.cells.loc[rows, column]
        if cells.ndim > 1 or column in features:
            continue
        if cells.dtype.kind != "M":
            numbers = pd.to_numeric(cells, errors="coerce")
            if numbers.notna().all():
                return np.asarray(numbers)
        dates = pd.to_datetime(cells, errors="coerce", format="ISO8601", utc=True)
        if dates.notna().all():
            return np.asarray(dates.dt.tz_localize(None))
    return None

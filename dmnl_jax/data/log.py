"""Reads a choice log: a row per offered item, in any order."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.data.features import read_features
from dmnl_jax.data.items import name_codes
from dmnl_jax.data.reader import Source, read_table
from dmnl_jax.errors import InputError
from dmnl_jax.problem import NO_CHOICE


@dataclasses.dataclass(frozen=True)
class ChoiceLog:
    """Offered items, one per row, grouped by visit. Visits are in the order of their ids.

    Attributes:
        features: x in the user's units, `[rows, d]`.
        feature_names: the d columns.
        categories: each row's index into `category_names`, `[rows]`.
        category_names: in alphabetical order.
        items: each row's item id, `[rows]`.
        sizes: the number of rows in each visit, `[visits]`.
        choices: the place chosen in each visit, or `NO_CHOICE`, `[visits]`.
        report: which rows and columns were used.
    """

    features: NDArray[np.float64]
    feature_names: tuple[str, ...]
    categories: NDArray[np.intp]
    category_names: tuple[str, ...]
    items: Any
    sizes: NDArray[np.intp]
    choices: NDArray[np.intp]
    report: str


def padded_rows(log: ChoiceLog, visits: NDArray[np.intp], width: int) -> NDArray[np.intp]:
    """The rows of each of `visits`, `[width, visits]`, padded with -1."""
    places, sizes = np.arange(width)[:, None], log.sizes[visits]
    return np.where(places < sizes, log.sizes.cumsum()[visits] - sizes + places, -1)


def _in_order(ids: "pd.Series[str]") -> NDArray[np.intp]:
    """Each id's rank. Whole numbers rank by value, so that visits stay in the order of time."""
    digits = ids.str.fullmatch(r"\d+")
    keys = ids.mask(digits, ids.str.pad(int(ids.str.len().max()), "left", "\x01"))
    return pd.factorize(keys, sort=True)[0]


def read_log(
    source: Source,
    *,
    visit: str = "visit",
    item: str | None = None,
    category: str | None = None,
    chosen: str = "chosen",
    features: Sequence[str] | None = None,
) -> ChoiceLog:
    """Read a log from a path or a DataFrame. A visit with a missing value is left out whole.

    Args:
        source: the table.
        visit: the column that groups rows into visits.
        item: the column of item ids. By default "item", if there is one.
        category: the column of categories. By default "category", if there is one.
        chosen: the column that marks the item chosen, if any.
        features: the numeric columns, with * as a wildcard. By default, all not otherwise used.
    """
    table = read_table(source, [visit, item or "item", category or "category", chosen])
    visit, chosen = table.require("visit", None, [visit]), table.require("chosen", None, [chosen])
    item, category = table.find(item, ["item"]), table.find(category, ["category"])
    if table.cells.empty:
        raise InputError(f"{table.name} has no rows.")
    visits, marks = table.ids(visit), table.labels(chosen)
    table.refuse(visits == "", visit, "is empty. Every row needs its visit.")
    if not (marks == 0).any():  # Only the chosen rows are marked.
        marks = marks.mask(table.text(chosen) == "", 0)
    numeric, note = read_features(table, features, [visit, item, category, chosen])
    names = table.text(category) if category else pd.Series("all", visits.index)
    ids = table.ids(item) if item else pd.Series(np.arange(len(visits)), visits.index).astype(str)

    number = pd.Series(_in_order(visits), visits.index)
    if (twice := (marks == 1) & number.where(marks == 1).duplicated()).any():
        row = twice.index[twice][0]
        first = ((marks == 1) & (number == number[row])).idxmax()
        cause = (
            f"gives visit {visits[row]!r} two choices, with row {first}. The model allows one at "
            f"most, and {number[twice].nunique():,} visits have more. Keep one choice in each."
        )
        table.refuse(twice, chosen, cause)
    item_number = pd.Series(_in_order(ids), ids.index)
    if item:
        repeated = (number * len(ids) + item_number).duplicated() & (ids != "")
        table.refuse(repeated, item, "is offered twice in one visit. Remove one of the rows.")
    for reason, missing in {
        "their visit has a row with no chosen mark": marks.isna(),
        "their visit has a row with no category": names == "",
        "their visit has a row with a missing feature": numeric.isna().any(axis=1),
    }.items():
        table.leave_out(number.isin(number[missing]), reason)
    if table.cells.empty:
        raise InputError(f"No visit is left.\n{table.account()}")

    used = table.cells.index
    order = used[np.lexsort((item_number[used], number[used]))]
    _, starts, sizes = np.unique(number[order], return_index=True, return_counts=True)
    picked = np.flatnonzero(marks[order] == 1)
    owner = np.searchsorted(starts, picked, "right") - 1
    choices = np.full(len(sizes), NO_CHOICE)
    choices[owner] = picked - starts[owner]
    codes, category_names = name_codes(names[order])
    return ChoiceLog(
        numeric.loc[order].to_numpy(float),
        tuple(numeric.columns),
        codes,
        tuple(category_names),
        ids[order].array,
        sizes,
        choices,
        f"{table.account()}\n{note}",
    )

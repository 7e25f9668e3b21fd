"""Undoes an export's padding and repeated rows, and refuses lists that are cut at the click."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.logs.choice_log import ChoiceLog, starts_of
from dmnl_jax.logs.roles import VisitNumbers
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables.column_text import Numbers
from dmnl_jax.tables.table import Table

_DUMMY = (
    r"(?i)|(0+|-1|-?99+)(\.0)?|-+|none|null|n/?a|nan"
    r"|[\W_]*(pad(ding|ded)?|dummy|empty|blank|filler|placeholder)[\W_]*"
)
_FEWEST_MISSED = 5  # clicks that a real item would have had, where a dummy has none
_FEWEST_CLICKS = 20


def padding_in(
    table: Table, columns: Sequence[str | None], marks: Numbers, outside: str | None
) -> dict[str, list[str]]:
    """In each column, the names that fill short offers: often shown, and never chosen."""
    padding, is_click = {}, marks[table.cells.index] == 1
    for column in filter(None, columns):
        names = table.cells[column].astype(str).fillna("")
        counts = names.value_counts().drop([*names[is_click].unique(), outside], errors="ignore")
        missed = counts.index[counts * is_click.mean() >= _FEWEST_MISSED]
        padding[column] = [name for name in missed if re.fullmatch(_DUMMY, name.strip())]
    return padding


def drop_padding(table: Table, padding: dict[str, list[str]]) -> None:
    for column, names in padding.items():
        if names and column in table.columns:
            reason = f"padding, since {names[0]!r} in {column!r} is never chosen"
            table.leave_out(table.cells[column].astype(str).fillna("").isin(names), reason)


def merge_repeats(
    table: Table, chosen: str, marks: Numbers, visit: VisitNumbers, items: pd.Series | pd.DataFrame
) -> Numbers:
    """Leaves out the rows that repeat another, and returns `marks` with their clicks moved to it.

    `items` is a column of ids, or else a frame of the items' traits. Equal traits may also be two
    items that look alike, so those are merged only where each click has a row of its own.
    """
    item = str(items.name) if isinstance(items, pd.Series) else None
    key: Any = pd.util.hash_pandas_object(pd.concat([visit, items], axis=1), index=False)
    if item:  # Items with no id are taken to differ.
        key = key.mask(items == "", key.index.to_numpy(np.uint64))
    is_repeated = key.duplicated(keep=False)
    if not is_repeated.any():
        return marks

    # Some logs write a click as a second row for the item that was shown.
    is_click = marks[key.index] == 1
    is_twin = is_click & key.isin(key[~is_click])
    are_twins_rare = key[~is_click].duplicated(keep=False).mean() < 0.5
    enough = 0.9 * is_click.sum() if item else max(0.9 * is_click.sum(), _FEWEST_CLICKS)
    is_extra = is_twin & bool(are_twins_rare and is_twin.sum() > enough)
    table.leave_out(is_extra, "a click's own row, which counts for the item shown")

    rest = table.cells[is_repeated[~is_extra]].drop(columns=chosen).astype(str)
    is_copy = rest.duplicated().reindex(table.cells.index, fill_value=False)
    if item:
        table.leave_out(is_copy, "a repeat of an earlier row")
        is_conflict = key[table.cells.index].duplicated()
        if is_conflict.any():
            second = is_conflict.idxmax()
            first = (key[rest.index] == key[second]).idxmax()
            cause = (
                f"is offered twice in one visit, and row {table.row_number(first)} has another "
                f"{(rest.loc[first] != rest.loc[second]).idxmax()!r}. Remove one of the rows, or "
                "name more of the visit's columns: --visit user,page."
            )
            table.fail(second, item, cause)
    else:
        advice = "repeats an earlier row's click. Remove the repeated rows, or name --item."
        table.refuse(rest[is_click[rest.index]].duplicated(), chosen, advice)
    return marks.mask(key.isin(key[is_click]) & bool(item or is_extra.any()), 1)


def refuse_cut_lists(name: str, log: ChoiceLog, rows: pd.Index) -> None:
    """Refuses a log whose lists end at the click. Without positions, `rows` give the order."""
    has_choice, starts = log.choices != NO_CHOICE, starts_of(log.sizes)
    is_telling = has_choice & (log.sizes > 1)
    sizes = log.sizes[is_telling]
    if len(sizes) < _FEWEST_CLICKS or not np.ptp(sizes):
        return
    order = np.asarray(rows if log.positions is None else log.positions)
    is_last = order[starts + log.choices] == np.maximum.reduceat(order, starts)
    is_shorter = (~has_choice).any() and sizes.mean() < 0.9 * log.sizes[~has_choice].mean()
    if is_last[is_telling].mean() > 0.95 and (is_shorter or log.positions is not None):
        raise InputError(
            f"{name} can give no verdict, since each click ends its list. Lists that are cut at "
            "the click are shorter and less varied for being clicked. Log all the items that were "
            "shown; or, if the clicked one was only moved to the end, add --no-position."
        )

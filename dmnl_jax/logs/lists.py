"""The layout with a row for each visit, and in it a list of items and one of clicks."""

import dataclasses
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.logs.roles import CHOSEN, NOTHING, PLACE, USUAL, VISIT, Long, Roles, one_row_each
from dmnl_jax.model.names import LABELS
from dmnl_jax.stored import limits
from dmnl_jax.tables.cells import entries, separator_of
from dmnl_jax.tables.names import listed, loosely
from dmnl_jax.tables.table import UNKNOWN, Table, cell_text, plain_name

_SAMPLE = 1000
_MARKED = r".+[-:][01]"  # An item with its click, as in "N17-1".


def _entries(cell: Any, separator: str | None) -> list[str]:
    if isinstance(cell, list | tuple | np.ndarray):
        return [cell_text(entry).strip() for entry in cell]
    return entries(cell_text(cell), separator)


def _separator(cells: "pd.Series[Any]") -> str | None:
    """From the whole column only if its top has none, since names may hold the other marks."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return separator_of(texts[:_SAMPLE]) or separator_of(texts)


def _lists(cells: "pd.Series[Any]", separator: str | None) -> "pd.Series[Any]":
    return pd.Series([_entries(cell, separator) for cell in cells], cells.index, object)


def as_long(table: Table, roles: Roles) -> Long | None:
    """The log with a row for each listed item, or None if it has no lists of items."""
    chosen = table.find(None, [roles.chosen] if roles.chosen else USUAL["chosen"])
    item = table.find(None, [roles.item] if roles.item else USUAL["lists"]) or chosen
    if item is None:
        return None
    is_marked = chosen in (None, item) and _are_marked(table.cells[item].iloc[:_SAMPLE])
    if not is_marked and (item == chosen or not _are_lists(table, roles, item, chosen)):
        return None

    visit, separator = one_row_each(table, roles), _separator(table.cells[item])
    table.refuse_rounded_lists(item)
    items = _lists(table.cells[item], separator)
    is_cut = items.map(lambda names: "..." in names)
    table.refuse(is_cut, item, "was cut short when it was printed. Save the lists as JSON.")
    table.leave_out(items.str.len() == 0, "no items")
    items = items.loc[table.cells.index]
    if is_marked:
        (items, marks), clicks = _unmarked(table, item, items), "the mark after each"
    else:
        chosen = table.require("chosen", roles.chosen, USUAL["chosen"])
        marks, clicks = _marks(table, chosen, items)
    whole = {*visit, item, chosen, table.find(roles.user), table.find(roles.weight)}
    found = {c: _parallel(table, c, items, separator) for c in table.columns if c not in whole}
    parallel = {column: lists for column, lists in found.items() if lists is not None}

    limits.check_cells(table.name, items.str.len().sum() * len(table.columns))
    cells = table.cells.drop(columns=[item, chosen or item, *parallel])
    cells = cells.assign(**{VISIT: cells.index}).loc[cells.index.repeat(items.str.len())]
    by_item: dict[str, Any] = {item: items, CHOSEN: marks, **parallel}
    for column, lists in by_item.items():
        cells[column] = pd.Series([*itertools.chain(*lists)], dtype="string[pyarrow]").array
    cells[PLACE] = cells.groupby(level=0).cumcount() + 1
    position = PLACE if plain_name(roles.position) == plain_name(item) else roles.position
    roles = dataclasses.replace(
        roles, visit=visit or (VISIT,), item=item, chosen=CHOSEN, position=position
    )
    words = f"a row for each visit, with lists. Items: {item}. Clicks: {clicks}"
    words += f". Also listed by item: {listed(list(parallel))}" * bool(parallel)
    long = table.reshaped(cells)
    shown = pd.DataFrame({VISIT: long.cells[VISIT], "item": long.ids(item)})
    is_again = shown.duplicated() & (shown["item"] != "")
    if is_again.any():  # Its first place counts, and a click in any.
        own = long.labels(CHOSEN)
        in_any = own.groupby([shown[VISIT], shown["item"]]).transform("max")
        long.cells[CHOSEN] = in_any.where(shown["item"] != "", own)
        long.leave_out(is_again, "an item that is in its list already")
    return Long(long, roles, words)


def _are_marked(cells: "pd.Series[Any]") -> bool:
    found = [*itertools.chain(*_lists(cells, _separator(cells)))]
    return sum(bool(re.fullmatch(_MARKED, x)) for x in found) > 0.9 * len(found)


def _unmarked(
    table: Table, item: str, items: "pd.Series[Any]"
) -> "tuple[pd.Series[Any], list[list[str]]]":
    """The items without their marks, and the marks."""
    lacking = items.map(lambda entries: not all(re.fullmatch(_MARKED, x) for x in entries))
    table.refuse(lacking, item, "has an item with no -0 or -1 after it.")
    bare = items.map(lambda entries: [entry[:-2] for entry in entries])
    return bare, [[entry[-1] for entry in entries] for entries in items]


def _are_lists(table: Table, roles: Roles, item: str, chosen: str | None) -> bool:
    """Names may hold spaces and commas too, but then visits repeat, or `chosen` is one mark."""
    cells = table.cells[item].iloc[:_SAMPLE]
    if any(isinstance(cell, list | tuple | np.ndarray) for cell in cells):
        return True
    if cells.astype(str).str.fullmatch(r"\s*(\[.*\]|\{.*\})\s*").all():
        return True
    if chosen is None or table.holds_labels(chosen) or _separator(table.cells[item]) is None:
        return False
    visits = table.cells[list(roles.visit_in(table))].astype(str)
    return visits.empty or not visits.duplicated().mean() > 0.2


def _marks(table: Table, chosen: str, items: "pd.Series[Any]") -> tuple[list[list[str]], str]:
    """A mark for each item, from a list of marks or one of the items clicked; and which it was."""
    clicks = _lists(table.cells[chosen], _separator(table.cells[chosen]))
    pairs = list(zip(items, clicks, strict=True))
    are_marks = pd.Series(
        [len(i) == len(c) and all(mark.lower() in LABELS for mark in c) for i, c in pairs],
        items.index,
    )
    is_unknown = [len(c) == 1 and c[0].lower() in UNKNOWN for c in clicks]
    if are_marks[(items.str.len() > 1) & (clicks.str.len() > 0)].mean() > 0.5:
        uneven = pd.Series([len(c) not in (0, len(i)) for i, c in pairs], items.index)
        table.refuse(uneven & ~np.array(is_unknown), chosen, "does not have a mark for each item.")
        return [c if len(c) == len(i) else ["NA"] * len(i) for i, c in pairs], f"marks in {chosen}"

    marks, strays = [], []
    for (offered, clicked), whole, unknown in zip(
        pairs, table.text(chosen), is_unknown, strict=True
    ):
        names = [entry.casefold() for entry in offered]
        wanted = (
            {whole.casefold()} if whole.casefold() in names else set(map(str.casefold, clicked))
        )
        strays.append(not unknown and any(loosely(w) not in NOTHING for w in wanted - set(names)))
        marks.append(["NA" if unknown else str(int(name in wanted)) for name in names])
    table.refuse(
        pd.Series(strays, items.index),
        chosen,
        "is not among the row's items. List the items that were clicked, or give each item a mark "
        "of 0 or 1. A number for the place is ambiguous, as it may count from 0 or from 1.",
    )
    return marks, f"the items named in {chosen}"


def _parallel(
    table: Table, column: str, items: "pd.Series[Any]", separator: str | None
) -> "pd.Series[Any] | None":
    """The column's lists, if it has an entry for each item."""
    table.find(column)
    sizes = items.str.len()
    several = table.cells[column][sizes > 1].iloc[:_SAMPLE]
    if not (_lists(several, separator).str.len() == sizes[several.index]).mean() > 0.5:
        return None
    lists = _lists(table.cells[column], separator)
    uneven = (lists.str.len() != sizes) & ~(missing := table.is_missing(column))
    table.refuse(uneven, column, "does not have an entry for each of the row's items.")
    filled = zip(lists, sizes, missing, strict=True)
    return pd.Series([[""] * size if gap else found for found, size, gap in filled], lists.index)

"""Reads the layout with a row for each visit, whose cells list the items and the clicks."""

import dataclasses
import itertools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dmnl_jax.logs.roles import CHOSEN, NOTHING, POSITION, USUAL, VISIT, LongTable, Roles
from dmnl_jax.model.names import LABELS
from dmnl_jax.stored import limits
from dmnl_jax.tables.cells import entries, separator_of
from dmnl_jax.tables.column_text import LIST_TYPES, TEXT, UNKNOWN, cell_text
from dmnl_jax.tables.names import listed, loose_name
from dmnl_jax.tables.table import Table, plain_name

_SAMPLE = 1000
_MARKED = r".+[-:][01]"  # An item with its click, as in "N17-1".


def _entries(cell: object, separator: str | None) -> list[str]:
    if isinstance(cell, LIST_TYPES):
        return [cell_text(entry).strip() for entry in cell]
    return entries(cell_text(cell), separator)


def _separator(cells: pd.Series) -> str | None:
    """The separator in the top rows, or else in all. Later names may hold other marks."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return separator_of(texts[:_SAMPLE]) or separator_of(texts)


def _lists(cells: pd.Series, separator: str | None) -> pd.Series:
    return pd.Series([_entries(cell, separator) for cell in cells], cells.index, object)


def as_long(table: Table, roles: Roles) -> LongTable | None:
    """The log with a row for each listed item, or None if it has no lists of items."""
    chosen = roles.chosen_in(table)
    item_names = [roles.item] if roles.item else USUAL["lists"]
    item = table.look_for(*item_names) or chosen
    if item is None:
        return None
    is_marked = chosen in (None, item) and _are_marked(table.cells[item].iloc[:_SAMPLE])
    if not is_marked and (item == chosen or not _are_lists(table, roles, item, chosen)):
        return None

    visit, separator = roles.unique_visit_in(table), _separator(table.cells[item])
    table.refuse_rounded_lists(item)
    items = _lists(table.cells[item], separator)
    is_cut = items.map(lambda names: "..." in names)
    table.refuse(is_cut, item, "was cut short when it was printed. Save the lists as JSON.")
    table.leave_out(items.str.len() == 0, "no items")
    items = items.loc[table.cells.index]
    if is_marked:
        items, marks = _split_marks(table, item, items)
        clicks = "the mark after each"
    else:
        chosen = table.require("chosen", roles.chosen, USUAL["chosen"])
        marks, clicks = _marks(table, chosen, items)
    by_visit = {*visit, item, chosen, table.find(roles.user), table.find(roles.weight)}
    others = {c: _parallel(table, c, items, separator) for c in table.columns if c not in by_visit}
    parallel = {column: lists for column, lists in others.items() if lists is not None}

    limits.check_cells(table.name, items.str.len().sum() * len(table.columns))
    cells = table.cells.drop(columns=[item, chosen or item, *parallel])
    cells = cells.assign(**{VISIT: cells.index}).loc[cells.index.repeat(items.str.len())]
    by_item: dict[str, Iterable[list[str]]] = {item: items, CHOSEN: marks, **parallel}
    for column, lists in by_item.items():
        cells[column] = pd.Series([*itertools.chain(*lists)], dtype=TEXT).array
    cells[POSITION] = cells.groupby(level=0).cumcount() + 1
    position = POSITION if plain_name(roles.position) == plain_name(item) else roles.position
    roles = dataclasses.replace(roles, visit=visit, item=item, chosen=CHOSEN, position=position)
    layout = f"a row for each visit, with lists. Items: {item}. Clicks: {clicks}"
    if parallel:
        layout += f". Also listed by item: {listed(list(parallel))}"
    long = table.reshaped(cells)
    _merge_repeats(long, item)
    return LongTable(long, roles, layout)


def _merge_repeats(long: Table, item: str) -> None:
    """An item that is twice in a list keeps its first position, and a click in either."""
    shown = pd.DataFrame({VISIT: long.cells[VISIT], "item": long.ids(item)})
    is_again = shown.duplicated() & (shown["item"] != "")
    if is_again.any():
        own = long.labels(CHOSEN)
        in_any = own.groupby([shown[VISIT], shown["item"]]).transform("max")
        long.cells[CHOSEN] = in_any.where(shown["item"] != "", own)
        long.leave_out(is_again, "an item that is in its list already")


def _are_marked(cells: pd.Series) -> bool:
    """Whether nearly every listed item ends in its click, as in N17-1."""
    names = [*itertools.chain(*_lists(cells, _separator(cells)))]
    return sum(bool(re.fullmatch(_MARKED, name)) for name in names) > 0.9 * len(names)


def _split_marks(table: Table, item: str, items: pd.Series) -> tuple[pd.Series, list[list[str]]]:
    """The items without their marks, and the marks."""
    lacking = items.map(lambda entries: not all(re.fullmatch(_MARKED, x) for x in entries))
    table.refuse(lacking, item, "has an item with no -0 or -1 after it.")
    bare = items.map(lambda entries: [entry[:-2] for entry in entries])
    return bare, [[entry[-1] for entry in entries] for entries in items]


def _are_lists(table: Table, roles: Roles, item: str, chosen: str | None) -> bool:
    """Whether the column `item` holds lists.

    A single name may hold spaces and commas too. But then visits repeat, or `chosen` is one mark.
    """
    cells = table.cells[item].iloc[:_SAMPLE]
    if any(isinstance(cell, LIST_TYPES) for cell in cells):
        return True
    if cells.astype(str).str.fullmatch(r"\s*(\[.*\]|\{.*\})\s*").all():
        return True
    if chosen is None or table.holds_labels(chosen) or _separator(table.cells[item]) is None:
        return False
    visits = table.cells[list(roles.visit_in(table))].astype(str)
    return visits.empty or not visits.duplicated().mean() > 0.2


def _marks(table: Table, chosen: str, items: pd.Series) -> tuple[list[list[str]], str]:
    """A mark for each item, from lists of marks or of clicked items; and a note of which."""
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
    texts = map(str.casefold, table.text(chosen))
    for (offered, clicked), text, unknown in zip(pairs, texts, is_unknown, strict=True):
        names = [entry.casefold() for entry in offered]
        wanted = {text} if text in names else set(map(str.casefold, clicked))
        absent = wanted - set(names)
        strays.append(not unknown and any(loose_name(name) not in NOTHING for name in absent))
        marks.append(["NA" if unknown else str(int(name in wanted)) for name in names])
    table.refuse(
        pd.Series(strays, items.index),
        chosen,
        "is not among the row's items. List the items that were clicked, or give each item a mark "
        "of 0 or 1. A number for the place is ambiguous, as it may count from 0 or from 1.",
    )
    return marks, f"the items named in {chosen}"


def _parallel(
    table: Table, column: str, items: pd.Series, separator: str | None
) -> pd.Series | None:
    """The column's lists, if it has an entry for each item."""
    table.find(column)  # Raises if two columns have this name.
    sizes = items.str.len()
    several = table.cells[column][sizes > 1].iloc[:_SAMPLE]
    if not (_lists(several, separator).str.len() == sizes[several.index]).mean() > 0.5:
        return None
    lists, missing = _lists(table.cells[column], separator), table.is_missing(column)
    uneven = (lists.str.len() != sizes) & ~missing
    table.refuse(uneven, column, "does not have an entry for each of the row's items.")
    filled = zip(lists, sizes, missing, strict=True)
    return pd.Series([[""] * size if gap else each for each, size, gap in filled], lists.index)

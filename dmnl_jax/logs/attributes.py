"""Reads each offered item's categories and features, from the log or from a table of items."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.logs.roles import ATTRIBUTE, CATEGORY
from dmnl_jax.tables import features
from dmnl_jax.tables.column_text import Mask, Strings
from dmnl_jax.tables.headers import CATEGORY_NAMES, ID_NAMES, only_item_id
from dmnl_jax.tables.join import Join, joined
from dmnl_jax.tables.names import first_listed, list_warnings
from dmnl_jax.tables.table import Table

Feature: TypeAlias = "pd.DataFrame | Strings"
"""What one column holds: numbers, or text to make indicators of."""


class Attributes(NamedTuple):
    """Indexed as the log's rows, and NaN or "" where a value is missing."""

    groups: dict[str, tuple[str, Strings]]  # by name, the category's column first, and its values
    features: dict[str, Feature]
    gaps: dict[str, Mask]  # the rows with no known item or no category, by what they lack
    unused: list[str]
    notes: list[str]
    cautions: list[str]


def read(
    log: Table,
    item_table: Table | None,
    item: str | None,
    categories: Sequence[str | None],
    patterns: Sequence[str] | None,
    taken: Sequence[str | None],
    ids_and_times: Sequence[str],
) -> Attributes:
    """Reads the `categories`, and the features that `patterns` pick among the columns not `taken`.

    A column in both tables is read from the log. `ids_and_times` are features only if named.
    """
    gaps = {}
    if item_table is None:
        no_ids = pd.Series("", log.cells.index)
        join = Join(log, log, no_ids, no_ids)
    elif item is None:
        raise InputError(f"--items needs the column of items in {log.name}: name it with --item.")
    else:
        usual_ids = [*ID_NAMES, *only_item_id(item_table.columns)]
        item_id = item_table.look_for(item) or item_table.require("item", None, usual_ids)
        join, taken = joined(log, item, item_table, item_id), [*taken, item_id]
        is_listed = join.main_ids.isin(join.item_ids[join.item_ids != ""])
        gaps[f"an item that {item_table.name} lacks"] = ~is_listed
    notes, cautions = list(join.notes), list[str]()

    groups: dict[str, tuple[str, Strings]] = {}
    for given in categories:
        if not (holders := _category_columns(join, given)):
            continue
        table, column = holders[0]
        if column in [known for known, _ in groups.values()]:
            raise InputError(f"category names {column!r} twice.")
        first = whole = table.lists(column)
        if column not in table.verbatim:
            first = first_listed(whole)
            cautions += list_warnings(column, whole)
        names = join.by_main_row(table, column, first).fillna("")
        if (first != whole).any():
            notes.append(f"Where {column} holds a list, the first is the item's category")
        if column not in log.verbatim:
            gaps[f"no category in {column!r}"] = names == ""
        name = "category" if column == CATEGORY else (given or column).removeprefix(ATTRIBUTE)
        groups[name], taken = (column, names), [*taken, *(each for _, each in holders)]

    if item_table is not None:
        ids_and_times = [*ids_and_times, *features.ids_and_times(item_table, taken)]
    skipped = [column for column in ids_and_times if patterns is None and column not in taken]
    picked, unused = features.pick(join.tables, patterns, [*taken, *skipped])
    values: dict[str, Feature] = {}
    for table, column in picked:
        if features.is_named(column, patterns) and features.is_text(table, column):
            values[column] = join.by_main_row(table, column, table.names(column)).fillna("")
        else:
            values[column] = join.by_main_row(table, column, features.numbers(table, column))
    by_column = dict(groups.values())
    values |= {c: names for c, names in by_column.items() if features.is_named(c, patterns)}
    notes.append(features.note(list(values), unused, skipped))
    cautions += features.role_warnings(patterns, [c for c in taken if c not in by_column])
    return Attributes(groups, values, gaps, unused, notes, cautions)


def _category_columns(join: Join, given: str | None) -> list[tuple[Table, str]]:
    """Each table's column of categories, where it has one. A `given` one must be in either."""
    holders = []
    for table in join.tables:
        usual = table.usual("category") if table is join.main else CATEGORY_NAMES
        if column := table.look_for(given) if given else table.look_for(*usual):
            holders.append((table, column))
    if not holders:
        join.main.find(given)  # Raises if one was given, and suggests a column.
    return holders

"""Which columns give a catalog's ids and features, in the labels' table or in that of the items."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from dmnl_jax.catalog.dataset import name_codes
from dmnl_jax.core.errors import InputError, quoted
from dmnl_jax.tables import features as table_features
from dmnl_jax.tables.names import (
    ID_NAMES,
    is_id_name,
    is_person,
    list_warnings,
    listed,
    only_item_id,
    split,
)
from dmnl_jax.tables.table import Table, plain_name

Keyed: TypeAlias = "dict[Table, pd.Series[str]]"
"""The labels' table and then any table of items, each with the item of each of its rows."""

_MOST_NAMES, _MOST_CELLS = 500, 1_000_000_000


def joined_ids(main: Table, listing: Table, given: str | None) -> tuple[str, str]:
    """Each table's column of ids. They may differ in name, if only one pair fits."""
    others = {plain_name(column) for column in listing.columns}
    shared = [c for c in _id_columns(main, ()) if plain_name(c) in others and not is_person(c)]
    usual = [*ID_NAMES, *shared] if main is not listing and len(shared) == 1 else ID_NAMES
    if given and "=" in given and not main.find(None, [given]):
        left, _, right = given.partition("=")
        return main.require("id", left, ()), listing.require("id", right, ())
    ours, theirs = (table.find(None, [given] if given else usual) for table in (main, listing))
    if main is not listing and bool(ours) != bool(theirs):
        ours = ours or main.find(None, only_item_id(main.columns))
        theirs = theirs or listing.find(None, [*ID_NAMES, *only_item_id(listing.columns)])
        if not (ours and theirs and main.keys(ours).isin(listing.keys(theirs)).mean() > 0.9):
            pair = quoted(f"{ours or 'item'}={theirs or 'id'}")
            raise InputError(
                f"No column of ids is in both {main.name} and {listing.name}. Name each one's, as "
                f"in --id {pair}. Their columns: "
                f"{listed(main.columns)}; and {listed(listing.columns)}."
            )
    return main.require("id", ours or given, usual), listing.require("id", theirs or given, usual)


def text_column(
    main: Table, listing: Table, given: str | None, usual: Sequence[str]
) -> tuple[Table, str | None]:
    """The reviews' text, or a text that describes each item, such as its title."""
    if given and not main.find(None, [given]) and (column := listing.find(None, [given])):
        return listing, column
    return main, main.find(given, usual)


def for_each_label(keyed: Keyed, table: Table, column: str, values: pd.DataFrame) -> pd.DataFrame:
    """`values`, which are by the rows of `table`, by those of the labels' table."""
    main = next(iter(keyed))
    if table is not main:
        values = table_features.by_key(table, column, values, keyed[table]).reindex(keyed[main])
    return values.set_axis(main.cells.index)


def numeric(
    keyed: Keyed, patterns: Sequence[str] | None, roles: Sequence[str | None], category: str | None
) -> tuple[pd.DataFrame, str, list[str]]:
    """The features of each label, a note on them, and any warnings.

    Unasked, the items' numbers serve if the labels' table has none, and else their categories.
    """
    main, *_ = tables = list(keyed)
    unasked = [] if patterns else tables
    labels = [c for t in unasked for c in table_features.ids_and_times(t, [*roles, category])]
    named = {plain_name(pattern) for pattern in patterns or ()}
    picked, unused = table_features.pick(tables, patterns or None, [*roles, category, *labels])
    if not patterns and any(table is main for table, _ in picked):
        unused += [column for table, column in picked if table is not main]
        picked = [(table, column) for table, column in picked if table is main]
    falls_back = not patterns and not picked and category is not None
    if category and (falls_back or plain_name(category) in named):
        picked.append((tables[-1], category))
    parts = [pd.DataFrame(index=main.cells.index)]
    cautions = table_features.overruled(patterns, [role for role in roles if role != category])
    for table, column in picked:
        is_names = column == category or (
            plain_name(column) in named and _holds_names(table, column)
        )
        values = (
            _indicators(table, column, len(main.cells))
            if is_names
            else table_features.numbers(table, column)
        )
        if is_names and column != category:
            cautions += list_warnings(column, table.lists(column), first_counts=False)
        parts.append(for_each_label(keyed, table, column, values))
    notes = [table_features.note([column for _, column in picked], unused, labels)]
    notes += ["No numbers were found. For features from reviews or titles, use --text"] * falls_back
    return pd.concat(parts, axis=1), ". ".join(notes), cautions


def _holds_names(table: Table, column: str) -> bool:
    """Text such as "12 kg" is a number with a unit, and is refused as that."""
    has_digits = table.text(column).str.contains(r"\d").mean() > 0.5
    is_text = table_features.is_text(table, column) and not has_digits
    return is_text or table_features.holds_tags(table, column)


def _indicators(table: Table, column: str, labels: int) -> pd.DataFrame:
    """A feature for each name in cells such as "Drama|Crime"."""
    codes, names = name_codes(each := split(table.lists(column)))
    if len(names) > (most := min(_MOST_NAMES, _MOST_CELLS // labels)):
        raise InputError(
            f"{table.name}: {column!r} has {len(names):,} names, and at most {most:,} can each be "
            "a feature. For free text, such as titles, use --text."
        )
    has = np.zeros((len(table.cells), len(names)))
    has[table.cells.index.get_indexer(each.index), codes] = 1
    return pd.DataFrame(has, table.cells.index, [f"{column}={name}" for name in names])


def raters(table: Table, given: str | None, taken: Sequence[str | None]) -> "pd.Series[str]":
    """Who gave each label, or "". A column that was only guessed is never a reason to refuse."""
    guessed = [column for column in _id_columns(table, taken) if is_person(column)]
    if column := given or (guessed[0] if len(guessed) == 1 else None):
        try:
            return table.ids(column).mask(table.names(column) == "", "").rename(column)
        except InputError:
            if given:
                raise
    return pd.Series("", table.cells.index, "string[pyarrow]")


def _id_columns(table: Table, taken: Sequence[str | None]) -> list[str]:
    """The columns that are named like ids, and are not `taken`."""
    return [column for column in table.columns if column not in taken and is_id_name(column)]


def check_a_row_per_item(table: Table, taken: Sequence[str | None]) -> list[str]:
    """With no id, each row is an item. Ratings are refused, and unsure cases get a warning."""
    columns = _id_columns(table, taken)
    repeated = [column for column in columns if table.text(column).duplicated().any()]
    people = [column for column in repeated if is_person(column)]
    message = (
        f"{table.name} has no id column, so each row would be an item, but values repeat in "
        f"{', '.join(repeated)}. Name the item's column with --id."
    )
    if people:
        raise InputError(message)
    return [message] * bool(repeated and repeated == columns)

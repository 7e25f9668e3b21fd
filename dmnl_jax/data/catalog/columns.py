"""Which columns give a catalog's ids and features, in the labels' table or in that of the items."""

import re
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from dmnl_jax.data.items import name_codes
from dmnl_jax.data.tables import features as table_features
from dmnl_jax.data.tables.names import ID_NAMES, PERSON, is_id_name, is_time_name, split
from dmnl_jax.data.tables.table import Table, plain_name
from dmnl_jax.errors import InputError, ResultWarning

Keyed: TypeAlias = "dict[Table, pd.Series[str]]"
"""The labels' table and then any table of items, each with the item of each of its rows."""

_MOST_NAMES, _MOST_CELLS = 500, 1_000_000_000


def id_names(main: Table, listing: Table) -> Sequence[str]:
    """The usual ones, and any one column such as movieId that both tables have."""
    others = {plain_name(column) for column in listing.columns}
    shared = [c for c in _id_columns(main, ()) if plain_name(c) in others and not _is_person(c)]
    return [*ID_NAMES, *shared] if main is not listing and len(shared) == 1 else ID_NAMES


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
) -> tuple[pd.DataFrame, str]:
    """The features of each label, and a note on them.

    Unasked, the items' numbers serve if the labels' table has none, and else their categories.
    """
    main, *_ = tables = list(keyed)
    labels = [] if patterns else [c for t in tables for c in _id_columns(t, roles, or_time=True)]
    named = {plain_name(pattern) for pattern in patterns or ()}
    picked, unused = table_features.pick(tables, patterns, [*roles, category, *labels])
    if not patterns and any(table is main for table, _ in picked):
        unused += [column for table, column in picked if table is not main]
        picked = [(table, column) for table, column in picked if table is main]
    falls_back = not patterns and not picked and category is not None
    if category and (falls_back or plain_name(category) in named):
        picked.append((tables[-1], category))
    parts = [pd.DataFrame(index=main.cells.index)]
    for table, column in picked:
        is_names = column == category or (
            plain_name(column) in named and _holds_names(table, column)
        )
        values = (
            _indicators(table, column, len(main.cells))
            if is_names
            else table_features.numbers(table, column)
        )
        parts.append(for_each_label(keyed, table, column, values))
    notes = [table_features.note([column for _, column in picked], unused)]
    notes += [f"Taken for ids or times: {', '.join(labels)}"] * bool(labels)
    notes += ["No numbers were found. For features from reviews or titles, use --text"] * falls_back
    return pd.concat(parts, axis=1), ". ".join(notes)


def _holds_names(table: Table, column: str) -> bool:
    """Text such as "12 kg" is a number with a unit, and is refused as that."""
    has_digits = table.text(column).str.contains(r"\d").mean() > 0.5
    return table_features.is_text(table, column) and not has_digits


def _indicators(table: Table, column: str, labels: int) -> pd.DataFrame:
    """A feature for each name in cells such as "Drama|Crime"."""
    codes, names = name_codes(listed := split(table.names(column)))
    if len(names) > (most := min(_MOST_NAMES, _MOST_CELLS // labels)):
        raise InputError(
            f"{table.name}: {column!r} has {len(names):,} names, and at most {most:,} can each be "
            "a feature. For free text, such as titles, use --text."
        )
    has = np.zeros((len(table.cells), len(names)))
    has[table.cells.index.get_indexer(listed.index), codes] = 1
    return pd.DataFrame(has, table.cells.index, [f"{column}={name}" for name in names])


def raters(table: Table, given: str | None, taken: Sequence[str | None]) -> "pd.Series[str]":
    """Who gave each label, or "". A column that was only guessed is never a reason to refuse."""
    guessed = [column for column in _id_columns(table, taken) if _is_person(column)]
    if column := given or (guessed[0] if len(guessed) == 1 else None):
        try:
            return table.ids(column).mask(table.names(column) == "", "").rename(column)
        except InputError:
            if given:
                raise
    return pd.Series("", table.cells.index, "string[pyarrow]")


def _is_person(column: str) -> bool:
    return bool(re.match(PERSON, plain_name(column)))


def _id_columns(table: Table, taken: Sequence[str | None], or_time: bool = False) -> list[str]:
    """The columns that are named like ids, and are not `taken`."""
    free = [column for column in table.columns if column not in taken]
    return [column for column in free if is_id_name(column) or (or_time and is_time_name(column))]


def check_a_row_per_item(table: Table, taken: Sequence[str | None]) -> None:
    """With no id, each row is an item. In a table of ratings, that is wrong."""
    columns = _id_columns(table, taken)
    repeated = [column for column in columns if table.text(column).duplicated().any()]
    people = [column for column in repeated if _is_person(column)]
    message = (
        f"{table.name} has no id column, so each row would be an item, but values repeat in "
        f"{', '.join(repeated)}. Name the item's column with --id."
    )
    if people:
        raise InputError(message)
    if repeated and repeated == columns:
        warnings.warn(message, ResultWarning, stacklevel=3)

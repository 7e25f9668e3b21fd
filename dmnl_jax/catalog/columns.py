"""Finds a catalog's ids, features and raters, in the table of labels or in the table of items."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmnl_jax.catalog.dataset import name_codes
from dmnl_jax.core.errors import InputError, quoted
from dmnl_jax.tables import features
from dmnl_jax.tables.column_text import TEXT, Strings
from dmnl_jax.tables.headers import ID_NAMES, is_id_name, is_person, only_item_id
from dmnl_jax.tables.join import Join
from dmnl_jax.tables.names import exploded, list_warnings, listed
from dmnl_jax.tables.table import Table, plain_name

_MOST_NAMES, _MOST_CELLS = 500, 1_000_000_000


def id_columns(main: Table, items: Table, given: str | None) -> tuple[str, str]:
    """Each table's column of ids. They may differ in name, if only one pair fits."""
    others = {plain_name(column) for column in items.columns}
    shared = [c for c in _named_like_ids(main, ()) if plain_name(c) in others and not is_person(c)]
    usual = [*ID_NAMES, *shared] if main is not items and len(shared) == 1 else ID_NAMES
    if given and "=" in given and not main.look_for(given):
        left, _, right = given.partition("=")
        return main.require("id", left), items.require("id", right)
    names = [given] if given else usual
    ours, theirs = main.look_for(*names), items.look_for(*names)
    if main is not items and bool(ours) != bool(theirs):
        ours = ours or main.look_for(*only_item_id(main.columns))
        theirs = theirs or items.look_for(*ID_NAMES, *only_item_id(items.columns))
        if not (ours and theirs and main.keys(ours).isin(items.keys(theirs)).mean() > 0.9):
            pair = quoted(f"{ours or 'item'}={theirs or 'id'}")
            raise InputError(
                f"No column of ids is in both {main.name} and {items.name}. Name each one's, as "
                f"in --id {pair}. Their columns: {listed(main.columns)}; "
                f"and {listed(items.columns)}."
            )
    return main.require("id", ours or given, usual), items.require("id", theirs or given, usual)


def text_column(
    main: Table, items: Table, given: str | None, usual: Sequence[str]
) -> tuple[Table, str | None]:
    """The table and column of the text: reviews, or a description of each item, such as a title."""
    if given and not main.look_for(given) and (column := items.look_for(given)):
        return items, column
    return main, main.find(given, usual)


def numeric(
    join: Join, patterns: Sequence[str] | None, roles: Sequence[str | None], category: str | None
) -> tuple[pd.DataFrame, str, list[str]]:
    """The features of each label, a note on them, and any warnings.

    Without `patterns`, they are the main table's numbers, or else the items' numbers, or else the
    categories.
    """
    main, taken = join.main, [*roles, category]
    skipped = [] if patterns else [c for t in join.tables for c in features.ids_and_times(t, taken)]
    picked, unused = features.pick(join.tables, patterns or None, [*taken, *skipped])
    if not patterns and any(table is main for table, _ in picked):
        unused += [column for table, column in picked if table is not main]
        picked = [(table, column) for table, column in picked if table is main]
    falls_back = not patterns and not picked and category is not None
    if category and (falls_back or features.is_named(category, patterns)):
        picked.append((join.items, category))
    parts = [pd.DataFrame(index=main.cells.index)]
    cautions = features.role_warnings(patterns, [role for role in roles if role != category])
    for table, column in picked:
        if column == category:
            values = _indicators(table, column, len(main.cells))
        elif features.is_named(column, patterns) and _holds_names(table, column):
            values = _indicators(table, column, len(main.cells))
            cautions += list_warnings(column, table.lists(column), is_category=False)
        else:
            values = features.numbers(table, column)
        parts.append(join.by_main_row(table, column, values))
    note = features.note([column for _, column in picked], unused, skipped)
    if falls_back:
        note += ". No numbers were found. For features from reviews or titles, use --text"
    return pd.concat(parts, axis=1), note, cautions


def _holds_names(table: Table, column: str) -> bool:
    """Whether a column holds names or tags. "12 kg" is no name, but a number with a unit."""
    has_digits = table.text(column).str.contains(r"\d").mean() > 0.5
    is_text = features.is_text(table, column) and not has_digits
    return is_text or features.holds_tags(table, column)


def _indicators(table: Table, column: str, labels: int) -> pd.DataFrame:
    """A feature for each name in cells such as "Drama|Crime"."""
    each = exploded(table.lists(column))
    codes, names = name_codes(each)
    most = min(_MOST_NAMES, _MOST_CELLS // labels)
    if len(names) > most:
        raise InputError(
            f"{table.name}: {column!r} has {len(names):,} names, and at most {most:,} can each be "
            "a feature. For free text, such as titles, use --text."
        )
    has = np.zeros((len(table.cells), len(names)))
    has[table.cells.index.get_indexer(each.index), codes] = 1
    return pd.DataFrame(has, table.cells.index, [f"{column}={name}" for name in names])


def raters(table: Table, given: str | None, taken: Sequence[str | None]) -> Strings:
    """Who gave each label, or "". A guessed column that cannot be read is ignored."""
    guessed = [column for column in _named_like_ids(table, taken) if is_person(column)]
    if given or len(guessed) == 1:
        column = given or guessed[0]
        try:
            return table.ids(column).mask(table.names(column) == "", "").rename(column)
        except InputError:
            if given:
                raise
    return pd.Series("", table.cells.index, TEXT)


def _named_like_ids(table: Table, taken: Sequence[str | None]) -> list[str]:
    """The columns that are named like ids, and are not `taken`."""
    return [column for column in table.columns if column not in taken and is_id_name(column)]


def check_a_row_per_item(table: Table, taken: Sequence[str | None]) -> list[str]:
    """For a table with no id, refuses rows that seem to be ratings, or warns if they may be."""
    columns = _named_like_ids(table, taken)
    repeated = [column for column in columns if table.text(column).duplicated().any()]
    message = (
        f"{table.name} has no id column, so each row would be an item, but values repeat in "
        f"{', '.join(repeated)}. Name the item's column with --id."
    )
    if any(map(is_person, repeated)):
        raise InputError(message)
    return [message] if repeated and repeated == columns else []

"""Each offered item's category and features, from the log or from a table of items."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables import features
from dmnl_jax.tables.names import (
    CATEGORY_NAMES,
    ID_NAMES,
    first_listed,
    joinable,
    list_warnings,
    only_item_id,
)
from dmnl_jax.tables.table import Table, plain_name


class Attributes(NamedTuple):
    """Indexed as the log's rows, and NaN or "" where a value is missing."""

    category_column: str | None
    categories: "pd.Series[str]"
    features: "dict[str, pd.DataFrame | pd.Series[str]]"  # numbers, or text to make indicators of
    is_unlisted: "pd.Series[bool]"
    unused: list[str]
    words: list[str]
    warnings: list[str]


def read(
    log: Table,
    listing: Table | None,
    item: str | None,
    category: str | None,
    patterns: Sequence[str] | None,
    taken: Sequence[str | None],
    labels: Sequence[str],
) -> Attributes:
    """A column that both tables have is read from the log. `labels` are its ids and times."""
    tables, keys, words, warnings = [log], {}, [], list[str]()
    is_unlisted = pd.Series(False, log.cells.index)
    if listing is not None:
        if item is None:
            raise InputError(
                f"--items needs the column of items in {log.name}: name it with --item."
            )
        listed_id = listing.find(None, [item]) or listing.require(
            "item", None, [*ID_NAMES, *only_item_id(listing.columns)]
        )
        keys = dict(
            zip((log, listing), joinable(log.keys(item), listing.keys(listed_id)), strict=True)
        )
        if plain_name(listed_id) != plain_name(item):
            words.append(f"The ids in {item!r} are those in {listed_id!r} of {listing.name}")
        tables, taken = [log, listing], [*taken, listed_id]
        is_unlisted = ~keys[log].isin(keys[listing][keys[listing] != ""])

    def by_row(table: Table, column: str, values: Any) -> Any:
        if table is log:
            return values
        found = features.by_key(table, column, values, keys[table]).reindex(keys[log])
        return found.set_axis(log.cells.index)

    usual = {table: log.usual("category") if table is log else CATEGORY_NAMES for table in tables}
    holders = [(t, c) for t in tables if (c := t.find(None, [category] if category else usual[t]))]
    if category and not holders:
        log.find(category)
    categories, category = pd.Series("all", log.cells.index), None
    for table, category in holders[:1]:
        whole = table.lists(category)
        first = whole if category in table.verbatim else first_listed(whole)
        categories = by_row(table, category, first).fillna("")
        warnings += () if category in table.verbatim else list_warnings(category, whole)
        if (first != whole).any():
            words.append(f"Where {category} holds a list, the first is the item's category")

    taken = [*taken, *(column for _, column in holders)]
    labels = [*labels, *(() if listing is None else features.ids_and_times(listing, taken))]
    labels = [column for column in labels if patterns is None and column not in taken]
    picked, unused = features.pick(tables, patterns, [*taken, *labels])
    named, found = set(map(plain_name, patterns or ())), {}
    for table, column in picked:
        is_text = plain_name(column) in named and features.is_text(table, column)
        values = table.names(column) if is_text else features.numbers(table, column)
        found[column] = by_row(table, column, values).fillna("" if is_text else float("nan"))
    if category and plain_name(category) in named:
        found[category] = categories
    words.append(features.note(list(found), unused, labels))
    warnings += features.overruled(patterns, [column for column in taken if column != category])
    return Attributes(category, categories, found, is_unlisted, unused, words, warnings)

"""Joins a log, or a catalog's labels, to a table of items by their ids."""

from typing import NamedTuple, TypeVar

import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.column_text import Strings
from dmnl_jax.tables.table import Table, plain_name

Values = TypeVar("Values", pd.Series, pd.DataFrame)


class Join(NamedTuple):
    """Two tables, and the item of each of their rows. With one table, `items` is `main`."""

    main: Table
    items: Table
    main_ids: Strings
    item_ids: Strings
    notes: tuple[str, ...] = ()  # for the report

    @property
    def tables(self) -> list[Table]:
        return [self.main] if self.items is self.main else [self.main, self.items]

    def by_main_row(self, table: Table, column: str, values: Values) -> Values:
        """Aligns the `values` of a column in either table with the rows of the main table."""
        if table is self.main:
            return values
        refuse_conflicts(table, column, values, self.item_ids)
        by_id = values.set_axis(pd.Index(self.item_ids))[~self.item_ids.duplicated().to_numpy()]
        return by_id.reindex(self.main_ids).set_axis(self.main.cells.index)


def joined(main: Table, main_column: str, items: Table, item_column: str) -> Join:
    """Joins two tables on a column of ids in each."""
    main_ids, item_ids = _with_leading_zeros(main.keys(main_column), items.keys(item_column))
    note = f"The ids in {main_column!r} are those in {item_column!r} of {items.name}"
    notes = () if plain_name(main_column) == plain_name(item_column) else (note,)
    return Join(main, items, main_ids, item_ids, notes)


def refuse_conflicts(table: Table, column: str, values: Values, ids: Strings) -> None:
    """Raises an InputError if rows with the same id differ in `values`."""
    rows = pd.concat([ids.to_frame(), pd.DataFrame(values)], axis=1, ignore_index=True)
    differs = ids.duplicated() & ~rows.duplicated() & (ids != "")
    table.refuse(differs, column, "differs from an earlier row with the same id. Keep one.")


def _with_leading_zeros(left: Strings, right: Strings) -> tuple[Strings, Strings]:
    """Restores the leading zeros that a spreadsheet dropped from the ids of one file.

    Ids stay as they are where such zeros tell two items of one file apart.
    """
    bare = [ids.str.replace(r"^0+(\d+)$", r"\1", regex=True) for ids in (left, right)]
    if all(a.nunique() == b.nunique() for a, b in zip(bare, (left, right), strict=True)):
        spelled = pd.concat([left, right]).set_axis(pd.Index(pd.concat(bare))).drop_duplicates()
        spelled = spelled.sort_values(key=lambda ids: ids.str.len(), ascending=False)
        longest = spelled[~spelled.index.duplicated()]
        return bare[0].map(longest), bare[1].map(longest)
    for ids, others, others_bare in ((left, right, bare[1]), (right, left, bare[0])):
        unclear = ~ids.isin(others) & ids.isin(others_bare)
        if unclear.any():
            raise InputError(
                f"The id {ids[unclear].iloc[0]!r} in row {unclear.idxmax()} of column "
                f"{ids.name!r} may have lost leading zeros, but other ids differ only by such "
                "zeros. Export the id column of both files as text."
            )
    return left, right

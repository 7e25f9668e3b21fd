"""The roles of a log's columns, and the long table that every layout is turned into."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from dmnl_jax.tables.table import Table

VisitNumbers: TypeAlias = "pd.Series[int]"
"""For each row of a long table, the number of its visit."""

USUAL = {
    "chosen": ("chosen", "choice", "clicked", "click", "clicks"),
    "available": ("available", "availability", "avail", "av"),
    "lists": ("item", "items", "impressions", "slate"),
}
NOTHING = ("none", "nothing", "outside", "no choice", "no click", "no purchase", "opt out")
# Columns that reshaping adds. No header is likely to clash with them.
VISIT, CHOSEN, CATEGORY, USER, TIME = "(visit)", "(chosen)", "(category)", "(user)", "(time)"
ALTERNATIVE = "(alternative)"  # the name in a wide file's header, or a journal's item id
ATTRIBUTE = "(attribute)"  # starts the name of a journal's column for an attribute
BLANK = "(blank)"  # whether a wide file has no value at all for this alternative
POSITION = "(place)"  # in a list of items, from 1
SLOT = "(slot)"  # the 2 of a wide file's item_2, which may or may not be a position
ADDED = (VISIT, CHOSEN, CATEGORY, USER, TIME, ALTERNATIVE, BLANK, POSITION, SLOT)


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns as the user named them. None leaves one to be looked for, or to be absent.

    `chosen_from` is set where the layout shows that `chosen` holds the values of that column.
    `attributes` are the columns that group items, beside `category`.
    """

    visit: tuple[str, ...] | None = None
    item: str | None = None
    category: str | None = None
    chosen: str | None = None
    position: str | None = None
    available: str | None = None
    weight: str | None = None
    user: str | None = None
    chosen_from: str | None = None
    user_features: Sequence[str] = ()
    attributes: Sequence[str] = ()

    @property
    def given(self) -> list[str]:
        """Every column that is named here."""
        visit, *single, user_features, attributes = vars(self).values()
        return [*(visit or ()), *filter(None, single), *user_features, *attributes]

    def chosen_in(self, table: Table) -> str | None:
        """The column of choices, if `table` has it."""
        return table.look_for(self.chosen) if self.chosen else table.look_for(*USUAL["chosen"])

    def visit_in(self, table: Table) -> tuple[str, ...]:
        """The columns that name a visit. There are none if none was named and "visit" is absent."""
        if not self.visit and not table.look_for("visit"):
            return ()
        names = self.visit or ("visit",)
        if len(names) == 1 and not table.look_for(*names):
            names = tuple(name.strip() for name in names[0].split(","))
        return tuple(table.require("visit", name) for name in names)

    def unique_visit_in(self, table: Table) -> tuple[str, ...]:
        """`visit_in`, where each row must be a visit of its own. The default is `VISIT`."""
        if visit := self.visit_in(table):
            table.refuse(
                table.cells[list(visit)].astype(str).duplicated(),
                visit[-1],
                "names the visit of an earlier row, but here each row is a whole visit. Name a "
                "person's column with --user, and a visit's columns together, as in --visit "
                "user,task.",
            )
        return visit or (VISIT,)


class LongTable(NamedTuple):
    """A log reshaped to a row for each offered item."""

    table: Table
    roles: Roles
    layout: str  # the layout that it came in, for the report
    cautions: tuple[str, ...] = ()
    candidates: int | None = None  # as in `Layout`

"""Which column of a log plays which part."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from dmnl_jax.tables.table import Table

USUAL = {
    "chosen": ("chosen", "choice", "clicked", "click", "clicks"),
    "available": ("available", "availability", "avail", "av"),
    "lists": ("item", "items", "impressions", "slate"),
}
NOTHING = ("none", "nothing", "outside", "no choice", "no click", "no purchase", "opt out")
# Columns that reshaping adds. No header is likely to clash with them.
ADDED = (
    "(visit)",
    "(alternative)",
    "(chosen)",
    "(place)",
    "(blank)",
    "(time)",
    "(category)",
    "(user)",
    "(slot)",
)
VISIT, ALTERNATIVE, CHOSEN, PLACE, BLANK, TIME, CATEGORY, USER, SLOT = ADDED


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns as the user named them. None leaves one to be looked for, or to be absent.

    `named` is the column whose values `chosen` names, where a layout has settled that.
    """

    visit: tuple[str, ...] | None = None
    item: str | None = None
    category: str | None = None
    chosen: str | None = None
    position: str | None = None
    available: str | None = None
    weight: str | None = None
    user: str | None = None
    named: str | None = None
    user_features: Sequence[str] = ()

    @property
    def given(self) -> list[str]:
        visit, *single, user_features = vars(self).values()
        return [*(visit or ()), *filter(None, single), *user_features]

    def visit_in(self, table: Table) -> tuple[str, ...]:
        """The columns that name a visit. There are none if none was named and "visit" is absent."""
        names = self.visit or ("visit",) * bool(table.find(None, ["visit"]))
        if len(names) == 1 and not table.find(None, names):
            names = tuple(name.strip() for name in names[0].split(","))
        return tuple(table.require("visit", name, ()) for name in names)


class Long(NamedTuple):
    """A log with a row for each offered item, its roles, and the layout that it came in."""

    table: Table
    roles: Roles
    words: str
    cautions: tuple[str, ...] = ()
    candidates: int | None = None  # that a visit's items were picked from


def one_row_each(table: Table, roles: Roles) -> tuple[str, ...]:
    """The columns that name a visit, where each row is one. Without any, rows are numbered."""
    if visit := roles.visit_in(table):
        table.refuse(
            table.cells[list(visit)].astype(str).duplicated(),
            visit[-1],
            "names the visit of an earlier row, but here each row is a whole visit. Name a "
            "person's column with --user, and a visit's columns together, as in --visit user,task.",
        )
    return visit

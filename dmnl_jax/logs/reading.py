"""`read_log`: finds a log's layout, and gives its table a row for each item offered."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.settings import check_option
from dmnl_jax.logs import journal, journal_visits, lists, wide
from dmnl_jax.logs.assembly import Assembly
from dmnl_jax.logs.choice_log import ChoiceLog
from dmnl_jax.logs.roles import USUAL, LongTable, Roles
from dmnl_jax.tables.headers import CATEGORY_NAMES, ID_NAMES
from dmnl_jax.tables.reader import Source, read_table
from dmnl_jax.tables.table import Table


def read_log(
    source: Source,
    *,
    visit: str | Sequence[str] = "visit",
    item: str | None = None,
    category: str | Sequence[str] | None = None,
    chosen: str = "chosen",
    features: Sequence[str] | None = None,
    items: Source | None = None,
    position: str | Literal[False] | None = None,
    available: str | None = None,
    weight: str | None = None,
    user: str | Literal[False] | None = None,
    outside: str | None = None,
    several: str | None = None,
    alternatives: Sequence[str] | None = None,
    choices_only: bool = False,
    user_features: Sequence[str] | None = None,
    encoding: str = "utf-8",
) -> ChoiceLog:
    """Read a log from a path or a DataFrame.

    The log has a row for each offered item; or a row for each visit, with lists or with columns
    such as price_tea, which are then named by their stem. Its `report` says which it was, and
    which columns were taken for what. It may also be the journal of a `LiveAgent`.

    Args:
        source: the table.
        visit: the column, or columns, that group rows into visits.
        item: the column of item ids. By default, one with a name such as item or product_id.
        category: the column of categories. By default "category", if there is one. Several
            columns, such as `["genre", "brand"]`, are attributes, and a fit weighs each.
        chosen: the column that marks the item chosen, if any, or names it.
        features: the columns, with * as a wildcard. By default, all numeric ones but ids, times and
            those otherwise used. A column of text that is named here gives an indicator for each
            value, and a visit with a blank in a column that is named here is left out. An empty
            list takes none.
        items: a table with a row for each item, for categories and features that the log lacks.
        position: the column of positions on the page. Naming a list of items takes its order.
            By default it is recognised, and False takes none.
        available: the column that is 0 for items that were not on offer.
        weight: the column of each visit's weight in the sample.
        user: the column of users. A fit then makes comparisons within users, and clusters errors.
            A visit with no user is a guest's. By default it is recognised, and False takes none.
        outside: the item, or the value of `chosen`, that stands for choosing nothing.
        several: for a visit with several choices, keep the "first", or "drop" the visit.
        alternatives: a wide file's alternatives, such as ["tea", "ale"], or ["1=tea", "2=ale"].
        choices_only: leave out the visits with no choice, if only some of those were logged.
        user_features: the numeric columns that describe the user, for a `LiveAgent`'s warm start.
            Values may be missing.
        encoding: the encoding of text files that have no byte-order mark, such as "cp1252".
    """
    check_option("several", several, (None, "first", "drop"))
    options = {
        "visit": [visit] if isinstance(visit, str) else list(visit),
        "chosen": chosen,
        "item": item,
        "category": list(category) if isinstance(category, list | tuple) else category,
        "position": position,
        "available": available,
        "user": user,
        "features": [features] if isinstance(features, str) else features,
        "alternatives": alternatives and list(alternatives),
        "outside": None if outside is None else str(outside),
    }
    of_users = [user_features] if isinstance(user_features, str) else list(user_features or ())
    roles = Roles(weight=weight, user_features=of_users)
    assembly = start_assembly(source, options, items, encoding, other_roles=roles)
    assembly.read_answers(several, choices_only)
    return with_warnings(assembly.log())


def start_assembly(
    source: Source,
    options: dict[str, Any],
    items: Source | None = None,
    encoding: str = "utf-8",
    needs_answers: bool = True,
    other_roles: Roles | None = None,
) -> Assembly:
    """Reads `source` into a long table, and returns the `Assembly` that will make it a log.

    `options` are as in `Layout`. `other_roles` are those that a layout does not keep: the weight
    and the users' features. Without `needs_answers`, the table may lack a column of choices.
    """
    roles = _roles_in(options, other_roles or Roles())
    named = [part for name in roles.given for part in name.split(",")]
    if (text := journal.text_of(source)) is not None:
        long = journal_visits.as_long(str(source), text, roles)
        off: dict[str, Any] = {x: None for x in ("position", "user") if options.get(x) is False}
        long = long._replace(roles=dataclasses.replace(long.roles, **off))
    else:
        expected = [*named, "visit", "category", *USUAL["lists"], *USUAL["chosen"]]
        table = read_table(source, expected, encoding)
        if table.cells.empty:
            raise InputError(f"{table.name} has no rows.")
        chosen = options.get("chosen", "chosen")
        # Impressions and slates may carry their clicks, as in N17-1.
        if not (needs_answers or table.look_for(chosen, *USUAL["chosen"], "impressions", "slate")):
            table.add(chosen, "")
        long = _as_long(table, roles, options.get("alternatives"), options.get("features") or ())
    expected = [*named, *ID_NAMES, *CATEGORY_NAMES]
    item_table = None if items is None else read_table(items, expected, encoding)
    return Assembly(long, item_table, options)


def with_warnings(log: ChoiceLog) -> ChoiceLog:
    """Issues the log's doubts as warnings, and returns it."""
    for caution in log.doubts:
        warnings.warn(caution, ResultWarning, stacklevel=3)
    return log


def _roles_in(options: dict[str, Any], others: Roles) -> Roles:
    """Adds the columns that `options` name to `others`. A default counts as not named."""
    names = ("item", "category", "position", "available", "user")
    columns: dict[str, Any] = {role: options.get(role) or None for role in names}
    attributes = []
    if isinstance(columns["category"], list):
        columns["category"], *attributes = columns["category"]
    for role, column in (*columns.items(), *(("category", each) for each in attributes)):
        if not isinstance(column, str | None):
            raise InputError(f"{role} must name a column, not {column!r}.")
    visit, chosen = options.get("visit", ["visit"]), options.get("chosen", "chosen")
    columns["visit"] = None if visit == ["visit"] else tuple(visit)
    columns["chosen"] = None if chosen == "chosen" else chosen
    return dataclasses.replace(others, **columns, attributes=attributes)


def _as_long(
    table: Table, roles: Roles, alternatives: Sequence[str] | None, features: Sequence[str]
) -> LongTable:
    """Tries the layout with lists, then the wide one, and otherwise takes the table as long."""
    has_items = table.look_for(roles.item or "item")
    long = None if alternatives else lists.as_long(table, roles)
    if long is None and (alternatives or not has_items):
        long = wide.as_long(table, roles, alternatives, features)
    if long is None and not roles.visit_in(table):
        advice = (
            " If each row is a visit, name the column of choices with --chosen. Where that holds "
            "codes, give their meaning too, as in --alternatives 1=tea,2=ale."
        )
        table.require("visit", None, ["visit"], advice)
    return long or LongTable(table, roles, "long, a row for each offered item")

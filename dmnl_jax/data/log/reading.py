"""From a table in any layout to a `ChoiceLog`."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.configuration.settings import check_option
from dmnl_jax.data.items import name_codes
from dmnl_jax.data.log import answers, attributes, chronology, hints, journal, lists, wide
from dmnl_jax.data.log.answers import in_visit
from dmnl_jax.data.log.choice_log import ChoiceLog
from dmnl_jax.data.log.indicators import indicators
from dmnl_jax.data.log.roles import ADDED, BLANK, USER, USUAL, Long, Roles
from dmnl_jax.data.tables.names import CATEGORY_NAMES, ID_NAMES, in_order
from dmnl_jax.data.tables.reader import Source, read_table
from dmnl_jax.data.tables.table import Table
from dmnl_jax.errors import InputError, ResultWarning
from dmnl_jax.problem import NO_CHOICE

_COSTLY_SHARE = 0.1


def read_log(
    source: Source,
    *,
    visit: str | Sequence[str] = "visit",
    item: str | None = None,
    category: str | None = None,
    chosen: str = "chosen",
    features: Sequence[str] | None = None,
    items: Source | None = None,
    position: str | None = None,
    available: str | None = None,
    weight: str | None = None,
    user: str | None = None,
    outside: str | None = None,
    several: str | None = None,
    alternatives: Sequence[str] | None = None,
    choices_only: bool = False,
    user_features: Sequence[str] | None = None,
) -> ChoiceLog:
    """Read a log from a path or a DataFrame. A visit with a missing value is left out whole.

    The log has a row for each offered item; or a row for each visit, with lists or with columns
    such as price_tea, which are then named by their stem. Its `report` says which it was.
    It may also be the journal of a `LiveAgent`.

    Args:
        source: the table.
        visit: the column, or columns, that group rows into visits.
        item: the column of item ids. By default "item", if there is one.
        category: the column of categories. By default "category", if there is one.
        chosen: the column that marks the item chosen, if any, or names it.
        features: the columns, with * as a wildcard. By default, all numeric ones not otherwise
            used. A column of text that is named here gives an indicator for each value.
        items: a table with a row for each item, for categories and features that the log lacks.
        position: the column of places on the page. The column of a list of items gives its order.
        available: the column that is 0 for items that were not on offer.
        weight: the column of each visit's weight in the sample.
        user: the column of users. A fit then compares each with themself, and clusters its errors.
            A visit with no user is a guest's.
        outside: the item, or the value of `chosen`, that stands for choosing nothing.
        several: for a visit with several choices, keep the "first", or "drop" the visit.
        alternatives: those of a wide file, such as ["tea", "ale"], or ["1=tea", "2=ale"].
        choices_only: leave out the visits with no choice, if only some of those were logged.
        user_features: the numeric columns that describe the user, for a `LiveAgent`'s warm start.
            Values may be missing.
    """
    check_option("several", several, (None, "first", "drop"))
    visits = None if visit == "visit" else (visit,) if isinstance(visit, str) else tuple(visit)
    marks = None if chosen == "chosen" else chosen
    of_users = (user_features,) if isinstance(user_features, str) else tuple(user_features or ())
    roles = Roles(visits, item, category, marks, position, available, weight, user, None, of_users)
    log = _read(source, roles, features, items, outside, several, alternatives, choices_only)
    return _with_warnings(log)


def read_for_agent(source: Source, dim: int, has_users: bool) -> ChoiceLog:
    """`read_log` with the default columns, and with those named like a position or a user.

    Such a column stays a feature where the agent has a feature for it, among `dim` in all.
    """
    roles = Roles()
    log = _read(source, roles)
    is_free = {
        c: c not in log.feature_names or len(log.feature_names) > dim for c in log.hints.values()
    }
    found: Any = {r: c for r, c in log.hints.items() if is_free[c] and (has_users or r != "user")}
    return _with_warnings(_read(source, dataclasses.replace(roles, **found)) if found else log)


def _with_warnings(log: ChoiceLog) -> ChoiceLog:
    for doubt in log.doubts:
        warnings.warn(doubt, ResultWarning, stacklevel=3)
    return log


def _read(
    source: Source,
    roles: Roles,
    features: Sequence[str] | None = None,
    items: Source | None = None,
    outside: str | None = None,
    several: str | None = None,
    alternatives: Sequence[str] | None = None,
    choices_only: bool = False,
) -> ChoiceLog:
    named = [part for name in roles.given for part in name.split(",")]
    if (text := journal.text_of(source)) is not None:
        long = functools.partial(journal.as_long, str(source), text, roles)
    else:
        table = read_table(source, [*named, "visit", "category", *USUAL["lists"], *USUAL["chosen"]])
        if table.cells.empty:
            raise InputError(f"{table.name} has no rows.")
        long = functools.partial(_as_long, table, roles, alternatives)
    listing = None if items is None else read_table(items, [*named, *ID_NAMES, *CATEGORY_NAMES])
    outside = None if outside is None else str(outside)
    patterns = [features] if isinstance(features, str) else features
    reading = _Reading(long())
    reading.read_answers(outside, several, choices_only)
    return reading.log(listing, patterns)


def _as_long(table: Table, roles: Roles, alternatives: Sequence[str] | None) -> Long:
    has_items = table.find(None, [roles.item or "item"]) and not alternatives
    long = None if alternatives else lists.as_long(table, roles)
    long = long or (None if has_items else wide.as_long(table, roles, alternatives))
    if long is None and not roles.visit_in(table):
        advice = (
            " If each row is a visit, name the column of choices with --chosen. Where that holds "
            "codes, give their meaning too, as in --alternatives 1=tea,2=ale."
        )
        table.require("visit", None, ["visit"], advice)
    return long or Long(table, roles, "long, a row for each offered item")


def _numbered(users: Any) -> tuple[Any, Any]:
    """A number for each visit's user, and each number's id. No two guests are known to be one."""
    spelled = pd.Series(users, dtype="string[pyarrow]")
    ranks, is_guest = in_order(spelled), (spelled == "").to_numpy()
    apart = np.where(is_guest, len(ranks) + is_guest.cumsum(), ranks)
    _, first, numbers = np.unique(apart, return_index=True, return_inverse=True)
    return numbers, spelled.array[first]


class _Reading:
    """The steps from a long table to a log. Each may leave rows out of the table."""

    def __init__(self, long: Long) -> None:
        self.table, self.roles = table, roles = long.table, long.roles
        self.words, self.doubts = [f"Layout: {long.words}"], list(long.doubts)
        self.item, self.visit_columns = table.find(roles.item, ["item"]), roles.visit_in(table)
        self.chosen = table.require("chosen", roles.chosen, USUAL["chosen"])
        self.position, self.weight, self.user = map(
            table.find, (roles.position, roles.weight, roles.user)
        )
        self.of_users = [table.require("user_features", name, ()) for name in roles.user_features]
        self.ids = table.ids(self.item) if self.item else None
        self.available: str | None = None
        names = [table.ids(column) for column in self.visit_columns]
        number: Any = 0
        for column, ids in zip(self.visit_columns, names, strict=True):
            table.refuse(ids == "", column, "is empty. Every row needs its visit.")
            number = number * len(ids) + in_order(ids)
            number = np.unique(number, return_inverse=True)[1] if len(names) > 1 else number
        name = functools.reduce(lambda left, right: left + ", " + right, names)
        self._visits = pd.DataFrame({"number": number, "name": name})

    @property
    def visit(self) -> "pd.Series[int]":
        """The number of each remaining row's visit."""
        if self.table.cells.empty:
            raise InputError(f"No visit is left.\n{self.table.account()}")
        return self._visits["number"].loc[self.table.cells.index]

    def read_answers(self, outside: str | None, several: str | None, choices_only: bool) -> None:
        """Settle which rows were on offer, and which was chosen."""
        table, named = self.table, self.roles.named
        names = table.ids(named) if named else self.ids
        answered = answers.read(table, self.chosen, self.visit, names, bool(named), outside)
        self.marks = answered.marks
        self._drop_unavailable()
        self.words.append(answered.words)
        self._keep_one_choice(several)
        if names is not None:
            visit, answered = self.visit, answered._replace(marks=self.marks)
            self.words.append(
                answers.drop_outside(table, answered, visit, names.loc[visit.index], outside)
            )
        elif outside:
            raise InputError(
                "--outside names an item, so it needs the column of items: add --item."
            )
        if choices_only:
            has_choice = in_visit(self.marks.loc[(visit := self.visit).index] == 1, visit)
            table.leave_out(pd.Series(~has_choice, visit.index), "their visit has no choice")

    def log(self, listing: Table | None, patterns: Sequence[str] | None) -> ChoiceLog:
        table, roles = self.table, self.roles
        parts = [self.item, self.chosen, self.position, self.weight, self.user, self.available]
        taken = [*self.visit_columns, *parts, *self.of_users, *ADDED]
        found = attributes.read(table, listing, self.item, roles.category, patterns, taken)
        self.words += found.words
        extras = self._extras()
        gaps: dict[str, Any] = {"no chosen mark": self.marks.isna()}
        if listing is not None:
            gaps[f"an item that {listing.name} lacks"] = found.is_unlisted
        gaps[f"no category in {found.category_column!r}"] = found.categories == ""
        needed = {c: x for c, x in extras.items() if c not in (self.user, *self.of_users)}
        for column, values in (*found.features.items(), *needed.items()):
            is_text = isinstance(values, pd.Series) and values.dtype.kind != "f"
            missing = values == "" if is_text else pd.DataFrame(values).isna().any(axis=1)
            gaps[f"a missing value in {column!r}"] = missing
        self._drop_gaps(gaps)

        log = self._assembled(found, extras)
        if guests := 0 if log.users is None else int((log.user_names == "").sum()):
            said = self.doubts if guests == len(log.sizes) else self.words
            said.append(
                f"{guests:,} of {len(log.sizes):,} visits have no user, and count as guests'"
            )
        self.doubts += hints.doubts(
            log, roles, [] if patterns else list(found.features), found.unused
        )
        lines = [table.account(), *self.words, *(f"Warning: {doubt}" for doubt in self.doubts)]
        return dataclasses.replace(
            log,
            report="\n".join(filter(None, lines)),
            doubts=tuple(self.doubts),
            hints=hints.likely_roles([*found.features, *found.unused]),
        )

    def _drop_unavailable(self) -> None:
        """A column with a usual name counts as availability unless the choices contradict it."""
        table, given, chosen = self.table, self.roles.available, self.marks == 1
        is_blank = table.cells[BLANK] if BLANK in table.columns else chosen & False
        column = table.find(given, USUAL["available"])
        if column and (given or table.holds_labels(column)):
            flags = table.labels(column)
            if given:
                table.refuse((flags == 0) & chosen, column, "is for an item that was chosen.")
            if not ((flags == 0) & chosen).any():
                self.available = column
                table.leave_out(flags == 0, f"not available, by {column!r}")
                self._drop_gaps({f"a missing value in {column!r}": flags.isna() & ~is_blank})
        table.leave_out(is_blank & ~chosen, "no values, so not on offer")

    def _keep_one_choice(self, several: str | None) -> None:
        table, visits = self.table, self._visits.loc[self.visit.index]
        if self.item and self.ids is not None:
            ids = self.ids.loc[visits.index]
            repeated = (visits["number"] * len(ids) + pd.factorize(ids)[0]).duplicated() & (
                ids != ""
            )
            advice = (
                "Remove one of the rows, or name more of the visit's columns: --visit user,page."
            )
            table.refuse(repeated, self.item, f"is offered twice in one visit. {advice}")
        visits["order"] = (
            table.numbers(self.position) if self.position and several else visits.index
        )
        self.marks, words = answers.settle_several(table, self.chosen, self.marks, visits, several)
        self.words.append(words)

    def _extras(self) -> dict[str, Any]:
        """The positions, weights, users and their features, by their columns."""
        table, visit, found = self.table, self.visit, dict[str, Any]()
        if self.position:
            found[self.position] = table.numbers(self.position)
        if self.weight:
            found[self.weight] = weights = table.numbers(self.weight)
            table.refuse(weights < 0, self.weight, "is negative. A weight must be 0 or more.")
        if self.user:
            found[self.user] = table.ids(self.user).mask(table.names(self.user) == "")
        found |= {column: table.numbers(column) for column in self.of_users}
        for column in filter(None, (self.weight, self.user, *self.of_users)):
            first = found[column].groupby(visit).transform("first")
            differs = ((found[column] != first) & found[column].notna()).fillna(False)
            table.refuse(
                differs, column, "differs from the visit's first row. A visit has just one."
            )
            found[column] = first.fillna("") if column == self.user else first
        if self.weight:
            table.leave_out(found[self.weight] == 0, "their visit has a weight of 0")
        return found

    def _drop_gaps(self, gaps: dict[str, "pd.Series[bool]"]) -> None:
        visit = self.visit
        for gap, missing in gaps.items():
            lost = pd.Series(in_visit(missing.loc[visit.index], visit), visit.index)
            share = lost.loc[self.table.cells.index].sum() / len(visit)
            self.table.leave_out(lost, f"their visit has a row with {gap}")
            if share > _COSTLY_SHARE:
                self.doubts.append(
                    f"{share:.0%} of the rows are left out for {gap}. The fit describes the rest, "
                    "which may differ. Fill the gaps, or leave a feature out with --features."
                )

    def _assembled(self, found: attributes.Attributes, extras: dict[str, Any]) -> ChoiceLog:
        visit, marks, ids = self.visit, self.marks, self.ids
        ids = pd.Series(np.arange(len(marks)), marks.index).astype(str) if ids is None else ids
        keys: list[Any] = [in_order(ids.loc[visit.index])]
        keys += [extras[self.position].loc[visit.index]] if self.position else []
        order = visit.index[np.lexsort([*keys, visit.to_numpy()])]
        _, starts, sizes = np.unique(visit.loc[order], return_index=True, return_counts=True)
        chosen = (marks.loc[order] == 1).to_numpy()
        owner = np.searchsorted(starts, picked := np.flatnonzero(chosen), "right") - 1
        choices = np.full(len(sizes), NO_CHOICE)
        choices[owner] = picked - starts[owner]

        parts = list(self._feature_blocks(found, order, chosen))
        codes, category_names = name_codes(found.categories.loc[order])
        positions, weights, users = (
            extras[column].loc[order].to_numpy() if column else None
            for column in (self.position, self.weight, self.user)
        )
        users, user_names = (None, None) if users is None else _numbered(users[starts])
        of_users = [extras[column].loc[order[starts]].to_numpy(float) for column in self.of_users]
        firsts = np.minimum.reduceat(order.to_numpy(), starts)
        visit_names = self._visits["name"].loc[firsts]
        in_time, doubt = chronology.in_time(self.table, firsts, visit_names, found.features)
        return ChoiceLog(
            np.hstack([np.empty((len(order), 0)), *(columns for columns, _ in parts)]),
            tuple(name for _, names in parts for name in names),
            codes,
            tuple(category_names),
            ids.loc[order].array,
            sizes,
            choices,
            "",
            positions,
            None if weights is None or not np.ptp(weights) else weights[starts],
            users,
            order=in_time,
            order_doubt=doubt,
            has_items=self.ids is not None,
            has_categories=found.category_column is not None,
            row_numbers=np.asarray(self.table.row_number(order)),
            user_names=user_names,
            user_features=np.stack(of_users, 1) if of_users else None,
            user_feature_names=tuple(column.removeprefix(USER) for column in self.of_users),
        )

    def _feature_blocks(
        self, found: attributes.Attributes, order: Any, chosen: Any
    ) -> Iterator[tuple[Any, list[str]]]:
        for column, values in found.features.items():
            if isinstance(values, pd.DataFrame):
                yield values.loc[order].to_numpy(float), list(values.columns)
            else:
                made = indicators(column, *name_codes(values.loc[order]), chosen)
                self.words.append(made.words)
                yield made.columns, made.names

"""From a table with a row for each item to a `ChoiceLog`."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.data.items import name_codes
from dmnl_jax.data.log import answers, attributes, chronology, hints
from dmnl_jax.data.log.answers import in_visit
from dmnl_jax.data.log.choice_log import ChoiceLog, Layout
from dmnl_jax.data.log.indicators import (
    Indicators,
    Levels,
    fitted_terms,
    indicators,
)
from dmnl_jax.data.log.roles import ADDED, BLANK, USER, USUAL, Long
from dmnl_jax.data.tables import features
from dmnl_jax.data.tables.names import in_order, listed, loosely
from dmnl_jax.data.tables.table import Table
from dmnl_jax.errors import InputError, printable
from dmnl_jax.problem import NO_CHOICE

_COSTLY_SHARE = 0.1


def _numbered(users: Any) -> tuple[Any, Any]:
    """A number for each visit's user, and each number's id. No two guests are known to be one."""
    spelled = pd.Series(users, dtype="string[pyarrow]")
    ranks, is_guest = in_order(spelled), (spelled == "").to_numpy()
    apart = np.where(is_guest, len(ranks) + is_guest.cumsum(), ranks)
    _, first, numbers = np.unique(apart, return_index=True, return_inverse=True)
    return numbers, spelled.array[first]


class Assembly:
    """The steps from a long table to a log. Each may leave rows out of the table."""

    def __init__(self, long: Long, listing: Table | None, options: dict[str, Any]) -> None:
        self.table, self.roles = table, roles = long.table, long.roles
        self.listing, self.options, self.candidates = listing, options, long.candidates
        self.words, self.cautions = [f"Layout: {long.words}"], list(long.cautions)
        self.item = table.find(roles.item, table.usual("item"))
        self.visit_columns = roles.visit_in(table)
        self.chosen = table.require("chosen", roles.chosen, USUAL["chosen"])
        self.position, self.weight, self.user = map(
            table.find, (roles.position, roles.weight, roles.user)
        )
        self.of_users = [table.require("user_features", name, ()) for name in roles.user_features]
        self.ids = table.ids(self.item) if self.item else None
        self.available: str | None = None
        self.outside: str | None = options.get("outside")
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

    def read_answers(self, several: str | None = None, choices_only: bool = False) -> None:
        """Settle which rows were on offer, and which was chosen."""
        table, named, outside = self.table, self.roles.named, self.outside
        names = table.ids(named) if named else self.ids
        answered = answers.read(table, self.chosen, self.visit, names, bool(named), outside)
        self.marks = answered.marks
        self._drop_unavailable()
        self.words.append(answered.words)
        self.cautions += answered.warnings
        self._keep_one_choice(several)
        if names is not None and (outside or not table.verbatim):
            visit, answered = self.visit, answered._replace(marks=self.marks)
            if found := answers.drop_outside(table, answered, visit, names[visit.index], outside):
                self.words.append(f"Outside option: {listed(found)}, whose features are not used")
                self.outside = found[0]
        elif outside:
            raise InputError(
                "--outside names an item, so it needs the column of items: add --item."
            )
        if choices_only:
            has_choice = in_visit(self.marks.loc[(visit := self.visit).index] == 1, visit)
            table.leave_out(pd.Series(~has_choice, visit.index), "their visit has no choice")

    def ignore_answers(self) -> None:
        """Settle which rows were on offer, in a table whose choices are to be predicted."""
        self.marks = pd.Series(0.0, self.table.cells.index)
        self._drop_unavailable()
        if self.ids is not None and (outside := self.outside):
            self.table.leave_out(self.ids.map(loosely) == loosely(outside), "the outside option")

    def take_likely(self, roles: Sequence[str], dim: int | None = None) -> None:
        """Give these `roles` to columns named like them, unless `dim` features need those."""
        numeric = [c for _, c in features.pick([self.table], None, [*self._taken, "category"])[0]]
        has_spare = dim is None or sum(features.width(self.table, c) for c in numeric) > dim
        patterns = self.options.get("features")
        free = [
            c
            for c in self.table.columns
            if not (c in self._taken or features.is_named(c, patterns))
        ]
        for role, column in hints.likely_roles(free).items():
            if role in roles and not getattr(self, role) and (has_spare or column not in numeric):
                setattr(self, role, column)
                self.roles = dataclasses.replace(self.roles, **{role: column})  # type: ignore[arg-type]

    @property
    def _taken(self) -> list[str | None]:
        parts = [self.item, self.chosen, self.position, self.weight, self.user, self.available]
        return [*self.visit_columns, *parts, *self.of_users, *ADDED]

    def log(self, known: dict[str, Levels] | None = None) -> ChoiceLog:
        """Columns of text get the indicators that are `known` from an earlier log, if any."""
        table, roles, listing = self.table, self.roles, self.listing
        patterns = self.options.get("features")
        taken = [c for c in self._taken if c != self.weight or not features.is_named(c, patterns)]
        found = attributes.read(table, listing, self.item, roles.category, patterns, taken)
        self.words += found.words
        self.cautions += found.warnings
        extras = self._extras()
        gaps: dict[str, Any] = {"no chosen mark": self.marks.isna()}
        if listing is not None:
            gaps[f"an item that {listing.name} lacks"] = found.is_unlisted
        if found.category_column not in table.verbatim:
            gaps[f"no category in {found.category_column!r}"] = found.categories == ""
        needed = {c: x for c, x in extras.items() if c not in (self.user, *self.of_users)}
        for column, values in (*found.features.items(), *needed.items()):
            is_text = isinstance(values, pd.Series) and values.dtype.kind != "f"
            missing = values == "" if is_text else pd.DataFrame(values).isna().any(axis=1)
            gaps[f"a missing value in {column!r}"] = missing
        self._drop_gaps(gaps)

        log = self._assembled(found, extras, known or {})
        if guests := 0 if log.users is None else int((log.user_names == "").sum()):
            said = self.cautions if guests == len(log.sizes) else self.words
            said.append(
                f"{guests:,} of {len(log.sizes):,} visits have no user, and count as guests'"
            )
        self.cautions += hints.cautions(
            log, roles, [] if patterns else list(found.features), found.unused
        )
        lines = [
            table.account(),
            *self.words,
            *(f"Warning: {caution}" for caution in self.cautions),
        ]
        report = printable("\n".join(filter(None, lines)))
        return dataclasses.replace(log, report=report, doubts=tuple(self.cautions))

    def _drop_unavailable(self) -> None:
        """A column with a usual name counts as availability unless the choices contradict it."""
        table, given, chosen = self.table, self.roles.available, self.marks == 1
        is_blank = table.cells[BLANK] if BLANK in table.columns else chosen & False
        column = table.find(given, table.usual(*USUAL["available"]))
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
        parts = [
            *filter(None, (self.position, self.weight, self.user)),
            *dict.fromkeys(self.of_users),
        ]
        if twice := [column for column in parts if parts.count(column) > 1]:
            raise InputError(
                f"{twice[0]!r} can be only one of the position, the weight, the user and a user's "
                "feature. To have two of those, copy the column."
            )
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
                self.cautions.append(
                    f"{share:.0%} of the rows are left out for {gap}. The fit describes the rest, "
                    "which may differ. Fill the gaps, or leave a feature out with --features."
                )

    def _assembled(
        self, found: attributes.Attributes, extras: dict[str, Any], known: dict[str, Levels]
    ) -> ChoiceLog:
        visit, marks, ids = self.visit, self.marks, self.ids
        ids = pd.Series(np.arange(len(marks)), marks.index).astype(str) if ids is None else ids
        keys: list[Any] = [in_order(ids.loc[visit.index])]
        keys += [extras[self.position].loc[visit.index]] if self.position else []
        self.rows = order = visit.index[np.lexsort([*keys, visit.to_numpy()])]
        _, starts, sizes = np.unique(visit.loc[order], return_index=True, return_counts=True)
        chosen = (marks.loc[order] == 1).to_numpy()
        owner = np.searchsorted(starts, picked := np.flatnonzero(chosen), "right") - 1
        choices = np.full(len(sizes), NO_CHOICE)
        choices[owner] = picked - starts[owner]

        parts = {c: self._block(c, x.loc[order], chosen, known) for c, x in found.features.items()}
        verbatim = found.category_column in self.table.verbatim
        codes, category_names = name_codes(found.categories.loc[order], verbatim)
        layout = Layout(
            self.options | {"features": list(parts), "outside": self.outside},
            {column: part.levels for column, part in parts.items() if part.levels},
            Path(self.table.name).resolve() if self.table.verbatim else None,
            self.candidates,
        )
        positions, weights, users = (
            extras[column].loc[order].to_numpy() if column else None
            for column in (self.position, self.weight, self.user)
        )
        users, user_names = (None, None) if users is None else _numbered(users[starts])
        of_users = [extras[column].loc[order[starts]].to_numpy(float) for column in self.of_users]
        firsts = np.minimum.reduceat(order.to_numpy(), starts)
        visit_names = self._visits["name"].loc[firsts]
        in_time, caution = chronology.in_time(self.table, firsts, visit_names, found.features)
        return ChoiceLog(
            np.hstack([np.empty((len(order), 0)), *(part.columns for part in parts.values())]),
            tuple(name for part in parts.values() for name in part.names),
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
            order_doubt=caution,
            has_items=self.ids is not None,
            has_categories=found.category_column is not None,
            row_numbers=np.asarray(self.table.row_number(order)),
            user_names=user_names,
            user_features=np.stack(of_users, 1) if of_users else None,
            user_feature_names=tuple(column.removeprefix(USER) for column in self.of_users),
            visit_names=visit_names.array,
            layout=layout,
        )

    def _block(self, column: str, values: Any, chosen: Any, known: dict[str, Levels]) -> Indicators:
        """The features that one column gives."""
        if isinstance(values, pd.DataFrame):
            return Indicators(values.to_numpy(float), list(values.columns), "")
        codes, distinct = name_codes(values)
        if (levels := known.get(column)) is None:
            self.words.append((made := indicators(column, codes, distinct, chosen)).words)
            return made
        names, terms = list(dict.fromkeys(levels.values())), fitted_terms(column, distinct, levels)
        return Indicators(1.0 * np.equal.outer(np.array(terms), names)[codes], names, "")

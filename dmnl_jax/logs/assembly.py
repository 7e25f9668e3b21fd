"""From a table with a row for each item to a `ChoiceLog`."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.catalog.dataset import name_codes
from dmnl_jax.core.errors import InputError, printable
from dmnl_jax.logs import answers, attributes, chronology, cleaning, recognition, unnamed
from dmnl_jax.logs.answers import in_visit
from dmnl_jax.logs.choice_log import ChoiceLog, Layout, starts_of
from dmnl_jax.logs.indicators import Indicators, Levels, fitted_terms, indicators
from dmnl_jax.logs.roles import ADDED, BLANK, PLACE, SLOT, TIME, USER, USUAL, Long
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables import features
from dmnl_jax.tables.names import in_order, listed, loosely
from dmnl_jax.tables.table import Table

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
        self.category = table.find(None, [roles.category or "category"])
        self.patterns, self.unnamed = options.get("features"), list[str]()
        self.sample = recognition.Sample(table, self.visit)
        self.times, self.labels = [TIME], list[str]()
        if not table.verbatim:
            self._recognise()
        self.ids = table.ids(self.item) if self.item else None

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
        if not table.verbatim:
            self._clean()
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
        has_slots = SLOT in table.columns and self._may_take("position")
        if has_slots and recognition.clicks_follow(table.numbers(SLOT), self.visit, self.marks):
            self._take("position", SLOT, "the slot's number, since clicks follow it")

    def ignore_answers(self) -> None:
        """Settle which rows were on offer, in a table whose choices are to be predicted."""
        self.marks = pd.Series(0.0, self.table.cells.index)
        self._drop_unavailable()
        if self.ids is not None and (outside := self.outside):
            self.table.leave_out(self.ids.map(loosely) == loosely(outside), "the outside option")
        cleaning.drop_padding(self.table, self.options.get("padding", {}))

    def _may_take(self, role: str) -> bool:
        return getattr(self, role) is None and self.options.get(role) is not False

    def _take(self, role: str, column: str, words: str) -> None:
        setattr(self, role, column)
        self.unnamed.append(f"({role})")
        off = "" if role == "item" else f". To turn that off, add --no-{role}"
        self.words.append(f"Taken as the {role}: {words}{off}")

    def _recognise(self) -> None:
        for role in filter(self._may_take, recognition.ROLES):
            # In --visit user,page the user has two parts.
            shared = self.visit_columns if role == "user" and len(self.visit_columns) > 1 else ()
            if column := self.sample.role_in(role, [*shared, *self._free]):
                self._take(role, column, repr(column))
        if PLACE in self.table.columns and self._may_take("position"):
            self._take("position", PLACE, "the order of each list")
        times = [*filter(self.sample.holds_times, self._free)]
        self.times = [*filter(self.sample.tells_periods, times)]
        self.labels = [c for c in self._free if c in times or self.sample.holds_ids(c)]

    @property
    def _free(self) -> list[str]:
        """The columns that have no part yet."""
        named = [c for c in self.table.columns if features.is_named(c, self.patterns)]
        taken = {*self._taken, self.category, *named}
        return [column for column in self.table.columns if column not in taken]

    @property
    def _taken(self) -> list[str | None]:
        parts = [self.item, self.chosen, self.position, self.weight, self.user, self.available]
        return [*self.visit_columns, *parts, *self.of_users, *ADDED]

    def log(self, known: dict[str, Levels] | None = None) -> ChoiceLog:
        """Columns of text get the indicators that are `known` from an earlier log, if any."""
        table, listing, patterns = self.table, self.listing, self.patterns
        taken = [c for c in self._taken if c != self.weight or not features.is_named(c, patterns)]
        found = attributes.read(
            table, listing, self.item, self.roles.category, patterns, taken, self.labels
        )
        self.words += found.words
        self.cautions += found.warnings
        if is_unasked := patterns is None and not table.verbatim:
            fills = unnamed.fills_for(found.features, self.visit, self.words)
            self.options = self.options | {"fills": fills}
        for column, fill in self.options.get("fills", {}).items():
            found.features[column] = found.features[column].fillna(fill)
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
        if known is None and not table.verbatim:
            cleaning.refuse_cut_lists(table.name, log, self.rows)
        texts = [c for c in found.unused if is_unasked and c in table.columns]
        texts = [*filter(self.sample.describes_visits, texts)]
        firsts = table.cells.loc[self.rows[starts_of(log.sizes)], [*self.times, *texts]]
        log = unnamed.with_groups(log, firsts, self.times)
        log = dataclasses.replace(log, unnamed=(*self.unnamed, *log.feature_names * is_unasked))
        if guests := 0 if log.users is None else int((log.user_names == "").sum()):
            said = self.cautions if guests == len(log.sizes) else self.words
            said.append(
                f"{guests:,} of {len(log.sizes):,} visits have no user, and count as guests'"
            )
        self.cautions += unnamed.doubts(log, found.unused * self._may_take("position"))
        lines = [
            table.account(),
            *self.words,
            *(f"Warning: {caution}" for caution in self.cautions),
        ]
        report = printable("\n".join(filter(None, lines)))
        return dataclasses.replace(log, report=report, doubts=tuple(self.cautions))

    def _clean(self) -> None:
        """Without its id, an item is known by its place, category and features."""
        table, item = self.table, self.item
        padding = cleaning.padding_in(table, [item, self.category], self.marks, self.outside)
        self.options = self.options | {"padding": padding}
        cleaning.drop_padding(table, padding)
        numeric = filter(self.sample.table.holds_numbers, {*self._free} - {*self.labels})
        named = [c for c in table.columns if features.is_named(c, self.patterns)]
        traits = [*filter(None, [self.position, self.category]), *named, *numeric]
        parts = table.ids(item) if item else table.cells[traits].astype(str)
        self.marks = cleaning.merge_repeats(table, self.chosen, self.marks, self.visit, parts)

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
            found[self.position] = positions = table.numbers(self.position)
            if "(position)" in self.unnamed:
                advice = "To leave such visits out, name it as --position. Or add --no-position."
                table.refuse(positions.isna(), self.position, f"is blank. {advice}")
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

"""Turns a long table, with a row for each offered item, into a `ChoiceLog`."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray

from dmnl_jax.catalog.dataset import name_codes
from dmnl_jax.core.errors import InputError, printable
from dmnl_jax.logs import answers, attributes, chronology, cleaning, recognition, roles, unnamed
from dmnl_jax.logs.answers import in_visit
from dmnl_jax.logs.attributes import Attributes, Feature
from dmnl_jax.logs.choice_log import ChoiceLog, Layout, owners_of, starts_of
from dmnl_jax.logs.indicators import Indicators, Levels, fitted_terms, indicators
from dmnl_jax.logs.roles import USUAL, LongTable, VisitNumbers
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.tables import features
from dmnl_jax.tables.column_text import TEXT, Mask
from dmnl_jax.tables.names import id_ranks, listed, loose_name
from dmnl_jax.tables.table import Table

_COSTLY_SHARE = 0.1  # Leaving out more of the rows for one gap gets a warning.


class Assembly:
    """The steps from a long table to a log. Each may leave rows out of the table.

    Call `read_answers` or `ignore_answers`, and then `log`.

    Attributes:
        item, chosen, category, position, weight, user, available: the columns with those roles.
        recognised: the roles that no argument named, such as "(user)".
        marks: 1 for a chosen row, 0 for another, and NaN where that is not known.
        rows: once the log is made, the row of the table behind each of its rows.
        notes, cautions: the lines of the report, and its warnings.
    """

    def __init__(self, long: LongTable, item_table: Table | None, options: dict[str, Any]) -> None:
        table, given = long.table, long.roles
        self.table, self.given, self.candidates = table, given, long.candidates
        self.item_table, self.options = item_table, options
        self.patterns, self.outside = options.get("features"), options.get("outside")
        self.notes, self.cautions = [f"Layout: {long.layout}"], list(long.cautions)
        self.item = table.find(given.item, table.usual("item"))
        self.visit_columns = given.visit_in(table)
        self.chosen = table.require("chosen", given.chosen, USUAL["chosen"])
        self.position, self.weight = table.find(given.position), table.find(given.weight)
        self.user = table.find(given.user)
        self.user_features = [table.require("user_features", c) for c in given.user_features]
        self.available: str | None = None
        self._visits = _numbered_visits(table, self.visit_columns)
        self.category = table.look_for(given.category or "category")
        self._attributes = [*filter(None, map(table.look_for, given.attributes))]
        self.sample = recognition.FirstVisits(table, self.visit)
        self.recognised, self.times, self.ids_and_times = list[str](), [roles.TIME], list[str]()
        if not table.verbatim:
            self._recognise()
        self.ids = table.ids(self.item) if self.item else None

    @property
    def visit(self) -> VisitNumbers:
        """The number of each remaining row's visit."""
        if self.table.cells.empty:
            raise InputError(f"No visit is left.\n{self.table.account()}")
        return self._visits["number"].loc[self.table.cells.index]

    def read_answers(self, several: str | None = None, choices_only: bool = False) -> None:
        """Settles which rows were on offer, and which were chosen."""
        table, chosen_from, outside = self.table, self.given.chosen_from, self.outside
        ids = table.ids(chosen_from) if chosen_from else self.ids
        choices = answers.read(table, self.chosen, self.visit, ids, bool(chosen_from), outside)
        self.marks = choices.marks
        self._drop_unavailable()
        self.notes.append(choices.note)
        self.cautions += choices.cautions
        if not table.verbatim:
            self._clean()
        self._keep_one_choice(several)
        if ids is not None and (outside or not table.verbatim):
            visit, choices = self.visit, choices._replace(marks=self.marks)
            if names := answers.drop_outside(table, choices, visit, ids[visit.index], outside):
                self.notes.append(f"Outside option: {listed(names)}, whose features are not used")
                self.outside = names[0]
        elif outside:
            raise InputError(
                "--outside names an item, so it needs the column of items: add --item."
            )
        if choices_only:
            has_choice = in_visit(self.marks.loc[table.cells.index] == 1, self.visit)
            table.leave_out(~has_choice, "their visit has no choice")
        if roles.SLOT in table.columns and self._may_take("position"):
            slots = table.numbers(roles.SLOT)
            if recognition.clicks_follow(slots, self.visit, self.marks):
                self._take("position", roles.SLOT, "the slot's number, since clicks follow it")

    def ignore_answers(self) -> None:
        """Settles which rows were on offer, in a table whose choices are to be predicted."""
        self.marks = pd.Series(0.0, self.table.cells.index)
        self._drop_unavailable()
        if self.ids is not None and self.outside:
            is_outside = self.ids.map(loose_name) == loose_name(self.outside)
            self.table.leave_out(is_outside, "the outside option")
        cleaning.drop_padding(self.table, self.options.get("padding", {}))

    def log(self, known: dict[str, Levels] | None = None) -> ChoiceLog:
        """The finished log. Columns of text get any indicators `known` from an earlier log."""
        table, patterns = self.table, self.patterns
        categories = [self.given.category, *self.given.attributes]
        # The weight's column may also be a feature, if it is named as one.
        taken = [c for c in self._taken if c != self.weight or not features.is_named(c, patterns)]
        items = attributes.read(
            table, self.item_table, self.item, categories, patterns, taken, self.ids_and_times
        )
        self.notes += items.notes
        self.cautions += items.cautions
        guesses_features = patterns is None and not table.verbatim
        if guesses_features:
            fills = unnamed.fills_for(items.features, self.visit, self.notes)
            self.options = self.options | {"fills": fills}
        for column, fill in self.options.get("fills", {}).items():
            items.features[column] = items.features[column].fillna(fill)
        role_values = self._role_values()
        self._drop_gaps(self._gaps(items, role_values))

        log = self._assembled(items, role_values, known or {})
        if known is None and not table.verbatim:
            cleaning.refuse_cut_lists(table.name, log, self.rows)
        guessed, texts = list(self.recognised), []
        if guesses_features:
            guessed += log.feature_names
            unused = [column for column in items.unused if column in table.columns]
            texts = [column for column in unused if self.sample.describes_visits(column)]
        firsts = table.cells.loc[self.rows[starts_of(log.sizes)], [*self.times, *texts]]
        log = unnamed.with_groups(log, firsts, self.times)
        return self._with_report(dataclasses.replace(log, unnamed=tuple(guessed)), items.unused)

    def _with_report(self, log: ChoiceLog, unused: list[str]) -> ChoiceLog:
        guests = 0 if log.users is None else int((log.user_names == "").sum())
        if guests:
            line = f"{guests:,} of {len(log.sizes):,} visits have no user, and count as guests'"
            (self.cautions if guests == len(log.sizes) else self.notes).append(line)
        self.cautions += unnamed.doubts(log, unused if self._may_take("position") else [])
        warnings = [f"Warning: {caution}" for caution in self.cautions]
        report = printable("\n".join(filter(None, [self.table.account(), *self.notes, *warnings])))
        return dataclasses.replace(log, report=report, doubts=tuple(self.cautions))

    def _may_take(self, role: str) -> bool:
        """Whether `role` has no column yet, and was not turned off."""
        return getattr(self, role) is None and self.options.get(role) is not False

    def _take(self, role: str, column: str, description: str) -> None:
        setattr(self, role, column)
        self.recognised.append(f"({role})")
        off = "" if role == "item" else f". To turn that off, add --no-{role}"
        self.notes.append(f"Taken as the {role}: {description}{off}")

    def _recognise(self) -> None:
        """Finds the roles that were not named, and the columns of ids and times."""
        for role in filter(self._may_take, recognition.ROLES):
            # With --visit user,page the user's column has two roles.
            shared = self.visit_columns if role == "user" and len(self.visit_columns) > 1 else ()
            if column := self.sample.role_in(role, [*shared, *self._free]):
                self._take(role, column, repr(column))
        if roles.POSITION in self.table.columns and self._may_take("position"):
            self._take("position", roles.POSITION, "the order of each list")
        times = [column for column in self._free if self.sample.holds_times(column)]
        self.times = [column for column in times if self.sample.tells_periods(column)]
        self.ids_and_times = [c for c in self._free if c in times or self.sample.holds_ids(c)]

    @property
    def _named_features(self) -> list[str]:
        return [c for c in self.table.columns if features.is_named(c, self.patterns)]

    @property
    def _free(self) -> list[str]:
        """The columns that have no role yet."""
        taken = {*self._taken, self.category, *self._attributes, *self._named_features}
        return [column for column in self.table.columns if column not in taken]

    @property
    def _taken(self) -> list[str | None]:
        """The columns whose role keeps them from being features."""
        single = [self.item, self.chosen, self.position, self.weight, self.user, self.available]
        return [*self.visit_columns, *single, *self.user_features, *roles.ADDED]

    def _clean(self) -> None:
        """Drops padding and repeats. An item with no id is known by its position and attributes."""
        table, item = self.table, self.item
        padding = cleaning.padding_in(table, [item, self.category], self.marks, self.outside)
        self.options = self.options | {"padding": padding}
        cleaning.drop_padding(table, padding)
        numeric = filter(self.sample.table.holds_numbers, {*self._free} - {*self.ids_and_times})
        groups = filter(None, [self.position, self.category, *self._attributes])
        traits = [*groups, *self._named_features, *numeric]
        items = table.ids(item) if item else table.cells[traits].astype(str)
        self.marks = cleaning.merge_repeats(table, self.chosen, self.marks, self.visit, items)

    def _drop_unavailable(self) -> None:
        """Drops rows not on offer. A column that was not named must agree with the choices."""
        table, given, chosen = self.table, self.given.available, self.marks == 1
        is_blank = table.cells[roles.BLANK] if roles.BLANK in table.columns else chosen & False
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
        by_position = self.position if several else None
        visits["order"] = table.numbers(by_position) if by_position else visits.index
        self.marks, note = answers.settle_several(table, self.chosen, self.marks, visits, several)
        self.notes.append(note)

    def _role_values(self) -> dict[str, pd.Series]:
        """The positions, weights, users and users' features, by their columns."""
        table, visit, values = self.table, self.visit, dict[str, pd.Series]()
        by_visit = [*filter(None, (self.weight, self.user)), *dict.fromkeys(self.user_features)]
        columns = [self.position, *by_visit]
        if twice := [column for column in columns if columns.count(column) > 1]:
            raise InputError(
                f"{twice[0]!r} can be only one of the position, the weight, the user and a user's "
                "feature. To have two of those, copy the column."
            )
        if self.position:
            values[self.position] = positions = table.numbers(self.position)
            if "(position)" in self.recognised:
                advice = "To leave such visits out, name it as --position. Or add --no-position."
                table.refuse(positions.isna(), self.position, f"is blank. {advice}")
        if self.weight:
            values[self.weight] = weights = table.numbers(self.weight)
            table.refuse(weights < 0, self.weight, "is negative. A weight must be 0 or more.")
        if self.user:
            values[self.user] = table.ids(self.user).mask(table.names(self.user) == "")
        values |= {column: table.numbers(column) for column in self.user_features}
        for column in by_visit:
            first = values[column].groupby(visit).transform("first")
            differs = ((values[column] != first) & values[column].notna()).fillna(False)
            cause = "differs from the visit's first row. A visit has just one."
            table.refuse(differs, column, cause)
            values[column] = first.fillna("") if column == self.user else first
        if self.weight:
            table.leave_out(values[self.weight] == 0, "their visit has a weight of 0")
        return values

    def _gaps(self, items: Attributes, role_values: dict[str, pd.Series]) -> dict[str, Mask]:
        """The rows that lack something that their visit needs, by what they lack."""
        gaps = {"no chosen mark": self.marks.isna()} | items.gaps
        needed = {column: role_values[column] for column in (self.position, self.weight) if column}
        for column, values in (*items.features.items(), *needed.items()):
            is_text = isinstance(values, pd.Series) and values.dtype.kind != "f"
            missing: Any = values == "" if is_text else pd.DataFrame(values).isna().any(axis=1)
            gaps[f"a missing value in {column!r}"] = missing
        return gaps

    def _drop_gaps(self, gaps: dict[str, Mask]) -> None:
        """Leaves out each visit that has a row with one of the `gaps`."""
        visit = self.visit
        for gap, missing in gaps.items():
            lost = in_visit(missing.loc[visit.index], visit)
            share = lost.loc[self.table.cells.index].sum() / len(visit)
            self.table.leave_out(lost, f"their visit has a row with {gap}")
            if share > _COSTLY_SHARE:
                self.cautions.append(
                    f"{share:.0%} of the rows are left out for {gap}. The fit describes the rest, "
                    "which may differ. Fill the gaps, or leave a feature out with --features."
                )

    def _assembled(
        self, items: Attributes, role_values: dict[str, pd.Series], known: dict[str, Levels]
    ) -> ChoiceLog:
        """Sorts the remaining rows by visit, position and item, and makes the log's arrays."""
        table, visit, marks, ids = self.table, self.visit, self.marks, self.ids
        if ids is None:
            ids = pd.Series(np.arange(len(marks)), marks.index).astype(str)
        keys = [id_ranks(ids.loc[visit.index])]
        if self.position:
            keys.append(role_values[self.position].loc[visit.index].to_numpy())
        self.rows = rows = visit.index[np.lexsort([*keys, visit.to_numpy()])]
        _, starts, sizes = np.unique(visit.loc[rows], return_index=True, return_counts=True)
        chosen = (marks.loc[rows] == 1).to_numpy()
        choosers = owners_of(sizes)[chosen]
        choices = np.full(len(sizes), NO_CHOICE)
        choices[choosers] = np.flatnonzero(chosen) - starts[choosers]

        blocks = {c: self._block(c, x.loc[rows], chosen, known) for c, x in items.features.items()}
        groups: dict[str, Any] = {}
        for name, (column, values) in items.groups.items():
            codes, names = name_codes(values.loc[rows], column in table.verbatim)
            groups[name] = pd.Categorical.from_codes(codes, pd.Index(names))
        first = next(iter(groups.values())) if groups else pd.Categorical(["all"] * len(rows))
        layout = Layout(
            self.options | {"features": list(blocks), "outside": self.outside},
            {column: block.levels for column, block in blocks.items() if block.levels},
            Path(table.name).resolve() if table.verbatim else None,
            self.candidates,
        )
        positions, weights, users = (
            role_values[column].loc[rows].to_numpy() if column else None
            for column in (self.position, self.weight, self.user)
        )
        users, user_names = (None, None) if users is None else _numbered_users(users[starts])
        of_users = [role_values[c].loc[rows[starts]].to_numpy(float) for c in self.user_features]
        firsts = np.minimum.reduceat(rows.to_numpy(), starts)
        visit_names = self._visits["name"].loc[firsts]
        order, order_doubt = chronology.time_order(table, firsts, visit_names, items.features)
        return ChoiceLog(
            features=np.hstack([np.empty((len(rows), 0)), *(b.columns for b in blocks.values())]),
            feature_names=tuple(name for block in blocks.values() for name in block.names),
            categories=first.codes.astype(np.intp),
            category_names=tuple(first.categories),
            items=ids.loc[rows].array,
            sizes=sizes,
            choices=choices,
            report="",
            positions=positions,
            weights=None if weights is None or not np.ptp(weights) else weights[starts],
            users=users,
            order=order,
            order_doubt=order_doubt,
            has_items=self.ids is not None,
            has_categories=bool(groups),
            row_numbers=np.asarray(table.row_number(rows)),
            user_names=user_names,
            user_features=np.stack(of_users, 1) if of_users else None,
            user_feature_names=tuple(c.removeprefix(roles.USER) for c in self.user_features),
            visit_names=visit_names.array,
            layout=layout,
            attributes=groups,
        )

    def _block(
        self, column: str, values: Feature, chosen: NDArray[np.bool_], known: dict[str, Levels]
    ) -> Indicators:
        """The features that one column gives: its numbers, or indicators of its text."""
        if isinstance(values, pd.DataFrame):
            return Indicators(values.to_numpy(float), list(values.columns), "")
        codes, distinct = name_codes(values)
        if (levels := known.get(column)) is None:
            block = indicators(column, codes, distinct, chosen)
            self.notes.append(block.words)
            return block
        names, terms = list(dict.fromkeys(levels.values())), fitted_terms(column, distinct, levels)
        return Indicators(1.0 * np.equal.outer(np.array(terms), names)[codes], names, "")


def _numbered_visits(table: Table, columns: tuple[str, ...]) -> pd.DataFrame:
    """Each row's visit: a `number` that follows the order of the ids, and a `name`."""
    names = [table.ids(column) for column in columns]
    number = np.zeros(len(table.cells), np.intp)
    for column, ids in zip(columns, names, strict=True):
        table.refuse(ids == "", column, "is empty. Every row needs its visit.")
        number = number * len(ids) + id_ranks(ids)
        if len(columns) > 1:
            number = np.unique(number, return_inverse=True)[1]
    name = functools.reduce(lambda left, right: left + ", " + right, names)
    return pd.DataFrame({"number": number, "name": name})


def _numbered_users(users: NDArray[np.object_]) -> tuple[NDArray[np.intp], ExtensionArray]:
    """A number for each visit's user, and each number's id. Each guest counts as a new user."""
    ids = pd.Series(users, dtype=TEXT)
    ranks, is_guest = id_ranks(ids), (ids == "").to_numpy()
    apart = np.where(is_guest, len(ranks) + is_guest.cumsum(), ranks)
    _, first, numbers = np.unique(apart, return_index=True, return_inverse=True)
    return numbers, ids.array[first]

"""Recognises the columns that the caller did not name: the item, position, user, ids and times."""

import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError, quoted
from dmnl_jax.logs.roles import VisitNumbers
from dmnl_jax.tables.column_text import Numbers
from dmnl_jax.tables.features import holds_timestamps
from dmnl_jax.tables.headers import PERSON, is_id_name, without_type
from dmnl_jax.tables.table import Table, plain_name

_ID = "(id|uuid|key|hash|code|name|no|number)?"
ROLES = {
    "item": f"(item|product|article|story|movie|listing|sku){_ID}",
    "position": "(item|display|list|result|search|page|shown)?(position|pos|slot|rank|place)"
    "(inlist|onpage|index|no|number)?",
    "user": f"({PERSON}|uid|client|shopper|buyer|account|person|household|respondent|participant"
    f"|cookie){_ID}",
}
_CALENDAR = "(day|week|month|quarter|season|hour|weekday|period|wave)(of.+)?|.*(date(time)?|edat)"
_EXCEL_2000, _EXCEL_2060 = 36_526, 58_440  # days, as a spreadsheet counts them
_FEWEST_COUNTED = 120  # Fewer distinct whole numbers could be ages.
_SAMPLED_VISITS = 2000
_CLEAR = 3.3  # standard errors, which chance passes once in 1,000


def is_named_like(column: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, plain_name(without_type(column))))


class FirstVisits:
    """The rows of a table's first visits, which are enough to tell what a column holds."""

    def __init__(self, table: Table, visit: VisitNumbers) -> None:
        is_kept = pd.factorize(visit)[0] < _SAMPLED_VISITS
        self.table, self.total_rows = table.reshaped(table.cells[is_kept]), len(visit)
        self.visit = visit[is_kept].reset_index(drop=True)
        self.sizes = self.visit.groupby(self.visit).transform("size")
        self.values = functools.cache(self._values)

    def _values(self, column: str) -> pd.Series:
        """The column as numbers if all its cells are, or else as text. Blanks are missing."""
        cells = self.table.cells[self.table.require("features", column)]
        text = cells.astype(str).mask(self.table.is_missing(column))
        numbers = pd.to_numeric(text, errors="coerce").astype(float)
        return numbers if numbers.count() == text.count() else text

    def describes_visits(self, column: str) -> bool:
        """Whether the column is constant within each visit."""
        return bool(self.values(column).groupby(self.visit).nunique().max() <= 1)

    def role_in(self, role: str, columns: Sequence[str]) -> str | None:
        """The one of `columns` whose name and values suit the `role`, if there is just one."""
        suits = {"item": self._are_items, "position": self._are_positions, "user": self._are_users}
        matches = [c for c in columns if is_named_like(c, ROLES[role]) and suits[role](c)]
        if len(matches) > 1:
            neither = "" if role == "item" else f", or neither, with --no-{role}"
            raise InputError(
                f"{self.table.name}: both {matches[0]!r} and {matches[1]!r} could be the {role}. "
                f"Name one, as in --{role} {quoted(matches[0])}{neither}."
            )
        if role == "position" and not matches:
            matches = [column for column in columns if self._counts_positions(column)]
        return matches[0] if len(matches) == 1 else None

    def _are_items(self, column: str) -> bool:
        """Whether values seldom repeat in a visit. A column named product may hold kinds."""
        distinct = self.values(column).groupby(self.visit).transform("nunique")
        return bool((distinct / self.sizes).mean() > (0.5 if is_id_name(column) else 0.9))

    def _are_positions(self, column: str) -> bool:
        values = self.values(column)
        if values.dtype.kind != "f" or (values.dropna() % 1).any() or not values.count():
            return False
        return self.sizes.max() == 1 or not self.describes_visits(column)

    def _are_users(self, column: str) -> bool:
        return self.describes_visits(column) and not self.table.holds_labels(column)

    def _counts_positions(self, column: str) -> bool:
        """Whether the values in every visit are 1 … n, or 0 … n - 1."""
        values = self.values(column)
        if values.dtype.kind != "f" or self.sizes.max() < 3 or values.min() not in (0, 1):
            return False
        return bool((values.groupby(self.visit).rank() - 1 == values - values.min()).all())

    def holds_times(self, column: str) -> bool:
        if self.table.holds_dates(column) or holds_timestamps(self.table, column):
            return True
        values = self.values(column)
        if values.dtype.kind != "f":
            return is_named_like(column, f"{_CALENDAR}|.*time|ts")
        first, last = values.min(), values.max()
        is_recent = _EXCEL_2000 < first < last < min(first + 3650, _EXCEL_2060)
        # A time that does not rise from visit to visit may be a duration.
        is_clock = is_named_like(column, ".*time|ts") and values.is_monotonic_increasing
        is_time = is_recent or is_clock or is_named_like(column, _CALENDAR)
        return is_time and self.describes_visits(column)

    def holds_ids(self, column: str) -> bool:
        """Whether the column is named like an id, or counts the rows or visits with few gaps."""
        values = self.values(column)
        each = self.visit.nunique() if self.describes_visits(column) else len(values)
        are_dense = values.dtype.kind == "f" and np.ptp(values) < 2 * self.total_rows
        if are_dense and values.nunique() == each >= _FEWEST_COUNTED and not (values % 1).any():
            return True
        return is_id_name(column) and not self.table.holds_labels(column)

    def tells_periods(self, column: str) -> bool:
        """Whether a column of times dates the visits, rather than the items or the clicks."""
        values = self.values(column)
        is_own = self.describes_visits(column) or values.nunique() > len(values) / 2
        return is_own and values.notna().groupby(self.visit).any().mean() > 0.98


def clicks_follow(slots: Numbers, visit: VisitNumbers, marks: Numbers) -> bool:
    """Whether clicks depend on a wide file's slot numbers, which shows that they are positions."""
    deviations = (slots - slots.groupby(visit).transform("mean"))[marks[visit.index] == 1]
    return bool(abs(deviations.sum()) > _CLEAR * np.linalg.norm(deviations))

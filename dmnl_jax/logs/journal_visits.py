"""Turns a journal into a long table of visits, without those that would bias a click rate."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.logs import journal, roles
from dmnl_jax.logs.journal import Entry
from dmnl_jax.logs.roles import ATTRIBUTE, USER, LongTable, Roles
from dmnl_jax.stored import limits
from dmnl_jax.tables.table import Table

_STILL_OPEN = "made after an offer that was still open, so a click was likelier to be written"
_FILE_BEFORE = "made before the file began, so a click was likelier to be in the file before"
_COSTLY_SHARE, _BY_CHANCE = 0.1, 1e-3

Entries = dict[int, Entry]  # by their line numbers
LateClicks = list[tuple[float, float]]  # the times of each click's offer and of its report


class Visits(NamedTuple):
    """The usable visits of a journal."""

    entries: Entries  # in the order offered
    left_out: collections.Counter[str]
    cautions: tuple[str, ...]
    late_clicks: LateClicks


def visits_in(name: str, text: str, keeps_empty: bool = False) -> Visits:
    """The usable visits in a journal's `text`. With `keeps_empty`, also those with no items.

    Each agent's times are sorted to follow its offers' numbers, in case its clock was wrong.
    """
    entries, torn = journal.entries_in(name, text.split("\n"))
    entries, late_clicks, strays = _with_late_reports(entries)
    first_lines = {entry.visit: line for line, entry in reversed(entries.items())}
    by_agent: dict[str | None, Entries] = {}
    for line in sorted(first_lines.values()):
        by_agent.setdefault(entries[line].agent, {})[line] = entries[line]
    left_out = collections.Counter({"a torn line": torn})
    left_out["a repeat of an earlier line's visit"] = len(entries) - len(first_lines)
    left_out["a late report of no item that is in the file"] += strays
    kept: list[tuple[int, Entry]] = []
    for own in by_agent.values():
        lines = sorted(own, key=lambda line: (own[line].number or 0, own[line].time))
        times = sorted(entry.time for entry in own.values())
        first_open, straddling = _first_still_open(own), _straddling(own)
        for line, time in zip(lines, times, strict=True):
            number = own[line].number or 0
            if number >= first_open:
                left_out[_STILL_OPEN] += 1
            elif any(number in numbers for numbers in straddling):
                left_out[_FILE_BEFORE] += 1
            elif not (own[line].features or keeps_empty):
                left_out["nothing was offered"] += 1
            else:
                kept.append((line, own[line]._replace(time=time)))
    visits = dict(sorted(kept, key=lambda pair: pair[1].time))
    if not visits:
        reasons = "".join(f" {count:,} left out: {why}." for why, count in (+left_out).items())
        raise InputError(f"{name} is a journal with no whole visit.{reasons}")
    cautions = [*_cautions(name, visits, left_out)]
    _, torn_at_end = journal.entries_in(name, [text.rpartition("\n")[2]])
    if inner := torn - torn_at_end:
        cautions.append(
            f"{name} has torn or damaged lines before its end, which are left out: {inner:,}."
        )
    return Visits(visits, +left_out, tuple(cautions), late_clicks)


def _with_late_reports(lines: Entries) -> tuple[Entries, LateClicks, int]:
    """Gives each expired visit the choice of its first late report.

    Returns the visits, their late clicks, and the number of reports that match no offered item.
    """
    visits = {line: entry for line, entry in lines.items() if not entry.late}
    line_of = {entry.visit: line for line, entry in reversed(visits.items())}
    clicks, strays = [], 0
    for report in (entry for entry in lines.values() if entry.late):
        visit = visits.get(line_of.get(report.visit, 0))
        if visit is not None and not visit.expired:
            continue
        choice = report.choice
        if visit and visit.items and report.chosen is not None:
            choice = visit.items.index(report.chosen) if report.chosen in visit.items else -1
        if visit is None or choice not in (None, *range(len(visit.features))):
            strays += 1
            continue
        visits[line_of[visit.visit]] = visit._replace(choice=choice, expired=False)
        if choice is not None:
            clicks.append((visit.time, report.time))
    return visits, clicks, strays


def _first_still_open(own: Entries) -> float:
    """The number of one agent's oldest offer that was still open, in files joined in any order.

    It is infinite if too few were open to move the click rate by a tenth of its standard error.
    """
    cited = [entry.still_open for entry in own.values() if entry.still_open]
    oldest, count = max(reversed(cited), key=lambda pair: pair[0], default=(np.inf, 0))
    is_closed = any(entry.number == oldest for entry in own.values())
    return np.inf if is_closed or count <= max(1, len(own) ** 0.5 / 10) else oldest


def _straddling(own: Entries) -> list[range]:
    """The ranges of offers that were partly closed in an earlier file, which is missing."""
    numbers = {entry.number for entry in own.values()}
    return [
        range(min([entry.number or 0, *(entry.still_open or ())[:1]]), entry.follows + 1)
        for entry in own.values()
        if entry.follows is not None and entry.follows not in numbers
    ]


def _cautions(name: str, visits: Entries, left_out: collections.Counter[str]) -> Iterator[str]:
    unsettled = left_out[_STILL_OPEN]
    if unsettled > _COSTLY_SHARE * (len(visits) + unsettled):
        yield (
            f"The last {unsettled:,} visits of {name} are left out, since offers before them were "
            "still open. They count once the agent has closed those."
        )
    entries = list(visits.values())
    expired = [index for index, entry in enumerate(entries) if entry.expired]
    if entries[-1].agent is None and expired:  # Release 0.3.0 did not say what was open.
        later = len(entries) - 1 - expired[-1]
        if (1 - len(expired) / (expired[-1] + 1)) ** later < _BY_CHANCE:
            yield (
                f"None of the last {later:,} visits of {name} expired. If its agent still had open "
                "offers, the click rate is overstated. To close those, load it and ask for its "
                "state."
            )


def as_long(name: str, text: str, given: Roles) -> LongTable:
    """A journal as a long table. Positions follow the order shown, and names are read exactly."""
    entries, left_out, cautions, _ = visits_in(name, text)
    # An entry from before the features were named takes the names from a later one.
    feature_names = next(filter(None, (e.feature_names for e in entries.values())), None)
    user_names = next(filter(None, (e.user_feature_names for e in entries.values())), None)
    rows, lines = list[dict[str, object]](), list[int]()
    for turn, (line, entry) in enumerate(entries.items()):
        rows += _rows(entry._replace(time=turn), feature_names, user_names)
        lines += [line] * len(entry.features)
    keys = set().union(*rows)
    limits.check(name, len(keys), limits.MOST_KEYS, "distinct features")
    limits.check_cells(name, len(rows) * len(keys), sum(map(len, rows)))
    whole = Table(name, pd.DataFrame({"line": list(entries)}), None)
    whole.left_out += left_out
    table = whole.reshaped(pd.DataFrame(rows, lines))
    groups = {"category": roles.CATEGORY} if roles.CATEGORY in table.columns else {}
    groups |= {c.removeprefix(ATTRIBUTE): c for c in table.columns if c.startswith(ATTRIBUTE)}
    table.verbatim = {roles.ALTERNATIVE, roles.CATEGORY, USER, *groups.values()}
    present = {column: column for column in table.columns}
    named = [given.category, *given.attributes] if given.category else groups
    attributes = [groups.get(name, name) for name in named]
    parts = Roles(
        visit=(roles.VISIT,),
        item=present.get(roles.ALTERNATIVE),
        category=next(iter(attributes), None),
        attributes=attributes[1:],
        chosen=roles.CHOSEN,
        position=roles.POSITION,
        weight=given.weight,
        user=present.get(USER) or given.user,
        user_features=tuple(c for c in table.columns if c.startswith(USER) and c != USER),
    )
    counts = [entry.candidates for entry in entries.values() if entry.candidates]
    candidates = round(float(np.median(counts))) if counts else None
    return LongTable(table, parts, "a live agent's journal", cautions, candidates)


def _rows(
    entry: Entry, feature_names: list[str] | None, user_names: list[str] | None
) -> Iterator[dict[str, object]]:
    """A row for each offered item. The names serve where the entry has none of its own."""
    user: dict[str, object] = {} if entry.user in (None, "-1") else {USER: entry.user}
    for column, value in enumerate(entry.user_features or ()):
        names = entry.user_feature_names or user_names
        user[USER + (names[column] if names else f"v{column}")] = np.nan if value is None else value
    for index, values in enumerate(entry.features):
        names = entry.feature_names or feature_names or [f"x{n}" for n in range(len(values))]
        row = {roles.VISIT: entry.visit, roles.TIME: entry.time, roles.POSITION: index + 1}
        row[roles.CHOSEN] = int(index == entry.choice)
        if entry.items is not None:
            row[roles.ALTERNATIVE] = entry.items[index]
        if entry.categories is not None:
            row[roles.CATEGORY] = entry.categories[index]
        for name, groups in entry.others.get("attributes", {}).items():
            row[ATTRIBUTE + name] = groups[index]
        yield row | user | dict(zip(names, values, strict=False))

"""A journal's visits in the order offered, less those that would bias a click rate; as a table."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.logs import journal, roles
from dmnl_jax.logs.journal import Entry
from dmnl_jax.logs.roles import USER, Long, Roles
from dmnl_jax.stored import limits
from dmnl_jax.tables.table import Table

_STILL_OPEN = "made after an offer that was still open, so a click was likelier to be written"
_FILE_BEFORE = "made before the file began, so a click was likelier to be in the file before"
_COSTLY_SHARE, _BY_CHANCE = 0.1, 1e-3


class Visits(NamedTuple):
    entries: dict[int, Entry]  # by their line numbers, in the order offered
    left_out: collections.Counter[str]
    cautions: tuple[str, ...]
    late_clicks: list[tuple[float, float]]  # the times of each one's offer and of its report


def visits_in(name: str, text: str, keeps_empty: bool = False) -> Visits:
    """Each agent's times are put in the order of its offers, which a wrong clock cannot upset."""
    entries, torn = journal.entries_in(name, text.split("\n"))
    entries, late_clicks, strays = _with_late_reports(entries)
    first_lines = {entry.visit: line for line, entry in reversed(entries.items())}
    by_agent: dict[str | None, dict[int, Entry]] = {}
    for line in sorted(first_lines.values()):
        by_agent.setdefault(entries[line].agent, {})[line] = entries[line]
    repeats = len(entries) - len(first_lines)
    left_out = collections.Counter(
        {"a torn line": torn, "a repeat of an earlier line's visit": repeats}
    )
    left_out["a late report of no item that is in the file"] += strays
    kept: list[tuple[int, Entry]] = []
    for own in by_agent.values():
        lines = sorted(own, key=lambda line: (own[line].number or 0, own[line].time))
        times, before = sorted(entry.time for entry in own.values()), _first_still_open(own)
        straddling = _straddling(own)
        for line, time in zip(lines, times, strict=True):
            if (number := own[line].number or 0) >= before:
                left_out[_STILL_OPEN] += 1
            elif any(number in numbers for numbers in straddling):
                left_out[_FILE_BEFORE] += 1
            elif not (own[line].features or keeps_empty):
                left_out["nothing was offered"] += 1
            else:
                kept.append((line, own[line]._replace(time=time)))
    found = dict(sorted(kept, key=lambda pair: pair[1].time))
    if not found:
        reasons = "".join(f" {count:,} left out: {why}." for why, count in (+left_out).items())
        raise InputError(f"{name} is a journal with no whole visit.{reasons}")
    cautions = [*_cautions(name, found, left_out)]
    if inner := torn - journal.entries_in(name, [text.rpartition("\n")[2]])[1]:
        cautions.append(
            f"{name} has torn or damaged lines before its end, which are left out: {inner:,}."
        )
    return Visits(found, +left_out, tuple(cautions), late_clicks)


def _with_late_reports(lines: dict[int, Entry]) -> tuple[dict[int, Entry], list[Any], int]:
    """The visits, each with the choice of its first late report; those clicks; and the strays."""
    visits = {line: entry for line, entry in lines.items() if not entry.late}
    line_of = {entry.visit: line for line, entry in reversed(visits.items())}
    clicks, strays = [], 0
    for report in (entry for entry in lines.values() if entry.late):
        if (visit := visits.get(line_of.get(report.visit, 0))) is not None and not visit.expired:
            continue
        items, place = (visit and visit.items) or [], report.choice
        if items and report.chosen is not None:
            place = items.index(report.chosen) if report.chosen in items else -1
        if visit is None or place not in (None, *range(len(visit.features))):
            strays += 1
            continue
        visits[line_of[visit.visit]] = visit._replace(choice=place, expired=False)
        if place is not None:
            clicks.append((visit.time, report.time))
    return visits, clicks, strays


def _first_still_open(own: dict[int, Entry]) -> float:
    """The number of one agent's oldest offer that was still open, in files joined in any order.

    Open offers that could not move the click rate by a tenth of its standard error are let pass.
    """
    cited = [entry.still_open for entry in own.values() if entry.still_open]
    oldest, count = max(reversed(cited), key=lambda pair: pair[0], default=(np.inf, 0))
    is_closed = any(entry.number == oldest for entry in own.values())
    return np.inf if is_closed or count <= max(1, len(own) ** 0.5 / 10) else oldest


def _straddling(own: dict[int, Entry]) -> list[range]:
    """The numbers that were partly closed in a file before, where that file is missing."""
    numbers = {entry.number for entry in own.values()}
    return [
        range(min([entry.number or 0, *(entry.still_open or ())[:1]]), entry.follows + 1)
        for entry in own.values()
        if entry.follows is not None and entry.follows not in numbers
    ]


def _cautions(name: str, found: dict[int, Entry], left_out: Any) -> Iterator[str]:
    if (unsettled := left_out[_STILL_OPEN]) > _COSTLY_SHARE * (len(found) + unsettled):
        yield (
            f"The last {unsettled:,} visits of {name} are left out, since offers before them were "
            "still open. They count once the agent has closed those."
        )
    entries = list(found.values())
    expired = [place for place, entry in enumerate(entries) if entry.expired]
    if entries[-1].agent is None and expired:  # Release 0.3.0 did not say what was open.
        later = len(entries) - 1 - expired[-1]
        if (1 - len(expired) / (expired[-1] + 1)) ** later < _BY_CHANCE:
            yield (
                f"None of the last {later:,} visits of {name} expired. If its agent still had open "
                "offers, the click rate is overstated. To close those, load it and ask for its "
                "state."
            )


def as_long(name: str, text: str, given: Roles) -> Long:
    """Each item's position is its place in the order shown. Names are taken letter for letter."""
    entries, left_out, cautions, _ = visits_in(name, text)
    # Features that had no names yet have those that they were given later.
    named = next((entry.feature_names for entry in entries.values() if entry.feature_names), None)
    of_users = next((e.user_feature_names for e in entries.values() if e.user_feature_names), None)
    rows, lines = list[dict[str, Any]](), list[int]()
    for turn, (line, entry) in enumerate(entries.items()):
        rows += _rows(entry._replace(time=turn), named, of_users)
        lines += [line] * len(entry.features)
    limits.check(name, len(keys := set().union(*rows)), limits.MOST_KEYS, "distinct features")
    limits.check_cells(name, len(rows) * len(keys), sum(map(len, rows)))
    whole = Table(name, pd.DataFrame({"line": list(entries)}), None)
    whole.left_out += left_out
    table = whole.reshaped(pd.DataFrame(rows, lines))
    item, category, user = (
        x if x in table.columns else None for x in (roles.ALTERNATIVE, roles.CATEGORY, USER)
    )
    table.verbatim = {roles.ALTERNATIVE, roles.CATEGORY, USER}
    parts = Roles(
        (roles.VISIT,),
        item,
        given.category or category,
        roles.CHOSEN,
        roles.PLACE,
        weight=given.weight,
        user=user or given.user,
        user_features=tuple(c for c in table.columns if c.startswith(USER) and c != USER),
    )
    counts = [entry.candidates for entry in entries.values() if entry.candidates]
    candidates = round(float(np.median(counts))) if counts else None
    return Long(table, parts, "a live agent's journal", cautions, candidates)


def _rows(
    entry: Entry, named: list[str] | None, of_users: list[str] | None
) -> Iterator[dict[str, Any]]:
    user: dict[str, Any] = {} if entry.user in (None, "-1") else {USER: entry.user}
    for column, value in enumerate(entry.user_features or ()):
        names = entry.user_feature_names or of_users
        user[USER + (names[column] if names else f"v{column}")] = np.nan if value is None else value
    for place, values in enumerate(entry.features):
        names = entry.feature_names or named or [f"x{column}" for column in range(len(values))]
        row = {roles.VISIT: entry.visit, roles.TIME: entry.time, roles.PLACE: place + 1}
        row[roles.CHOSEN] = int(place == entry.choice)
        if entry.items is not None:
            row[roles.ALTERNATIVE] = entry.items[place]
        if entry.categories is not None:
            row[roles.CATEGORY] = entry.categories[place]
        yield row | user | dict(zip(names, values, strict=False))

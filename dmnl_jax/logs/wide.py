"""Reads the wide layout: a row for each visit, with columns such as price_tea or tea_price."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from dmnl_jax.core.errors import InputError, quoted
from dmnl_jax.logs.roles import ALTERNATIVE, BLANK, NOTHING, SLOT, USUAL, VISIT, LongTable, Roles
from dmnl_jax.stored import limits
from dmnl_jax.tables.features import is_named
from dmnl_jax.tables.names import listed, loose_name, map_distinct
from dmnl_jax.tables.table import Table, plain_name

_SEPARATOR = r"[._: -]+"
_MOST_ALTERNATIVES = 1000


class _Header(NamedTuple):
    """A column's header, split into a `stem` such as price and an `alternative` such as tea."""

    column: str
    stem: str
    alternative: str
    before: str  # the text around the alternative's name
    after: str


class _Alternatives(NamedTuple):
    names: list[str]  # as the headers spell them
    codes: dict[str, str]  # the alternative that each value of `chosen` stands for
    never_chosen: list[str]
    by_item: bool = False  # whether `chosen` holds the ids in columns such as item_1


def _split(column: str, names: Iterable[str]) -> _Header | None:
    for name in sorted(names, key=len, reverse=True):
        spelled = "[._ -]?".join(map(re.escape, loose_name(name).split()))
        # With no separator, only a change to digits or to a capital marks the name's start.
        join = rf"{_SEPARATOR}|(?<=\D)(?=\d)|(?<=[a-z])(?=[A-Z])"
        if match := re.fullmatch(rf"((.+?)(?:{join}))(?i:{spelled})", column):
            return _Header(column, match[2], name, match[1], "")
        if match := re.fullmatch(rf"(?i:{spelled})({_SEPARATOR}(.+))", column):
            return _Header(column, match[2], name, "", match[1])
    return None


def _headers(columns: Sequence[str], names: Sequence[str]) -> list[_Header]:
    """The columns that belong to one of the alternatives `names`, with one spelling per stem."""
    headers = filter(None, (_split(column, names) for column in dict.fromkeys(columns)))
    spelling: dict[str, str] = {}
    return [h._replace(stem=spelling.setdefault(plain_name(h.stem), h.stem)) for h in headers]


def _shared(headers: list[_Header]) -> list[_Header]:
    """The headers whose stem several alternatives have."""
    counts = collections.Counter(header.stem for header in headers)
    return [header for header in headers if counts[header.stem] > 1]


def _beside(columns: Sequence[str], before: str, after: str) -> list[str]:
    """The text between `before` and `after` in each column that has both."""
    pattern = f"(?i:{re.escape(before)})(.+)(?i:{re.escape(after)})"
    return [match[1] for column in columns if (match := re.fullmatch(pattern, column))]


def _never_chosen(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Alternatives beyond `names` that most shared stems have. A number needs all the stems."""
    affixes = {(header.before, header.after) for header in _shared(_headers(columns, names))}
    counts = collections.Counter(name for affix in affixes for name in _beside(columns, *affix))
    known = set(map(plain_name, names))
    others = [n for n in counts if plain_name(n) not in known and counts[n] > len(affixes) / 2]
    return [name for name in others if counts[name] == len(affixes) or not name.isdigit()]


def _without_user_columns(
    headers: list[_Header], columns: Sequence[str], asked: Sequence[str]
) -> list[_Header]:
    """Drops numbered columns that describe the user, unless their stem is `asked` for.

    Examples are kids2 on its own, and kids0 to kids5 beside three alternatives.
    """
    names, shared = {header.alternative for header in headers}, _shared(headers)

    def describes_user(header: _Header) -> bool:
        numbers = set(filter(str.isdigit, _beside(columns, header.before, header.after)))
        is_odd = header.alternative.isdigit() and (header not in shared or not numbers <= names)
        return is_odd and not is_named(header.stem, asked)

    return [header for header in headers if not describes_user(header)] or headers


def _names_after(stem: str, columns: Sequence[str]) -> list[str]:
    """The alternatives of the columns such as chosen.tea, Item 1 or item1."""
    affixes = [affix for mark in "._ -" for affix in ((stem + mark, ""), ("", mark + stem))]
    numbers = [name for name in _beside(columns, stem, "") if name.isdigit()]
    names = max(numbers, *(_beside(columns, *affix) for affix in affixes), key=len)
    return names if len(names) > 1 else []


def _codes(values: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """The alternative that each value of `chosen` stands for: "tea", or "2" for "choice2"."""
    numbers = {value: match[1] for value in values if (match := re.fullmatch(r"\D+(\d+)", value))}
    for names in (dict(zip(values, values, strict=True)), numbers):
        headers = _headers(columns, list(names.values()))
        if _shared(headers) and len(set(names.values())) == len(names):
            present = {header.alternative for header in headers}
            return {loose_name(v): name for v, name in sorted(names.items()) if name in present}
    return {}


def _names_items(
    table: Table, roles: Roles, chosen: str, columns: Sequence[str], codes: dict[str, str]
) -> bool:
    """Whether `chosen` holds ids from columns such as item_1, rather than their slot numbers."""
    stem = roles.item or "item"
    headers = _headers(columns, _names_after(stem, columns))
    of_items = [header for header in headers if plain_name(header.stem) == plain_name(stem)]
    ids = {header.alternative: table.ids(header.column) for header in of_items}
    values = table.ids(chosen)
    words = map_distinct(values, loose_name)
    answered = ~words.isin(["", "0", "-1", *NOTHING])
    if not ids or not answered.any():
        return False
    if pd.DataFrame(ids).eq(values, axis=0).any(axis=1)[answered].mean() < 0.9:
        return not codes
    if words[answered].isin(list(codes)).all() and not roles.item:
        unclear = [(words.map(codes) == slot) & (column != values) for slot, column in ids.items()]
        table.refuse(
            pd.concat(unclear, axis=1).any(axis=1),
            chosen,
            f"could be an item's id or its slot. For ids, add --item {quoted(stem)}. For slots, "
            f"add --alternatives {quoted(','.join(map('='.join, codes.items())))}.",
        )
    return True


def _alternatives(
    table: Table, roles: Roles, columns: Sequence[str], declared: Sequence[str] | None
) -> _Alternatives:
    """The alternatives that were `declared`, or else those that the choices and headers show."""
    chosen = roles.chosen_in(table)
    if declared:
        codes = {loose_name(x.partition("=")[0]): x.rpartition("=")[2].strip() for x in declared}
        return _Alternatives(list(dict.fromkeys(codes.values())), codes, [])
    if chosen is None:
        return _Alternatives(_names_after(roles.chosen or "chosen", columns), {}, [])
    if table.holds_labels(chosen):
        return _Alternatives([], {}, [])
    values = {loose_name(value): value for value in table.ids(chosen).unique() if value}
    codes = _codes(list(values.values())[:_MOST_ALTERNATIVES], columns)
    if _names_items(table, roles, chosen, columns, codes):
        return _Alternatives(_names_after(roles.item or "item", columns), {}, [], by_item=True)
    names = list(dict.fromkeys(codes.values()))
    never_chosen = _never_chosen(columns, names)
    return _Alternatives(names + never_chosen, codes, never_chosen)


def as_long(
    table: Table, roles: Roles, declared: Sequence[str] | None, features: Sequence[str]
) -> LongTable | None:
    """The log with a row for each alternative of each visit, or None if it is not wide."""
    chosen = roles.chosen_in(table)
    by_visit = set(map(plain_name, [*roles.given, chosen]))
    columns = [column for column in table.columns if plain_name(column) not in by_visit]
    names, codes, never_chosen, by_item = _alternatives(table, roles, columns, declared)
    if not names:
        return None
    headers = _headers(columns, names)
    if not headers:
        example = f"price_{names[0]} or {names[0]}_price"
        raise InputError(f"{table.name} has no column such as {example}.")
    headers = _without_user_columns(headers, columns, [*features, *roles.given, "item", "category"])
    stems = {plain_name(h.stem): h.column for h in reversed(headers)}  # Each one's first column.
    for column in table.columns:
        if twin := stems.get(plain_name(column)):
            raise InputError(f"{table.name} has both {column!r} and {twin!r}. Rename or drop one.")

    long_rows = len(names) * len(table.cells)
    limits.check_cells(table.name, long_rows * (len(columns) - len(headers) + 1))
    visit = roles.unique_visit_in(table)
    common = table.cells.assign(**{VISIT: table.cells.index})
    common = common.drop(columns=[header.column for header in headers])
    if chosen and codes:
        common[chosen] = map_distinct(table.ids(chosen), lambda v: codes.get(loose_name(v), v))
    long, layout = _stacked(table, common, headers, names, roles)
    item = long.find(roles.item, ["item"]) or ALTERNATIVE
    item_stems = {"item", "category", *map(plain_name, filter(None, [roles.item, roles.category]))}
    if all(map(str.isdigit, names)) and item_stems & stems.keys():
        long.add(SLOT, long.cells[ALTERNATIVE])
        if roles.position and plain_name(roles.position) in item_stems:
            roles = dataclasses.replace(roles, position=SLOT)
    roles = dataclasses.replace(roles, visit=visit, item=item)
    if chosen:
        roles = dataclasses.replace(roles, chosen_from=item if by_item else ALTERNATIVE)
    caution = (
        f"Nobody chose {listed(never_chosen)}, which the headers suggest as alternatives. If they "
        "are not, list the true ones with --alternatives."
    )
    return LongTable(long, roles, layout, (caution,) if never_chosen else ())


def _stacked(
    table: Table, common: pd.DataFrame, headers: list[_Header], names: Sequence[str], roles: Roles
) -> tuple[Table, str]:
    """The long table, with the `common` columns in every row; and the layout, for the report."""
    stems = list(dict.fromkeys(header.stem for header in headers))
    flags = set(map(plain_name, filter(None, [roles.available, *USUAL["available"]])))
    labels = set(map(plain_name, [*roles.given, "item", "category", *USUAL["chosen"]]))
    parts, lacking = [], []
    for name in names:
        own = {header.stem: header.column for header in headers if header.alternative == name}
        if len(own) < sum(header.alternative == name for header in headers):
            raise InputError(f"{table.name} has two columns for one feature of {name!r}. Drop one.")
        values: dict[str, pd.Series | str] = {s: table.cells[column] for s, column in own.items()}
        for stem in (stem for stem in stems if stem not in own):
            if plain_name(stem) in flags:
                values[stem] = "1"
            elif plain_name(stem) in labels:
                values[stem] = ""
            else:
                values[stem] = "0"
                lacking.append(f"{stem} of {name}")
        described = [c for s, c in own.items() if plain_name(s) not in (*flags, *USUAL["chosen"])]
        is_blank = pd.Series(bool(described), common.index)
        for column in described:
            is_blank &= table.is_missing(column)
        values[ALTERNATIVE], values[BLANK] = name, is_blank
        parts.append(common.assign(**values))
    layout = f"wide, a row for each visit. Alternatives: {listed(names)}"
    layout += f". Each has its own {listed(stems)}"
    if lacking:
        layout += f". Taken as 0, since there is no such column: {listed(lacking)}"
    return table.reshaped(pd.concat(parts).sort_index(kind="stable")), layout

"""The wide layout: a row for each visit, with columns such as price.tea, price_tea or tea_price."""

import collections
import dataclasses
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dmnl_jax.core.errors import InputError, quoted
from dmnl_jax.logs.roles import (
    ALTERNATIVE,
    BLANK,
    NOTHING,
    SLOT,
    USUAL,
    VISIT,
    Long,
    Roles,
    one_row_each,
)
from dmnl_jax.stored import limits
from dmnl_jax.tables.features import is_named
from dmnl_jax.tables.names import each_distinct, listed, loosely
from dmnl_jax.tables.table import Table, plain_name

_SEPARATOR = r"[._: -]+"
_MOST_ALTERNATIVES = 1000


class _Cell(NamedTuple):
    """What a column holds: the `stem`, such as price, of one `alternative`."""

    stem: str
    alternative: str
    before: str  # the header around the alternative's name
    after: str


def _split(column: str, names: Iterable[str]) -> _Cell | None:
    for name in sorted(names, key=len, reverse=True):
        spelled = "[._ -]?".join(map(re.escape, loosely(name).split()))
        # With no separator, only a change to digits or to a capital marks the name's start.
        join = rf"{_SEPARATOR}|(?<=\D)(?=\d)|(?<=[a-z])(?=[A-Z])"
        if found := re.fullmatch(rf"((.+?)(?:{join}))(?i:{spelled})", column):
            return _Cell(found[2], name, found[1], "")
        if found := re.fullmatch(rf"(?i:{spelled})({_SEPARATOR}(.+))", column):
            return _Cell(found[2], name, "", found[1])
    return None


def _cells(columns: Sequence[str], names: Sequence[str]) -> dict[str, _Cell]:
    found = {column: cell for column in columns if (cell := _split(column, names))}
    spelling: dict[str, str] = {}
    return {
        column: cell._replace(stem=spelling.setdefault(plain_name(cell.stem), cell.stem))
        for column, cell in found.items()
    }


def _shared(cells: Collection[_Cell]) -> list[_Cell]:
    """The cells whose stem several alternatives have."""
    counts = collections.Counter(cell.stem for cell in cells)
    return [cell for cell in cells if counts[cell.stem] > 1]


def _beside(columns: Sequence[str], before: str, after: str) -> list[str]:
    """What stands between `before` and `after` in each column that has both."""
    pattern = f"(?i:{re.escape(before)})(.+)(?i:{re.escape(after)})"
    return [found[1] for column in columns if (found := re.fullmatch(pattern, column))]


def _never_chosen(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Other names that most of the shared stems have; or all, if they are numbers."""
    frames = {(cell.before, cell.after) for cell in _shared(_cells(columns, names).values())}
    counts = collections.Counter(name for frame in frames for name in _beside(columns, *frame))
    known = set(map(plain_name, names))
    others = [n for n in counts if plain_name(n) not in known and counts[n] > len(frames) / 2]
    return [name for name in others if counts[name] == len(frames) or not name.isdigit()]


def _without_bands(
    cells: dict[str, _Cell], columns: Sequence[str], asked: Sequence[str]
) -> dict[str, _Cell]:
    """`cells` less numbered columns that describe the visitor, unless their stem is `asked` for.

    Such are kids2 on its own, and kids0 to kids5 beside three alternatives.
    """
    names, shared = {cell.alternative for cell in cells.values()}, _shared(cells.values())

    def is_band(cell: _Cell) -> bool:
        numbers = set(filter(str.isdigit, _beside(columns, cell.before, cell.after)))
        is_odd = cell.alternative.isdigit() and (cell not in shared or not numbers <= names)
        return is_odd and not is_named(cell.stem, asked)

    return {column: cell for column, cell in cells.items() if not is_band(cell)} or cells


def _names_after(stem: str, columns: Sequence[str]) -> list[str]:
    """The alternatives of the columns such as chosen.tea, Item 1 or item1."""
    frames = [frame for mark in "._ -" for frame in ((stem + mark, ""), ("", mark + stem))]
    numbers = [name for name in _beside(columns, stem, "") if name.isdigit()]
    names = max(numbers, *(_beside(columns, *frame) for frame in frames), key=len)
    return names if len(names) > 1 else []


def _codes(values: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """The alternative with columns behind each value of `chosen`: "tea", or "2" for "choice2"."""
    numbers = {value: found[1] for value in values if (found := re.fullmatch(r"\D+(\d+)", value))}
    for names in (dict(zip(values, values, strict=True)), numbers):
        cells = _cells(columns, list(names.values())).values()
        if _shared(cells) and len(set(names.values())) == len(names):
            present = {cell.alternative for cell in cells}
            return {
                loosely(value): name for value, name in sorted(names.items()) if name in present
            }
    return {}


def _names_items(
    table: Table, roles: Roles, chosen: str, columns: Sequence[str], codes: dict[str, str]
) -> bool:
    """Whether `chosen` holds ids from columns such as item_1, and not the numbers of those."""
    stem = roles.item or "item"
    cells = _cells(columns, _names_after(stem, columns))
    ids = {
        cell.alternative: table.ids(c)
        for c, cell in cells.items()
        if plain_name(cell.stem) == plain_name(stem)
    }
    values = table.ids(chosen)
    words = each_distinct(values, loosely)
    if not ids or not (answered := ~words.isin(["", "0", "-1", *NOTHING])).any():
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


def as_long(
    table: Table, roles: Roles, declared: Sequence[str] | None, features: Sequence[str]
) -> Long | None:
    """The log with a row for each alternative of each visit, or None if it is not wide."""
    chosen = table.find(None, [roles.chosen] if roles.chosen else USUAL["chosen"])
    whole = set(map(plain_name, [*roles.given, chosen]))
    columns = [column for column in table.columns if plain_name(column) not in whole]
    codes = {
        loosely(entry.partition("=")[0]): entry.rpartition("=")[2].strip()
        for entry in declared or ()
    }
    unasked, by_item = not codes and chosen is not None and not table.holds_labels(chosen), False
    if chosen and unasked:
        values = {loosely(value): value for value in table.ids(chosen).unique() if value}
        codes = _codes(list(values.values())[:_MOST_ALTERNATIVES], columns)
        if by_item := _names_items(table, roles, chosen, columns, codes):
            codes = {}
    names, cautions = list(dict.fromkeys(codes.values())), []
    if unasked and (extra := _never_chosen(columns, names)):
        names += extra
        cautions = [
            f"Nobody chose {listed(extra)}, which the headers suggest as alternatives. If they are "
            "not, list the true ones with --alternatives."
        ]
    if by_item:
        names = _names_after(roles.item or "item", columns)
    elif not names and chosen is None:
        names = _names_after(roles.chosen or "chosen", columns)
    if not names:
        return None
    if not (cells := _cells(columns, names)):
        raise InputError(
            f"{table.name} has no column such as price_{names[0]} or {names[0]}_price."
        )
    cells = _without_bands(cells, columns, [*features, *roles.given, "item", "category"])
    stems = {column: cell.stem for column, cell in cells.items()}
    if clash := [c for c in table.columns if plain_name(c) in map(plain_name, stems.values())]:
        twin = next(c for c, stem in stems.items() if plain_name(stem) == plain_name(clash[0]))
        raise InputError(f"{table.name} has both {clash[0]!r} and {twin!r}. Rename or drop one.")

    limits.check_cells(table.name, len(names) * len(table.cells) * (len(columns) - len(cells) + 1))
    visit = one_row_each(table, roles)
    common = table.cells.drop(columns=list(cells)).assign(**{VISIT: table.cells.index})
    if chosen and codes:
        common[chosen] = each_distinct(table.ids(chosen), lambda v: codes.get(loosely(v), v))
    long, lacking = _stacked(table, common, cells, names, roles)
    item = long.find(roles.item, ["item"]) or ALTERNATIVE
    has_own = {"item", "category", *map(plain_name, filter(None, [roles.item, roles.category]))}
    if all(map(str.isdigit, names)) and has_own & set(map(plain_name, stems.values())):
        long.add(SLOT, long.cells[ALTERNATIVE])
        if roles.position and plain_name(roles.position) in has_own:
            roles = dataclasses.replace(roles, position=SLOT)
    named = None if chosen is None else item if by_item else ALTERNATIVE
    roles = dataclasses.replace(roles, visit=visit or (VISIT,), item=item, named=named)
    words = (
        f"wide, a row for each visit. Alternatives: {listed(names)}. Each has its own "
        f"{listed(list(dict.fromkeys(stems.values())))}"
    )
    words += f". Taken as 0, since there is no such column: {listed(lacking)}" * bool(lacking)
    return Long(long, roles, words, tuple(cautions))


def _stacked(
    table: Table, common: pd.DataFrame, cells: dict[str, _Cell], names: Sequence[str], roles: Roles
) -> tuple[Table, list[str]]:
    """The long table, and the features that an alternative has no column for."""
    stems = list(dict.fromkeys(cell.stem for cell in cells.values()))
    flags = set(map(plain_name, filter(None, [roles.available, *USUAL["available"]])))
    labels = set(map(plain_name, [*roles.given, "item", "category", *USUAL["chosen"]]))
    parts, lacking = [], []
    for name in names:
        own = {cell.stem: column for column, cell in cells.items() if cell.alternative == name}
        if len(own) < sum(cell.alternative == name for cell in cells.values()):
            raise InputError(f"{table.name} has two columns for one feature of {name!r}. Drop one.")
        values = {stem: table.cells[column] for stem, column in own.items()}
        described = [c for s, c in own.items() if plain_name(s) not in (*flags, *USUAL["chosen"])]
        blank = pd.Series(bool(described), common.index)
        for column in described:
            blank &= table.is_missing(column)
        filler = {}
        for stem in (stem for stem in stems if stem not in own):
            kind = plain_name(stem)
            filler[stem] = "1" if kind in flags else "" if kind in labels else "0"
            lacking += [f"{stem} of {name}"] * (filler[stem] == "0")
        added: dict[str, Any] = {**values, **filler, ALTERNATIVE: name, BLANK: blank}
        parts.append(common.assign(**added))
    return table.reshaped(pd.concat(parts).sort_index(kind="stable")), lacking

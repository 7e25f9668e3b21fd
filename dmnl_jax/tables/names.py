"""Ids, and lists of names, as tables spell them."""

import collections
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.cells import entries

ID_NAMES = ("id", "item", "item_id")
CATEGORY_NAMES = ("category", "categories", "genre", "genres")
PERSON = "(user|customer|reviewer|critic|member|visitor|reader)"
_LIST_MARK = re.compile(r"[|,;\[{]")
# A comma or semicolon parts two names, unless it is in a number or in brackets.
_BETWEEN_NAMES = r"(?:;|(?<!\d),|,(?!\d))(?![^(]*\))"
_NUMBERED = r"(?!\d\d?(,\d{3})+$)[\d,; \[\]]+"  # 3,17 is a list of ids, and 1,500 is not.
_ROW_NUMBER = r"(?i)row[\s_.]?(names?|num(ber)?|no)|index|level_0|\.\.\.1|_c0"
_TYPE = (
    r"(?i)\s*[:(\[]\s*((token|float)(_seq)?|u?int(eger)?\d*|float\d+|str(ing)?|long|double)[)\]]?$"
)
_TAGS = r"(?i)(^|[\s_.-])(tag|label|genre|topic|keyword|categor(y|ie))s?(.?(ids?|list))?$"
NESTED = "\0"  # between the name of a list of records and one of their keys


def untyped(column: str) -> str:
    """A header without its type, as in RecBole's user_id:token."""
    return re.sub(_TYPE, "", column)


def is_id_name(column: str) -> bool:
    pattern = rf"(?i:(^|[\s_.-])id$|^({PERSON}|item|movie|product)(id)?$)|[a-z]I[dD]$"
    name = untyped(column)
    return bool(re.search(pattern, name) or re.fullmatch(_ROW_NUMBER, name)) or ":token" in column


def is_time_name(column: str) -> bool:
    return untyped(column).lower().endswith("timestamp")


def is_tags_name(column: str) -> bool:
    return bool(re.search(_TAGS, untyped(column))) or column.endswith(":token_seq")


def is_person(column: str) -> bool:
    return bool(re.match(PERSON, column.casefold().lstrip("_ ")))


def only_item_id(columns: Sequence[str]) -> list[str]:
    """The column that is named like the id of a thing, if just one is."""
    ids = [c for c in columns if is_id_name(untyped(c)) and not re.fullmatch(_ROW_NUMBER, c)]
    return found if len(found := [c for c in ids if not is_person(c)]) == 1 else []


def shortened(columns: Sequence[Any]) -> list[Any]:
    """A key in a list of records is a column's whole name, unless another column has it too."""
    paths = [str(column).split(NESTED) for column in columns]
    uses = collections.Counter([p[-1] for p in paths] + [p[0] for p in paths if len(p) > 1])
    return [
        column if len(path) == 1 else path[-1] if uses[path[-1]] == 1 else ".".join(path)
        for column, path in zip(columns, paths, strict=True)
    ]


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def loosely(name: str) -> str:
    """A name without its case, and with one space between its words."""
    return re.sub(r"[\s_]+|(?<=[^\W\d])[.-](?=[^\W\d])", " ", name.casefold()).strip()


def however_typed(name: str) -> str:
    """What all spellings of a category share: no case, spare spaces or final full stop."""
    words = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return re.sub(r"(?<=[^\W\d])\.$", "", words)


def each_distinct(column: "pd.Series[str]", function: Callable[[str], str]) -> "pd.Series[str]":
    """`column.map(function)`, with one call for each distinct value."""
    codes, distinct = pd.factorize(column)
    mapped = pd.array([function(value) for value in distinct], "string[pyarrow]")
    return pd.Series(mapped.take(codes), column.index)


def in_order(ids: "pd.Series[str]") -> NDArray[np.intp]:
    """Each id's rank. Whole numbers rank by value, so that visits stay in the order of time."""
    codes, found = pd.factorize(ids)
    distinct = pd.Series(found)
    digits = distinct.str.fullmatch(r"\d+")
    keys = distinct.mask(digits, distinct.str.pad(int(distinct.str.len().max()), "left", "\x01"))
    return pd.factorize(keys, sort=True)[0][codes]


def lists_in(cells: Sequence[str]) -> list[list[str]]:
    """The names in each of a column's cells, such as "a|b", "a, b" or "['a', 'b']"."""
    has_bars = any("|" in cell for cell in cells)

    def names(cell: str) -> list[str]:
        is_quoted = re.fullmatch(r"\[.*['\"].*\]|\{.*\}", cell)
        between = "[,;]" if re.fullmatch(_NUMBERED, cell) else _BETWEEN_NAMES
        separator = r"\|" if has_bars else between
        parts = entries(cell, ",") if is_quoted else re.split(separator, cell)
        marks = " " if is_quoted and not cell.startswith("[[") else " []'\""
        return [name for part in parts if (name := part.strip(marks))]

    return [*map(names, cells)]


def first_of_each(cells: Sequence[str]) -> list[str]:
    """The first name in each list, or "". A cell that is no list stays as it is."""
    if not _LIST_MARK.search("".join(cells)):
        return list(cells)
    pairs = zip(cells, lists_in(cells), strict=True)
    return [next(iter(names), "") if _LIST_MARK.search(cell) else cell for cell, names in pairs]


def first_listed(lists: "pd.Series[str]") -> "pd.Series[str]":
    """The first name in each cell, or ""."""
    distinct = list(lists.unique())
    first = [next(iter(names), "") for names in lists_in(distinct)]
    return each_distinct(lists, dict(zip(distinct, first, strict=True)).__getitem__)


def list_warnings(column: str, cells: "pd.Series[str]", first_counts: bool = True) -> Iterator[str]:
    """Signs that lists of names are misread. Where the `first_counts`, it is the category."""
    counts = cells[cells != ""].value_counts()
    lists = lists_in(list(counts.index))
    firsts = counts.groupby(np.array([next(iter(names), "") for names in lists], object)).sum()
    below = {names[-1] for names in lists if len(names) > 1}
    if first_counts and len(below) > 1 and (share := firsts.max() / firsts.sum()) >= 0.9:
        yield (
            f"The first name in {column!r} is an item's category, and {share:.0%} of the rows "
            f"start with {firsts.idxmax()!r}, so offers can hardly differ in diversity. If these "
            "are paths, drop their root, or name another column with --category."
        )
    words = [names[0].split() for names in lists if len(names) == 1]
    heads, tails = {each[0] for each in words}, {word for each in words for word in each[1:]}
    if len(words) == len(lists) and len(heads & tails) > max(len(heads | tails) / 2, 1):
        longest = max(words, key=len)
        yield (
            f"Each cell of {column!r} is taken as one name, but the same words come back in other "
            f"places, as in {' '.join(longest)!r}. If they are tags, put | between them."
        )


def joinable(left: "pd.Series[str]", right: "pd.Series[str]") -> tuple[Any, Any]:
    """Ids with the leading zeros put back that a spreadsheet dropped from one of the files.

    Ids stay as they are where such zeros tell two items of one file apart.
    """
    bare = [ids.str.replace(r"^0+(\d+)$", r"\1", regex=True) for ids in (left, right)]
    if all(a.nunique() == b.nunique() for a, b in zip(bare, (left, right), strict=True)):
        spelled = pd.concat([left, right]).set_axis(pd.Index(pd.concat(bare))).drop_duplicates()
        spelled = spelled.sort_values(key=lambda ids: ids.str.len(), ascending=False)
        longest = spelled[~spelled.index.duplicated()]
        return bare[0].map(longest), bare[1].map(longest)
    for ids, others, others_bare in ((left, right, bare[1]), (right, left, bare[0])):
        if (unclear := ~ids.isin(others) & ids.isin(others_bare)).any():
            raise InputError(
                f"The id {ids[unclear].iloc[0]!r} in row {unclear.idxmax()} of column "
                f"{ids.name!r} may have lost leading zeros, but other ids differ only by such "
                "zeros. Export the id column of both files as text."
            )
    return left, right


def split(lists: "pd.Series[str]") -> "pd.Series[str]":
    """A row for each name in each cell."""
    names: Any = pd.Series(lists_in(lists.tolist()), lists.index, object).explode().dropna()
    return names  # type: ignore[no-any-return]

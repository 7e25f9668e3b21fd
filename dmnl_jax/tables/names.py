"""Compares and orders names despite their spelling, and splits cells that list several."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.tables.cells import entries
from dmnl_jax.tables.column_text import TEXT, Strings

_LIST_MARK = re.compile(r"[|,;\[{]")
# A comma or semicolon separates two names, unless it is in a number or in brackets.
_BETWEEN_NAMES = r"(?:;|(?<!\d),|,(?!\d))(?![^(]*\))"
_NUMBERED = r"(?!\d\d?(,\d{3})+$)[\d,; \[\]]+"  # 3,17 is a list of ids, and 1,500 is not.


def listed(names: Sequence[str]) -> str:
    """The first 12 names, for a message."""
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def loose_name(name: str) -> str:
    """A name without its case, and with one space between its words."""
    return re.sub(r"[\s_]+|(?<=[^\W\d])[.-](?=[^\W\d])", " ", name.casefold()).strip()


def category_key(name: str) -> str:
    """A category's name without its case, spare spaces or final full stop, for comparing."""
    words = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return re.sub(r"(?<=[^\W\d])\.$", "", words)


def map_distinct(column: Strings, function: Callable[[str], str]) -> Strings:
    """`column.map(function)`, with one call for each distinct value."""
    codes, distinct = pd.factorize(column)
    mapped = pd.array([function(value) for value in distinct], TEXT)
    return pd.Series(mapped.take(codes), column.index)


def id_ranks(ids: Strings) -> NDArray[np.intp]:
    """Each id's rank. Whole numbers rank by value, so that visits stay in the order of time."""
    codes, uniques = pd.factorize(ids)
    distinct = pd.Series(uniques)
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


def first_listed(lists: Strings) -> Strings:
    """The first name in each cell, or ""."""
    distinct = list(lists.unique())
    first = [next(iter(names), "") for names in lists_in(distinct)]
    return map_distinct(lists, dict(zip(distinct, first, strict=True)).__getitem__)


def list_warnings(column: str, cells: Strings, is_category: bool = True) -> Iterator[str]:
    """Warns if lists of names seem misread. With `is_category`, the first name is the category."""
    counts = cells[cells != ""].value_counts()
    lists = lists_in(list(counts.index))
    firsts = counts.groupby(np.array([next(iter(names), "") for names in lists], object)).sum()
    below = {names[-1] for names in lists if len(names) > 1}
    if is_category and len(below) > 1 and (share := firsts.max() / firsts.sum()) >= 0.9:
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


def exploded(lists: Strings) -> Strings:
    """A row for each name in each cell, with the index of that cell."""
    names: pd.Series = pd.Series(lists_in(lists.tolist()), lists.index, object)
    return names.explode().dropna()

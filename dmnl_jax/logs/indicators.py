"""Turns a column of names into indicator features, which are 0 or 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.names import category_key, listed

_MOST_VALUES, _MOST_CELLS = 500, 200_000_000


Levels = dict[str, str]
"""For each value of a column, the term that it counts as. The first term has no indicator."""


class Indicators(NamedTuple):
    columns: NDArray[np.float64]
    names: list[str]
    words: str  # for the report
    levels: Levels | None = None


def most_values(rows: int) -> int:
    """How many values may each have an indicator, in a log with so many `rows`."""
    return min(_MOST_VALUES, _MOST_CELLS // rows)


def pooled(
    column: str, codes: NDArray[np.integer], values: Sequence[str], chosen: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], list[str], str]:
    """Each value's term, the terms' names, and a note. The first term is the baseline.

    A value that is never chosen would have a weight of -∞, so it joins the least chosen one.
    """
    rates = np.bincount(codes, chosen, len(values)) / np.bincount(codes, minlength=len(values))
    least = int(np.where(rates > 0, rates, np.inf).argmin())
    counted_as = np.where(rates > 0, np.arange(len(values)), least)
    kept, merged = np.unique(counted_as, return_inverse=True)
    words = f"Effects of {column} are against {values[kept[0]]}"
    if never := [value for value, rate in zip(values, rates, strict=True) if not rate]:
        words += f". Never chosen, so counted as {values[least]}: {listed(never)}"
    return merged, [f"{column}={values[i]}" for i in kept], words


def indicators(
    column: str, codes: NDArray[np.integer], values: Sequence[str], chosen: NDArray[np.bool_]
) -> Indicators:
    """An indicator for each `pooled` term but the first. `codes` index the rows' `values`."""
    most = most_values(len(codes))
    if len(values) > most:
        raise InputError(
            f"{column!r} has {len(values):,} values, and in a log of this size at most {most:,} "
            "can each have an effect. Merge the rare ones, or describe them by features."
        )
    merged, names, words = pooled(column, codes, values, chosen)
    columns = (merged[codes][:, None] == np.arange(1, len(names))).astype(float)
    levels = {value: names[term] for value, term in zip(values, merged, strict=True)}
    return Indicators(columns, names[1:], words, levels)


def terms_of(
    column: str, values: Sequence[str], names: Sequence[str], levels: Levels | None
) -> list[str | None]:
    """The term that each of `values` counted as in an earlier log, or None if it was not there.

    Without the `levels`, only the `names` of that log's terms are known.
    """
    if levels is None:
        levels = {name[len(column) + 1 :]: name for name in names if is_term_of(column, name)}
    loose = {category_key(value): term for value, term in levels.items()}
    return [levels.get(value) or loose.get(category_key(value)) for value in values]


def fitted_terms(column: str, values: Sequence[str], levels: Levels) -> list[str]:
    """Like `terms_of`, but refuses a value that the earlier log did not have."""
    terms = terms_of(column, values, (), levels)
    if new := [value for value, term in zip(values, terms, strict=True) if term is None]:
        raise InputError(f"The fit has no effect for these values of {column!r}: {listed(new)}.")
    return list(filter(None, terms))


def is_term_of(column: str, name: str) -> bool:
    return name.casefold().startswith(f"{column.casefold()}=")

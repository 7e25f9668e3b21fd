"""What each visitor chose: from marks, from the item's name, or from a row for choosing nothing."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.logs.roles import NOTHING
from dmnl_jax.tables.names import each_distinct, listed, loosely
from dmnl_jax.tables.table import UNKNOWN, Table

Rows = NDArray[np.bool_]
_CODES = ("0", "-1")


class Answers(NamedTuple):
    marks: "pd.Series[float]"  # 1, 0, or NaN where the visit's answer is not known
    words: str
    took_nothing: Rows | None = None  # the rows of visits that say so
    warnings: tuple[str, ...] = ()


def in_visit(rows: Any, visit: "pd.Series[int]") -> Rows:
    """The rows of each visit that has one of `rows`."""
    has = np.zeros(visit.max() + 1, bool)
    has[visit.to_numpy()[np.asarray(rows, bool)]] = True
    return has[visit.to_numpy()]


def read(
    table: Table,
    chosen: str,
    visit: "pd.Series[int]",
    ids: "pd.Series[str] | None",
    are_names: bool,
    outside: str | None,
) -> Answers:
    """The marks in `chosen`, or those that follow from the `ids` that it names."""
    if ids is not None and not are_names and not table.holds_labels(chosen):
        # Some surveys write the answer on a visit's first row, and 0 on the others.
        is_filler = visit.duplicated() & (table.ids(chosen) == "0")
        if (is_filler == visit.duplicated()).all():
            table.cells[chosen] = table.ids(chosen).mask(is_filler, "")
    if ids is not None and (are_names or _names_items(table, chosen, visit, ids)):
        return _by_name(table, chosen, visit, ids, outside)
    advice = " Or name the chosen item, by its id in the column of --item."
    if table.text(chosen).iloc[:10_000].str.fullmatch(r"[\d,. ]*").all():
        advice += (
            " Counts of choices cannot be read as they are: write a visit for each item that was "
            "chosen, and give its count as --weight."
        )
    marks = table.labels(chosen, advice)
    if not (marks == 0).any():  # Only the chosen rows are marked.
        marks = marks.mask(table.text(chosen) == "", 0)
    return Answers(marks, "")


def _pairs(visit: "pd.Series[int]", *columns: "pd.Series[str]") -> list[NDArray[np.int64]]:
    """For each column, numbers that are equal for the same text in the same visit."""
    codes, distinct = pd.factorize(pd.concat([column.str.lower() for column in columns]))
    return [visit.to_numpy() * len(distinct) + part for part in np.split(codes, len(columns))]


def _names_items(table: Table, chosen: str, visit: "pd.Series[int]", ids: "pd.Series[str]") -> bool:
    """A name is the same in all the rows of its visit that have one, and marks are not."""
    values = table.ids(chosen)
    filled = (values != "").to_numpy()
    if table.holds_labels(chosen):
        # Items may be called 0 and 1. As marks, the 1s would then choose whole visits.
        ones = (values == "1").to_numpy()
        if not visit[ones].duplicated().any() or (in_visit(ones, visit) & ~ones).any():
            return False
    named, offered = _pairs(visit, values, ids)
    answers = len(np.unique(named[filled]))
    is_steady = answers <= 1.1 * visit[filled].nunique()
    return bool(is_steady and np.isin(named[filled], offered).any())


def _by_name(
    table: Table, chosen: str, visit: "pd.Series[int]", ids: "pd.Series[str]", outside: str | None
) -> Answers:
    values = table.ids(chosen)
    words, known = each_distinct(values, loosely), set(map(loosely, ids.unique()))
    named, offered = _pairs(visit, words, each_distinct(ids, loosely))
    said = [word for word in words.unique() if word in {*NOTHING, *_CODES} - known]
    # A code may as well mean "unknown". It is guessed only where nothing else means no choice.
    guessed = said if len(said) == 1 and said[0] in _CODES and not outside else []
    for_nothing = {*said} - {*_CODES} | {*guessed} | ({loosely(outside)} if outside else set())
    is_blank, is_offered = (values == "").to_numpy(), np.isin(named, offered)
    is_nothing = words.isin(for_nothing).to_numpy()
    is_unknown = values.str.lower().isin(UNKNOWN).to_numpy() & ~is_offered & ~is_nothing
    table.refuse(
        pd.Series(~(is_blank | is_offered | is_nothing | is_unknown), values.index),
        chosen,
        "is not among the visit's items. If it stands for choosing nothing, say so with --outside. "
        "If the answer is unknown, write NA. "
        "If a wide file codes its alternatives, give them as in --alternatives 1=tea,2=ale.",
    )
    marks = np.isin(offered, named[~is_blank])
    took_nothing = in_visit(is_nothing, visit)
    # Where choosing nothing has a word of its own, a blank is no answer.
    unanswered = in_visit(is_unknown, visit) | (is_nothing.any() & ~in_visit(~is_blank, visit))
    nothing = listed(list(values[is_nothing].unique())) if is_nothing.any() else "a blank"
    return Answers(
        pd.Series(np.where(unanswered, np.nan, marks), values.index),
        f"{chosen} names the chosen item"
        + f", and {nothing} is no choice"
        * bool(is_nothing.any() or not in_visit(marks, visit).all()),
        took_nothing if is_nothing.any() else None,
        tuple(
            f"{code} in {chosen!r} is no item, and is taken as no choice. If it is, add "
            f"--outside={code}. If it means that the answer is unknown, write NA in its place."
            for code in guessed
        ),
    )


def drop_outside(
    table: Table,
    answers: Answers,
    visit: "pd.Series[int]",
    ids: "pd.Series[str]",
    outside: str | None,
) -> list[str]:
    """The names of the rows for choosing nothing. It leaves those out, and any visits of no use."""
    names = [loosely(outside)] if outside else NOTHING
    found = [name for name in ids.unique() if loosely(name) in names]
    marks, is_outside = answers.marks[ids.index], ids.isin(found)
    always_chosen, has_row = (marks[is_outside] == 1).all(), in_visit(is_outside, visit)
    if not found or not (outside or always_chosen or has_row.mean() > 0.9):
        if outside and answers.took_nothing is None:
            raise InputError(f"{table.name} has no item or choice {outside!r} for --outside.")
        return []
    unanswered = ~in_visit(marks != 0, visit)
    table.leave_out(
        pd.Series(unanswered, ids.index), f"their visit chose no item, nor {found[0]!r}"
    )
    if not always_chosen:  # Otherwise that row is written only when it is chosen.
        table.leave_out(pd.Series(~has_row, ids.index), f"their visit did not offer {found[0]!r}")
    unclear = pd.Series(in_visit(is_outside & marks.isna(), visit), ids.index)
    table.leave_out(unclear, "their visit has a row with no chosen mark")
    table.leave_out(is_outside, f"the row of {found[0]!r}, which stands for choosing nothing")
    return found


def settle_several(
    table: Table, chosen: str, marks: "pd.Series[float]", visits: pd.DataFrame, several: str | None
) -> tuple["pd.Series[float]", str]:
    """`marks` with one choice at most in each visit. `visits` has `number`, `name` and `order`."""
    picked = visits[marks[visits.index] == 1].sort_values("order", kind="stable")
    if not len(later := picked[picked["number"].duplicated()]):
        return marks, ""
    count, row = later["number"].nunique(), later.index.min()
    if several is None:
        first = picked.index[picked["number"] == later.at[row, "number"]][0]
        table.fail(
            row,
            chosen,
            f"gives visit {later.at[row, 'name']!r} two choices, with row "
            f"{table.row_number(first)}. The model allows one at most, and more are in {count:,} "
            "of the visits. Keep the first of each with --several first, or leave those visits "
            "out with --several drop.",
        )
    if several == "first":
        return marks.mask(
            marks.index.isin(later.index), 0
        ), f"Kept the first choice in {count:,} of the visits"
    table.leave_out(visits["number"].isin(later["number"]), "their visit has several choices")
    return marks, ""

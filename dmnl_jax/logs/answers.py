"""Reads what each user chose: from marks, an item's name, or a row for choosing nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.logs.roles import NOTHING, VisitNumbers
from dmnl_jax.tables.column_text import UNKNOWN, Mask, Numbers, Strings
from dmnl_jax.tables.names import listed, loose_name, map_distinct
from dmnl_jax.tables.table import Table

_CODES = {"0", "-1"}  # These may mean no choice, or an unknown one.


class Choices(NamedTuple):
    """What the column of choices says of each row."""

    marks: Numbers  # 1, 0, or NaN where the visit's answer is not known
    note: str = ""
    cautions: tuple[str, ...] = ()
    has_no_choice_word: bool = False  # whether some visit says that it chose nothing


def in_visit(rows: ArrayLike, visit: VisitNumbers) -> Mask:
    """Marks all the rows of each visit that has one of the marked `rows`."""
    has = np.zeros(visit.max() + 1, bool)
    has[visit.to_numpy()[np.asarray(rows, bool)]] = True
    return pd.Series(has[visit.to_numpy()], visit.index, bool)


def read(
    table: Table,
    chosen: str,
    visit: VisitNumbers,
    ids: "Strings | None",
    are_names: bool,
    outside: str | None,
) -> Choices:
    """Reads `chosen` as marks, or as names among `ids`. With `are_names`, it is the latter."""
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
    return Choices(marks)


def _pairs(visit: VisitNumbers, *columns: Strings) -> list[NDArray[np.int64]]:
    """For each column, numbers that are equal for the same text in the same visit."""
    codes, distinct = pd.factorize(pd.concat([column.str.lower() for column in columns]))
    return [visit.to_numpy() * len(distinct) + part for part in np.split(codes, len(columns))]


def _names_items(table: Table, chosen: str, visit: VisitNumbers, ids: Strings) -> bool:
    """Whether `chosen` holds names. A name is the same throughout its visit, and marks differ."""
    values = table.ids(chosen)
    filled = (values != "").to_numpy()
    if table.holds_labels(chosen):
        # Items may be called 0 and 1. As marks, the 1s would then choose whole visits.
        ones = (values == "1").to_numpy()
        if not visit[ones].duplicated().any() or (in_visit(ones, visit) & ~ones).any():
            return False
    named, offered = _pairs(visit, values, ids)
    answers = len(np.unique(named[filled]))
    is_constant = answers <= 1.1 * visit[filled].nunique()
    return bool(is_constant and np.isin(named[filled], offered).any())


def _by_name(
    table: Table, chosen: str, visit: VisitNumbers, ids: Strings, outside: str | None
) -> Choices:
    """Marks the row whose id is the one that its visit has in `chosen`."""
    values = table.ids(chosen)
    words, known = map_distinct(values, loose_name), set(map(loose_name, ids.unique()))
    named, offered = _pairs(visit, words, map_distinct(ids, loose_name))
    said = {*words.unique()} & ({*NOTHING, *_CODES} - known)
    # A code is taken for no choice only where nothing else in the column could mean that.
    guessed = said & _CODES if len(said) == 1 and not outside else set()
    for_nothing = (said - _CODES) | guessed
    if outside:
        for_nothing.add(loose_name(outside))
    is_blank, is_offered = (values == "").to_numpy(), np.isin(named, offered)
    is_nothing = words.isin(for_nothing)
    is_unknown = values.str.lower().isin(UNKNOWN) & ~is_offered & ~is_nothing
    table.refuse(
        ~(is_nothing | is_unknown | is_blank | is_offered),
        chosen,
        "is not among the visit's items. If it stands for choosing nothing, say so with --outside. "
        "If the answer is unknown, write NA. "
        "If a wide file codes its alternatives, give them as in --alternatives 1=tea,2=ale.",
    )
    marks = pd.Series(np.isin(offered, named[~is_blank]), values.index, float)
    unanswered, note = in_visit(is_unknown, visit), f"{chosen} names the chosen item"
    if is_nothing.any():  # Where choosing nothing has a word of its own, a blank is no answer.
        unanswered |= ~in_visit(~is_blank, visit)
        note += f", and {listed(list(values[is_nothing].unique()))} is no choice"
    elif not in_visit(marks, visit).all():
        note += ", and a blank is no choice"
    cautions = tuple(
        f"{code} in {chosen!r} is no item, and is taken as no choice. If it is, add "
        f"--outside={code}. If it means that the answer is unknown, write NA in its place."
        for code in guessed
    )
    return Choices(marks.mask(unanswered), note, cautions, bool(is_nothing.any()))


def drop_outside(
    table: Table, choices: Choices, visit: VisitNumbers, ids: Strings, outside: str | None
) -> list[str]:
    """Leaves out the rows that stand for choosing nothing, and returns their ids.

    It also leaves out the visits that such a row shows to be incomplete.
    """
    usual = [loose_name(outside)] if outside else NOTHING
    names = [name for name in ids.unique() if loose_name(name) in usual]
    marks, is_outside = choices.marks[ids.index], ids.isin(names)
    always_chosen, has_row = (marks[is_outside] == 1).all(), in_visit(is_outside, visit)
    if not names or not (outside or always_chosen or has_row.mean() > 0.9):
        if outside and not choices.has_no_choice_word:
            raise InputError(f"{table.name} has no item or choice {outside!r} for --outside.")
        return []
    table.leave_out(~in_visit(marks != 0, visit), f"their visit chose no item, nor {names[0]!r}")
    if not always_chosen:  # Otherwise that row is written only when it is chosen.
        table.leave_out(~has_row, f"their visit did not offer {names[0]!r}")
    unclear = in_visit(is_outside & marks.isna(), visit)
    table.leave_out(unclear, "their visit has a row with no chosen mark")
    table.leave_out(is_outside, f"the row of {names[0]!r}, which stands for choosing nothing")
    return names


def settle_several(
    table: Table, chosen: str, marks: Numbers, visits: pd.DataFrame, several: str | None
) -> tuple[Numbers, str]:
    """`marks` with at most one choice in each visit, and a note for the report.

    `visits` has each row's visit by its `number` and `name`, and the `order` of the rows in it.
    """
    picked = visits[marks[visits.index] == 1].sort_values("order", kind="stable")
    later = picked[picked["number"].duplicated()]
    if later.empty:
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
        note = f"Kept the first choice in {count:,} of the visits"
        return marks.mask(marks.index.isin(later.index), 0), note
    table.leave_out(visits["number"].isin(later["number"]), "their visit has several choices")
    return marks, ""

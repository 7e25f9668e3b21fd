"""A choice log once it is read."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.model.context import NO_CHOICE


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a log was read.

    Attributes:
        options: the arguments of `read_log` that name columns, with the features spelled out;
            and any `padding` and `fills` for blanks that were found.
        levels: for each column of text among those, the term that each of its values counts as.
        journal: its whole path, if a live agent wrote it. Its names are then exact.
        candidates: how many items a visit's were picked from, at the median, if a journal says.
    """

    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    levels: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    journal: Path | None = None
    candidates: int | None = None


@dataclasses.dataclass(frozen=True)
class ChoiceLog:
    """Offered items, one per row, grouped by visit.

    Visits are in the order of their ids, and a visit's items in that of their positions or ids.

    Attributes:
        features: x in the user's units, `[rows, d]`. Position is no feature.
        feature_names: the d columns. An indicator is named as in "colour=red".
        categories: each row's index into `category_names`, `[rows]`.
        category_names: in alphabetical order.
        items: each row's item id, `[rows]`.
        sizes: the number of rows in each visit, `[visits]`.
        choices: the place chosen in each visit, or `NO_CHOICE`, `[visits]`.
        report: how the file was understood, and which rows and columns were used.
        positions: where each row was shown, `[rows]`, if that is known.
        weights: of each visit, `[visits]`, if they differ.
        users: a number for each visit's user, `[visits]`, if that is known.
        doubts: what may have been misread, in words. `report` has them too.
        order: the visits in order of time, `[visits]`. None is the order that they have.
        order_doubt: why that order may be wrong, in words, if it may be.
        has_items: whether `items` are from the log, and not just the numbers of its rows.
        has_categories: whether a column of categories was found.
        row_numbers: the row of the file that each came from, `[rows]`.
        user_names: the id that each of the numbers in `users` stands for. Each guest's visit has a
            number of its own, and the id "".
        user_features: of each visit's user, `[visits, user_dim]`, with NaN where one is missing.
        user_feature_names: their columns.
        visit_names: each visit's id, `[visits]`.
        layout: how the table was read, so that another can be read in the same way.
        unnamed: the features, and the roles such as "(user)", that were taken unasked.
        groups: `[visits, columns]`, the visit's group by each column of times, and by each column
            of text that describes visits and that nobody named.
        group_names: those columns. `time_names` are the ones with times.
    """

    features: NDArray[np.float64]
    feature_names: tuple[str, ...]
    categories: NDArray[np.intp]
    category_names: tuple[str, ...]
    items: Any
    sizes: NDArray[np.intp]
    choices: NDArray[np.intp]
    report: str
    positions: NDArray[np.float64] | None = None
    weights: NDArray[np.float64] | None = None
    users: NDArray[np.intp] | None = None
    doubts: tuple[str, ...] = ()
    order: NDArray[np.intp] | None = None
    order_doubt: str = ""
    has_items: bool = True
    has_categories: bool = True
    row_numbers: NDArray[Any] | None = None
    user_names: Any = None
    user_features: NDArray[np.float64] | None = None
    user_feature_names: tuple[str, ...] = ()
    visit_names: Any = None
    layout: Layout = dataclasses.field(default_factory=Layout)
    unnamed: tuple[str, ...] = ()
    groups: NDArray[np.intp] | None = None
    group_names: tuple[str, ...] = ()
    time_names: tuple[str, ...] = ()


def starts_of(sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """The first row of each of consecutive groups."""
    return np.asarray(sizes.cumsum() - sizes)


def owners_of(sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """The group of each row."""
    return np.arange(len(sizes)).repeat(sizes)


def is_same_within(values: NDArray[Any], sizes: NDArray[np.intp]) -> bool:
    """Whether no group's rows differ in `values`."""
    return bool((values == values[starts_of(sizes)].repeat(sizes)).all())


def chosen_rows(log: ChoiceLog) -> NDArray[np.bool_]:
    chosen = np.zeros(len(log.features), bool)
    chosen[(starts_of(log.sizes) + log.choices)[log.choices != NO_CHOICE]] = True
    return chosen


def weights_of(log: ChoiceLog) -> NDArray[np.float64]:
    return np.ones(len(log.sizes)) if log.weights is None else log.weights


def only_visits(log: ChoiceLog, keep: NDArray[np.bool_]) -> ChoiceLog:
    masks = dict.fromkeys(
        ("sizes", "choices", "weights", "users", "user_features", "visit_names", "groups"), keep
    ) | dict.fromkeys(
        ("features", "categories", "items", "positions", "row_numbers"), keep.repeat(log.sizes)
    )
    kept = {n: x[mask] for n, mask in masks.items() if (x := getattr(log, n)) is not None}
    order = None if log.order is None else (keep.cumsum() - 1)[log.order[keep[log.order]]]
    return dataclasses.replace(log, **kept, order=order)


def padded_rows(log: ChoiceLog, width: int) -> NDArray[np.intp]:
    """The rows of each visit, `[visits, width]`, padded with -1."""
    places = np.arange(width)
    return np.where(places < log.sizes[:, None], starts_of(log.sizes)[:, None] + places, -1)

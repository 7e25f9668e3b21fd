"""`ChoiceLog`, which holds a log as arrays, and functions on its visits and rows."""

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
        journal: the log's absolute path, if a live agent wrote it. Its names are then exact.
        candidates: the median number of items that an offer was picked from, if a journal says.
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
        choices: the index of the chosen row within each visit, or `NO_CHOICE`, `[visits]`.
        report: how the file was understood, and which rows and columns were used.
        positions: where each row was shown, `[rows]`, if that is known.
        weights: each visit's weight, `[visits]`, if they differ.
        users: a number for each visit's user, `[visits]`, if that is known.
        doubts: what may have been misread, in words. `report` has them too.
        order: the visits in order of time, `[visits]`. None means that they are in that order.
        order_doubt: why that order may be wrong, in words, if it may be.
        has_items: whether `items` are from the log, and not just the numbers of its rows.
        has_categories: whether a column of categories was found.
        row_numbers: the row of the file that each row came from, `[rows]`.
        user_names: the id that each of the numbers in `users` stands for. Each guest's visit has a
            number of its own, and the id "".
        user_features: the features of each visit's user, `[visits, user_dim]`; NaN where missing.
        user_feature_names: their columns.
        visit_names: each visit's id, `[visits]`.
        layout: how the table was read, so that another can be read in the same way.
        unnamed: the features, and the roles such as "(user)", that were recognised and not named.
        groups: `[visits, columns]`, the visit's group by each column of times, and by each column
            of text that describes visits and that nobody named.
        group_names: those columns. `time_names` are the ones with times.
        attributes: a `pandas.Categorical` for each column of categories, by name, `[rows]`.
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
    row_numbers: NDArray[np.intp] | None = None
    user_names: Any = None
    user_features: NDArray[np.float64] | None = None
    user_feature_names: tuple[str, ...] = ()
    visit_names: Any = None
    layout: Layout = dataclasses.field(default_factory=Layout)
    unnamed: tuple[str, ...] = ()
    groups: NDArray[np.intp] | None = None
    group_names: tuple[str, ...] = ()
    time_names: tuple[str, ...] = ()
    attributes: dict[str, Any] = dataclasses.field(default_factory=dict)


def starts_of(sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """The first row of each of consecutive groups."""
    return np.asarray(sizes.cumsum() - sizes)


def owners_of(sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """The group of each row."""
    return np.arange(len(sizes)).repeat(sizes)


def is_same_within(values: NDArray[np.generic], sizes: NDArray[np.intp]) -> bool:
    """Whether no group's rows differ in `values`."""
    return bool((values == values[starts_of(sizes)].repeat(sizes)).all())


def chosen_rows(log: ChoiceLog) -> NDArray[np.bool_]:
    """Whether each row's item was chosen."""
    chosen = np.zeros(len(log.features), bool)
    chosen[(starts_of(log.sizes) + log.choices)[log.choices != NO_CHOICE]] = True
    return chosen


def weights_of(log: ChoiceLog) -> NDArray[np.float64]:
    return np.ones(len(log.sizes)) if log.weights is None else log.weights


def only_visits(log: ChoiceLog, keep: NDArray[np.bool_]) -> ChoiceLog:
    """The log with just the visits that `keep` marks."""
    by_visit = ("sizes", "choices", "weights", "users", "user_features", "visit_names", "groups")
    by_row = ("features", "categories", "items", "positions", "row_numbers")
    masks = dict.fromkeys(by_visit, keep) | dict.fromkeys(by_row, keep.repeat(log.sizes))
    kept = {n: getattr(log, n)[mask] for n, mask in masks.items() if getattr(log, n) is not None}
    order = None if log.order is None else (keep.cumsum() - 1)[log.order[keep[log.order]]]
    attributes = {name: values[masks["items"]] for name, values in log.attributes.items()}
    return dataclasses.replace(log, **kept, order=order, attributes=attributes)


def by_attribute(log: ChoiceLog, name: str) -> ChoiceLog:
    """The log with this attribute as its categories, and as the first of its attributes."""
    values = log.attributes[name]
    codes, names = values.codes.astype(np.intp), tuple(values.categories)
    attributes = {name: values} | log.attributes
    return dataclasses.replace(log, categories=codes, category_names=names, attributes=attributes)


def padded_rows(log: ChoiceLog, width: int) -> NDArray[np.intp]:
    """The rows of each visit, `[visits, width]`, padded with -1."""
    offsets = np.arange(width)
    return np.where(offsets < log.sizes[:, None], starts_of(log.sizes)[:, None] + offsets, -1)

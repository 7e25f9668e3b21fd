"""Encodes a visit that has a site's own names: as a record to learn from, and a journal entry."""

import functools
import math
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.live.names import IdMap, column_order, reordered
from dmnl_jax.live.records import PARTIAL, Record, record_of, write_answer
from dmnl_jax.live.tickets import Tickets
from dmnl_jax.logs.indicators import Levels, is_term_of, terms_of
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import GUEST, NO_CHOICE, Context, columns_of
from dmnl_jax.model.names import TextFeatures, name_of, numbered
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_user_features
from dmnl_jax.tables.features import numbers
from dmnl_jax.tables.names import category_key, first_of_each, listed
from dmnl_jax.tables.table import Table, plain_name

_OTHER_COLUMNS = ("revenues", "levels", "embeddings", "attributes")
_however_typed = functools.lru_cache(maxsize=2**14)(category_key)


class VisitEncoder:
    """Remembers the first feature names that it meets, and the ids of items' and users' names."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.feature_names: list[str] | None = None
        self.user_feature_names: list[str] | None = None
        self.levels: dict[str, Levels] = {}  # of the text columns of warm starts
        self.items = None if problem.num_ids is None else IdMap(problem.num_ids)
        self.users = None if problem.num_users is None else IdMap(problem.num_users)

    def add_feature_names(self, names: list[str] | None, user_names: list[str] | None) -> None:
        self.feature_names = self.feature_names or names
        self.user_feature_names = self.user_feature_names or user_names

    def normalised(self, context: Context) -> Context:
        """`context` in numbers, with its features and its user's in the agent's order."""
        if not isinstance(context, Context):
            raise InputError(f"The candidates must be a Context, not {type(context).__name__}.")
        if isinstance(context.features, TextFeatures):
            frame = self._numeric_features(context.features.frame)
            names = context.names._replace(features=list(frame.columns))
            context = evolve(context, features=frame.to_numpy(float), names=names)
        names = context.names
        if names.categories is not None or names.attributes:
            context = _with_canonical_groups(context)
        if order := column_order(self.feature_names, names.features, "features"):
            context = evolve(context, features=context.features[:, order])
        if order := column_order(self.user_feature_names, names.user_features, "user features"):
            context = evolve(context, user_features=np.asarray(context.user_features)[order])
        return context

    def _numeric_features(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Parses each column as in a log. One that was categorical there becomes indicators."""
        table, parts = Table("The features", frame.reset_index(drop=True), None), []
        levels_of = {plain_name(column): levels for column, levels in self.levels.items()}
        for column in table.columns:
            names = [name for name in self.feature_names or () if is_term_of(column, name)]
            if not names:
                parts.append(numbers(table, column))
                continue
            values, levels = table.names(column), levels_of.get(plain_name(column))
            table.refuse(values == "", column, "is missing.")
            terms = terms_of(column, values.tolist(), names, levels)
            if levels and (unseen := sorted({*values[[term is None for term in terms]]})):
                message = (
                    f"The log's {column!r} had no {listed(unseen)}, so that counts as "
                    f"{next(iter(levels))!r}, which the others are measured against."
                )
                warnings.warn(message, ResultWarning, stacklevel=4)
            parts.append(pd.DataFrame(np.equal.outer(np.array(terms), names), values.index, names))
        return pd.concat(parts, axis=1).reindex(range(len(frame)))

    def user_context(self, user: Any, features: Any) -> Context:
        """A context with a user and no items, for `learned`. It gives no id to a new user."""
        no_items: Any = np.zeros((0, 0))
        context = self.normalised(Context(no_items, user_features=features, user_id=user))
        check_user_features(self.problem, context)
        if (name := _user_name(context)) is None:
            return evolve(context, user_id=None)
        if self.users is None:
            raise InputError("To remember users by their ids, the Problem needs num_users.")
        (id,), (generation,) = self.users.look_up([name])
        return evolve(context, user_id=id, user_generation=generation)

    def record(
        self, context: Context, answer: tuple[ArrayLike, int] | None = None, adds_names: bool = True
    ) -> Record:
        """The record of a `normalised` context, with any `answer`: an assortment and a choice.

        New names are remembered only after every check has passed.
        """
        if context.generations is not None or context.user_generation is not None:
            raise InputError("A LiveAgent counts generations itself. Give a newcomer a new name.")
        if context.places is not None:
            raise InputError("A LiveAgent takes no places. List the items in the order shown.")
        if context.ids is None and self.items is not None:
            raise InputError("The problem has num_ids, so each Context needs ids.")
        record, names, user = record_of(context, self.problem), context.names, _user_name(context)
        check_writable([user or "", *(names.features or ()), *(names.user_features or ())])
        if answer is not None:
            write_answer(record, *answer)
        if context.ids is not None:
            rows = np.flatnonzero(record["available"][0])
            item_names = _distinct_names(np.asarray(context.ids)[rows].tolist())
            if self.items is not None:
                ids_of = self.items.add if adds_names else self.items.look_up
                record["ids"][0, rows], record["generations"][0, rows] = ids_of(item_names)
        if self.users is not None:
            record["user_id"], record["user_generation"] = self.user_id_of(user, adds_names)
        if adds_names:
            self.add_feature_names(names.features, names.user_features)
        return record

    def user_id_of(self, name: str | None, adds_name: bool = True) -> tuple[ArrayLike, ArrayLike]:
        """The id of the user with this `name`, and its generation."""
        if self.users is None or not name or name == str(GUEST):
            return GUEST, 0
        if not adds_name:
            return self.users.look_up([name])
        id = self.users.add_one(name)
        return id, self.users.generations[id]

    def entry(self, tickets: Tickets, context: Context, rows: NDArray[np.int32]) -> Entry:
        """The journal's entry for the offered `rows` of a `normalised` context."""
        columns = columns_of(context)
        if context.names.categories is not None:
            columns["categories"] = context.names.categories
        attributes = columns.pop("attributes", {}) | (context.names.attributes or {})
        offered = {name: np.asarray(column)[rows].tolist() for name, column in columns.items()}
        for name, values in attributes.items():
            names = np.asarray(values)[rows].tolist()
            offered.setdefault("attributes", {})[name] = [*map(name_of, names)]
        available = context.available
        entry = Entry(
            visit=tickets.next(),
            time=round(time.time(), 6),
            items=[*map(name_of, offered["ids"])] if "ids" in offered else None,
            categories=[*map(name_of, offered["categories"])] if "categories" in offered else None,
            feature_names=self.feature_names,
            features=offered["features"],
            others={name: offered[name] for name in _OTHER_COLUMNS if name in offered},
            user=_user_name(context),
            agent=tickets.agent,
            number=tickets.count,
            candidates=len(context.features) if available is None else int(np.sum(available)),
        )
        if context.user_features is None:
            return entry
        values = [None if math.isnan(x) else x for x in np.asarray(context.user_features).tolist()]
        return entry._replace(user_feature_names=self.user_feature_names, user_features=values)

    def record_of_entry(self, entry: Entry) -> Record:
        """The record of a journal's visit, whose only known candidates are those offered."""
        if not entry.features:  # An empty offer, from which nothing is learned.
            zeros: Any = np.zeros((1, self.problem.dim))
            return record_of(Context(zeros, available=zeros[:, 0] > 0), self.problem)
        order = column_order(self.feature_names, entry.feature_names, "features")
        fields: dict[str, Any] = {"features": reordered(np.array(entry.features), order)}
        fields |= {"categories": entry.categories, "ids": entry.items, "user_id": entry.user}
        if entry.user_features is not None:
            order = column_order(self.user_feature_names, entry.user_feature_names, "user features")
            fields["user_features"] = reordered(np.array(entry.user_features, float), order)
        assortment = np.arange(min(len(entry.features), self.problem.assortment_size))
        record = self.record(Context(**fields, **entry.others), (assortment, NO_CHOICE))
        record["counters"] = PARTIAL
        self.add_feature_names(entry.feature_names, entry.user_feature_names)
        return record


def check_writable(names: Sequence[str]) -> None:
    """Refuse a lone surrogate, which UTF-8 cannot encode."""
    try:
        "".join(names).encode()
    except UnicodeEncodeError as error:
        near = error.object[max(error.start - 20, 0) : error.end]
        message = f"A name has half of a Unicode character, so it cannot be written: {near!a}."
        raise InputError(message) from None


def _user_name(context: Context) -> str | None:
    name = None if context.user_id is None else str(context.user_id)
    return None if name == str(GUEST) else name


def _distinct_names(ids: list[Any]) -> list[str]:
    names = ids if {*map(type, ids)} == {str} else [*map(name_of, ids)]
    check_writable(names)
    if len(set(names)) < len(names):
        raise InputError(f"The id {max(names, key=names.count)!r} is there twice.")
    return names


def _with_canonical_groups(context: Context) -> Context:
    """As in a table, "tea|hot" and "Tea" are both the category "tea", or an attribute's value."""
    names = context.names
    if (categories := _canonical(names.categories)) is not names.categories:
        names = names._replace(categories=categories)
        context = evolve(context, categories=numbered(categories), names=names)
    if not names.attributes:
        return context
    attributes = {name: _canonical(values) for name, values in names.attributes.items()}
    numbers = (context.attributes or {}) | {name: numbered(x) for name, x in attributes.items()}
    return evolve(context, attributes=numbers, names=names._replace(attributes=attributes))


def _canonical(names: Any) -> Any:
    given = [] if names is None else names.tolist()
    renamed = _category_renamings(frozenset(x for x in set(given) if isinstance(x, str)))
    return np.array([renamed.get(name, name) for name in given], object) if renamed else names


@functools.lru_cache(maxsize=256)
def _category_renamings(distinct: frozenset[str]) -> dict[str, str]:
    """Maps each list of categories to its first, and variant spellings to one of them."""
    names, spellings = sorted(distinct), dict[str, str]()
    check_writable(names)
    canonical = (spellings.setdefault(_however_typed(name), name) for name in first_of_each(names))
    return {old: new for old, new in zip(names, canonical, strict=True) if old != new}

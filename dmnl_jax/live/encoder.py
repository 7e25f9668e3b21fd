"""From a site's own terms to an agent's: a visit's candidates as a record, and a log as offers."""

import functools
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.live import records
from dmnl_jax.live.names import Roster, column_order
from dmnl_jax.live.offers import Tickets
from dmnl_jax.logs.indicators import Levels, is_term_of, terms_of
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import GUEST, NO_CHOICE, Context, columns_of
from dmnl_jax.model.names import Names, TextFeatures, name_of, numbered
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.validation import check_user_features
from dmnl_jax.tables.features import numbers
from dmnl_jax.tables.names import first_of_each, however_typed, listed
from dmnl_jax.tables.table import Table, plain_name

_OTHERS = ("revenues", "levels", "embeddings")
_however_typed = functools.lru_cache(maxsize=2**14)(however_typed)


class Intake:
    """Keeps the names of the features, once it has met some, and those of the items and users."""

    feature_names: list[str] | None = None
    user_feature_names: list[str] | None = None
    users: Roster | None = None
    levels: Mapping[str, Levels] = MappingProxyType({})  # of a warm start's columns of text

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.roster = None if problem.num_ids is None else Roster(problem.num_ids)
        self.users = None if problem.num_users is None else Roster(problem.num_users)

    def in_order(self, context: Context) -> Context:
        """`context` in numbers, with its features and its user's in the agent's order."""
        if not isinstance(context, Context):
            raise InputError(f"The candidates must be a Context, not {type(context).__name__}.")
        if isinstance(given := context.features, TextFeatures):
            frame = self._in_numbers(given.frame)
            labels = context.names._replace(features=list(frame.columns))
            context = evolve(context, features=frame.to_numpy(float), names=labels)
        if (labels := context.names).categories is not None:
            context = _with_main_categories(context, labels)
        if order := order_of(self.feature_names, labels.features):
            context = evolve(context, features=context.features[:, order])
        if order := order_of(self.user_feature_names, labels.user_features, "user features"):
            context = evolve(context, user_features=np.asarray(context.user_features)[order])
        return context

    def _in_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Each column as a log's was read: as numbers, labels or lists, or else as indicators."""
        table, known, parts = (
            Table("The features", frame.reset_index(drop=True), None),
            self.feature_names or (),
            [],
        )
        levels = {plain_name(column): each for column, each in self.levels.items()}
        for column in table.columns:
            if not (names := [name for name in known if is_term_of(column, name)]):
                parts.append(numbers(table, column))
                continue
            values, own = table.names(column), levels.get(plain_name(column))
            table.refuse(values == "", column, "is missing.")
            terms = terms_of(column, values.tolist(), names, own)
            if own and (new := sorted({*values[[term is None for term in terms]]})):
                message = (
                    f"The log's {column!r} had no {listed(new)}, so that counts as "
                    f"{next(iter(own))!r}, which the others are measured against."
                )
                warnings.warn(message, ResultWarning, stacklevel=4)
            parts.append(pd.DataFrame(np.equal.outer(np.array(terms), names), values.index, names))
        return pd.concat(parts, axis=1).reindex(range(len(frame)))

    def user(self, name: Any, features: Any) -> Context:
        """A context with no items, for a user who is only asked about and so is not taken in."""
        no_items: Any = np.zeros((0, 0))
        context = self.in_order(Context(no_items, user_features=features, user_id=name))
        check_user_features(self.problem, context)
        if (name := _user_name(context)) is None:
            return evolve(context, user_id=None)
        if self.users is None:
            raise InputError("To remember users by their ids, the Problem needs num_users.")
        (id,), (generation,) = self.users.look_up([name])
        return evolve(context, user_id=id, user_generation=generation)

    def record(
        self, context: Context, answer: tuple[Any, int] | None = None, admits: bool = True
    ) -> records.Record:
        """Of a context that is `in_order`. If it `admits` new names, all else is checked first."""
        if context.generations is not None or context.user_generation is not None:
            raise InputError("A LiveAgent counts generations itself. Give a newcomer a new name.")
        if context.places is not None:
            raise InputError("A LiveAgent takes no places. List the items in the order shown.")
        if context.ids is None and self.roster is not None:
            raise InputError("The problem has num_ids, so each Context needs ids.")
        record, labels = records.record_of(context, self.problem), context.names
        check_writable(
            [_user_name(context) or "", *(labels.features or ()), *(labels.user_features or ())]
        )
        if answer is not None:
            records.write_answer(record, *answer)
        if context.ids is not None:
            rows = np.flatnonzero(record["available"][0])
            names = np.asarray(context.ids)[rows].tolist()
            names = names if {*map(type, names)} == {str} else [*map(name_of, names)]
            check_writable(names)
            if len(set(names)) < len(names):
                raise InputError(f"The id {max(names, key=names.count)!r} is there twice.")
            if self.roster is not None:
                found = self.roster.admit(names) if admits else self.roster.look_up(names)
                record["ids"][0, rows], record["generations"][0, rows] = found
        if self.users is not None:
            record["user_id"], record["user_generation"] = self.user_named(
                _user_name(context), admits
            )
        if not admits:
            return record
        self.feature_names = self.feature_names or labels.features
        self.user_feature_names = self.user_feature_names or labels.user_features
        return record

    def user_named(self, name: str | None, admits: bool = True) -> tuple[Any, Any]:
        """Their id and its generation."""
        if self.users is None or not name or name == str(GUEST):
            return GUEST, 0
        if not admits:
            return self.users.look_up([name])
        return (id := self.users.admit_one(name)), self.users.generations[id]

    def entry(self, tickets: Tickets, context: Context, rows: Any) -> Entry:
        """What a journal keeps of the offered `rows` of a context that is `in_order`."""
        given, labels = columns_of(context), context.names
        if labels.categories is not None:
            given["categories"] = labels.categories
        offered = {name: np.asarray(column)[rows].tolist() for name, column in given.items()}
        items, categories = (
            [*map(name_of, offered[name])] if name in offered else None
            for name in ("ids", "categories")
        )
        others = {name: offered[name] for name in _OTHERS if name in offered}
        entry = Entry(
            tickets.next(),
            round(time.time(), 6),
            items,
            categories,
            self.feature_names,
            offered["features"],
            others,
            user=_user_name(context),
            agent=tickets.agent,
            number=tickets.count,
            candidates=len(context.features)
            if context.available is None
            else int(np.sum(context.available)),
        )
        if context.user_features is None:
            return entry
        known = [None if math.isnan(x) else x for x in np.asarray(context.user_features).tolist()]
        return entry._replace(user_feature_names=self.user_feature_names, user_features=known)

    def record_again(self, entry: Entry) -> records.Record:
        """Of a journal's visit, whose only known candidates are those offered."""
        if not entry.features:  # Nothing is learned from it.
            zeros: Any = np.zeros((1, self.problem.dim))
            return records.record_of(Context(zeros, available=zeros[:, 0] > 0), self.problem)
        order = order_of(self.feature_names, entry.feature_names)
        features = np.array(entry.features)[:, order or slice(None)]
        given: dict[str, Any] = {
            "features": features,
            "categories": entry.categories,
            "ids": entry.items,
            "user_id": entry.user,
        }
        if entry.user_features is not None:
            order = order_of(self.user_feature_names, entry.user_feature_names, "user features")
            given["user_features"] = np.array(entry.user_features, float)[order or slice(None)]
        first = np.arange(min(len(features), self.problem.assortment_size))
        record = self.record(Context(**given, **entry.others), (first, NO_CHOICE))
        record["counters"] = records.PARTIAL
        self.feature_names = self.feature_names or entry.feature_names
        self.user_feature_names = self.user_feature_names or entry.user_feature_names
        return record


def order_of(
    known: list[str] | None, given: Sequence[str] | None, what: str = "features"
) -> list[int] | None:
    if given is None or list(given) == known:
        return None
    return column_order(known or given, given, what)


def _user_name(context: Context) -> str | None:
    name = None if context.user_id is None else str(context.user_id)
    return None if name == str(GUEST) else name


def check_writable(names: Sequence[str]) -> None:
    try:
        "".join(names).encode()
    except UnicodeEncodeError as error:
        near = error.object[max(error.start - 20, 0) : error.end]
        raise InputError(
            f"A name has half of a letter, so it cannot be written: {near!a}."
        ) from None


@functools.lru_cache(maxsize=256)
def _main_names(distinct: frozenset[str]) -> dict[str, str]:
    """For those that are not it, the first in their list and the first of its spellings."""
    check_writable(names := sorted(distinct))
    spellings: dict[str, str] = {}
    main = (spellings.setdefault(_however_typed(name), name) for name in first_of_each(names))
    return {name: found for name, found in zip(names, main, strict=True) if name != found}


def _with_main_categories(context: Context, labels: Names) -> Context:
    """As in a table, "tea|hot" and "Tea" are both the category "tea"."""
    names = labels.categories.tolist()
    if not (main := _main_names(frozenset(x for x in set(names) if isinstance(x, str)))):
        return context
    categories = np.array([main.get(name, name) for name in names], object)
    return evolve(
        context, categories=numbered(categories), names=labels._replace(categories=categories)
    )

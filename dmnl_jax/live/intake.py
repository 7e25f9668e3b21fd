"""From a site's own terms to an agent's: a visit's candidates as a record, and a log as offers."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmnl_jax.data.log.choice_log import ChoiceLog, is_same_within, padded_rows, starts_of
from dmnl_jax.data.log.journal import Entry
from dmnl_jax.errors import InputError
from dmnl_jax.live import visits
from dmnl_jax.live.names import Roster, column_order, name_of
from dmnl_jax.problem import (
    GUEST,
    NO_CHOICE,
    Context,
    Problem,
    check_user_features,
    columns_of,
    labels_of,
)
from dmnl_jax.pytrees import evolve

_OTHERS = ("revenues", "levels", "embeddings")


class Intake:
    """Keeps the names of the features, once it has met some, and those of the items and users."""

    feature_names: list[str] | None = None
    user_feature_names: list[str] | None = None
    users: Roster | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.roster = None if problem.num_ids is None else Roster(problem.num_ids)
        self.users = None if problem.num_users is None else Roster(problem.num_users)

    def in_order(self, context: Context) -> Context:
        """`context`, with its features and its user's in the agent's order."""
        if not isinstance(context, Context):
            raise InputError(f"The candidates must be a Context, not {type(context).__name__}.")
        labels = labels_of(context)
        if order := _order(self.feature_names, labels.features):
            context = evolve(context, features=context.features[:, order])
        if order := _order(self.user_feature_names, labels.user_features, "user features"):
            context = evolve(context, user_features=np.asarray(context.user_features)[order])
        return context

    def user(self, name: Any, features: Any) -> Context:
        """A context with no items, for a user who is only asked about and so is not taken in."""
        no_items: Any = np.zeros((0, 0))
        context = self.in_order(Context(no_items, user_features=features, user_id=name))
        check_user_features(self.problem, context)
        if (name := _user_name(context)) is None:
            return evolve(context, user_id=None)
        if self.users is None:
            raise InputError("To remember users by their ids, the Problem needs num_users.")
        id = self.users.ids.get(name)
        generation = -1 if id is None else self.users.generations[id]  # No record has -1.
        return evolve(context, user_id=np.int32(id or 0), user_generation=np.int32(generation))

    def record(self, context: Context, answer: tuple[Any, int] | None = None) -> visits.Record:
        """Of a context that is `in_order`. New names are taken in once all else is checked."""
        if context.generations is not None or context.user_generation is not None:
            raise InputError("A LiveAgent counts generations itself. Give a newcomer a new name.")
        if context.places is not None:
            raise InputError("A LiveAgent takes no places. List the items in the order shown.")
        if context.ids is None and self.roster is not None:
            raise InputError("The problem has num_ids, so each Context needs ids.")
        record = visits.record_of(context, self.problem)
        if answer is not None:
            visits.write_answer(record, *answer)
        if context.ids is not None:
            rows = np.flatnonzero(record["available"][0])
            names = np.asarray(context.ids)[rows].tolist()
            names = names if {*map(type, names)} == {str} else [*map(name_of, names)]
            if len(set(names)) < len(names):
                raise InputError(f"The id {max(names, key=names.count)!r} is there twice.")
            if self.roster is not None:
                record["ids"][0, rows], record["generations"][0, rows] = self.roster.admit(names)
        if self.users is not None:
            record["user_id"], record["user_generation"] = _admitted_user(
                self.users, _user_name(context)
            )
        labels = labels_of(context)
        self.feature_names = self.feature_names or labels.features
        self.user_feature_names = self.user_feature_names or labels.user_features
        return record

    def entry(self, ticket: str, time: float, context: Context, rows: Any) -> Entry:
        """What a journal keeps of the offered `rows` of a context that is `in_order`."""
        given, labels = columns_of(context), labels_of(context)
        if labels.categories is not None:
            given["categories"] = labels.categories
        offered = {name: np.asarray(column)[rows].tolist() for name, column in given.items()}
        items, categories = (
            [*map(name_of, offered[name])] if name in offered else None
            for name in ("ids", "categories")
        )
        others = {name: offered[name] for name in _OTHERS if name in offered}
        entry = Entry(
            ticket,
            time,
            items,
            categories,
            self.feature_names,
            offered["features"],
            others,
            user=_user_name(context),
        )
        if context.user_features is None:
            return entry
        known = [None if math.isnan(x) else x for x in np.asarray(context.user_features).tolist()]
        return entry._replace(user_feature_names=self.user_feature_names, user_features=known)

    def record_again(self, entry: Entry) -> visits.Record:
        """Of a journal's visit, whose only known candidates are those offered."""
        order = _order(self.feature_names, entry.feature_names)
        features = np.array(entry.features)[:, order or slice(None)]
        given: dict[str, Any] = {
            "features": features,
            "categories": entry.categories,
            "ids": entry.items,
            "user_id": entry.user,
        }
        if entry.user_features is not None:
            order = _order(self.user_feature_names, entry.user_feature_names, "user features")
            given["user_features"] = np.array(entry.user_features, float)[order or slice(None)]
        record = self.record(
            Context(**given, **entry.others), (np.arange(len(features)), NO_CHOICE)
        )
        self.feature_names = self.feature_names or entry.feature_names
        self.user_feature_names = self.user_feature_names or entry.user_feature_names
        return record

    def with_log(self, log: ChoiceLog) -> tuple["Intake", dict[str, Any], Any]:
        """A copy that knows `log`'s names; and its offers and choices, in order of time."""
        size, dim = self.problem.assortment_size, self.problem.dim
        log = _with_user_features(log, self.problem)
        order = _order(self.feature_names, names := _real_names(log.feature_names, "x"))
        if log.features.shape[1] != dim or log.sizes.max() > size:
            raise InputError(
                f"The log has {log.features.shape[1]} features and up to {log.sizes.max()} items "
                f"a visit, but the problem has dim = {dim} and assortment_size = {size}. To give "
                "its columns their parts, use read_log with features, position or user_features."
            )
        after, in_time = copy.deepcopy(self), slice(None) if log.order is None else log.order
        after.feature_names, rows = self.feature_names or names, padded_rows(log, size)[in_time]
        columns: dict[str, Any] = {
            "features": log.features[:, order or slice(None)][rows],
            "categories": log.categories[rows],
            "available": rows >= 0,
            "places": _places(log, size)[rows],
        }
        if after.roster is not None:
            columns["ids"], columns["generations"] = _admitted(after.roster, log, rows)
        return after, columns | after._users_in(log, in_time), log.choices[in_time]

    def _users_in(self, log: ChoiceLog, in_time: Any) -> dict[str, Any]:
        """The user of each of `log`'s visits, who is taken in."""
        found, user_dim = {}, self.problem.user_dim
        if user_dim and log.user_features is not None:
            names = _real_names(log.user_feature_names, "v")
            order = _order(self.user_feature_names, names, "user features")
            if (count := log.user_features.shape[1]) != user_dim:
                raise InputError(f"The log has {count} user features, and user_dim is {user_dim}.")
            self.user_feature_names = self.user_feature_names or names
            found["user_features"] = log.user_features[in_time][:, order or slice(None)]
        if self.users is not None and log.users is not None:
            names = np.asarray(log.user_names, object)[log.users[in_time]].tolist()
            each = np.array([_admitted_user(self.users, name) for name in names], np.int32)
            found["user_id"], found["user_generation"] = each.T
        return found


def _order(
    known: list[str] | None, given: Sequence[str] | None, what: str = "features"
) -> list[int] | None:
    if given is None or list(given) == known:
        return None
    return column_order(known or given, given, what)


def _real_names(names: Sequence[str], letter: str) -> list[str] | None:
    """x0, x1, … and v0, v1, … are what our own logs call features that have no names."""
    is_ours = all(name.removeprefix("user_") == f"{letter}{n}" for n, name in enumerate(names))
    return None if is_ours else list(names)


def _user_name(context: Context) -> str | None:
    if (user := context.user_id) is None or isinstance(user, str):
        return user
    return None if user == GUEST else str(int(user))


def _admitted_user(users: Roster, name: str | None) -> tuple[int, int]:
    return users.admit_one(name) if name and name != str(GUEST) else (GUEST, 0)


def _with_user_features(log: ChoiceLog, problem: Problem) -> ChoiceLog:
    """A log's spare features are its users', if just so many are the same within every visit."""
    if log.user_features is not None or len(log.feature_names) != problem.dim + problem.user_dim:
        return log
    is_own = np.array([is_same_within(column, log.sizes) for column in log.features.T], bool)
    if not problem.user_dim or is_own.sum() != problem.user_dim:
        return log
    return dataclasses.replace(
        log,
        features=log.features[:, ~is_own],
        feature_names=tuple(itertools.compress(log.feature_names, ~is_own)),
        user_features=log.features[starts_of(log.sizes)][:, is_own],
        user_feature_names=tuple(itertools.compress(log.feature_names, is_own)),
    )


def _places(log: ChoiceLog, size: int) -> Any:
    """Each row's place: its position's rank in the log, or where there are over K, in its visit."""
    if log.positions is None:
        return np.full(len(log.features), -1, np.int32)
    distinct, ranks = np.unique(log.positions, return_inverse=True)
    within = np.arange(len(ranks)) - starts_of(log.sizes).repeat(log.sizes)
    return (ranks if len(distinct) <= size else within).astype(np.int32)


def _admitted(roster: Roster, log: ChoiceLog, rows: Any) -> tuple[Any, Any]:
    names = np.asarray(log.items, object)
    if not log.has_items or (names == "").any():
        raise InputError(
            "The problem has num_ids, so each row of the log needs its item. Name that column, as "
            'in read_log(path, item="sku").'
        )
    found = np.zeros((2, *rows.shape), np.int32)
    for visit, (offered, size) in enumerate(zip(names[rows], (rows >= 0).sum(1), strict=True)):
        found[:, visit, :size] = roster.admit(offered[:size])
    return found[0], found[1]

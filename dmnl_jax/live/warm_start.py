"""A log's visits as an agent replays them, less those that it has learned already."""

import copy
import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.live.encoder import Intake, order_of
from dmnl_jax.live.names import Roster
from dmnl_jax.live.offers import Tickets
from dmnl_jax.logs import reading
from dmnl_jax.logs.choice_log import (
    ChoiceLog,
    chosen_rows,
    is_same_within,
    only_visits,
    padded_rows,
    starts_of,
)
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.model.problem import Problem
from dmnl_jax.tables.reader import Source

Digests = NDArray[np.uint64]
"""Of a log's visits, `[2, visits]`: that of each one's id, and that of its features and choice."""


def log_for(problem: Problem, source: ChoiceLog | Source) -> ChoiceLog:
    """`read_log` with its defaults, unless the problem needs a position's column as a feature."""
    if not isinstance(source, ChoiceLog):
        user = None if problem.num_users else False
        for position in (None, False):
            assembly = reading.begun(source, {"user": user, "position": position})
            assembly.read_answers()
            log = assembly.log()
            if log.positions is None or log.features.shape[1] >= problem.dim:
                break
        source = reading.with_warnings(log)
    return _with_user_features(source, problem)


def new_visits(
    log: ChoiceLog, earlier: list[Digests], tickets: Tickets
) -> tuple[ChoiceLog, Digests]:
    """`log` without the agent's own visits and those of `earlier` logs; and the rest's digests.

    Two logs may each number their visits from 1. So visits are repeats only if those with an id in
    common are alike, but for a late click: all of them, or nine in ten that no other is like.
    """
    names = [*map(str, range(len(log.sizes)) if log.visit_names is None else log.visit_names)]
    ids, contents = digests = _digests(log, names)
    unclicked = _digests(dataclasses.replace(log, choices=np.full(len(ids), NO_CHOICE)), names)[1]
    is_distinct = ~pd.Series(unclicked).duplicated(keep=False).to_numpy()
    is_known = np.array([tickets.is_known(name) for name in names], np.bool_)
    for other_ids, other_contents in earlier:
        _, here, there = np.intersect1d(ids, other_ids, return_indices=True)
        is_alike = (other_contents[there] == [contents[here], unclicked[here]]).any(0)
        is_known[here] |= is_alike.all() or (is_alike & is_distinct[here]).mean() > 0.9
    if is_known.any():
        warnings.warn(
            f"The agent has learned {is_known.sum():,} of this log's {len(is_known):,} visits "
            "already. They are left out, so that they do not count twice.",
            ResultWarning,
            stacklevel=3,
        )
    return only_visits(log, ~is_known), digests[:, ~is_known]


def _digests(log: ChoiceLog, names: Any) -> Digests:
    """The same in any order of rows and columns, and after rounding to float32."""
    cells = (log.features.astype(np.float32) + 0).view(np.uint32).astype(np.uint64)
    rows = pd.util.hash_array(cells.ravel()).reshape(cells.shape).sum(1, np.uint64)
    rows = pd.util.hash_array(rows + chosen_rows(log))
    return np.stack(
        [pd.util.hash_array(np.array(names, object)), np.add.reduceat(rows, starts_of(log.sizes))]
    )


def taken_in(intake: Intake, log: ChoiceLog) -> tuple[Intake, dict[str, Any], Any]:
    """A copy of `intake` that knows `log`'s names; and its offers and choices, in order of time."""
    size, dim = intake.problem.assortment_size, intake.problem.dim
    order = order_of(intake.feature_names, names := _real_names(log.feature_names, "x"))
    if log.features.shape[1] != dim or log.sizes.max() > size:
        raise InputError(
            f"The log has {log.features.shape[1]} features and up to {log.sizes.max()} items "
            f"a visit, but the problem has dim = {dim} and assortment_size = {size}. To give "
            "its columns their parts, use read_log with features, position or user_features."
        )
    after, in_time = copy.deepcopy(intake), slice(None) if log.order is None else log.order
    after.feature_names, rows = intake.feature_names or names, padded_rows(log, size)[in_time]
    columns: dict[str, Any] = {
        "features": log.features[:, order or slice(None)][rows],
        "categories": log.categories[rows],
        "available": rows >= 0,
        "places": _places(log, size)[rows],
    }
    after.levels = {**log.layout.levels, **intake.levels}
    if after.roster is not None:
        columns["ids"], columns["generations"] = _admitted(after.roster, log, rows)
    return after, columns | _users_in(after, log, in_time), log.choices[in_time]


def _users_in(intake: Intake, log: ChoiceLog, in_time: Any) -> dict[str, Any]:
    """The user of each of `log`'s visits, who is taken in."""
    found, user_dim = {}, intake.problem.user_dim
    if user_dim and log.user_features is not None:
        names = _real_names(log.user_feature_names, "v")
        order = order_of(intake.user_feature_names, names, "user features")
        if (count := log.user_features.shape[1]) != user_dim:
            raise InputError(f"The log has {count} user features, and user_dim is {user_dim}.")
        intake.user_feature_names = intake.user_feature_names or names
        found["user_features"] = log.user_features[in_time][:, order or slice(None)]
    if intake.users is not None and log.users is not None:
        names = np.asarray(log.user_names, object)[log.users[in_time]].tolist()
        each = np.array([intake.user_named(name) for name in names], np.int32)
        found["user_id"], found["user_generation"] = each.T
    return found


def _real_names(names: Sequence[str], letter: str) -> list[str] | None:
    """x0, x1, … and v0, v1, … are what our own logs call features that have no names."""
    is_ours = all(name.removeprefix("user_") == f"{letter}{n}" for n, name in enumerate(names))
    return None if is_ours else list(names)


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
    if not log.has_items or ((names == "").any() and not log.layout.journal):
        raise InputError(
            "The problem has num_ids, so each row of the log needs its item. Name that column, as "
            'in read_log(path, item="sku").'
        )
    found = np.zeros((2, *rows.shape), np.int32)
    for visit, (offered, size) in enumerate(zip(names[rows], (rows >= 0).sum(1), strict=True)):
        found[:, visit, :size] = roster.admit(offered[:size])
    return found[0], found[1]

"""Prepares a log for an agent to replay, without the visits that it has learned already."""

import copy
import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dmnl_jax.assortment.exact import attributes_read
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.live.encoder import VisitEncoder
from dmnl_jax.live.names import IdMap, column_order, reordered
from dmnl_jax.live.tickets import Digests, Tickets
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
from dmnl_jax.stored.migrations import Arrays
from dmnl_jax.tables.reader import Source


def log_for(problem: Problem, source: ChoiceLog | Source) -> ChoiceLog:
    """Read `source` as `read_log` does. A column of positions is a feature if d needs it."""
    if not isinstance(source, ChoiceLog):
        options: dict[str, Any] = {"user": None if problem.num_users else False}
        names = attributes_read(problem)
        if names - {None} and (problem.diversity is None or is_trusted(problem.diversity)):
            others = sorted(name for name in names if name and name != "category")
            options["category"] = ["category", *others] if names & {None, "category"} else others
        for position in (None, False):
            assembly = reading.start_assembly(source, options | {"position": position})
            assembly.read_answers()
            log = assembly.log()
            if log.positions is None or log.features.shape[1] >= problem.dim:
                break
        source = reading.with_warnings(log)
    return _with_user_features(source, problem)


def new_visits(log: ChoiceLog, tickets: Tickets) -> tuple[ChoiceLog, Digests]:
    """The visits of `log` that the agent has neither served nor replayed, and their digests.

    Two logs may each number their visits from 1, so a shared id is not enough. The visits with
    shared ids are repeats if all are alike, but for a late click; or if nine in ten are alike and
    differ from every other visit of `log`.
    """
    names = [*map(str, range(len(log.sizes)) if log.visit_names is None else log.visit_names)]
    ids, contents = digests = _digests(log, names)
    unclicked = _digests(dataclasses.replace(log, choices=np.full(len(ids), NO_CHOICE)), names)[1]
    is_distinct = ~pd.Series(unclicked).duplicated(keep=False).to_numpy()
    is_known = np.array([tickets.is_known(name) for name in names], np.bool_)
    for other_ids, other_contents in tickets.logs:
        _, here, there = np.intersect1d(ids, other_ids, return_indices=True)
        is_alike = (other_contents[there] == [contents[here], unclicked[here]]).any(0)
        is_known[here] |= is_alike.all() or (is_alike & is_distinct[here]).mean() > 0.9
    if is_known.any():
        message = (
            f"The agent has learned {is_known.sum():,} of this log's {len(is_known):,} visits "
            "already. They are left out, so that they do not count twice."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    return only_visits(log, ~is_known), digests[:, ~is_known]


def _digests(log: ChoiceLog, names: list[str]) -> Digests:
    """Hashes that depend neither on the order of rows and columns, nor on rounding to float32."""
    cells = (log.features.astype(np.float32) + 0).view(np.uint32).astype(np.uint64)
    rows = pd.util.hash_array(cells.ravel()).reshape(cells.shape).sum(1, np.uint64)
    rows = pd.util.hash_array(rows + chosen_rows(log))
    contents = np.add.reduceat(rows, starts_of(log.sizes))
    return np.stack([pd.util.hash_array(np.array(names, object)), contents])


def encoded(encoder: VisitEncoder, log: ChoiceLog) -> tuple[VisitEncoder, Arrays, NDArray[Any]]:
    """A copy of `encoder` that knows `log`'s names, and the offers and choices in order of time."""
    size, dim = encoder.problem.assortment_size, encoder.problem.dim
    names = _given_names(log.feature_names, "x")
    order = column_order(encoder.feature_names, names, "features")
    if log.features.shape[1] != dim or log.sizes.max() > size:
        raise InputError(
            f"The log has {log.features.shape[1]} features and up to {log.sizes.max()} items "
            f"a visit, but the problem has dim = {dim} and assortment_size = {size}. To give "
            "its columns their parts, use read_log with features, position or user_features."
        )
    encoder = copy.deepcopy(encoder)
    encoder.add_feature_names(names, None)
    encoder.levels = {**log.layout.levels, **encoder.levels}
    by_time = slice(None) if log.order is None else log.order
    rows = padded_rows(log, size)[by_time]
    columns: Arrays = {
        "features": reordered(log.features, order)[rows],
        "categories": log.categories[rows],
        "available": rows >= 0,
        "places": _positions(log, size)[rows],
    }
    if encoder.items is not None:
        columns["ids"], columns["generations"] = _item_ids(encoder.items, log, rows)
    offers: dict[str, Any] = columns | _user_columns(encoder, log, by_time)
    offers["attributes"] = {name: np.int32(x.codes[rows]) for name, x in log.attributes.items()}
    return encoder, offers, log.choices[by_time]


def _user_columns(encoder: VisitEncoder, log: ChoiceLog, by_time: slice | NDArray[Any]) -> Arrays:
    """The features and ids of the visits' users, whose names `encoder` then knows."""
    columns, user_dim = {}, encoder.problem.user_dim
    if user_dim and log.user_features is not None:
        names = _given_names(log.user_feature_names, "v")
        order = column_order(encoder.user_feature_names, names, "user features")
        if (count := log.user_features.shape[1]) != user_dim:
            raise InputError(f"The log has {count} user features, and user_dim is {user_dim}.")
        encoder.add_feature_names(None, names)
        columns["user_features"] = reordered(log.user_features[by_time], order)
    if encoder.users is not None and log.users is not None:
        users = np.asarray(log.user_names, object)[log.users[by_time]].tolist()
        pairs = np.array([encoder.user_id_of(user) for user in users], np.int32)
        columns["user_id"], columns["user_generation"] = pairs.T
    return columns


def _given_names(names: Sequence[str], letter: str) -> list[str] | None:
    """`names`, or None if they are x0, x1, … or v0, v1, …, which our logs give unnamed features."""
    are_ours = all(name.removeprefix("user_") == f"{letter}{n}" for n, name in enumerate(names))
    return None if are_ours else list(names)


def _with_user_features(log: ChoiceLog, problem: Problem) -> ChoiceLog:
    """Take a log's spare features as its users', if `user_dim` are constant within every visit."""
    if log.user_features is not None or len(log.feature_names) != problem.dim + problem.user_dim:
        return log
    is_users = np.array([is_same_within(column, log.sizes) for column in log.features.T], bool)
    if not problem.user_dim or is_users.sum() != problem.user_dim:
        return log
    return dataclasses.replace(
        log,
        features=log.features[:, ~is_users],
        feature_names=tuple(itertools.compress(log.feature_names, ~is_users)),
        user_features=log.features[starts_of(log.sizes)][:, is_users],
        user_feature_names=tuple(itertools.compress(log.feature_names, is_users)),
    )


def _positions(log: ChoiceLog, size: int) -> NDArray[np.int32]:
    """Each row's position from 0: its rank among the log's, or in its visit if there are over K."""
    if log.positions is None:
        return np.full(len(log.features), -1, np.int32)
    distinct, ranks = np.unique(log.positions, return_inverse=True)
    within = np.arange(len(ranks)) - starts_of(log.sizes).repeat(log.sizes)
    return (ranks if len(distinct) <= size else within).astype(np.int32)


def _item_ids(id_map: IdMap, log: ChoiceLog, rows: NDArray[np.int_]) -> NDArray[np.int32]:
    """The ids and the generations of the items in `rows`, `[2, visits, K]`."""
    names = np.asarray(log.items, object)
    if not log.has_items or ((names == "").any() and not log.layout.journal):
        raise InputError(
            "The problem has num_ids, so each row of the log needs its item. Name that column, as "
            'in read_log(path, item="sku").'
        )
    ids = np.zeros((2, *rows.shape), np.int32)
    for visit, (offered, size) in enumerate(zip(names[rows], (rows >= 0).sum(1), strict=True)):
        ids[:, visit, :size] = id_map.add(offered[:size])
    return ids

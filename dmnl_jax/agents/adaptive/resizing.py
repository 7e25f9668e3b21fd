"""An `AdaptiveState` of one run for another K or larger tables, with the same belief.

With K, both g's scale and the average place change. The regressors z become T·z, and the weights
change so that every utility stays as it was.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.agents.adaptive import user_effects
from dmnl_jax.agents.adaptive.item_effects import ItemState
from dmnl_jax.agents.adaptive.posterior import frame_of
from dmnl_jax.agents.adaptive.state import (
    AdaptiveState,
    all_weights,
    joint,
    posterior_precision,
    split,
    with_weights,
)
from dmnl_jax.agents.adaptive.user_effects import UserState
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.pytrees import evolve


def resized(state: AdaptiveState, first: AdaptiveState, factor: float) -> AdaptiveState:
    """`state` in the form of `first`, under a g that is `factor` times what it was."""
    if first.problem.assortment_size != state.problem.assortment_size:
        state = _for_another_size(state, first, factor)
    items, users = state.items, state.users
    return evolve(
        state,
        problem=first.problem,
        items=items and evolve(items, table=_longer(items.table, first.problem.num_ids)),
        users=users and evolve(users, table=_longer(users.table, first.problem.num_users)),
    )


def faded(state: AdaptiveState, kept: Any) -> AdaptiveState:
    """With every record as faded as it is by now, so that another memory can take over."""
    if (items := state.items) is not None:
        records = items.records(ids := jnp.arange(items.table.length))
        fade = _fade(state.round, records.round, items.since, kept)
        records = records._replace(
            evidence=records.evidence * fade,
            held=records.held * fade,
            tally=records.tally * fade[:, None],
            round=jnp.where(records.round < items.since, records.round, state.round),
        )
        state = evolve(state, items=evolve(items, table=items.written(ids, records)))
    if (users := state.users) is not None:
        record, wholes = _records(users, state)
        fade = _fade(state.round, wholes[:, 0], users.since, kept)[:, None]
        record = record._replace(evidence=record.evidence * fade, residual=record.residual * fade)
        wholes = wholes.at[:, 0].set(
            jnp.where(wholes[:, 0] < users.since, wholes[:, 0], state.round)
        )
        state = evolve(state, users=_with_records(users, record, wholes))
    return state


def _fade(now: Array, written: Array, since: Array, kept: Any) -> Array:
    """A record from before `since` keeps its round, and so fades when it is read."""
    return jnp.where(written < since, 1, jnp.exp((now - written) * jnp.log1p(kept - 1)))


def _longer(table: IdTable, length: Any) -> IdTable:
    """The spare last row is not kept."""
    more = ((0, length + 1 - table.length), (0, 0))
    return IdTable(jnp.pad(table.reals[:-1], more), jnp.pad(table.wholes[:-1], more))


def _for_another_size(state: AdaptiveState, first: AdaptiveState, factor: float) -> AdaptiveState:
    """A new place starts as good as the last old one. A step that goes is taken as known."""
    size, weights = len(state.weights) + 1, np.asarray(all_weights(state), float)
    old, new = (0 if x.terms is None else x.terms.steps for x in (state, first))
    scales = np.append(np.ones(size - 1), factor)
    blocks = (len(weights) - old) // size
    each = np.r_[scales, np.ones(old), np.tile(scales, blocks - 1)]
    # The same terms in the new order; and then the change of the average place.
    moves = np.delete(np.diag(each), np.s_[size + new : size + old], 0)
    moves = np.insert(moves, [size + old] * max(new - old, 0), 0, 0)
    was, now = ((steps - np.arange(steps)) / (steps + 1) for steps in (old, new))
    transform = moves.copy()
    transform[size : size + new, 0] = np.pad(was, (0, new))[:new] - now
    moved = moves @ (weights / each**2)
    level = now @ moved[size : size + new] - was @ weights[size : size + old]
    moved[0] += level

    hessian = jnp.asarray(transform @ np.asarray(joint(state).hessian, float) @ transform.T)
    terms = first.terms and evolve(first.terms, hessian=None, rounding=None)
    if terms is not None and state.terms is not None:
        held = jnp.asarray(moves[size:, size:] ** 2 @ state.terms.held)
        terms = evolve(terms, held=held, variances=state.terms.variances, scale=state.terms.scale)
    after = evolve(
        state,
        hessian=hessian,
        rounding=jnp.zeros_like(hessian),
        centre=state.centre * scales[1:],
        largest_diversity=state.largest_diversity * factor,
        terms=terms,
    )
    after = split(with_weights(after, jnp.asarray(moved)))
    return evolve(
        after,
        items=state.items and _items(state.items, state, after, transform),
        users=state.users and _users(state.users, state, scales, level),
        factor=first.factor and Factor.of(posterior_precision(after)),
    )


def _items(
    items: ItemState, state: AdaptiveState, after: AdaptiveState, transform: Any
) -> ItemState:
    before, frame = frame_of(state, 1.0), frame_of(after, 1.0)
    records = items.records(ids := jnp.arange(items.table.length))
    usual = np.asarray(before.usual(records, ids >= 0), float)
    moved = usual @ transform.T
    change = moved @ np.asarray(frame.weights, float) - usual @ np.asarray(before.weights, float)
    level, point = frame.stored(jnp.asarray(moved))
    records = records._replace(measurement=records.measurement + change, level=level, point=point)
    empty = evolve(items, table=ItemState.empty(len(ids), point.shape[1], ()).table)
    return evolve(items, table=empty.written(ids, records))


def _users(users: UserState, state: AdaptiveState, scales: Any, level: float) -> UserState:
    record, wholes = _records(users, state)
    products = jnp.outer(scales, scales)
    is_full = record.evidence.shape[1] > len(scales)
    record = record._replace(
        evidence=record.evidence * (linalg.packed(products) if is_full else scales**2),
        residual=record.residual * scales,
        shared=(record.shared / scales).at[:, 0].add(level),
        centre=record.centre * scales[1:],
    )
    return _with_records(users, record, wholes)


def _records(users: UserState, state: AdaptiveState) -> tuple[user_effects.Record, Array]:
    """Every user's, with the users on the first axis; and their rounds and generations."""
    lengths = user_effects.lengths(len(state.weights) + 1, state.problem.user_dim)
    parts = jnp.split(users.table.reals, np.cumsum(lengths)[:-1], axis=1)
    return user_effects.Record(*parts), jnp.asarray(users.table.wholes)


def _with_records(users: UserState, record: user_effects.Record, wholes: Array) -> UserState:
    return evolve(users, table=IdTable(jnp.concatenate(record, axis=1), wholes))

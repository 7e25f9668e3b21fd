"""One run's state under another K, memory or number of ids, with the same posterior.

With K, both the scale of g and the average position change. The regressors z become T·z, and the
weights change so that every utility stays as it was.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from dmnl_jax.agents.adaptive.item_effects import ItemState
from dmnl_jax.agents.adaptive.posterior import shared_model
from dmnl_jax.agents.adaptive.state import AdaptiveState, with_full_hessian, with_split_hessian
from dmnl_jax.agents.adaptive.user_effects import UserRecord, UserState
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import Real


def resized(state: AdaptiveState, first: AdaptiveState, factor: Real) -> AdaptiveState:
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


def with_discounted_records(state: AdaptiveState, discount: Real) -> AdaptiveState:
    """`state` with every record discounted up to now, so that another memory can take over."""

    def decay_and_round(written_in: Array, rescaled_in: Array) -> tuple[Array, Array]:
        """A record from before a rescaling must keep its round, so it is discounted when read."""
        is_old = written_in < rescaled_in
        decay = jnp.exp((state.round - written_in) * jnp.log1p(discount - 1))
        return jnp.where(is_old, 1, decay), jnp.where(is_old, written_in, state.round)

    items, users = state.items, state.users
    if items is not None:
        ids = jnp.arange(items.table.length)
        records = items.records(ids)
        decay, round = decay_and_round(records.round, items.rescaled_in)
        records = records._replace(
            evidence=records.evidence * decay,
            hessian_weight=records.hessian_weight * decay,
            spread_sums=records.spread_sums * decay[:, None],
            round=round,
        )
        items = evolve(items, table=items.written(ids, records))
    if users is not None:
        record, wholes = _user_records(users, state)
        decay, round = decay_and_round(wholes[:, 0], users.rescaled_in)
        record = record._replace(
            evidence=record.evidence * decay[:, None], residual=record.residual * decay[:, None]
        )
        users = _with_records(users, record, wholes.at[:, 0].set(round))
    return evolve(state, items=items, users=users)


def _longer(table: IdTable, length: Any) -> IdTable:
    """The spare last row is not kept."""
    more = ((0, length + 1 - table.length), (0, 0))
    return IdTable(jnp.pad(table.reals[:-1], more), jnp.pad(table.wholes[:-1], more))


def _for_another_size(state: AdaptiveState, first: AdaptiveState, factor: Real) -> AdaptiveState:
    """A new position starts as good as the last old one. A step that goes is taken as known."""
    layout, weights = state.full_layout, np.asarray(state.all_weights, float)
    size = layout.size
    old, new = (0 if each.extra is None else each.extra.steps for each in (state, first))
    scales = np.ones(size)
    scales[layout.diversity] = factor
    user_dim = (len(weights) - old) // size - 1
    all_scales = np.concatenate([scales, np.ones(old), np.tile(scales, user_dim)])

    # Scale the regressors, and drop or add positions' steps.
    mapping = np.delete(np.diag(all_scales), np.s_[size + new : size + old], 0)
    mapping = np.insert(mapping, [size + old] * max(new - old, 0), 0, 0)
    new_weights = mapping @ (weights / all_scales**2)
    # The steps' regressors are centred on the average position, so b follows that.
    old_average, new_average = ((steps - np.arange(steps)) / (steps + 1) for steps in (old, new))
    transform = mapping.copy()
    transform[size : size + new, 0] = np.pad(old_average, (0, new))[:new] - new_average
    base_shift = new_average @ new_weights[size : size + new]
    base_shift -= old_average @ weights[size : size + old]
    new_weights[0] += base_shift

    hessian = np.asarray(with_full_hessian(state).hessian, float)
    new_hessian = jnp.asarray(transform @ hessian @ transform.T)
    extra = first.extra and evolve(first.extra, hessian=None, rounding=None)
    if extra is not None and state.extra is not None:
        extra = evolve(
            extra,
            fitted_prior=jnp.asarray(mapping[size:, size:] ** 2 @ state.extra.fitted_prior),
            variances=state.extra.variances,
            user_moments=state.extra.user_moments,
        )
    after = evolve(
        state,
        hessian=new_hessian,
        rounding=jnp.zeros_like(new_hessian),
        centre=state.centre * scales[layout.without_base],
        largest_diversity=state.largest_diversity * factor,
        extra=extra,
    )
    after = with_split_hessian(after.with_weights(jnp.asarray(new_weights)))
    return evolve(
        after,
        items=state.items and _items(state.items, state, after, transform),
        users=state.users and _users(state.users, state, scales, base_shift),
        factor=first.factor and Factor.of(after.precision),
    )


def _items(
    items: ItemState, state: AdaptiveState, after: AdaptiveState, transform: NDArray[np.float64]
) -> ItemState:
    old_model, new_model = shared_model(state, 1.0), shared_model(after, 1.0)
    ids = jnp.arange(items.table.length)
    records = items.records(ids)
    old = np.asarray(old_model.mean_regressors(records, ids >= 0), float)
    new = old @ transform.T
    change = new @ np.asarray(new_model.weights, float) - old @ np.asarray(old_model.weights, float)
    level, point = new_model.stored(jnp.asarray(new))
    records = records._replace(measurement=records.measurement + change, level=level, point=point)
    empty = evolve(items, table=ItemState.empty(len(ids), point.shape[1], ()).table)
    return evolve(items, table=empty.written(ids, records))


def _users(
    users: UserState, state: AdaptiveState, scales: NDArray[np.float64], base_shift: float
) -> UserState:
    record, wholes = _user_records(users, state)
    is_full = record.evidence.shape[1] > len(scales)
    products = linalg.packed(jnp.asarray(np.outer(scales, scales))) if is_full else scales**2
    record = record._replace(
        evidence=record.evidence * products,
        residual=record.residual * scales,
        shared=(record.shared / scales).at[:, 0].add(base_shift),
        centre=record.centre * scales[state.full_layout.without_base],
    )
    return _with_records(users, record, wholes)


def _user_records(users: UserState, state: AdaptiveState) -> tuple[UserRecord, Array]:
    """Every user's, with the users on the first axis; and their rounds and generations."""
    lengths = UserRecord.lengths(state.full_layout.size, state.problem.user_dim)
    fields = jnp.split(users.table.reals, np.cumsum(lengths)[:-1], axis=1)
    return UserRecord(*fields), jnp.asarray(users.table.wholes)


def _with_records(users: UserState, record: UserRecord, wholes: Array) -> UserState:
    return evolve(users, table=IdTable(jnp.concatenate(record, axis=1), wholes))

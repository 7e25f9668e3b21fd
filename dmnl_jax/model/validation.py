"""Checks of contexts, assortments and choices against their problem.

A `check_` function raises, and passes traced values. Its counterpart for those returns a flag.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.model.context import (
    GUEST,
    NO_CHOICE,
    Assortment,
    Context,
    generations_of,
    ids_of,
    user_id_of,
)
from dmnl_jax.model.problem import Problem

_MOST_COMPARED = 64  # items, beyond which sorting beats comparing all pairs


def check_user_features(problem: Problem, context: Context) -> None:
    if context.user_features is not None and len(context.user_features) != problem.user_dim:
        raise InputError(
            f"user_features has {len(context.user_features)} values, but the Problem has "
            f"user_dim = {problem.user_dim}."
        )


def check_user(problem: Problem, context: Context) -> None:
    """Raise unless any user is one that `problem` allows. A traced id passes."""
    check_user_features(problem, context)
    if (user := context.user_id) is None:
        return
    if problem.num_users is None:
        raise InputError("The user has an id, so the Problem needs num_users.")
    if isinstance(user, str) or not (
        settings.is_traced(user) or _is_user(np.asarray(user), problem).all()
    ):
        raise InputError(
            f"user_id must be a whole number below num_users = {problem.num_users}, or -1 for a "
            f"guest; not {user!s:.60}. Only a LiveAgent takes names."
        )


def has_proper_user(context: Context, problem: Problem) -> Any:
    """`check_user` for a traced id."""
    return _is_user(user_id_of(context), problem)


def _is_user(user: Any, problem: Problem) -> Any:
    return (user >= GUEST) & (user < problem.num_users)


def check_ids(problem: Problem, context: Context) -> None:
    """Raise unless the available items have the ids that `problem` says. Traced ones pass."""
    if (context.ids is None) != (problem.num_ids is None):
        raise InputError(
            "The problem has num_ids, so each Context needs ids."
            if context.ids is None
            else "The items have ids, so the Problem needs num_ids."
        )
    if context.ids is not None and context.ids.dtype.kind not in "iu":
        raise InputError("ids must be whole numbers here. Only a LiveAgent takes names.")
    if context.ids is None or settings.is_traced(context) or context.ids.ndim > 1:
        return
    ids = np.asarray(context.ids)[np.asarray(context.mask)]
    if len(np.unique(ids)) < len(ids) or not ((ids >= 0) & (ids < problem.num_ids)).all():
        raise InputError(
            f"ids must be distinct whole numbers below num_ids = {problem.num_ids}, "
            f"not {ids.tolist()!r:.80}."
        )


def has_proper_ids(context: Context, num_ids: int) -> Array:
    """`check_ids` for traced values."""
    ids, mask = ids_of(context), context.mask
    in_range = (~mask | ((ids >= 0) & (generations_of(context) >= 0))).all(0)
    ids = jnp.where(mask, ids, -1)
    if len(ids) <= _MOST_COMPARED:
        return in_range & is_assortment(ids, num_ids)
    ids = jnp.sort(ids, 0)
    return in_range & (ids[-1] < num_ids) & ((ids[1:] != ids[:-1]) | (ids[1:] < 0)).all(0)


def check_assortment(assortment: Any, num_items: int) -> None:
    """Raise unless `assortment` lists distinct items and padding. Traced ones cannot be read."""
    if settings.is_traced(assortment):
        return
    items = np.asarray(assortment)
    if items.dtype.kind in "iu" and items.ndim:
        ordered = np.sort(items, 0)
        twice = (ordered[1:] == ordered[:-1]) & (ordered[1:] >= 0)
        if not twice.any() and ((items >= -1) & (items < num_items)).all():
            return
    raise InputError(
        f"assortment must hold distinct items from 0 to {num_items - 1}, padded with -1; "
        f"not {items.tolist()!r:.80}."
    )


def is_assortment(assortment: Assortment, num_items: int) -> Array:
    """`check_assortment` for traced values."""
    slots = row_indices(len(assortment), assortment.shape[1:])
    repeated = ((assortment[:, None] == assortment) & (slots[:, None] < slots)).any(0)
    offered = (assortment >= 0) & (assortment < num_items) & ~repeated
    return jnp.all((assortment == -1) | offered, 0)


def check_choice(assortment: list[int], choice: Any) -> None:
    """Raise unless `choice` is a filled position of `assortment`, or `NO_CHOICE`."""
    place = np.asarray(choice)
    filled = [NO_CHOICE, *(number for number, item in enumerate(assortment) if item != -1)]
    if place.ndim or place.dtype.kind not in "iu" or place.item() not in filled:
        raise InputError(
            f"choice must be a filled place of the assortment {assortment}, counted from 0, or "
            f"NO_CHOICE; not {choice!r}."
        )


def check_context(problem: Problem, context: Context) -> None:
    if context.features.shape[1] != problem.dim:
        raise InputError(
            f"features has shape {context.features.shape}, but the problem has dim = {problem.dim}."
        )

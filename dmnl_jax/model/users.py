"""Users who choose otherwise than the DMNL model says."""

from dataclasses import KW_ONLY
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import largest, total
from dmnl_jax.arrays.batching import across_runs, call_method, trusted
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares, has, is_trusted
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import NON_NEGATIVE, Real
from dmnl_jax.model import choice
from dmnl_jax.model.context import Context, categories_of, runs_in

_DISSIMILARITY = settings.Range("a number above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
_ROUNDING = 1e-5


@runtime_checkable
class Users(Protocol):
    """A choice model: a pytree of settings with one pure method, written for one run."""

    def probabilities(self, utilities: Float[Array, " K"], offer: Context) -> Float[Array, " K"]:
        """The chance that each position is chosen. Choosing nothing has the rest.

        Args:
            utilities: b + λ·g(S) + x·θ - δ·log k - log v₀ for each position k, which is its log
                odds against choosing nothing. It is -inf where the position is empty.
            offer: the K positions, best seen first.
        """


@runtime_checkable
class DrawnUsers(Protocol):
    """A choice model with hidden parts that differ from run to run."""

    def draw(self, key: Array, dim: int) -> Users:
        """One run's users, for items with `dim` features."""


def check_users(users: Any, *protocols: type) -> None:
    if isinstance(users, type):
        raise InputError(f"users must be an instance: write {users.__name__}().")
    if users is not None and not isinstance(users, protocols):
        raise InputError(
            "users must have a method probabilities(utilities, offer), as NestedLogit() and "
            f"MixedLogit().draw(key, dim) do; not {users!r:.80}."
        )
    if users is not None and jax.tree_util.all_leaves([users]):
        raise InputError(
            f"{type(users).__name__} must be a pytree: decorate the class with @dmnl_jax.pytree."
        )


def drawn(users: Users | DrawnUsers | None, key: Array, dim: int) -> Users | None:
    """Each run's users."""
    if not isinstance(users, DrawnUsers):
        return users
    lifted: Any = across_runs(lambda own, key: own.draw(key, dim), users, draws.runs_of(key))
    each: Users = lifted(users, key)
    return each


def probabilities(users: Users, utilities: Array, offer: Context) -> Float[Array, "K *runs"]:
    """`users.probabilities`, for one run or a batch. NaN where they are not probabilities."""
    chances: Array = call_method("probabilities", runs_in(offer), users, utilities, offer)
    if is_trusted(users):
        return chances
    if chances.shape != utilities.shape:
        raise InputError(
            f"{type(users).__name__}.probabilities must return one number for each of the "
            f"{len(utilities)} places, and none for choosing nothing."
        )
    chances = jnp.where(offer.mask, chances, 0).astype(float)
    proper = (chances >= -_ROUNDING).all(0) & (total(chances) <= 1 + _ROUNDING)
    return jnp.where(proper, chances, jnp.nan)


@declares(Capability.IGNORES_ORDER)
@trusted
@pytree
class NestedLogit:
    """Users for whom items of one category take clicks from each other.

    An item's odds are exp(uᵢ/μ)·(Σ exp(uⱼ/μ))^(μ - 1), summed over the offered j of its category.

    Attributes:
        dissimilarity: μ in (0, 1]. 1 is DMNL, and near 0 only a category's best item counts.
    """

    dissimilarity: Real = settings.real(0.5, _DISSIMILARITY)

    def probabilities(self, utilities: Array, offer: Context) -> Array:
        """The chance that each position is chosen, `[K]`."""
        categories, mu = categories_of(offer), self.dissimilarity
        own = jnp.where(offer.mask, utilities, 0)
        is_in_nest = (categories[:, None] == categories) & offer.mask[:, None]
        leader = jnp.where(offer.mask, largest(jnp.where(is_in_nest, own[:, None], -jnp.inf)), 0)
        # Dividing -inf by μ would make the gradient NaN.
        gaps = jnp.where(is_in_nest & offer.mask, own[:, None] - leader, 0)
        shares = jnp.where(offer.mask, total(jnp.where(is_in_nest, jnp.exp(gaps / mu), 0)), 1)
        log_odds = leader + (own - leader) / mu + (mu - 1) * jnp.log(shares)
        return choice.probabilities(jnp.where(offer.mask, log_odds, -jnp.inf))


@declares(Capability.IGNORES_ORDER)
@trusted
@pytree
class _Types:
    """Equally common types of user. Each has θ* plus its row of `tastes`."""

    tastes: Float[Array, "types d *runs"]

    def probabilities(self, utilities: Array, offer: Context) -> Array:
        def of_type(taste: Array) -> Array:
            return choice.probabilities(utilities + choice.linear(offer.features, taste))

        return total(jax.vmap(of_type)(self.tastes)) / len(self.tastes)


@trusted
@pytree
class MixedLogit:
    """Users of a few hidden types, equally common, each with a θ of its own.

    Each run draws the types' offsets from N(0, spread²·I/d), and centres them, so that θ* is the
    types' mean.

    Attributes:
        num_types: how many types there are.
        spread: about the distance between a type's θ and θ*.
    """

    _: KW_ONLY
    num_types: int = settings.size(3)
    spread: Real = settings.real(1.0, NON_NEGATIVE)

    def draw(self, key: Array, dim: int) -> Users:
        """One run's users, whose `tastes` `[types, d]` are the offsets from θ*."""
        offsets = draws.normal(key, 0, (self.num_types, dim)) * (self.spread / dim**0.5)
        return _Types(offsets - total(offsets) / self.num_types)


def ignores_order(users: Users | None) -> bool:
    """Whether it is known that only utilities, and not positions, matter to `users`."""
    return users is None or has(users, Capability.IGNORES_ORDER)

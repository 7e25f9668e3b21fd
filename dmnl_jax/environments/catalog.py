"""An environment that offers items from a table."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import take
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import FINITE, NON_NEGATIVE, Range, is_traced, nan_unless
from dmnl_jax.environments.hidden import ItemQuality
from dmnl_jax.environments.protocol import Truth
from dmnl_jax.environments.shared_settings import SharedSettings
from dmnl_jax.model.context import Context, columns_of
from dmnl_jax.model.names import Names
from dmnl_jax.model.problem import Problem


class _InferredCount(int):
    """A `num_users` that was inferred from `tastes`, and is inferred again if they are replaced."""


@trusted
@pytree
class Catalog(SharedSettings):
    """Each round shows N distinct items, drawn uniformly from a table.

    It takes the settings of `Synthetic` from `num_items` to `activity_skew`.

    Attributes:
        items: the whole table, as a `Context` with a row per item.
        relevance_weights: θ*, `[d]`.
        rescale: scale θ* so that ‖θ*‖ + |λ*| = norm_bound, as the paper does, or to
            `relevance_norm` if that is given.
        visitors: `[visitors, visitor_dim]`. Each round draws one row, as the features that all
            its items share. Without it, they are taken from one more row of `items`.
        versions: `[items, versions]`, where several rows of `items` describe one item. A round
            then draws N distinct items, and one of the rows listed for each.
        qualities: each item's utility in addition to x·θ*, `[items]`. `rescale` scales it as it
            does θ*. Items then have ids: their rows of `items`, or of any `versions`.
        tastes: each user's deviation from θ*, `[users, d]`, with the most active user first.
            `rescale` scales it as it does θ*. It sets `num_users`.
    """

    items: Context
    relevance_weights: Float[Array, "d *runs"]
    _: KW_ONLY
    rescale: bool = settings.option(True, False)
    visitors: Float[Array, "visitors visitor_dim *runs"] | None = None
    versions: Int[Array, "items versions *runs"] | None = None
    qualities: Float[Array, "items *runs"] | None = None
    tastes: Float[Array, "users d *runs"] | None = None

    def __post_init__(self) -> None:
        for name in ("visitors", "versions", "qualities", "tastes"):
            if (table := getattr(self, name)) is not None:
                object.__setattr__(self, name, _as_array(table))
        if self.tastes is not None and isinstance(self.num_users, _InferredCount):
            object.__setattr__(self, "num_users", None)

    def _check(self) -> None:
        if not isinstance(self.items, Context):
            raise InputError("items must be a Context(features, categories) of the whole table.")
        if self.items.ids is not None:
            raise InputError("A catalog numbers its items itself, if it is given their qualities.")
        if self.items.user_id is not None or self.items.user_features is not None:
            raise InputError("A catalog draws its own users: set user_dim, num_users or tastes.")
        dim = self.items.features.shape[1]
        self._check_tastes(dim)
        self._check_shared(dim, self.items.attributes or ())
        if self.relevance_norm is not None and not self.rescale:
            raise InputError("relevance_norm scales θ*, so it needs rescale=True.")
        self._check_shapes()
        count = self._catalog_size
        if self.num_items > count:
            raise InputError(
                f"num_items must be at most the catalog's {count} items, not {self.num_items}."
            )
        self._check_values()
        self._check_relevance_weights(dim)

    def _check_tastes(self, dim: int) -> None:
        if self.tastes is None:
            return
        shape = self.tastes.shape
        if shape[1:] != (dim,) or self.num_users not in (None, shape[0]):
            raise InputError(
                f"tastes must have shape [{self.num_users or 'users'}, {dim}], not {shape}."
            )
        if self.num_users is None:
            object.__setattr__(self, "num_users", _InferredCount(shape[0]))

    def _check_shapes(self) -> None:
        if self.visitors is not None and self.visitors.shape[1:] != (self.visitor_dim,):
            raise InputError(
                f"visitors must have visitor_dim = {self.visitor_dim} columns, not the shape "
                f"{self.visitors.shape}."
            )
        rows = self.versions
        if rows is not None and (rows.ndim != 2 or rows.dtype.kind not in "iu"):
            raise InputError("versions must be whole numbers, with a row for each item.")
        if self.qualities is not None and self.qualities.shape != (self._catalog_size,):
            raise InputError(
                f"qualities must have shape ({self._catalog_size},), not {self.qualities.shape}."
            )

    def _check_values(self) -> None:
        size = len(self.items.features)
        rows = Range(f"rows of items, below {size}", lambda x: (x >= 0) & (x < size))
        tables = [
            ("The catalog's features", self.items.features, FINITE),
            ("The catalog's embeddings", self.items.embeddings, FINITE),
            ("The catalog's revenues", self.items.revenues, NON_NEGATIVE),
            ("relevance_weights", self.relevance_weights, FINITE),
            ("visitors", self.visitors, FINITE),
            ("versions", self.versions, rows),
            ("qualities", self.qualities, FINITE),
            ("tastes", self.tastes, FINITE),
        ]
        for name, table, allowed in tables:
            if table is None:
                continue
            checked = allowed.checked(name, table)
            if is_traced(checked):
                self._refuse_unless(~jnp.isnan(checked).any())

    @lenient
    def _check_relevance_weights(self, dim: int) -> None:
        theta = _as_array(self.relevance_weights).astype(float)
        object.__setattr__(self, "relevance_weights", theta)
        if theta.shape != (dim,):
            raise InputError(f"relevance_weights must have shape ({dim},), not {theta.shape}.")
        if self.rescale:
            if is_traced(theta):
                self._refuse_unless(theta.any())
            elif not theta.any():
                raise InputError("relevance_weights are all 0, and cannot be rescaled.")
            return
        length = (theta @ theta + self._diversity_norm**2) ** 0.5
        is_within = length <= self.norm_bound * (1 + 1e-6)
        if is_traced(is_within):
            self._refuse_unless(is_within)
        elif not np.all(is_within):
            raise InputError(
                f"norm_bound must be at least ‖w*‖ = {length.max():.4g}, not {self.norm_bound}."
            )

    def _refuse_unless(self, is_allowed: Array | np.bool_) -> None:
        """Fail the runs by making `base_utility` NaN, since a traced value cannot raise."""
        object.__setattr__(self, "base_utility", nan_unless(is_allowed, self.base_utility))

    @property
    def _catalog_size(self) -> int:
        return len(self.items.features if self.versions is None else self.versions)

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        num_ids = None if self.qualities is None else self._catalog_size
        return self._problem(self.items.features.shape[1], num_ids)

    def init(self, key: Array) -> Truth:
        """The true weights, which start the same in every run."""
        shape = (len(self.relevance_weights), *draws.runs_of(key))
        theta = jnp.broadcast_to(self.relevance_weights, shape)
        scale = self._theta_scale(theta) if self.rescale else 1.0
        hidden = None if self.qualities is None else ItemQuality(self.qualities, scale)
        truth = self._truth(key, theta * scale, hidden=hidden)
        return self._with_users(key, truth, self.tastes, scale)

    def _candidates(self, key: Array, truth: Truth, round: Array) -> Context:
        ids = draws.distinct(key, 0, self.num_items, self._catalog_size)
        rows = ids if self.versions is None else self._random_version(key, ids, self.versions)
        columns = jax.tree.map(lambda column: take(column, rows), columns_of(self.items))
        if self.visitor_dim:
            table = self.items.features if self.visitors is None else self.visitors
            shared = take(table, draws.integers(key, 1, (1,), len(table)))
            columns["features"] = self._with_shared_features(columns["features"], shared)
        known_ids = None if self.qualities is None else ids
        return evolve(self.items, **columns, ids=known_ids, names=Names())

    def _random_version(self, key: Array, ids: Array, versions: Array) -> Array:
        count, each, *runs = versions.shape
        cells = ids * each + draws.integers(key, 2, (self.num_items,), each)
        return take(versions.reshape(count * each, *runs), cells)


def _as_array(table: ArrayLike) -> Array | NDArray[Any]:
    return jnp.asarray(table) if is_traced(table) else np.asarray(table)

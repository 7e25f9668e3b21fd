"""An environment that offers items from a table."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import batched, take
from dmnl_jax.configuration import settings
from dmnl_jax.configuration.fields import Labels
from dmnl_jax.configuration.settings import FINITE
from dmnl_jax.environments.hidden import ItemQuality
from dmnl_jax.environments.protocol import Truth
from dmnl_jax.environments.shared_settings import SharedSettings
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Context, Problem, columns_of
from dmnl_jax.pytrees import evolve, pytree


@batched
@pytree
class Catalog(SharedSettings):
    """Each round shows N distinct items, drawn uniformly from a table.

    It takes the settings of `Synthetic` from `num_items` to `activity_skew`.

    Attributes:
        items: the whole table, as a `Context` with a row per item.
        relevance_weights: θ*, `[d]`.
        rescale: scale θ* so that ‖θ*‖ + |λ*| = norm_bound, as the paper does, or to
            `relevance_norm` if that is given.
        visitors: `[visitors, visitor_dim]`, from which each round draws its visitor's features.
            Without it they are those of one more row of `items`.
        versions: `[items, versions]`, where several rows of `items` describe one item. A round
            then draws N distinct items, and one of the rows listed for each.
        qualities: what each item's utility has beyond x·θ*, `[items]`. `rescale` scales it as it
            does θ*. Items then have ids: their rows of `items`, or of any `versions`.
        tastes: what each user's θ has beyond θ*, `[users, d]`, with the most active user first.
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

    def _check(self) -> None:
        if not isinstance(self.items, Context):
            raise InputError("items must be a Context(features, categories) of the whole table.")
        if self.items.ids is not None:
            raise InputError("A catalog numbers its items itself, if it is given their qualities.")
        if self.items.user_id is not None or self.items.user_features is not None:
            raise InputError("A catalog draws its own users: set user_dim, num_users or tastes.")
        size, dim = self.items.features.shape[:2]
        self._check_tastes(dim)
        self._check_shared(dim)
        if self.relevance_norm is not None and not self.rescale:
            raise InputError("relevance_norm scales θ*, so it needs rescale=True.")
        self._check_tables(size)
        if self.num_items > (count := self._count):
            raise InputError(
                f"num_items must be at most the catalog's {count} items, not {self.num_items}."
            )
        FINITE.check("The catalog's features", self.items.features)
        if self.items.embeddings is not None:
            FINITE.check("The catalog's embeddings", self.items.embeddings)
        FINITE.check("relevance_weights", self.relevance_weights)
        if settings.is_traced(self):
            return
        theta = np.asarray(self.relevance_weights, float)
        object.__setattr__(self, "relevance_weights", theta)
        if theta.shape != (dim,):
            raise InputError(f"relevance_weights must have shape ({dim},), not {theta.shape}.")
        if self.rescale and not theta.any():
            raise InputError("relevance_weights are all 0, and cannot be rescaled.")
        length = np.sqrt(theta @ theta + np.square(self.diversity_weight))
        if not self.rescale and np.any(length > self.norm_bound * (1 + 1e-6)):
            raise InputError(
                f"norm_bound must be at least ‖w*‖ = {length.max():.4g}, not {self.norm_bound}."
            )

    def _check_tastes(self, dim: int) -> None:
        if self.tastes is None:
            return
        if not settings.is_traced(self.tastes):
            object.__setattr__(self, "tastes", np.asarray(self.tastes))
        FINITE.check("tastes", self.tastes)
        if (shape := self.tastes.shape)[1:] != (dim,) or self.num_users not in (None, shape[0]):
            raise InputError(
                f"tastes must have shape [{self.num_users or 'users'}, {dim}], not {shape}."
            )
        object.__setattr__(self, "num_users", shape[0])

    def _check_tables(self, size: int) -> None:
        for name in ("visitors", "versions", "qualities"):
            if (table := getattr(self, name)) is not None and not settings.is_traced(table):
                object.__setattr__(self, name, np.asarray(table))
        if self.visitors is not None:
            FINITE.check("visitors", self.visitors)
            if self.visitors.shape[1:] != (self.visitor_dim,):
                raise InputError(
                    f"visitors must have visitor_dim = {self.visitor_dim} columns, not the shape "
                    f"{self.visitors.shape}."
                )
        if self.versions is not None:
            if self.versions.ndim != 2 or self.versions.dtype.kind not in "iu":
                raise InputError("versions must be whole numbers, with a row for each item.")
            rows = settings.Range(f"rows of items, below {size}", lambda x: (x >= 0) & (x < size))
            rows.check("versions", self.versions)
        if self.qualities is not None:
            FINITE.check("qualities", self.qualities)
            if self.qualities.shape != (self._count,):
                raise InputError(
                    f"qualities must have shape ({self._count},), not {self.qualities.shape}."
                )

    @property
    def _count(self) -> int:
        return len(self.items.features if self.versions is None else self.versions)

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        num_ids = None if self.qualities is None else self._count
        return self._problem(self.items.features.shape[1], num_ids)

    def init(self, key: Array) -> Truth:
        """The true weights, which start the same in every run."""
        shape = (len(self.relevance_weights), *draws.runs_of(key))
        theta = jnp.broadcast_to(self.relevance_weights, shape)
        stretch = self._stretch(theta) if self.rescale else 1.0
        hidden = None if self.qualities is None else ItemQuality(self.qualities, stretch)
        truth = self._truth(key, theta * stretch, hidden=hidden)
        return self._with_users(key, truth, self.tastes, stretch)

    def _candidates(self, key: Array, truth: Truth, round: Array) -> Context:
        ids = draws.distinct(key, 0, self.num_items, self._count)
        rows = ids if self.versions is None else self._some_version(key, ids, self.versions)
        columns = {name: take(column, rows) for name, column in columns_of(self.items).items()}
        if self.visitor_dim:
            visitors = self.items.features if self.visitors is None else self.visitors
            visitor = take(visitors, draws.integers(key, 1, (1,), len(visitors)))
            columns["features"] = self._with_visitor(columns["features"], visitor)
        return evolve(
            self.items, **columns, ids=None if self.qualities is None else ids, _labels=Labels()
        )

    def _some_version(self, key: Array, ids: Array, versions: Array) -> Array:
        count, each, *runs = versions.shape
        cells = ids * each + draws.integers(key, 2, (self.num_items,), each)
        return take(versions.reshape(count * each, *runs), cells)

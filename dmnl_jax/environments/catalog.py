"""An environment that offers items from a table."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dmnl_jax import draws, settings
from dmnl_jax.axes import batched, take
from dmnl_jax.environments.protocol import Truth
from dmnl_jax.environments.shop import Shop
from dmnl_jax.errors import InputError
from dmnl_jax.problem import Context, Problem
from dmnl_jax.pytrees import evolve, pytree
from dmnl_jax.settings import FINITE


@batched
@pytree
class Catalog(Shop):
    """Each round shows N distinct items, drawn uniformly from a table.

    `num_items`, `assortment_size`, `diversity`, `diversity_weight`, `outside_weight` and
    `norm_bound` are as in `Synthetic`.

    Attributes:
        items: the whole table, as a `Context` with a row per item.
        relevance_weights: θ*, `[d]`.
        rescale: scale θ* so that ‖θ*‖ + λ* = norm_bound, as the paper does.
    """

    items: Context
    relevance_weights: Float[Array, "d *runs"]
    _: KW_ONLY
    rescale: bool = settings.option(True, False)

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.items, Context):
            raise InputError("items must be a Context(features, categories) of the whole table.")
        size, dim = self.items.features.shape[:2]
        if self.num_items > size:
            raise InputError(
                f"num_items must be at most the catalog's {size} items, not {self.num_items}."
            )
        FINITE.check("The catalog's features", self.items.features)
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

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        return self._problem(self.items.features.shape[1])

    def init(self, key: Array) -> Truth:
        """The true weights, which are the same in every run."""
        shape = (len(self.relevance_weights), *draws.runs_of(key))
        theta = jnp.broadcast_to(self.relevance_weights, shape)
        return Truth(self._with_diversity_weight(self._balanced(theta) if self.rescale else theta))

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """One round's N items."""
        rows = draws.distinct(key, 0, self.num_items, len(self.items.features))
        columns = {
            name: take(column, rows)
            for name, column in vars(self.items).items()
            if column is not None
        }
        return evolve(self.items, **columns)

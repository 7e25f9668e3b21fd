"""Where each weight is in the flat vector w = [b, θ, λ].

b is the base utility, θ the relevance weights and λ the diversity weight. An item's utility is w·z,
for the regressors z = [1, x, g(S)]. A model may lack b or λ, and may append weights of its own.
Where g has named terms, λ and g(S) have an entry for each.
"""

import dataclasses
from collections.abc import Sized
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dmnl_jax.core.settings import Real
from dmnl_jax.model.terms import Terms, named


@runtime_checkable
class HasWeights(Protocol):
    @property
    def weights(self) -> Array:
        """θ, or [θ, λ]: a state's estimate, or an environment's truth."""


@dataclasses.dataclass(frozen=True)
class WeightLayout:
    """The indices of b, θ and λ, along the first axis of anything that has an entry for each.

    Attributes:
        dim: d, the length of θ.
        has_base: whether b comes first.
        has_diversity: whether λ follows θ.
        terms: the names of g's terms, if it has any.
    """

    dim: int
    has_base: bool = False
    has_diversity: bool = True
    terms: Terms = ()

    @classmethod
    def of(cls, weights: Sized, terms: Terms) -> "WeightLayout":
        """The layout of `weights` that are known to be [θ, λ]."""
        return cls(len(weights) - (len(terms) or 1), terms=terms)

    @property
    def num_terms(self) -> int:
        """The length of λ."""
        return self.has_diversity * (len(self.terms) or 1)

    @property
    def size(self) -> int:
        return self.has_base + self.dim + self.num_terms

    @property
    def relevance(self) -> slice:
        """θ."""
        return slice(int(self.has_base), self.has_base + self.dim)

    @property
    def diversity(self) -> int | slice:
        """λ: one weight, or with named terms a slice of them."""
        assert self.has_diversity
        start = self.has_base + self.dim
        return slice(start, self.size) if self.terms else start

    def diversity_of(self, weights: Array) -> Any:
        """λ as users see it: a number, a dict of the terms' weights, or None."""
        return named(weights[self.diversity], self.terms) if self.has_diversity else None

    @property
    def item_part(self) -> slice:
        """b and θ, which give the part of a utility that does not depend on the assortment."""
        return slice(self.has_base + self.dim)

    @property
    def without_base(self) -> slice:
        """θ and λ."""
        return slice(int(self.has_base), self.size)

    @property
    def extra(self) -> slice:
        """Whatever a model appends."""
        return slice(self.size, None)

    def join(self, base: Real | None, relevance: Array, diversity: Real | None) -> Array:
        """w from its parts. One that this layout lacks is ignored."""
        runs, parts = relevance.shape[1:], [relevance]
        if self.has_base:
            parts.insert(0, jnp.broadcast_to(jnp.asarray(base), (1, *runs)))
        if self.has_diversity:
            parts.append(jnp.broadcast_to(jnp.asarray(diversity), (self.num_terms, *runs)))
        return jnp.concatenate(parts)

    def with_relevance(self, weights: Array, relevance: Array) -> Array:
        """`weights` with another θ."""
        before, after = weights[: self.relevance.start], weights[self.relevance.stop :]
        return jnp.concatenate([before, relevance, after])

    def with_diversity(self, weights: Array, diversity: Array) -> Array:
        """`weights` with another λ."""
        return jnp.concatenate([weights[self.item_part], self.as_rows(diversity)])

    def as_rows(self, diversity: Array) -> Float[Array, "terms *runs"]:
        return diversity if self.terms else diversity[None]

    def item_regressors(self, x: Float[Array, "N d *runs"]) -> Array:
        """The regressors of `item_part`: [1, x], or x alone."""
        return jnp.concatenate([jnp.ones_like(x[:, :1]), x], axis=1) if self.has_base else x

    def relevance_regressors(self, x: Float[Array, "N d *runs"]) -> Float[Array, "N D *runs"]:
        """The z that gives x·θ alone."""
        padding = [(0, 0)] * x.ndim
        padding[1] = (self.relevance.start, self.size - self.relevance.stop)
        return jnp.pad(x, padding)

    def regressors(self, x: Float[Array, "N d *runs"], g: Real) -> Float[Array, "N D *runs"]:
        """z for each item, where `g` is the offer's, or each item's own with N on a first axis."""
        z = self.item_regressors(x)
        if not self.has_diversity:
            return z
        shape = (len(z), self.num_terms, *z.shape[2:])
        return jnp.concatenate([z, jnp.broadcast_to(g, shape)], axis=1)


def weights_first(state: Any) -> Array:
    """A built-in state's `weights` with an entry for each on the first axis.

    That is so for one run, and for a batch, whose runs share one `round`. States that `vmap` or
    `keep_state` stacked have a `round` for each run, and those axes come first.
    """
    weights: Array = state.weights
    is_stacked = weights.ndim > 1 and weights.shape[:-1] == np.shape(state.round)
    return jnp.moveaxis(weights, -1, 0) if is_stacked else weights

"""Where each weight is in the flat vector w = [b, θ, λ].

b is the base utility, θ the relevance weights and λ the diversity weight. An item's utility is w·z,
for the regressors z = [1, x, g(S)]. A model may lack b or λ, and may append weights of its own.
"""

import dataclasses
from collections.abc import Sized
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dmnl_jax.arrays.axes import row_indices
from dmnl_jax.core.settings import Real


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
    """

    dim: int
    has_base: bool = False
    has_diversity: bool = True

    @classmethod
    def of(cls, weights: Sized, has_base: bool = False) -> "WeightLayout":
        """The layout of `weights` that are known to end in λ."""
        return cls(len(weights) - has_base - 1, has_base)

    @property
    def size(self) -> int:
        return self.has_base + self.dim + self.has_diversity

    @property
    def relevance(self) -> slice:
        """θ."""
        return slice(int(self.has_base), self.has_base + self.dim)

    @property
    def diversity(self) -> int:
        """λ."""
        assert self.has_diversity
        return self.has_base + self.dim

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

    def is_diversity(self, runs: tuple[int, ...]) -> Bool[Array, "D *runs"]:
        """True at λ alone."""
        return row_indices(self.size, runs) == self.diversity

    def join(self, base: Real | None, relevance: Array, diversity: Real | None) -> Array:
        """w from its parts. One that this layout lacks is ignored."""
        one_row = (1, *relevance.shape[1:])
        parts = [relevance]
        if self.has_base:
            parts.insert(0, jnp.broadcast_to(jnp.asarray(base), one_row))
        if self.has_diversity:
            parts.append(jnp.broadcast_to(jnp.asarray(diversity), one_row))
        return jnp.concatenate(parts)

    def with_relevance(self, weights: Array, relevance: Array) -> Array:
        """`weights` with another θ."""
        before, after = weights[: self.relevance.start], weights[self.relevance.stop :]
        return jnp.concatenate([before, relevance, after])

    def with_diversity(self, weights: Array, diversity: Array) -> Array:
        """`weights` with another λ."""
        return jnp.concatenate([weights[self.item_part], diversity[None]])

    def item_regressors(self, x: Float[Array, "N d *runs"]) -> Array:
        """The regressors of `item_part`: [1, x], or x alone."""
        return jnp.concatenate([jnp.ones_like(x[:, :1]), x], axis=1) if self.has_base else x

    def relevance_regressors(self, x: Float[Array, "N d *runs"]) -> Float[Array, "N D *runs"]:
        """The z that gives x·θ alone."""
        padding = [(0, 0)] * x.ndim
        padding[1] = (self.relevance.start, self.size - self.relevance.stop)
        return jnp.pad(x, padding)

    def regressors(self, x: Float[Array, "N d *runs"], g: Real) -> Float[Array, "N D *runs"]:
        """z for each item, where `g` is a number or has one for each item, `[N, 1, *runs]`."""
        z = self.item_regressors(x)
        if not self.has_diversity:
            return z
        return jnp.concatenate([z, jnp.broadcast_to(g, z[:, :1].shape)], axis=1)

"""How alike two items are, and the diversity of a set by that measure."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.axes import dot, pick
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import Real
from dmnl_jax.model.context import Context, categories_of, runs_in

KINDS = ("cosine", "category")
RIDGE = settings.Range("a number, 0.001 or more", lambda x: x >= 1e-3)  # for float32's sake


@pytree
class Similarity:
    """s for a context's items. Each has a unit vector, `[N, E, *runs]`, or a category."""

    items: Array
    kind: str

    @classmethod
    def of(cls, context: Context, kind: str) -> "Similarity":
        if settings.check_option("similarity", kind, KINDS) == "category":
            return cls(jnp.asarray(categories_of(context)), kind)
        vectors = context.features if context.embeddings is None else context.embeddings
        columns = jnp.asarray(vectors, float).swapaxes(0, 1)
        squares = dot(columns, columns)
        scales = lax.rsqrt(jnp.where(squares == 0, 1, squares))
        return cls(vectors * scales[:, None], kind)

    def _between(self, left: Array, right: Array, axis: int) -> Array:
        if self.kind == "category":
            return (left == right).astype(float)
        return dot(jnp.moveaxis(left, axis, 0), jnp.moveaxis(right, axis, 0))

    def to(self, item: Array) -> Float[Array, "N *runs"]:
        return self._between(self.items, pick(self.items, item)[None], 1)

    @property
    def own(self) -> Float[Array, "N *runs"]:
        """1, or 0 for a vector of zeros."""
        return self._between(self.items, self.items, 1)

    @property
    def matrix(self) -> Float[Array, "N N *runs"]:
        return self._between(self.items[:, None], self.items[None], 2)


@lenient
def similarities(
    context: Context, item: Int[Array, "*runs"], kind: str = "cosine"
) -> Float[Array, "N *runs"]:
    """How like `item` each item of `context` is, `[N]`.

    "cosine" is that of the embeddings, or else of the features. "category" is 1 or 0. The
    padding -1 stands for item 0.
    """
    count = len(context.features)
    items = settings.Range(f"from -1 to {count - 1}", lambda x: (x >= -1) & (x < count))
    items.check("item", item)
    return Similarity.of(context, kind).to(jnp.asarray(item))


@declares(Capability.MONOTONE)
@trusted
@pytree
class LogDeterminant:
    """g(S) = log det(I + s/ridge), where s holds the similarities of the items in S.

    It needs no categories, and is monotone and submodular.

    Attributes:
        ridge: the smaller it is, the more an item loses by being like the others.
        similarity: the `kind` of `similarities`.
        normalize: divide by the value of K unrelated items, so that g ≤ 1.
    """

    ridge: Real = settings.real(1.0, RIDGE)
    _: KW_ONLY
    similarity: str = settings.option(*KINDS)
    normalize: bool = settings.option(True, False)

    def __call__(self, offer: Context) -> Array:
        size, filled = len(offer.mask), offer.mask
        s = jnp.where(filled[:, None] & filled, Similarity.of(offer, self.similarity).matrix, 0)
        matrix = linalg.identity(size, runs_in(offer)) + s / self.ridge
        return linalg.log_determinant(matrix) / self._unit(size)

    def largest_value(self, offer: Context) -> Real:
        """g of as many unrelated items as `offer` has positions."""
        size = len(offer.mask)
        return size * jnp.log1p(1 / self.ridge) / self._unit(size)

    def _unit(self, size: int) -> Real:
        return size * jnp.log1p(1 / self.ridge) if self.normalize else 1.0

"""One round's items and user, as arrays. `names` turns what users give into those."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays.axes import running_total, take
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import NOT_TRACED, evolve, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, WHOLE
from dmnl_jax.model.names import WHOLE_COLUMNS, Names, parse

NO_CHOICE = -1
"""The choice of a user who takes the outside option."""
Assortment: TypeAlias = Int[Array, "K *runs"]
GUEST = -1
USER_FIELDS = ("user_features", "user_id", "user_generation")
_ONE_PER_ITEM = ("categories", "revenues", "available", "places", *WHOLE_COLUMNS)
_TABLES = ("levels", "embeddings")
_NO_COLUMNS = {*USER_FIELDS, "names"}


def columns_of(context: "Context") -> dict[str, Any]:
    """The fields that are given, and have a row for each item."""
    return {
        name: x for name, x in vars(context).items() if x is not None and name not in _NO_COLUMNS
    }


@pytree
class Context:
    """The N items of one round, and the user who is visiting.

    Attributes:
        features: x, `[N, d]`. For a `LiveAgent`, a DataFrame may have the text columns of its log.
        categories: a whole number or a name per item, `[N]`. Needed by category diversity. Names,
            and numbers too long for 32 bits, are replaced by their ranks.
        attributes: further ways to group the items, such as `{"brand": brands}`. Each is given as
            `categories` is. `ByAttribute` and `Problem.caps` read them.
        revenues: r ≥ 0, `[N]`. Without them every item earns 1.
        available: which items may be offered, `[N]`. Without it all may.
        levels: c(i), each item's level in M attributes, `[N, M]`, from 0 to 1.
        embeddings: `[N, E]`, whose cosines say how alike items are. By default, the features.
        ids: which item each is, `[N]`: distinct whole numbers below `Problem.num_ids`. For a
            `LiveAgent` they may be any names.
        generations: where ids are reused, how many items had each id before, `[N]`. An item of a
            later generation is a new item.
        places: in a logged offer, where each item was shown, `[N]`: from 0, or -1 if that is not
            known. Without it, the order of the assortment says so.
        user_features: v, `[user_dim]`. NaN marks one that is not known, and None all.
        user_id: a whole number below `Problem.num_users`; or for a guest, None or -1. For a
            `LiveAgent` it may be any name.
        user_generation: as `generations`, for the user's id.
        names: filled in for you with any names of the features, categories, attributes and user
            features. A `LiveAgent` reads them. They do not pass `jit`, since they are no arrays.
    """

    features: Float[Array, "N d *runs"]
    categories: Int[Array, "N *runs"] | None = None
    _: KW_ONLY
    attributes: dict[str, Int[Array, "N *runs"]] | None = None
    revenues: Float[Array, "N *runs"] | None = None
    available: Bool[Array, "N *runs"] | None = None
    levels: Float[Array, "N M *runs"] | None = None
    embeddings: Float[Array, "N E *runs"] | None = None
    ids: Int[Array, "N *runs"] | None = None
    generations: Int[Array, "N *runs"] | None = None
    places: Int[Array, "N *runs"] | None = None
    user_features: Float[Array, "U *runs"] | None = None
    user_id: Int[Array, "*runs"] | None = None
    user_generation: Int[Array, "*runs"] | None = None
    names: Names = dataclasses.field(
        default=Names(), repr=False, compare=False, metadata=NOT_TRACED
    )

    def _check(self) -> None:
        given = {name: x for name, x in vars(self).items() if x is not None and name != "names"}
        arrays, names = parse(given, self.names)
        vars(self).update(arrays, names=names)

        if np.ndim(self.features) < 2:
            raise InputError(f"features must have shape [N, d], not {np.shape(self.features)}.")
        columns = {name: arrays[name] for name in (*_ONE_PER_ITEM, *_TABLES) if name in arrays}
        columns |= {f"The attribute {name!r}": x for name, x in (self.attributes or {}).items()}
        for name, column in columns.items():
            rank = self.features.ndim - (name not in _TABLES)
            if np.ndim(column) != rank or len(column) != len(self.features):
                raise InputError(
                    f"{name} has shape {np.shape(column)}, which does not give a row to each item "
                    f"of features, of shape {self.features.shape}."
                )
            if name in (*WHOLE_COLUMNS, "places") and column.dtype.kind in "bfc":
                raise InputError(f"{name} must be whole numbers, not {column.dtype}.")
        if self.revenues is not None:
            NON_NEGATIVE.check("Each of the revenues", self.revenues)
        if self.generations is not None:
            if self.ids is None:
                raise InputError("generations count the items that had an id, so they need ids.")
            WHOLE.check("Each of the generations", self.generations)
        for name in USER_FIELDS:
            value, is_row = getattr(self, name), name == "user_features"
            if value is not None and np.ndim(value) != len(runs_in(self)) + is_row:
                wanted = "have shape [user_dim]" if is_row else "be one value"
                raise InputError(
                    f"A visit has one user, so {name} must {wanted}. Its shape is "
                    f"{np.shape(value)}."
                )

    @property
    def mask(self) -> Bool[Array, "N *runs"]:
        """`available`, or all true where that is not given, `[N]`."""
        if self.available is None:
            return jnp.ones((len(self.features), *self.features.shape[2:]), bool)
        return self.available

    @lenient
    def take(self, assortment: Assortment) -> "Context":
        """The offer: a context with a row for each of the K positions of `assortment`.

        A padded position repeats item 0 and is unavailable, so use the offer's `mask`. The user
        stays as they are. This is what a diversity function is given.
        """
        user = {name: getattr(self, name) for name in USER_FIELDS}
        items = evolve(self, **dict.fromkeys(user))
        offer: Context = jax.tree.map(lambda column: take(column, assortment), items)
        filled = jnp.expand_dims(assortment >= 0, range(assortment.ndim, offer.mask.ndim))
        return evolve(offer, available=offer.mask & filled, **user)


Diversity: TypeAlias = Callable[[Context], Any]
"""g: the score of an offer, a `Context` of K positions whose `available` marks the filled ones.

It returns a number, or a dict of named terms.
"""


def categories_of(context: Context) -> Array:
    if context.categories is None:
        raise InputError(
            "Category diversity, a cap and nested users need categories: give Context.categories."
        )
    return context.categories


def attribute_of(context: Context, name: str | None) -> Array:
    """The items' values of an attribute. None and "category" stand for their categories."""
    attributes = context.attributes or {}
    if name in attributes:
        return attributes[name]
    if name in (None, "category"):
        return categories_of(context)
    has = f"They have {', '.join(attributes)}" if attributes else "Give them `attributes`"
    raise InputError(f"g or a cap needs the attribute {name!r}, which the items lack. {has}.")


def ids_of(context: Context) -> Int[Array, "N *runs"]:
    if context.ids is None:
        raise InputError("The items' own qualities need their identity: give Context.ids.")
    return jnp.asarray(context.ids).astype(jnp.int32)


def generations_of(context: Context) -> Int[Array, "N *runs"]:
    if context.generations is None:
        return jnp.zeros_like(ids_of(context))
    return jnp.asarray(context.generations).astype(jnp.int32)


def places_of(offer: Context) -> Int[Array, "K *runs"]:
    """Where each item was shown, from 0. An empty position leaves no gap."""
    return running_total(offer.mask.astype(jnp.int32)) - 1 if offer.places is None else offer.places


def user_id_of(context: Context) -> Int[Array, "*runs"]:
    given = GUEST if context.user_id is None else context.user_id
    return jnp.broadcast_to(given, runs_in(context)).astype(jnp.int32)


def user_features_of(context: Context, user_dim: int) -> Float[Array, "U *runs"]:
    given = jnp.nan if context.user_features is None else context.user_features
    return jnp.broadcast_to(given, (user_dim, *runs_in(context))).astype(float)


def runs_in(context: Context) -> tuple[int, ...]:
    """The trailing shape of a batch, or () for one run."""
    return tuple(context.features.shape[2:])


def per_item(name: str, values: Any, context: Context) -> Float[Array, "N *runs"]:
    """`values` as real numbers, if there is one for each item of `context`."""
    expected, array = (len(context.features), *runs_in(context)), jnp.asarray(values, float)
    if array.shape != expected:
        raise InputError(f"{name} must have shape {expected}, not {array.shape}.")
    return array

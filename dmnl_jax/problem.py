"""What an agent is told: the problem once, and a context each round."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays.axes import positions, running_total, take
from dmnl_jax.configuration import settings
from dmnl_jax.configuration.jax_settings import lenient
from dmnl_jax.configuration.settings import NON_NEGATIVE, POSITIVE, WHOLE, Real
from dmnl_jax.errors import InputError, ResultWarning
from dmnl_jax.pytrees import evolve, pytree

NO_CHOICE = -1
"""The choice of a user who takes the outside option."""

Assortment: TypeAlias = Int[Array, "K *runs"]
GUEST = -1
WHOLE_COLUMNS = ("ids", "generations")
USER_FIELDS = ("user_features", "user_id", "user_generation")
# The kinds of array that need no conversion.
_READY = {"categories": "biu", "available": "b", **dict.fromkeys(WHOLE_COLUMNS, "iu")}
_LISTS = (list, tuple, range, np.ndarray, jax.Array)
_ONE_PER_ITEM = ("categories", "revenues", "available", "places", *WHOLE_COLUMNS)
_NO_COLUMNS = {*USER_FIELDS, "_labels"}
_MOST_COMPARED = 64  # items, beyond which sorting beats comparing all pairs


def _is_missing(cell: Any) -> bool:
    """None, NaN, or pandas' NA, which is not even unequal to itself."""
    return cell is None or not isinstance(same := cell == cell, bool | np.bool_) or not same


def _first_missing(value: Any, array: Any) -> int | None:
    if array.dtype.kind == "f":
        return next(iter(np.flatnonzero(np.isnan(array)).tolist()), None)
    # Beside text, NumPy would turn NaN into the name "nan".
    cells = np.asarray(value, object).ravel().tolist()
    if {*map(type, cells)} <= {str, int}:
        return None
    return next((item for item, cell in enumerate(cells) if _is_missing(cell)), None)


def _numbered(names: Any) -> Any:
    """Each name's rank. Beside text, numbers count as text."""
    cells = names.ravel().tolist()
    if len({isinstance(cell, str) for cell in set(cells)}) > 1:
        cells = [*map(str, cells)]
    ranks = {name: rank for rank, name in enumerate(sorted(set(cells)))}
    return np.array([ranks[cell] for cell in cells], np.int64).reshape(names.shape)


def _column(name: str, value: Any) -> Any:
    """A field of `Context` as an array of numbers or names, from a list, an array or pandas."""
    if type(value) is np.ndarray and value.dtype.kind in _READY.get(name, "biuf"):
        return value
    if isinstance(value, jax.Array) and settings.is_traced(value):
        is_number = name == "available" and value.dtype != bool
        return (value != 0) & ~jnp.isnan(value) if is_number else value
    if not isinstance(value, _LISTS) and not hasattr(value, "to_numpy"):
        return value  # Such as a shape that stands for an array.
    if isinstance(value, list) and name in ("categories", "ids") and {*map(type, value)} == {str}:
        return np.array(value, object)  # A live visit's names, which keep their hashes this way.
    array: Any = value.to_numpy() if hasattr(value, "to_numpy") else value
    array = array if isinstance(array, jax.Array) else np.asarray(array)
    kind = array.dtype.kind
    may_have_gaps = name in ("categories", "available", "ids") and kind in "fOUS"
    if may_have_gaps and (item := _first_missing(value, array)) is not None:
        raise InputError(f"{name} has no value for item {item}.")
    if name in WHOLE_COLUMNS:
        if kind in "iu" or (name == "ids" and kind in "OUS"):
            return array
        WHOLE.check(f"Each of the {name}", array)
        return array.astype(np.int32)
    if name == "categories":
        return array
    if kind in "OUS":
        words = [
            cell for cell in array.ravel().tolist() if not isinstance(cell, numbers.Real | np.bool_)
        ]
        if words:
            allowed = "true or false" if name == "available" else "numbers"
            raise InputError(f"{name} must be {allowed}, not {words[0]!r}.")
        array = array.astype(float)
    return array != 0 if name == "available" and kind != "b" else array


def _user_features(value: Any) -> Any:
    """Numbers, with NaN for each that is missing. They may be a dict, or a row of pandas."""
    if isinstance(value, jax.Array | jax.ShapeDtypeStruct):
        return value
    cells = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
    cells = cells[0] if hasattr(value, "columns") and len(cells) == 1 else cells
    if cells.dtype.kind in "US":  # NumPy has turned the numbers beside it into text too.
        cells = np.array(list(value.values()) if isinstance(value, Mapping) else value, object)
    if cells.dtype.kind == "O":
        known = [np.nan if _is_missing(cell) else cell for cell in cells.ravel().tolist()]
        cells = np.array(known, object).reshape(cells.shape)
    if np.isinf(cells := _column("user_features", cells).astype(float)).any():
        raise InputError("user_features must be finite, or NaN where one is not known.")
    return cells


def _user_id(value: Any) -> Any:
    """A whole number, a name, or None for a guest."""
    if (isinstance(value, _LISTS) and np.ndim(value)) or isinstance(value, jax.Array):
        if (
            array := value if isinstance(value, jax.Array) else np.asarray(value)
        ).dtype.kind in "iu":
            return array
        raise InputError(f"user_id must be one whole number or name, not {value!r:.60}.")
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    if _is_missing(value) or value == "":
        return None
    is_whole = type(value) in (int, float) and value % 1 == 0
    return (
        np.int32(value)
        if is_whole and abs(value) < 2**31
        else str(int(value) if is_whole else value)
    )


class Labels(NamedTuple):
    """The names that a `Context` was given and turned into numbers. They do not pass `jit`."""

    features: list[str] | None = None
    categories: Any = None
    user_features: list[str] | None = None


def _labels_in(features: Any, categories: Any, user_features: Any) -> Labels:
    of_user = user_features.keys() if hasattr(user_features, "keys") else ()
    names = categories if _are_names(categories) else None
    return Labels(_headers(getattr(features, "columns", ())), names, _headers(of_user))


def _headers(given: Any) -> list[str] | None:
    headers = list(given)
    return [*map(str, headers)] if any(isinstance(header, str) for header in headers) else None


def _are_names(categories: Any) -> bool:
    """Whether they are text, or numbers that JAX's 32 bits could not tell apart."""
    if not isinstance(categories, np.ndarray | jax.Array) or settings.is_traced(categories):
        return False
    if (kind := categories.dtype.kind) in "OUS" or not categories.size:
        return kind in "OUS"
    if kind != "f":
        is_wide = categories.dtype.itemsize > 4
        return bool(is_wide and (categories != categories.astype(np.int32)).any())
    if (largest := np.abs(values := np.unique(categories)).max()) >= 2 / np.finfo(values.dtype).eps:
        warnings.warn(
            f"categories go up to {largest:.0f}, where {values.dtype} has rounded neighbours into "
            "one. Give them as whole numbers or as text.",
            ResultWarning,
            stacklevel=5,
        )
    return bool(largest >= 2**24 or len(np.unique(values.astype(np.float32))) < len(values))


def labels_of(context: "Context") -> Labels:
    return getattr(context, "_labels", Labels())


def columns_of(context: "Context") -> dict[str, Any]:
    """The fields that are given, and have a row for each item."""
    return {
        name: x for name, x in vars(context).items() if x is not None and name not in _NO_COLUMNS
    }


@pytree
class Context:
    """The N items of one round, and the user who is visiting.

    Attributes:
        features: x, `[N, d]`.
        categories: a whole number or a name per item, `[N]`. Needed by category diversity. Names,
            and numbers too long for 32 bits, are replaced by their ranks.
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
    """

    features: Float[Array, "N d *runs"]
    categories: Int[Array, "N *runs"] | None = None
    _: KW_ONLY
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

    def _check(self) -> None:
        given = columns_of(self)
        for name, value in given.items():
            object.__setattr__(self, name, _column(name, value))
        labels = _labels_in(given.get("features"), self.categories, self.user_features)
        if labels.categories is not None:
            object.__setattr__(self, "categories", _numbered(labels.categories))
        if any(label is not None for label in labels):
            object.__setattr__(self, "_labels", labels)
        if np.ndim(self.features) < 2:
            raise InputError(f"features must have shape [N, d], not {np.shape(self.features)}.")
        for name in (*_ONE_PER_ITEM, "levels", "embeddings"):
            value, rank = getattr(self, name), self.features.ndim - (name in _ONE_PER_ITEM)
            if value is not None and (np.ndim(value) != rank or len(value) != len(self.features)):
                raise InputError(
                    f"{name} has shape {np.shape(value)}, which does not give a row to each item "
                    f"of features, of shape {self.features.shape}."
                )
        if self.revenues is not None:
            NON_NEGATIVE.check("Each of the revenues", self.revenues)
        for name in (*WHOLE_COLUMNS, "places"):
            if (value := getattr(self, name)) is not None and value.dtype.kind in "bfc":
                raise InputError(f"{name} must be whole numbers, not {value.dtype}.")
        if self.generations is not None:
            if self.ids is None:
                raise InputError("generations count the items that had an id, so they need ids.")
            WHOLE.check("Each of the generations", self.generations)
        self._check_user()

    def _check_user(self) -> None:
        for name, read in zip(USER_FIELDS, (_user_features, _user_id, _user_id), strict=True):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, value := read(value))
                if np.ndim(value) != len(runs_in(self)) + (is_row := name == "user_features"):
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
        """The offer: a context of the K places of `assortment`, with padded places unavailable."""
        user = {name: getattr(self, name) for name in USER_FIELDS}
        items = evolve(self, **dict.fromkeys(user))
        offer: Context = jax.tree.map(lambda column: take(column, assortment), items)
        filled = jnp.expand_dims(assortment >= 0, range(assortment.ndim, offer.mask.ndim))
        return evolve(offer, available=offer.mask & filled, **user)


Diversity: TypeAlias = Callable[[Context], Array]
"""g: the score of an offer, a `Context` of K places whose `available` marks the filled ones."""


@pytree
class Problem:
    """What an agent knows before the first round.

    Attributes:
        dim: d, the number of features.
        assortment_size: K, the most items in an assortment.
        diversity: g. Agents that ignore diversity need none.
        outside_weight: v₀, the outside option's weight when g = 0.
        norm_bound: the radius of the ball that holds w* = [θ*, λ*].
        horizon: T. Needed by agents that keep their whole history.
        category_cap: the most items of one category in an assortment. None is no limit.
        feedback_delay: how many more rounds a simulation plays before it reports a choice.
        feedback_batch: a simulation reports choices only after every so many rounds.
        num_ids: how many values `Context.ids` can take. None if items have no identity.
        user_dim: the number of `Context.user_features`.
        num_users: how many values `Context.user_id` can take. None if users have no identity.
    """

    _: KW_ONLY
    dim: int = settings.size(settings.REQUIRED)
    assortment_size: int = settings.size(settings.REQUIRED)
    diversity: Any = None
    outside_weight: Real = settings.real(1.0, POSITIVE)
    norm_bound: Real = settings.real(1.0, POSITIVE)
    horizon: int | None = settings.size(None)
    category_cap: int | None = settings.size(None)
    feedback_delay: int = settings.size(0, least=0)
    feedback_batch: int = settings.size(1)
    num_ids: int | None = settings.size(None)
    user_dim: int = settings.size(0, least=0)
    num_users: int | None = settings.size(None)

    def _check(self) -> None:
        check_diversity_function("diversity", self.diversity)


def check_diversity_function(name: str, value: Any) -> None:
    if value is not None and (not callable(value) or isinstance(value, type)):
        raise InputError(
            f"{name} must be a function of an offer, such as ExponentialDecay(), not {value!r}."
        )


def categories_of(context: Context) -> Array:
    if context.categories is None:
        raise InputError(
            "Category diversity, a cap and nested users need categories: give Context.categories."
        )
    return context.categories


def ids_of(context: Context) -> Int[Array, "N *runs"]:
    if context.ids is None:
        raise InputError("The items' own qualities need their identity: give Context.ids.")
    return jnp.asarray(context.ids).astype(jnp.int32)


def generations_of(context: Context) -> Int[Array, "N *runs"]:
    if context.generations is None:
        return jnp.zeros_like(ids_of(context))
    return jnp.asarray(context.generations).astype(jnp.int32)


def places_of(offer: Context) -> Int[Array, "K *runs"]:
    """Where each item was shown, from 0. An empty place leaves no gap."""
    return running_total(offer.mask.astype(jnp.int32)) - 1 if offer.places is None else offer.places


def user_id_of(context: Context) -> Int[Array, "*runs"]:
    given = GUEST if context.user_id is None else context.user_id
    return jnp.broadcast_to(given, runs_in(context)).astype(jnp.int32)


def user_features_of(context: Context, user_dim: int) -> Float[Array, "U *runs"]:
    given = jnp.nan if context.user_features is None else context.user_features
    return jnp.broadcast_to(given, (user_dim, *runs_in(context))).astype(float)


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
    slots = positions(len(assortment), assortment.shape[1:])
    repeated = ((assortment[:, None] == assortment) & (slots[:, None] < slots)).any(0)
    offered = (assortment >= 0) & (assortment < num_items) & ~repeated
    return jnp.all((assortment == -1) | offered, 0)


def check_choice(assortment: list[int], choice: Any) -> None:
    """Raise unless `choice` is a filled place of `assortment`, or `NO_CHOICE`."""
    place = np.asarray(choice)
    filled = [NO_CHOICE, *(number for number, item in enumerate(assortment) if item != -1)]
    if place.ndim or place.dtype.kind not in "iu" or place.item() not in filled:
        raise InputError(
            f"choice must be a filled place of the assortment {assortment}, counted from 0, or "
            f"NO_CHOICE; not {choice!r}."
        )


def runs_in(context: Context) -> tuple[int, ...]:
    """The trailing shape of a batch, or () for one run."""
    return tuple(context.features.shape[2:])


def per_item(name: str, values: Any, context: Context) -> Float[Array, "N *runs"]:
    """`values` as real numbers, if there is one for each item of `context`."""
    expected, array = (len(context.features), *runs_in(context)), jnp.asarray(values, float)
    if array.shape != expected:
        raise InputError(f"{name} must have shape {expected}, not {array.shape}.")
    return array

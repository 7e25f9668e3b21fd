"""What an agent is told: the problem once, and a context each round."""

from collections.abc import Callable
from dataclasses import KW_ONLY, InitVar
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays.axes import positions, running_total, take
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import NON_NEGATIVE, POSITIVE, WHOLE, Real
from dmnl_jax.model import names
from dmnl_jax.model.names import WHOLE_COLUMNS, Labels

NO_CHOICE = -1
"""The choice of a user who takes the outside option."""

Assortment: TypeAlias = Int[Array, "K *runs"]
GUEST = -1
USER_FIELDS = ("user_features", "user_id", "user_generation")
_ONE_PER_ITEM = ("categories", "revenues", "available", "places", *WHOLE_COLUMNS)
_NO_COLUMNS = {*USER_FIELDS, "_labels"}
_NO_LABELS = Labels()
_MOST_COMPARED = 64  # items, beyond which sorting beats comparing all pairs


def labels_of(context: "Context") -> Labels:
    return getattr(context, "_labels", _NO_LABELS)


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
    _labels: InitVar[Labels] = _NO_LABELS  # so that `dataclasses.replace` passes them on

    def __post_init__(self, _labels: Labels) -> None:
        if _labels is not _NO_LABELS:
            object.__setattr__(self, "_labels", _labels)

    def _check(self) -> None:
        given = columns_of(self)
        for name, value in given.items():
            object.__setattr__(self, name, names.column(name, value))
        labels = names.labels_in(given.get("features"), self.categories, self.user_features)
        if labels.categories is not None:
            object.__setattr__(self, "categories", names.numbered(labels.categories))
        if (earlier := labels_of(self)) is not _NO_LABELS:
            labels = names.with_earlier(
                labels, earlier, self.features, self.categories, self.user_features
            )
        if earlier is not _NO_LABELS or any(label is not None for label in labels):
            object.__setattr__(self, "_labels", labels)
        if np.ndim(self.features) < 2:
            raise InputError(f"features must have shape [N, d], not {np.shape(self.features)}.")
        for name in filter(given.__contains__, (*_ONE_PER_ITEM, "levels", "embeddings")):
            value, rank = getattr(self, name), self.features.ndim - (name in _ONE_PER_ITEM)
            if np.ndim(value) != rank or len(value) != len(self.features):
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
        if not (self.user_id is self.user_features is self.user_generation is None):
            self._check_user()

    def _check_user(self) -> None:
        readers = names.user_features, names.user_id, names.user_id
        for name, read in zip(USER_FIELDS, readers, strict=True):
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
        """The offer: a context with a row for each of the K places of `assortment`.

        A padded place repeats item 0 and is unavailable, so use the offer's `mask`. The user stays
        as they are. This is what a diversity function is given.
        """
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
    horizon: int | None = settings.size(None, is_length=False)
    category_cap: int | None = settings.size(None, is_length=False)
    feedback_delay: int = settings.size(0, least=0)
    feedback_batch: int = settings.size(1, is_length=False)
    num_ids: int | None = settings.size(None)
    user_dim: int = settings.size(0, least=0)
    num_users: int | None = settings.size(None)
    # A simulation may know that b is 0. It is no field, so that states have one form either way.
    _has_no_base = False

    def _check(self) -> None:
        check_diversity_function("diversity", self.diversity)


def without_base_utility(problem: Problem) -> Problem:
    """`problem`, as an environment gives it that is known to have b = 0."""
    return evolve(problem, _has_no_base=True)


def may_have_base_utility(problem: Problem) -> bool:
    return not problem._has_no_base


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

"""The paper's synthetic environment."""

import math
import zlib
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dmnl_jax.arrays import draws, linalg
from dmnl_jax.arrays.axes import dot, for_each_run, row_indices
from dmnl_jax.arrays.batching import trusted
from dmnl_jax.core import settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import FINITE, NON_NEGATIVE, ROUNDS, UNIT_INTERVAL, Real
from dmnl_jax.environments.hidden import Both, Curve, DrawnQuality, generations_in
from dmnl_jax.environments.protocol import Truth
from dmnl_jax.environments.shared_settings import SharedSettings, spare_keys
from dmnl_jax.model.context import Context
from dmnl_jax.model.problem import Problem

# One stream for each kind of draw, so that turning one on leaves the others as they were.
_THETA, _SHAPE, _FEATURES, _LENGTHS, _CATEGORIES, _REVENUES, _AVAILABLE, _HAS, _LEVELS = range(9)
_IDS, _ATTRIBUTES = 9, 10


@trusted
@pytree
class Synthetic(SharedSettings):
    """Fresh random items each round, and θ* in the direction of a uniform point of a cube.

    Attributes:
        num_items: N.
        assortment_size: K.
        diversity: g, as agents are told it.
        diversity_weight: λ*, of either sign. Where the true g has named terms, a dict of theirs.
        outside_weight: v₀.
        norm_bound: the radius of the ball that agents are told holds w*.
        base_utility: b, which is added to every utility and hidden from agents.
        relevance_norm: ‖θ*‖. By default norm_bound - |λ*|, or with named terms norm_bound/2.
        position_decay: δ ≥ 0. The item in position k = 1, 2, … loses δ·log k of its utility.
        users: `NestedLogit`, `MixedLogit` or your own `Users`. None is DMNL.
        true_diversity: the g that users follow, where it is not `diversity`.
        drift_period: θ* turns in a random plane, full circle in this many rounds.
        switch_every: θ* takes a new random direction after every so many rounds.
        visitor_dim: how many of the d features, the last, are the same for all items of a round.
        category_cap: the most items of one category in an assortment.
        caps: the same for attributes, as in `{"brand": 2}`.
        feedback_delay: how many more rounds pass before the agent hears of a choice.
        feedback_batch: the agent hears of choices only after every so many rounds.
        loyalty: κ ≥ 0, which makes users react. A round's base utility is b - κ·(1 - ḡ), where ḡ
            is the recent average of the offers' true g over its largest value. It starts at 1.
        loyalty_memory: m ≥ 1. Each round moves ḡ by 1/m of the way to its own value.
        user_dim: the number of user features, each from N(0, 1).
        num_users: how many users there are. Each has an id, and keeps their features and weights.
            With `loyalty`, each has their own ḡ. Without `num_users`, no user comes twice.
        base_spread: the standard deviation of b among users.
        relevance_spread: the standard deviation of each entry of θ* among users.
        diversity_spread: the standard deviation of λ* among users. A user's deviation multiplies
            the difference between g and the mean g of a random offer.
        feature_share: where users have both features and ids, the share of each variance that is
            linear in their features. The rest is drawn once for each user.
        activity_skew: s. The user of id r - 1 visits about in proportion to 1/rˢ.
        dim: d.
        num_categories: M. Each item's category is uniform. Under a diversity function with
            `num_levels`, an item has a uniform level above 0 in its category's attribute, and in
            each other attribute with probability 1/M.
        attributes: how many values each attribute has, as in `{"genre": 6, "brand": 4}`. They are
            drawn as categories are, each independently.
        contexts: "gaussian" is N(0, I) clipped to ±1/√d. "uniform" fills that cube. "elliptical"
            is r·Au, with u on the unit sphere, r normal and clipped to ±1, and A a positive random
            matrix of unit Frobenius norm, drawn once a run. Each is drawn within ‖x‖ ≤ 1.
        fixed_categories: draw the categories and attributes once a run, and not each round.
        fixed_items: draw the items' features, categories, levels and revenues once a run.
        revenue_spread: s, for revenues uniform from 1 - s to 1. None gives no revenues.
        availability: the probability that an item can be offered in a round. None is always.
        item_spread: τ. Each item has an id, and a hidden quality from N(0, τ²). It needs items that
            last: `fixed_items`, or one of the next two.
        num_ids: the size of a pool of lasting items, from which each round draws N.
        item_lifetime: an item stays for this many rounds. A new one then takes its id, in the next
            generation, and under `fixed_categories` its category.
        curvature: c. Each item's relevance gains c times a `curve`, which agents are not told.
        curve: over p and q, which are √d·x along two random directions. "product" is p·q. About a
            random point, "peak" is 1 less the distance, and "waves" is (cos 2p + sin 2q)/√2.
    """

    _: KW_ONLY
    dim: int = settings.size(5)
    num_categories: int = settings.size(5)
    attributes: dict[str, int] | None = settings.named_sizes()
    contexts: str = settings.option("gaussian", "uniform", "elliptical")
    fixed_categories: bool = settings.option(False, True)
    fixed_items: bool = settings.option(False, True)
    revenue_spread: Real | None = settings.real(None, UNIT_INTERVAL, also=(None,))
    availability: Real | None = settings.real(None, UNIT_INTERVAL, also=(None,))
    item_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    num_ids: int | None = settings.size(None)
    item_lifetime: Real | None = settings.real(None, ROUNDS, also=(None,))
    curvature: Real | None = settings.real(None, FINITE, also=(None,))
    curve: str = settings.option("product", "peak", "waves")

    def _check(self) -> None:
        self._check_shared(self.dim, self.attributes or ())
        if self.num_ids is not None and self.num_ids < self.num_items:
            raise InputError(
                f"num_ids must be at least num_items ({self.num_items}), not {self.num_ids}."
            )
        if self.fixed_items and self._is_pool:
            raise InputError(
                f"With fixed_items, the same {self.num_items} items come in every round. For a "
                f"pool of {self.num_ids}, leave it out."
            )
        if self.item_spread is not None and not (self.fixed_items or self._draws_by_id):
            raise InputError(
                "A quality belongs to an item that lasts. Beside item_spread, set fixed_items, "
                "num_ids or item_lifetime."
            )
        if self.curve != "product" and self.curvature is None:
            raise InputError(f"The curve {self.curve!r} needs a height: set curvature too.")

    @property
    def _is_pool(self) -> bool:
        return (self.num_ids or 0) > self.num_items

    @property
    def _draws_by_id(self) -> bool:
        """Whether lasting items are drawn by their ids, since they may differ between rounds."""
        return self.item_lifetime is not None or (self.num_ids is not None and not self.fixed_items)

    @property
    def _id_count(self) -> int | None:
        has_ids = self.item_spread is not None or self.item_lifetime is not None
        return self.num_ids or (self.num_items if has_ids else None)

    @property
    def problem(self) -> Problem:
        """What the agent is told."""
        return self._problem(self.dim, self._id_count)

    def init(self, key: Array) -> Truth:
        """The run's true weights."""
        direction = 2 * draws.uniform(key, _THETA, (self.dim,)) - 1
        *_, qualities_key, items_key, ages_key, curve_key = spare_keys(key, 6)
        extra: dict[str, Any] = {}
        if self.fixed_categories and not self._draws_by_id:
            extra |= self._groups(key, self.num_items)
        if self.contexts == "elliptical":
            shape = draws.uniform(key, _SHAPE, (self.dim, self.dim))
            extra["shape"] = shape / jnp.sqrt((shape**2).sum((0, 1)))
        if self._draws_by_id:
            extra |= {"items": items_key, "ages": ages_key}
        elif self.fixed_items:
            extra["key"] = key
        hidden: DrawnQuality | Curve | Both | None = None
        if self.item_spread is not None:
            hidden = DrawnQuality(qualities_key, self.item_spread)
        if self.curvature is not None:
            curve = Curve.drawn(curve_key, self.dim, self.curvature, self.curve)
            hidden = Both(hidden, curve) if isinstance(hidden, DrawnQuality) else curve
        truth = self._truth(key, direction * self._theta_scale(direction), extra, hidden)
        return self._with_users(key, truth)

    def _candidates(self, key: Array, truth: Truth, round: Array) -> Context:
        count, ids = self.num_items, self._ids(key)
        if ids is not None and self._draws_by_id:
            items = self._items_by_id(ids, truth, round)
        else:
            items_key = truth.extra["key"] if self.fixed_items else key
            fixed = truth.extra if self.fixed_categories else None
            items = evolve(self._items(items_key, count, truth, fixed), ids=ids)
        if self.visitor_dim:
            shared = self._features(key, count, truth)[:1]
            items = evolve(items, features=self._with_shared_features(items.features, shared))
        if self.availability is None:
            return items
        return evolve(items, available=draws.uniform(key, _AVAILABLE, (count,)) < self.availability)

    def _ids(self, key: Array) -> Array | None:
        if self._id_count is None:
            return None
        if self._is_pool:
            return draws.distinct(key, _IDS, self.num_items, self._id_count)
        return for_each_run(jnp.arange(self.num_items, dtype=jnp.int32), draws.runs_of(key))

    def _items_by_id(self, ids: Array, truth: Truth, round: Array) -> Context:
        """Each item is drawn again from a key of its own, so a pool of any size needs no table."""
        generations = None
        if self.item_lifetime is not None:
            generations = generations_in(round, truth.extra["ages"], ids, self.item_lifetime)

        def item(id: Array, generation: Array | None) -> Any:
            key = first_key = draws.keys_at(truth.extra["items"], id, 0)
            if generation is not None:
                key = draws.keys_at(truth.extra["items"], id, generation)
            groups = self._groups(first_key, 1) if self.fixed_categories else None
            return jax.tree.map(lambda column: column[0], self._items(key, 1, truth, groups))

        items: Context = jax.vmap(item)(ids, generations)
        return evolve(items, ids=ids, generations=generations)

    def _items(self, key: Array, count: int, truth: Truth, groups: Any) -> Context:
        groups = groups or self._groups(key, count)
        categories, revenues = groups["categories"], None
        if self.revenue_spread is not None:
            revenues = 1 - self.revenue_spread * draws.uniform(key, _REVENUES, (count,))
        levels = self._levels(key, categories) if self._num_levels else None
        features, attributes = self._features(key, count, truth), groups.get("attributes")
        items = Context(features, categories, revenues=revenues, levels=levels)
        return evolve(items, attributes=attributes)

    def _groups(self, key: Array, count: int) -> dict[str, Any]:
        """The items' "categories", and any "attributes"."""
        categories = draws.integers(key, _CATEGORIES, (count,), self.num_categories)
        attributes = {}
        for name, size in (self.attributes or {}).items():
            # The name picks the stream, so that one more attribute leaves the others as they were.
            stream = _ATTRIBUTES + zlib.crc32(name.encode()) // 4
            attributes[name] = draws.integers(key, stream, (count,), size)
        return {"categories": categories} | ({"attributes": attributes} if attributes else {})

    def _features(self, key: Array, count: int, truth: Truth) -> Array:
        shape, limit = (count, self.dim), 1 / math.sqrt(self.dim)
        if self.contexts == "gaussian":
            return draws.clipped_normal(key, _FEATURES, shape, limit)
        if self.contexts == "uniform":
            return limit * (2 * draws.uniform(key, _FEATURES, shape) - 1)
        directions = draws.normal(key, _FEATURES, shape[::-1])
        lengths = draws.clipped_normal(key, _LENGTHS, shape[:1], 1.0) / linalg.norm(directions)
        return dot((directions * lengths)[:, :, None], truth.extra["shape"][:, None])

    def _levels(self, key: Array, categories: Array) -> Array:
        shape = (len(categories), self.num_categories)
        own = categories[:, None] == row_indices(self.num_categories, categories.shape[1:])
        has = own | (draws.integers(key, _HAS, shape, self.num_categories) == 0)
        levels = (1 + draws.integers(key, _LEVELS, shape, self._num_levels)) / self._num_levels
        return jnp.where(has, levels, 0)

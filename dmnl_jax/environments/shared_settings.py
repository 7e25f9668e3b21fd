"""The settings that the synthetic and catalog environments share: sizes, users and feedback."""

import dataclasses
from collections.abc import Collection
from dataclasses import KW_ONLY
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.arrays import draws, linalg, loops
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares, has, is_trusted
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import FINITE, NON_NEGATIVE, POSITIVE, ROUNDS, Real, is_traced
from dmnl_jax.environments import tastes
from dmnl_jax.environments.change import Change
from dmnl_jax.environments.loyalty import Loyalty, UserLoyalty
from dmnl_jax.environments.protocol import Truth, Turn
from dmnl_jax.model.context import Context, Diversity
from dmnl_jax.model.diversity import (
    ExponentialDecay,
    ReadsLevels,
    check_diversity_function,
    counts_categories,
    is_monotone,
    knows_largest_score,
    largest_score,
    parts_of,
    score,
)
from dmnl_jax.model.example import terms_of
from dmnl_jax.model.problem import Problem, with_diversity, without_base_utility
from dmnl_jax.model.terms import Terms, check_names, stacked
from dmnl_jax.model.users import DrawnUsers, Users, check_users, drawn
from dmnl_jax.model.weights import WeightLayout

_LOYALTY_MEMORY = settings.Range("a number of rounds, 1 or more", lambda x: x >= 1)
_SKEW = settings.Range("a number from 0 to 5", lambda x: (x >= 0) & (x <= 5))
_SPREADS = ("base_spread", "relevance_spread", "diversity_spread")
_SAMPLED_OFFERS = 256  # The mean g then has a standard error of 1/16 of g's deviation.


@pytree
class SharedSettings:
    """The base of `Synthetic` and `Catalog`. `Synthetic` documents the settings.

    A subclass draws θ* in `init`, and each round's items in `_candidates`.
    """

    _: KW_ONLY
    num_items: int = settings.size(20)
    assortment_size: int = settings.size(5)
    diversity: Any = dataclasses.field(default_factory=ExponentialDecay)
    diversity_weight: Any = settings.real_or_named(0.5, FINITE)
    outside_weight: Real = settings.real(1.0, POSITIVE)
    norm_bound: Real = settings.real(1.0, POSITIVE)
    base_utility: Real = settings.real(0.0, FINITE)
    relevance_norm: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    position_decay: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    users: Users | DrawnUsers | None = None
    true_diversity: Diversity | None = None
    drift_period: Real | None = settings.real(None, ROUNDS, also=(None,))
    switch_every: Real | None = settings.real(None, ROUNDS, also=(None,))
    visitor_dim: int = settings.size(0, least=0)
    category_cap: int | None = settings.size(None, is_length=False)
    caps: dict[str, int] | None = settings.named_sizes()
    feedback_delay: int = settings.size(0, least=0)
    feedback_batch: int = settings.size(1, is_length=False)
    loyalty: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    loyalty_memory: Real = settings.real(20.0, _LOYALTY_MEMORY)
    user_dim: int = settings.size(0, least=0)
    num_users: int | None = settings.size(None)
    base_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    relevance_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    diversity_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    feature_share: Real = settings.real(0.5, settings.UNIT_INTERVAL)
    activity_skew: Real = settings.real(0.7, _SKEW)
    # Facts that `jit` would hide, so they are kept static: λ's sign, on which the optimum's rule
    # depends under position decay; whether b is 0; and the terms of the g told and the true one.
    _static_attributes = ("_gain_may_fall", "_may_have_base", "_terms", "_true_terms")
    _gain_may_fall = _may_have_base = False
    _terms = _true_terms = cast(Terms, ())

    @declares(Capability.LOYALTY_ONLY)
    def react(self, key: Array, truth: Truth, turn: Turn) -> Truth:
        """The next round's truth. With `loyalty`, its base utility is b - κ·(1 - ḡ)."""
        if self.loyalty is None or truth.loyalty is None:
            return truth
        share = jnp.asarray(turn.diversity) / largest_score(self._true_diversity, turn.offer)
        if isinstance(truth.loyalty, UserLoyalty):
            by_user = truth.loyalty.after(turn.context, share, self.loyalty_memory)
            return evolve(truth, loyalty=by_user)
        after = truth.loyalty.after(share, self.loyalty_memory)
        lost = after.shortfall * self.loyalty
        return evolve(truth, loyalty=after, base_utility=self.base_utility - lost)

    def _check_shared(self, dim: int, attributes: Collection[str]) -> None:
        check_room(self.assortment_size, self.num_items)
        self._find_terms(dim, attributes)
        if self.relevance_norm is None and not self._true_terms:
            self._check_weight_within_bound()
        if self.visitor_dim > dim:
            raise InputError(
                f"visitor_dim is part of the {dim} features, so it cannot be {self.visitor_dim}."
            )
        if self.drift_period is not None and dim < 2:
            raise InputError("drift_period turns θ*, which needs two features or more.")
        # A 0 becomes None, which is static. More rules are exact without position decay, and an
        # environment that does not react is faster.
        for name in ("position_decay", "loyalty", *_SPREADS):
            value = getattr(self, name)
            if isinstance(value, float) and value == 0:
                object.__setattr__(self, name, None)
        for name in _SPREADS:
            if getattr(self, name) is not None and not self._has_users:
                raise InputError(
                    f"{name} says how users differ, so it needs user_dim or num_users."
                )
        check_users(self.users, Users, DrawnUsers)
        has_base = is_traced(self.base_utility) or bool(np.any(np.asarray(self.base_utility)))
        object.__setattr__(self, "_may_have_base", has_base)
        has_largest = knows_largest_score(self._true_diversity) and not self._true_terms
        if self.loyalty is not None and not has_largest:
            raise InputError(
                "loyalty follows g over its largest value, so it needs a diversity function that "
                "counts categories or has a method largest_value(offer), and has no named terms."
            )
        counts = [*map(counts_categories, parts_of(self._true_diversity).values())]
        if self.position_decay is not None and counts == [True]:
            object.__setattr__(self, "_gain_may_fall", known_monotone(self) is False)

    def _find_terms(self, dim: int, attributes: Collection[str]) -> None:
        """Note the terms of both functions g, and check the names in them, in λ and in the caps."""
        for name in ("diversity", "true_diversity"):
            check_diversity_function(name, getattr(self, name))
        for name in (*parts_of(self.diversity), *parts_of(self.true_diversity), *(self.caps or ())):
            if name not in (None, "category", *attributes):
                raise unknown("attribute", name, ["category", *attributes])
        sizes = self.assortment_size, dim, self.user_dim
        terms = true_terms = terms_of(self.diversity, *sizes, attributes)
        if self.true_diversity is not None:
            true_terms = terms_of(self.true_diversity, *sizes, attributes)
        check_names("diversity_weight", self.diversity_weight, true_terms)
        vars(self).update(_terms=terms, _true_terms=true_terms)

    @lenient
    def _check_weight_within_bound(self) -> None:
        weight, bound = self.diversity_weight, self.norm_bound
        if is_traced((weight, bound)):
            name = "diversity_weight" if is_traced(weight) else "norm_bound"
            is_within = jnp.abs(weight) <= bound
            object.__setattr__(self, name, settings.nan_unless(is_within, getattr(self, name)))
        elif np.any(np.abs(weight) > bound):
            raise InputError(
                f"diversity_weight must be within ±norm_bound ({bound}), not {weight}. "
                "Raise norm_bound, or set relevance_norm."
            )

    @property
    def _true_diversity(self) -> Any:
        return self.diversity if self.true_diversity is None else self.true_diversity

    @property
    def _has_users(self) -> bool:
        return bool(self.user_dim or self.num_users)

    def _problem(self, dim: int, num_ids: int | None = None) -> Problem:
        problem = Problem(
            dim=dim,
            assortment_size=self.assortment_size,
            category_cap=self.category_cap,
            caps=self.caps,
            feedback_delay=self.feedback_delay,
            feedback_batch=self.feedback_batch,
            num_ids=num_ids,
            user_dim=self.user_dim,
            num_users=self.num_users,
        )
        if not self._may_have_base and self.loyalty is None:
            problem = without_base_utility(problem)
        # These skip the checks, which they have passed already.
        problem = with_diversity(problem, self.diversity, self._terms)
        return evolve(problem, outside_weight=self.outside_weight, norm_bound=self.norm_bound)

    def _theta_scale(self, direction: Array) -> Real:
        """The factor that gives `direction` the norm of θ*."""
        return self._relevance_length / linalg.norm(direction)

    @property
    def _relevance_length(self) -> Real:
        """‖θ*‖. By default, ‖θ*‖ + |λ*| is the norm bound, or with named terms 2‖θ*‖ is."""
        if self.relevance_norm is not None:
            return self.relevance_norm
        return self.norm_bound / 2 if self._true_terms else self.norm_bound - self._diversity_norm

    @property
    def _diversity_norm(self) -> Any:
        """‖λ*‖."""
        if not isinstance(self.diversity_weight, dict):
            return abs(self.diversity_weight)
        return sum(weight**2 for weight in self.diversity_weight.values()) ** 0.5

    def _truth(self, key: Array, theta: Array, extra: Any = None, hidden: Any = None) -> Truth:
        terms, weight = self._true_terms, stacked(self.diversity_weight, self._true_terms)
        weights = WeightLayout(len(theta), terms=terms).join(None, theta, weight)
        keys = spare_keys(key, 2)
        changes = self.drift_period is not None or self.switch_every is not None
        return Truth(
            weights,
            extra,
            base_utility=jnp.asarray(self.base_utility, float),
            position_decay=self.position_decay,
            users=drawn(self.users, keys[0], len(theta)),
            diversity=self.true_diversity,
            change=Change(keys[1], self.drift_period, self.switch_every) if changes else None,
            hidden_relevance=hidden,
            loyalty=self._initial_loyalty(draws.runs_of(key)),
            terms=terms,
        )

    def _initial_loyalty(self, runs: tuple[int, ...]) -> Loyalty | UserLoyalty | None:
        if self.loyalty is None:
            return None
        if self.num_users is None:
            return Loyalty.full(runs)
        return UserLoyalty.full(self.num_users, self.loyalty, runs)

    def _candidates(self, key: Array, truth: Truth, round: Array) -> Context:
        """One round's items, with no user."""
        raise NotImplementedError

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """One round's N items, and its user."""
        context = self._candidates(key, truth, round)
        if not self._has_users:
            return context
        key, user = spare_keys(key, 1)[0], None
        if self.num_users is not None:
            user = tastes.draw_user_id(key, self.num_users, self.activity_skew)
            context = evolve(context, user_id=user)
        if not self.user_dim:
            return context
        if user is None:
            return evolve(context, user_features=draws.normal(key, 0, (self.user_dim,)))
        features = tastes.normal_for_user(truth.extra["users"], user, self.user_dim)
        return evolve(context, user_features=features)

    def _with_users(
        self, key: Array, truth: Truth, table: Array | None = None, scale: Real = 1.0
    ) -> Truth:
        """`truth`, with each user's deviation from it. A catalog's `table` of tastes adds to θ*."""
        if not self._has_users:
            return truth
        *_, features_key, effects_key, users_key, offers_key = spare_keys(key, 10)
        truth = evolve(truth, extra=(truth.extra or {}) | {"users": features_key})
        given, effects, spreads = [getattr(self, name) for name in _SPREADS], None, None
        if any(spread is not None for spread in given):
            b, theta, weight = (0.0 if spread is None else spread for spread in given)
            layout = dataclasses.replace(truth.layout, has_base=True)
            theta = jnp.full_like(truth.weights[truth.layout.relevance], theta)
            total = layout.join(b, theta, weight)
            share: Real = 0.0  # The share of each variance that the user features explain.
            if self.user_dim:
                share = self.feature_share if self.num_users else 1.0
                effects = tastes.feature_effects(effects_key, self.user_dim, total * share**0.5)
            spreads = total * (1 - share) ** 0.5 if self.num_users else None
        elif table is None:
            return truth
        usual = jnp.zeros((len(truth.terms), *draws.runs_of(key)) if truth.terms else ())
        if self.diversity_spread is not None:
            usual = self._usual_diversity(offers_key, truth)
        scale = jnp.asarray(scale)
        deviations = tastes.Tastes(users_key, effects, spreads, table, scale, usual, truth.terms)
        return evolve(truth, user_weights=deviations)

    def _usual_diversity(self, key: Array, truth: Truth) -> Array:
        """The mean g of K candidates taken at random."""

        def add_offer(mean: Array, number: Array) -> tuple[Array, None]:
            items_key, offer_key = draws.round_keys(key, number, 2)
            offer = draws.distinct(offer_key, 0, self.assortment_size, self.num_items)
            items = self._candidates(items_key, truth, jnp.int32(1))
            g = score(self._true_diversity, items.take(offer), truth.terms)
            return mean + g / _SAMPLED_OFFERS, None

        zeros = jnp.zeros_like(truth.weights[truth.layout.diversity])
        return loops.scan(add_offer, zeros, jnp.arange(_SAMPLED_OFFERS))[0]

    def _with_shared_features(self, features: Array, row: Array) -> Array:
        """`features` `[N, d]`, with the last `visitor_dim` columns taken from one `row`."""
        own_dim = features.shape[1] - self.visitor_dim
        shared = jnp.broadcast_to(row[:, -self.visitor_dim :], features[:, own_dim:].shape)
        return jnp.concatenate([features[:, :own_dim], shared], axis=1)

    @property
    def _num_levels(self) -> int:
        functions = (self.true_diversity, self.diversity)
        return next((g.num_levels for g in functions if isinstance(g, ReadsLevels)), 0)


def check_room(assortment_size: int, num_items: int) -> None:
    if assortment_size > num_items:
        raise InputError(
            f"assortment_size must be at most num_items ({num_items}), not {assortment_size}."
        )


def spare_keys(key: Array, count: int) -> Array:
    """Keys from a counter that no other draw reaches, so they are independent of all streams."""
    return draws.round_keys(key, np.uint32(2**32 - 1), count)


def known_monotone(environment: object) -> bool | None:
    """Whether one more item never lowers λ*·g, as far as the settings show. None if traced."""
    if not is_trusted(environment) or not isinstance(environment, SharedSettings):
        return has(environment, Capability.MONOTONE)
    if environment._gain_may_fall or environment.diversity_spread is not None:
        return False
    g, weight = environment._true_diversity, environment.diversity_weight
    return is_monotone(g, weight, environment.assortment_size)


def true_norms(environment: SharedSettings) -> tuple[Real, Real, Real]:
    """‖θ*‖, ‖λ*‖ and the norm bound. A catalog that is not rescaled checks its own θ*."""
    return environment._relevance_length, environment._diversity_norm, environment.norm_bound

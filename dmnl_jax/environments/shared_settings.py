"""The settings that the synthetic and catalog environments share: sizes, users and feedback."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dmnl_jax.arrays import draws, linalg, loops
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, declares, has, is_trusted
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    ROUNDS,
    UNIT_INTERVAL,
    Real,
    is_traced,
)
from dmnl_jax.environments import tastes
from dmnl_jax.environments.change import Change
from dmnl_jax.environments.loyalty import Loyalty, UserLoyalty
from dmnl_jax.environments.protocol import Truth, Turn
from dmnl_jax.model import users
from dmnl_jax.model.context import Context
from dmnl_jax.model.diversity import (
    ExponentialDecay,
    ReadsLevels,
    counts_categories,
    is_monotone,
    knows_largest_score,
    largest_score,
    score,
)
from dmnl_jax.model.problem import Problem, check_diversity_function, without_base_utility
from dmnl_jax.model.weights import WeightLayout

_LOYALTY_MEMORY = settings.Range("a number of rounds, 1 or more", lambda x: x >= 1)
_SKEW = settings.Range("a number from 0 to 5", lambda x: (x >= 0) & (x <= 5))
_SPREADS = ("base_spread", "relevance_spread", "diversity_spread")
_SAMPLED_OFFERS = 256  # They give the usual g to a sixteenth of its standard deviation.


@pytree
class SharedSettings:
    _: KW_ONLY
    num_items: int = settings.size(20)
    assortment_size: int = settings.size(5)
    diversity: Any = dataclasses.field(default_factory=ExponentialDecay)
    diversity_weight: Real = settings.real(0.5, FINITE)
    outside_weight: Real = settings.real(1.0, POSITIVE)
    norm_bound: Real = settings.real(1.0, POSITIVE)
    base_utility: Real = settings.real(0.0, FINITE)
    relevance_norm: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    position_decay: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    users: Any = None
    true_diversity: Any = None
    drift_period: Real | None = settings.real(None, ROUNDS, also=(None,))
    switch_every: Real | None = settings.real(None, ROUNDS, also=(None,))
    visitor_dim: int = settings.size(0, least=0)
    category_cap: int | None = settings.size(None, is_length=False)
    feedback_delay: int = settings.size(0, least=0)
    feedback_batch: int = settings.size(1, is_length=False)
    loyalty: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    loyalty_memory: Real = settings.real(20.0, _LOYALTY_MEMORY)
    user_dim: int = settings.size(0, least=0)
    num_users: int | None = settings.size(None)
    base_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    relevance_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    diversity_spread: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    feature_share: Real = settings.real(0.5, UNIT_INTERVAL)
    activity_skew: Real = settings.real(0.7, _SKEW)
    # Under position decay the optimum's rule depends on λ's sign, which `jit` would hide. It
    # would also hide that b is 0.
    _static_attributes = ("_gain_may_fall", "_may_have_base")
    _gain_may_fall = _may_have_base = False

    @declares(Capability.LOYALTY_ONLY)
    def react(self, key: Array, truth: Truth, turn: Turn) -> Truth:
        """The next round's truth. With `loyalty`, its base utility is b - κ·(1 - ḡ)."""
        if self.loyalty is None or truth.loyalty is None:
            return truth
        share = jnp.asarray(turn.diversity) / largest_score(self._true_diversity, turn.offer)
        if isinstance(truth.loyalty, UserLoyalty):
            each = truth.loyalty.after(turn.context, share, self.loyalty_memory)
            return evolve(truth, loyalty=each)
        after = truth.loyalty.after(share, self.loyalty_memory)
        lost = after.shortfall * self.loyalty
        return evolve(truth, loyalty=after, base_utility=self.base_utility - lost)

    def _check_shared(self, dim: int) -> None:
        check_room(self.assortment_size, self.num_items)
        if self.relevance_norm is None:
            self._check_weight_within_bound()
        if self.visitor_dim > dim:
            raise InputError(
                f"visitor_dim is part of the {dim} features, so it cannot be {self.visitor_dim}."
            )
        if self.drift_period is not None and dim < 2:
            raise InputError("drift_period turns θ*, which needs two features or more.")
        # More rules are exact without position, and which one applies is settled before tracing.
        # Likewise, a world that does not react is faster.
        for name in ("position_decay", "loyalty", *_SPREADS):
            if isinstance(value := getattr(self, name), float) and value == 0:
                object.__setattr__(self, name, None)
        for name in _SPREADS if not self._has_visitors else ():
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} says how users differ, so it needs user_dim or num_users."
                )
        users.check_users(self.users, users.Users, users.DrawnUsers)
        check_diversity_function("true_diversity", self.true_diversity)
        has_base = is_traced(self.base_utility) or bool(np.any(np.asarray(self.base_utility)))
        object.__setattr__(self, "_may_have_base", has_base)
        self._problem(dim)
        if self.loyalty is not None and not knows_largest_score(self._true_diversity):
            raise InputError(
                "loyalty follows g over its largest value, so it needs a diversity function that "
                "counts categories or has a method largest_value(offer)."
            )
        if self.position_decay is not None and counts_categories(self._true_diversity):
            object.__setattr__(self, "_gain_may_fall", known_monotone(self) is False)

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
    def _has_visitors(self) -> bool:
        return bool(self.user_dim or self.num_users)

    def _problem(self, dim: int, num_ids: int | None = None) -> Problem:
        sizes = Problem(
            dim=dim,
            assortment_size=self.assortment_size,
            diversity=self.diversity,
            category_cap=self.category_cap,
            feedback_delay=self.feedback_delay,
            feedback_batch=self.feedback_batch,
            num_ids=num_ids,
            user_dim=self.user_dim,
            num_users=self.num_users,
        )
        if not self._may_have_base and self.loyalty is None:
            sizes = without_base_utility(sizes)
        # These two have been checked already.
        return evolve(sizes, outside_weight=self.outside_weight, norm_bound=self.norm_bound)

    def _stretch(self, direction: Array) -> Real:
        """What makes θ* of `direction`. By default ‖θ*‖ + |λ*| is the norm bound."""
        return self._relevance_length / linalg.norm(direction)

    @property
    def _relevance_length(self) -> Real:
        weight: Any = self.diversity_weight
        return self.norm_bound - abs(weight) if self.relevance_norm is None else self.relevance_norm

    def _truth(self, key: Array, theta: Array, extra: Any = None, hidden: Any = None) -> Truth:
        weights = WeightLayout(len(theta)).join(None, theta, self.diversity_weight)
        keys = spare_keys(key, 2)
        changes = self.drift_period is not None or self.switch_every is not None
        return Truth(
            weights,
            extra,
            base_utility=jnp.asarray(self.base_utility, float),
            position_decay=self.position_decay,
            users=users.drawn(self.users, keys[0], len(theta)),
            diversity=self.true_diversity,
            change=Change(keys[1], self.drift_period, self.switch_every) if changes else None,
            hidden_relevance=hidden,
            loyalty=self._first_loyalty(draws.runs_of(key)),
        )

    def _first_loyalty(self, runs: tuple[int, ...]) -> Loyalty | UserLoyalty | None:
        if self.loyalty is None or self.num_users is None:
            return None if self.loyalty is None else Loyalty.full(runs)
        return UserLoyalty.full(self.num_users, self.loyalty, runs)

    def _candidates(self, key: Array, truth: Truth, round: Array) -> Context:
        """One round's items, with no user."""
        raise NotImplementedError

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """One round's N items, and its user."""
        context = self._candidates(key, truth, round)
        if not self._has_visitors:
            return context
        key, user = spare_keys(key, 1)[0], None
        if self.num_users is not None:
            user = tastes.next_visitor(key, self.num_users, self.activity_skew)
            context = evolve(context, user_id=user)
        if not self.user_dim:
            return context
        if user is None:
            return evolve(context, user_features=draws.normal(key, 0, (self.user_dim,)))
        features = tastes.drawn_for(truth.extra["users"], user, self.user_dim)
        return evolve(context, user_features=features)

    def _with_users(self, key: Array, truth: Truth, table: Any = None, scale: Real = 1.0) -> Truth:
        """`truth`, with how users differ. Real ones have a row of `table`, times `scale`."""
        if not self._has_visitors:
            return truth
        *_, of_features, of_effects, of_users, of_offers = spare_keys(key, 10)
        truth = evolve(truth, extra=(truth.extra or {}) | {"users": of_features})
        given, effects, spreads = [getattr(self, name) for name in _SPREADS], None, None
        if any(spread is not None for spread in given):
            b, theta, weight = (0.0 if spread is None else spread for spread in given)
            layout = WeightLayout(len(truth.relevance_weights), has_base=True)
            whole = layout.join(b, jnp.full_like(truth.relevance_weights, theta), weight)
            share = (self.feature_share if self.num_users else 1.0) if self.user_dim else 0.0
            if self.user_dim:
                effects = tastes.feature_effects(of_effects, self.user_dim, whole * share**0.5)
            spreads = whole * (1 - share) ** 0.5 if self.num_users else None
        elif table is None:
            return truth
        usual = 0.0 if self.diversity_spread is None else self._usual_diversity(of_offers, truth)
        own = tastes.Tastes(
            of_users, effects, spreads, table, jnp.asarray(scale), jnp.asarray(usual)
        )
        return evolve(truth, user_weights=own)

    def _usual_diversity(self, key: Array, truth: Truth) -> Array:
        """The mean g of K candidates taken at random."""

        def one(number: Array) -> Array:
            of_items, of_offer = draws.round_keys(key, number, 2)
            offer = draws.distinct(of_offer, 0, self.assortment_size, self.num_items)
            items = self._candidates(of_items, truth, jnp.int32(1))
            return score(self._true_diversity, items.take(offer))

        def add(summed: Array, number: Array) -> tuple[Array, None]:
            return summed + one(number) / _SAMPLED_OFFERS, None

        return loops.scan(add, jnp.zeros(draws.runs_of(key)), jnp.arange(_SAMPLED_OFFERS))[0]

    def _with_visitor(self, features: Array, visitor: Array) -> Array:
        """`features` `[N, d]`, with the last `visitor_dim` of them from the end of `visitor`."""
        own = features.shape[1] - self.visitor_dim
        shared = jnp.broadcast_to(visitor[:, -self.visitor_dim :], features[:, own:].shape)
        return jnp.concatenate([features[:, :own], shared], axis=1)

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
    """From a counter that no stream of draws reaches, so that they are independent of those."""
    return draws.round_keys(key, np.uint32(2**32 - 1), count)


def known_monotone(environment: Any) -> bool | None:
    """`is_monotone`, as far as the settings show it before any run."""
    if not is_trusted(environment) or not isinstance(environment, SharedSettings):
        return has(environment, Capability.MONOTONE)
    if environment._gain_may_fall or environment.diversity_spread is not None:
        return False
    g, weight = environment._true_diversity, environment.diversity_weight
    return is_monotone(g, weight, environment.assortment_size)


def true_norms(environment: SharedSettings) -> tuple[Real, Real, Real]:
    """‖θ*‖, λ* and the norm bound. A catalog that is not rescaled checks its own θ*."""
    return environment._relevance_length, environment.diversity_weight, environment.norm_bound

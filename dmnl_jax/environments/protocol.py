"""What the simulator asks of an environment, and the user's choice that follows from it."""

import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.arrays.batching import across_runs, call
from dmnl_jax.assortment.demand import Demand
from dmnl_jax.compilation.jit import jit_step
from dmnl_jax.core import settings
from dmnl_jax.core.capabilities import Capability, has, is_trusted
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.jax_settings import lenient
from dmnl_jax.core.pytrees import evolve, pytree
from dmnl_jax.core.settings import FINITE, NON_NEGATIVE, Real, is_traced
from dmnl_jax.environments.change import Change
from dmnl_jax.environments.loyalty import Loyalty, UserLoyalty
from dmnl_jax.model import choice
from dmnl_jax.model.context import Assortment, Context, Diversity, per_item, runs_in
from dmnl_jax.model.diversity import check_diversity_function
from dmnl_jax.model.problem import Problem, with_diversity
from dmnl_jax.model.terms import Terms
from dmnl_jax.model.users import Users, check_users
from dmnl_jax.model.validation import check_assortment
from dmnl_jax.model.weights import HasWeights, WeightLayout

# The fields of `Truth` that are functions of a context, each with its example for a message.
_FUNCTION_FIELDS = {"hidden_relevance": ", such as ItemQuality(qualities)", "user_weights": ""}
_MISTAKEN_FOR_REACT = (
    *("update", "step", "transition", "advance", "next_state", "update_state", "feedback"),
    *("on_choice", "reacts", "reaction", "respond"),
)


@pytree
class Truth:
    """What an environment draws at the start of a run, and hides from the agent.

    Attributes:
        weights: w* = [θ*, λ*], `[d + 1]`.
        extra: any pytree of arrays that an environment of your own keeps for a run, such as its
            items or their stock. `observe` reads it, `react` may change it, and no agent sees it.
        base_utility: b, which is added to every item's utility.
        position_decay: δ ≥ 0. The item in position k = 1, 2, … loses δ·log k of its utility.
        users: the choice model. None is DMNL.
        diversity: the true g, where it is not the problem's.
        change: a pytree whose `at(theta, round)` gives a round's θ* from that in `weights`.
        hidden_relevance: a function from a round's `Context` to what each item's utility gains,
            `[N]`, such as `ItemQuality`. If it holds arrays that a run draws, it must be a pytree.
        loyalty: in a built-in environment with loyalty, its `recent_diversity` is the users' ḡ.
        user_weights: a function from a round's `Context` to what its user adds to [b, θ*, λ*],
            `[d + 2]`. Like `hidden_relevance`, it must be a pytree if it holds a run's arrays.
        terms: the names of the true g's terms, if it has any. λ* has a weight for each, in order.
    """

    weights: Float[Array, "d+1 *runs"]
    extra: Any = None
    _: KW_ONLY
    base_utility: Real | None = settings.real(None, FINITE, also=(None,))
    position_decay: Real | None = settings.real(None, NON_NEGATIVE, also=(None,))
    users: Users | None = None
    diversity: Diversity | None = None
    change: Change | None = None
    hidden_relevance: Callable[[Context], Array] | None = None
    loyalty: Loyalty | UserLoyalty | None = None
    user_weights: Callable[[Context], Array] | None = None
    terms: Terms = ()

    def _check(self) -> None:
        if isinstance(self.weights, list | tuple):
            object.__setattr__(self, "weights", jnp.asarray(self.weights, float))
        object.__setattr__(self, "terms", tuple(map(str, self.terms)))
        check_users(self.users, Users)
        check_diversity_function("diversity", self.diversity)
        for name, example in _FUNCTION_FIELDS.items():
            f = getattr(self, name)
            if f is not None and (not callable(f) or isinstance(f, type)):
                raise InputError(f"{name} must be a function of a Context{example}, not {f!r:.60}.")

    @property
    def layout(self) -> WeightLayout:
        """Where θ* and λ* are in `weights`."""
        return WeightLayout.of(self.weights, self.terms)

    @property
    def relevance_weights(self) -> Float[Array, " d"]:
        """θ*."""
        return self._weights_of_one_run[self.layout.relevance]

    @property
    def diversity_weight(self) -> Any:
        """λ*: a number, or a dict for named terms."""
        return self.layout.diversity_of(self._weights_of_one_run)

    @property
    def _weights_of_one_run(self) -> Array:
        if self.weights.ndim > 1:  # Nothing says whether its runs come first or last.
            raise InputError("This is the truth of several runs. Read θ* or λ* inside the vmap.")
        return self.weights

    @lenient
    def at(self, round: Array) -> "Truth":
        """The truth of round t = 1, 2, …, which differs from this one if θ* drifts or switches."""
        if self.change is None:
            return self
        theta_at = across_runs(type(self.change).at, self.change, self.weights.shape[1:])
        theta = theta_at(self.change, self.weights[self.layout.relevance], round)
        weights = self.layout.with_relevance(self.weights, theta)
        return evolve(self, weights=weights, change=None)

    @lenient
    def for_user(self, context: Context) -> "Truth":
        """The truth of `context`'s user alone, with their own weights and base utility."""
        truth, base = self, 0.0 if self.base_utility is None else self.base_utility
        if isinstance(self.loyalty, UserLoyalty):
            base = base - self.loyalty.utility_lost(context)
            truth = evolve(truth, base_utility=base, loyalty=None)
        if self.user_weights is None:
            return truth
        runs, size = runs_in(context), len(self.weights) + 1
        deviation = call(self.user_weights, context, runs)
        if deviation.shape != (size, *runs):
            raise InputError(
                f"user_weights must return b, θ and λ, of shape {(size,)}; not {deviation.shape}."
            )
        weights, base = self.weights + deviation[1:], base + deviation[0]
        return evolve(truth, weights=weights, base_utility=base, user_weights=None)


@pytree
class Turn:
    """One round of one run.

    Attributes:
        round: t, from 1.
        context: the N items.
        assortment: the offer, `[K]`, padded with -1.
        choice: the position chosen, or `NO_CHOICE`.
        probabilities: the choice probability of each position, `[K]`.
        reward: R(Sₜ), the expected reward.
        regret: R(S*) - R(Sₜ). In a reactive environment it is myopic: S* is best for this round.
        true_weights: this round's w* = [θ*, λ*], `[d + 1]`, which is its user's own.
        state: the agent's state when it made the offer. Only a metric gets it; others get None.
        diversity: the true g(Sₜ), which is a dict if it has named terms.
        allowed: whether the offer kept the rules. If not, the user was shown nothing.
    """

    round: Int[Array, ""]
    context: Context
    assortment: Assortment
    choice: Int[Array, "*runs"]
    probabilities: Float[Array, "K *runs"]
    reward: Float[Array, "*runs"]
    regret: Float[Array, "*runs"]
    true_weights: Float[Array, "d+1 *runs"]
    state: Any
    diversity: Any = None
    allowed: Bool[Array, "*runs"] | None = None

    @property
    def offer(self) -> Context:
        """The K positions of the assortment, with `available` false where one is empty."""
        return self.context.take(self.assortment)


class Environment(Protocol):
    """A pytree of settings, written for one run. Its `Truth` decides how users choose.

    An environment that reacts to offers also has `react(self, key, truth, turn)`, which returns the
    next round's `Truth` from this round's `Turn`. Its arrays must keep their shapes and types.
    """

    @property
    def problem(self) -> Problem:
        """What the agent is told."""

    def init(self, key: Array) -> Truth:
        """The run's true weights."""

    def observe(self, key: Array, truth: Truth, round: Array) -> Context:
        """The items of round t = 1, 2, …, from a key that is new each round."""


@runtime_checkable
class KnowsOptimum(Protocol):
    def _optimum(self, demand: Demand) -> Assortment:
        """S*, by a rule that is exact for this built-in environment alone."""


def reacts(environment: Any) -> bool:
    """Whether offers change later rounds."""
    if has(environment, Capability.LOYALTY_ONLY, "react"):
        return environment.loyalty is not None
    return callable(getattr(type(environment), "react", None))


def items_react(environment: object) -> bool:
    """Whether offers may change later contexts too. Loyalty alone changes only the users."""
    return reacts(environment) and not is_trusted(environment)


def warn_of_uncalled_methods(environment: object) -> None:
    """Warn of a method, such as `update`, that was probably meant to be `react`."""
    cls = type(environment)
    names = [name for name in _MISTAKEN_FOR_REACT if inspect.isfunction(getattr(cls, name, None))]
    if names and (not hasattr(cls, "react") or has(environment, Capability.LOYALTY_ONLY, "react")):
        warnings.warn(
            f"{cls.__name__}.{names[0]} is never called by the simulator. For an environment that "
            "changes with offers and choices, write react(self, key, truth, turn), and return the "
            "next round's Truth.",
            ResultWarning,
            stacklevel=4,
        )


def check_truth(drawn: object) -> None:
    """Raise if a function in the truth has captured its run's random draws.

    A plain function is static, so the arrays in its closure could not be mapped over runs.
    """
    for name in _FUNCTION_FIELDS:
        if is_traced(_captured_by(getattr(as_truth(drawn), name))):
            raise InputError(
                f"{name} captures arrays of its run. Keep them in a @dmnl_jax.pytree class "
                "with a __call__, or pass them as in jax.tree_util.Partial(function, array)."
            )


def _captured_by(function: object) -> list[object]:
    if isinstance(function, functools.partial) and jax.tree_util.all_leaves([function]):
        return [function.args, function.keywords]
    if inspect.isfunction(function):
        return [inspect.getclosurevars(function).nonlocals, function.__defaults__]
    return []


def as_truth(drawn: object) -> Truth:
    """What an environment's `init` returned, as a `Truth`. Any pytree with `weights` will do."""
    if not isinstance(drawn, HasWeights):
        raise InputError(f"An environment's init must return a Truth, not {type(drawn).__name__}.")
    return drawn if isinstance(drawn, Truth) else Truth(drawn.weights)


def truth_at(drawn: Any, round: Array) -> Any:
    """What an environment's `init` returned, with the θ* of `round`."""
    return drawn if as_truth(drawn).change is None else drawn.at(round)


def demand_in(
    problem: Problem, truth: Truth, context: Context, monotone: bool | None = False
) -> Demand:
    """The `Demand` of `context`'s user, under the true weights."""
    truth, dim = as_truth(truth), context.features.shape[1]
    if truth.change is not None:
        raise InputError("These weights change from round to round: pass truth.at(round).")
    if truth.diversity is None and sorted(truth.terms) != sorted(problem.terms):
        raise InputError(f"g has the terms {problem.terms}, so Truth needs those `terms` too.")
    size = WeightLayout(dim, terms=truth.terms).size
    if jnp.shape(truth.weights)[:1] != (size,):
        raise InputError(
            f"Items have {dim} features, so Truth needs {size} weights: θ*, and then λ*, which "
            f"may be 0. Its weights have shape {jnp.shape(truth.weights)}."
        )
    g = problem.diversity if truth.diversity is None else truth.diversity
    truth = truth.for_user(context)
    relevance = choice.linear(context.features, truth.weights[truth.layout.relevance])
    if truth.hidden_relevance is not None:
        hidden = call(truth.hidden_relevance, context, runs_in(context))
        relevance += per_item("What hidden_relevance returns", hidden, context)
    return Demand(
        relevance if truth.base_utility is None else relevance + truth.base_utility,
        context,
        with_diversity(problem, g, truth.terms),
        truth.weights[truth.layout.diversity],
        truth.position_decay,
        truth.users,
        monotone,
    )


@lenient
def sample_choice(
    key: Array, problem: Problem, truth: Truth, context: Context, assortment: Assortment
) -> Array:
    """The user's answer to `assortment` `[K]`: the position chosen, or `NO_CHOICE`."""
    check_assortment(assortment, len(context.features))
    return _sample_choice(key, problem, truth, context, assortment)


@jit_step
def _sample_choice(
    key: Array, problem: Problem, truth: Truth, context: Context, assortment: Assortment
) -> Array:
    chances, _, _ = demand_in(problem, truth, context).outcome(assortment)
    return choice.sample(key, chances)

"""The environment's side of a round: it draws the items, and then the user's choice."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from dmnl_jax.arrays import draws
from dmnl_jax.arrays.axes import row_indices, take
from dmnl_jax.arrays.batching import across_runs, call_method, runs_axes
from dmnl_jax.arrays.control_flow import materialize, together
from dmnl_jax.assortment import local_search
from dmnl_jax.assortment.demand import APPROXIMATE, Demand
from dmnl_jax.assortment.exact import is_settled
from dmnl_jax.assortment.ranking import caps_of, keeps_caps
from dmnl_jax.core.capabilities import is_trusted
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import PyTree, check_same_form, evolve, strongly_typed
from dmnl_jax.environments import protocol
from dmnl_jax.environments.protocol import (
    Environment,
    KnowsOptimum,
    Turn,
    as_truth,
    demand_in,
    truth_at,
)
from dmnl_jax.model import choice
from dmnl_jax.model.context import Assortment, Context
from dmnl_jax.model.problem import Problem, may_have_base_utility
from dmnl_jax.model.terms import named
from dmnl_jax.model.validation import (
    check_ids,
    check_user,
    has_proper_ids,
    has_proper_user,
    is_assortment,
)
from dmnl_jax.simulation.faults import Cause

T = TypeVar("T")

OPTIMA = ("auto", "exact", "enumeration", *APPROXIMATE)
# A run's key, one of these numbers and the round give the key of each draw. `init` has round 0.
ENVIRONMENT, AGENT, CHOICE, REACTION = range(4)


class RoundSetup(NamedTuple):
    """A round before the agent acts."""

    context: Context
    utilities: Array
    best_reward: Array
    keys: Array  # the next two, in one array

    @property
    def agent_key(self) -> Array:
        return self.keys[0]

    @property
    def choice_key(self) -> Array:
        return self.keys[1]


class SeededEnvironment:
    """An environment with the key of one run, or of each run of a batch.

    Args:
        environment: in a batch, its settings have an entry for each seed.
        key: of each seed.
        optimum: the method that regret is measured against, or None to look for no optimum.
        monotone: as in `Demand`.
        horizon: what agents are told of T.
        copies: how many runs meet each seed's contexts. In a reactive environment it is 1.
    """

    def __init__(
        self,
        environment: Environment,
        key: Array,
        optimum: str | None,
        monotone: bool | None,
        horizon: int | None = None,
        copies: int = 1,
    ) -> None:
        self.environment, self.key, self.runs = environment, key, draws.runs_of(key)
        self.optimum, self.monotone, self.copies = optimum, monotone, copies
        self.reacts = protocol.reacts(environment)

        def problem_of(environment: Environment) -> Problem:
            problem = environment.problem
            self.may_have_base = may_have_base_utility(problem)  # `vmap` would drop it.
            return problem

        problem = across_runs(problem_of, environment, self.runs)(environment)
        self.problem = jax.tree.map(
            lambda leaf: jnp.full(self.runs, leaf, float) if jnp.ndim(leaf) == 0 else leaf,
            evolve(problem, horizon=horizon),
        )

    def first_truth(self) -> PyTree:
        truth = self._call("init", draws.keys_at(self.key, ENVIRONMENT, 0))
        protocol.check_truth(truth)
        return strongly_typed(truth) if self.reacts else truth

    def context(self, truth: PyTree, round: Array) -> Context:
        key = draws.keys_at(self.key, ENVIRONMENT, round)
        context = self._call("observe", key, truth_at(truth, round), round)
        if not isinstance(context, Context):
            raise InputError(f"observe must return a Context, not {type(context).__name__}.")
        check_ids(self.problem, context)
        check_user(self.problem, context)
        return materialize(context)

    def demand(self, truth: PyTree, round: Array, context: Context) -> Demand:
        return demand_in(self.problem, truth_at(truth, round), context, self.monotone)

    def best_assortment(self, demand: Demand) -> Assortment:
        """S*."""
        assert self.optimum is not None
        if self.optimum == "exact" and isinstance(self.environment, KnowsOptimum):
            return jnp.asarray(self._call("_optimum", demand))
        return demand.search(self.optimum)

    def set_up(self, truth: PyTree, round: Array, context: Context | None = None) -> RoundSetup:
        """The items and the optimum of `round`. Pass its `context` if that is known already."""
        context = self.context(truth, round) if context is None else context
        demand = self.demand(truth, round, context)
        demand = evolve(demand, utilities=materialize(demand.utilities))
        best_reward = jnp.ones(self.runs)
        if self.optimum is not None:  # NaN where the search was cut short.
            best = self.best_assortment(demand)
            best_reward = jnp.where(is_settled(best), demand.outcome(best)[1], jnp.nan)
        keys = draws.keys_at(self.key, AGENT + row_indices(2, self.runs), round)
        return RoundSetup(context, demand.utilities, best_reward, keys)

    def draw_ahead(self, first_truth: PyTree, round: Array) -> RoundSetup | Context | None:
        """The part of a round that no offer can change, which many agents can therefore share."""
        if protocol.items_react(self.environment):
            return None
        return self.context(first_truth, round) if self.reacts else self.set_up(first_truth, round)

    def step(
        self, truth: PyTree, round: Array, setup: RoundSetup, offer: Array, trusted: bool = False
    ) -> tuple[PyTree, Turn, dict[Cause, Array]]:
        """The user's choice: the next round's truth, the turn, and what has gone wrong in it.

        An offer that breaks a rule is not shown. A `trusted` one is not checked.
        """
        self._check_form(offer)
        user = as_truth(truth_at(truth, round)).for_user(setup.context)
        demand = evolve(self.demand(user, round, setup.context), utilities=setup.utilities)
        demand, best, key, weights = self.for_each_copy(
            (demand, setup.best_reward, setup.choice_key, user.weights)
        )
        allowed = jnp.ones(best.shape, bool) if trusted else _is_allowed(offer, demand)
        shown = offer if trusted else jnp.where(allowed, offer, -1)
        chances, reward, g = demand.outcome(shown)
        chosen, regret = choice.sample(key, chances), best - reward
        if 0 in runs_axes(truth):  # XLA copies a table unless its write depends on every read.
            regret, g = together((regret, g))
        g = named(g, demand.problem.terms)
        turn = Turn(
            round, demand.context, shown, chosen, chances, reward, regret, weights, None, g, allowed
        )
        if self.reacts:
            after = self._call("react", draws.keys_at(self.key, REACTION, round), truth, turn)
            check_same_form(f"The truth of {type(self.environment).__name__}.react", truth, after)
            truth = strongly_typed(after)
        causes = self._faults(turn, demand, best, trusted)
        if not trusted:
            turn = evolve(with_nan_where(turn, ~allowed), assortment=offer)
        return truth, turn, causes

    def for_each_copy(self, tree: T) -> T:
        """From one entry for each seed to one for each run."""

        def copy(leaf: Array) -> Array:
            if self.copies == 1 or jnp.shape(leaf)[-1:] != self.runs:
                return leaf
            return jnp.concatenate([leaf] * self.copies, -1)

        copies: T = jax.tree.map(copy, tree)
        return copies

    def _call(self, method: str, *args: Any) -> Any:
        return call_method(method, self.runs, self.environment, *args)

    def _check_form(self, assortment: Assortment) -> None:
        size, shape = self.problem.assortment_size, assortment.shape
        if shape[:1] != (size,) or len(shape) != 1 + len(self.runs) or assortment.dtype.kind != "i":
            raise InputError(
                f"An offer must be {size} whole numbers, padded with -1, and select must return "
                f"those; not {assortment.dtype} of shape {shape}."
            )

    def _faults(self, turn: Turn, demand: Demand, best: Array, trusted: bool) -> dict[Cause, Array]:
        """The checks of one round, less those that trusted parts cannot fail."""
        causes = {}
        if not is_trusted(self.environment):
            if self.problem.num_ids is not None:
                causes[Cause.IDS] = ~has_proper_ids(demand.context, self.problem.num_ids)
            if self.problem.num_users is not None:
                causes[Cause.USER] = ~has_proper_user(demand.context, self.problem)
            causes[Cause.ENVIRONMENT] = (demand.context.mask & ~(demand.utilities < jnp.inf)).any(0)
        if not trusted:
            causes[Cause.OFFER] = ~jnp.asarray(turn.allowed)
        elif demand.context.revenues is not None:
            causes[Cause.OFFER] = ~is_settled(turn.assortment)
        causes[Cause.OUTCOME] = ~jnp.isfinite(turn.regret)
        if self.optimum not in APPROXIMATE:
            precision = jnp.finfo(best.dtype)
            causes[Cause.BEATEN] = -turn.regret > precision.eps**0.5 * best + precision.tiny**0.5
        return causes


def with_nan_where(turn: Turn, is_bad: Array) -> Turn:
    """`turn`, with NaN for its reward and regret where it `is_bad`."""
    reward, regret = (jnp.where(is_bad, jnp.nan, x) for x in (turn.reward, turn.regret))
    return evolve(turn, reward=reward, regret=regret)


def _is_allowed(assortment: Assortment, demand: Demand) -> Array:
    """Whether the items exist, are distinct and available, and keep the caps."""
    context = demand.context
    available = ((assortment < 0) | take(context.mask, assortment)).all(0)
    within_cap = keeps_caps(context.take(assortment), caps_of(demand.problem))
    return is_assortment(assortment, len(context.features)) & available & within_cap


def optimum_for(wanted: str, environment: Environment, demand: Demand) -> str:
    """The method that finds S*, for one of `OPTIMA` and the shapes of a round's `demand`."""
    has_rule = isinstance(environment, KnowsOptimum) or demand.has_exact_rule
    if wanted == "auto" and has_rule:
        return "exact"
    if wanted == "auto" and demand.is_cheap_to_enumerate:
        return "enumeration"
    if wanted == "auto":
        return "local-search" if local_search.is_needed(demand.problem) else "greedy"
    if wanted == "exact" and not has_rule:
        raise InputError(
            "optimum 'exact' needs a diversity function that counts categories, and users with a "
            "rule: DMNL, or nested logit without revenues or position decay. Position decay needs "
            "λ ≥ 0 and no revenues. g and the caps may read only one attribute. Use 'auto', "
            "'enumeration', 'local-search' or 'greedy'."
        )
    if wanted == "enumeration":
        demand.family.check()
    return wanted

"""What the simulator asks of an agent."""

import inspect
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from typing_extensions import TypeVar

from dmnl_jax.agents.traits import Estimate, Traits, traits_of
from dmnl_jax.arrays import draws
from dmnl_jax.arrays.batching import across_runs, call_method, runs_axes
from dmnl_jax.core.capabilities import Capability, definer_of, has
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import PyTree, check_same_form
from dmnl_jax.model.context import Assortment, Context, runs_in
from dmnl_jax.model.problem import (
    Problem,
    check_one_term,
    layout_of,
    may_have_base_utility,
    without_base_utility,
)
from dmnl_jax.model.weights import HasWeights, WeightLayout

State = TypeVar("State", default=Any)


class Agent(Protocol[State]):
    """A pytree of settings with three pure methods, written for one run.

    For a random start, give `init` a parameter named `key`, with no default. The simulator also
    records these where they exist: `state.weights` (θ, and then any λ, with a weight for each of
    `problem.terms`), `agent.explores(state, context)` and `agent.covers(state, true_weights)`. A
    property `traits` can say more: see `Traits`.
    """

    def init(self, problem: Problem) -> State:
        """The state before round 1: any pytree of arrays."""

    def select(self, key: Array, state: State, context: Context) -> Assortment:
        """Sₜ: `[K]` distinct indices of available items, padded with -1."""

    def update(
        self, state: State, context: Context, assortment: Assortment, choice: Array
    ) -> State:
        """The state after the user chose position `choice` of `assortment`, or `NO_CHOICE`."""


@runtime_checkable
class Explores(Protocol):
    def explores(self, state: Any, context: Context) -> Array:
        """Whether this round's offer is random."""


@runtime_checkable
class Covers(Protocol):
    def covers(self, state: Any, true_weights: Array) -> Array:
        """Whether w* lies in the agent's confidence set."""


def first_state(agent: Any, problem: Problem, seed_key: Array) -> Any:
    """`agent.init`, for one run or a batch, with a key of the run's own if it needs one."""

    may_have_base = may_have_base_utility(problem)  # `vmap` does not pass it on.

    def init(agent: Any, problem: Problem, key: Array) -> Any:
        problem = problem if may_have_base else without_base_utility(problem)
        parameters = inspect.signature(agent.init).parameters
        if "key" not in parameters or parameters["key"].default is not inspect.Parameter.empty:
            return agent.init(problem)
        key_is_first = next(iter(parameters)) == "key"
        return agent.init(key, problem) if key_is_first else agent.init(problem, key=key)

    key = draws.round_keys(seed_key, 0, 2)[1]  # The environment starts from the first.
    return across_runs(init, agent, draws.runs_of(seed_key))(agent, problem, key)


def reads_horizon(agent: Agent) -> bool:
    """Whether a built-in agent needs `Problem.horizon`. If not, one program serves every T."""
    return bool(getattr(agent, "_reads_horizon", False))


def reads_base_utility(agent: Agent) -> bool:
    """Whether a built-in agent asks if b is known to be 0. If not, one program serves every b."""
    return bool(getattr(agent, "_reads_base_utility", False))


def has_costly_update(agent: Agent) -> bool:
    """Whether a built-in agent's update does far more than pass over a linear model's state."""
    return bool(getattr(agent, "_has_costly_update", False))


def estimate_of(
    agent: Agent[State], state: State, problem: Problem, runs: tuple[int, ...] = ()
) -> Estimate:
    """θ̂ and λ̂, as the agent's traits say to read them from `state`."""
    if (traits := traits_of(agent, state)).estimate is not None:
        return _checked(across_runs(_own_estimate, agent, runs)(agent, state), agent, problem, runs)
    weights = state.weights if isinstance(state, HasWeights) else None
    if not isinstance(weights, jax.Array) or weights.ndim != 1 + len(runs):
        return Estimate()
    layout = getattr(state, "layout", None)
    if not isinstance(layout, WeightLayout) or layout.dim != problem.dim:
        layout = _documented_layout(len(weights), problem, traits)
    if layout is None:
        if len(weights) == problem.dim + traits.intercept + 1 and traits.learns_diversity:
            check_one_term(f"An agent with {len(weights)} weights", problem)
        return Estimate()
    return Estimate(weights[layout.relevance], layout.diversity_of(weights))


def _documented_layout(size: int, problem: Problem, traits: Traits) -> WeightLayout | None:
    """The layout that `Agent` and `Traits` allow for `size` weights in a user's own state."""
    layouts = [
        layout_of(problem, traits.intercept, traits.learns_diversity),
        layout_of(problem, has_diversity=traits.learns_diversity),
        layout_of(problem, has_diversity=False),
    ]
    return next((layout for layout in layouts if layout.size == size), None)


def _own_estimate(agent: Any, state: Any) -> Any:
    read: Any = traits_of(agent, state).estimate
    return read(state)


def _checked(estimate: Any, agent: Agent, problem: Problem, runs: tuple[int, ...]) -> Estimate:
    if isinstance(estimate, Estimate):
        theta, weight = estimate
        shapes = {jnp.shape(each) for each in jax.tree.leaves(weight)}
        if shapes <= {runs} and (theta is None or jnp.shape(theta) == (problem.dim, *runs)):
            return estimate
    raise InputError(
        f"The estimate of {type(agent).__name__} must be a dj.Estimate of θ, with shape "
        f"({problem.dim},), and of the number λ; not {jax.tree.map(jnp.shape, estimate)!r:.80}."
    )


def tells_exploration(agent: Agent) -> bool:
    """Whether it is known in which rounds `agent` explores."""
    if has(agent, Capability.REPORTS_EXPLORATION, "select"):
        return True
    # The `explores` of a class with both in one pass says nothing of a subclass's own `select`.
    is_stale = definer_of(agent, "explores") is definer_of(agent, "_select_and_explores")
    return isinstance(agent, Explores) and not is_stale


def decide(
    agent: Agent[State], key: Array, state: State, context: Context
) -> tuple[Assortment, Array]:
    """The agent's offer, and whether it is exploring at random, for one run or a batch.

    An agent may find both in one pass, with `_select_and_explores`. That stands for the `select`
    of the same class, and so is passed over once `select` is overridden.
    """
    runs = runs_in(context)
    if definer_of(agent, "_select_and_explores") is definer_of(agent, "select"):
        assortment, explored = call_method("_select_and_explores", runs, agent, key, state, context)
        return assortment, explored
    assortment = call_method("select", runs, agent, key, state, context)
    explored = jnp.bool_(False)
    if isinstance(agent, Explores) and tells_exploration(agent):
        explored = call_method("explores", runs, agent, state, context)
    return jnp.asarray(assortment), jnp.broadcast_to(explored, runs)


def check_update(agent: Agent[State], before: State, after: State) -> State:
    """`after`, if it can follow `before` in a loop. A Python number in a state may be promoted."""
    if len({*map(jax.tree.structure, (before, after))}) == 1:

        def promoted(old: Any, new: Any) -> Any:
            return jnp.asarray(old, jnp.result_type(old, new)) if jax.typeof(old).weak_type else old

        before = jax.tree.map(promoted, before, after)
    check_same_form(f"The state of {type(agent).__name__}.update", before, after)
    return after


def is_sound(state: PyTree, runs: tuple[int, ...]) -> Array:
    """Whether each run's state has finite weights and no NaN. Other infinities may be meant.

    Tables by id are too long to search. No row is written to one while the rest is not finite.
    """
    sound = jnp.ones(runs, bool)
    weights = state.weights if isinstance(state, HasWeights) else None
    for leaf, axis in zip(jax.tree.leaves(state), runs_axes(state), strict=True):
        has_runs_last = axis == -1 and (not runs or leaf.shape[-1:] == runs)
        if has_runs_last and jnp.issubdtype(leaf.dtype, jnp.floating):
            is_fine = jnp.isfinite(leaf) if id(leaf) == id(weights) else ~jnp.isnan(leaf)
            sound &= is_fine.reshape(-1, *runs).all(0)
    return sound

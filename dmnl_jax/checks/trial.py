"""Runs an agent on a small problem one call at a time, so that checks can see each result.

Between calls the arrays are NumPy's, since JAX would compile each small operation on them.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.agents.protocol import Agent, estimate_of, first_state, is_sound
from dmnl_jax.arrays.batching import call_method
from dmnl_jax.compilation import programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.forms import Form, form_for
from dmnl_jax.core.jax_settings import default_devices
from dmnl_jax.core.pytrees import PyTree, evolve, is_key, strongly_typed
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.model.problem import Problem
from dmnl_jax.simulation.memory import check_state_fits
from dmnl_jax.simulation.steps import EnvironmentState, reset, step

_select, _update = (functools.partial(call_method, name, ()) for name in ("select", "update"))
_ROUNDS = 8
_HORIZON = 64  # More rounds than any check runs.


class TrialRound(NamedTuple):
    """The arguments of one round's `select`, beside the state."""

    key: Array
    context: Context


def trial_form() -> Form:
    """The form of program that compiles fastest on the default device."""
    return form_for(default_devices()[0].platform, quick=True, accelerator=Form.OPEN_LOOPS)


def call(function: Callable[..., object], *arguments: object) -> Any:
    """`function(*arguments)`, compiled with few optimisations."""
    return on_host(_compiled(function, *arguments)(*map(jax.tree.leaves, arguments)))


def on_host(tree: PyTree) -> PyTree:
    """`tree` in NumPy's arrays, except for its random keys."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)


def stacked(*trees: PyTree, axis: int = 0) -> PyTree:
    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves, axis) if is_key(jax.typeof(leaves[0])) else np.stack(leaves, axis)

    return jax.tree.map(stack, *trees)


def _compiled(function: Callable[..., object], *arguments: object) -> Any:
    target = Target(default_devices()[0], trial_form(), "quick")
    return programs.compiled(target, function, *arguments)


def first_rounds(environment: Environment) -> tuple[Array, list[TrialRound]]:
    """The key for an agent's start, and the first rounds of a run in which nothing is offered."""
    first: tuple[Array, list[TrialRound]] = call(_first_rounds, environment)
    return first


def _first_rounds(environment: Environment) -> tuple[Array, list[TrialRound]]:
    def offer_nothing(state: EnvironmentState, _: None) -> tuple[EnvironmentState, TrialRound]:
        nothing = jnp.full(environment.problem.assortment_size, -1)
        return step(environment, state, nothing)[0], TrialRound(state.select_key, state.context)

    start, _ = reset(environment, optimum="greedy")
    _, rounds = jax.lax.scan(offer_nothing, start, length=_ROUNDS)
    return start.key, [jax.tree.map(operator.itemgetter(n), rounds) for n in range(_ROUNDS)]


def with_columns(visit: TrialRound, **columns: NDArray[np.generic]) -> TrialRound:
    """`visit` with some columns of its context replaced. They keep their dtypes."""
    old = vars(visit.context) | {"available": visit.context.mask}
    typed = {name: column.astype(old[name].dtype) for name, column in columns.items()}
    return visit._replace(context=evolve(visit.context, **typed))


def _start(agent: Agent, problem: Problem, seed_key: Array) -> object:
    return strongly_typed(first_state(agent, problem, seed_key))


def _is_sound(agent: Agent, state: object) -> Array:
    return is_sound(state, ())


def _estimate(agent: Agent, state: object, problem: Problem) -> object:
    return estimate_of(agent, state, problem)


def _mapped_select(*arguments: object) -> Any:
    return jax.vmap(_select)(*arguments)


def _mapped_update(*arguments: object) -> Any:
    return jax.vmap(_update)(*arguments)


class Trial:
    """An agent's compiled `select` and `update`, and its state at the `start` of `problem`."""

    def __init__(self, agent: Agent, problem: Problem, seed_key: Array) -> None:
        self.agent, self.seed_key = agent, seed_key
        self.problem = evolve(problem, horizon=_HORIZON)
        check_state_fits(agent, self.problem, seed_key, copies=24)  # A check holds many states.
        self.start: object = call(_start, agent, self.problem, seed_key)
        self._programs: dict[Hashable, Callable[..., object]] = {}

    def select(self, state: object, visit: TrialRound) -> NDArray[np.int32]:
        return np.asarray(self._call(_select, visit.key, state, visit.context))

    def update(self, state: object, visit: TrialRound, offer: ArrayLike, choice: int) -> object:
        offer = np.asarray(offer, np.int32)
        return on_host(self._call(_update, state, visit.context, offer, np.int32(choice)))

    def is_sound(self, state: object) -> bool:
        return bool(self._call(_is_sound, state))

    def estimate(self, state: object) -> object:
        return on_host(self._call(_estimate, state, self.problem))

    def mapped(self, runs: Sequence[tuple[Any, ...]]) -> list[object]:
        """Each run's offer and next state, by `vmap`. A run is the arguments of `update`."""
        agent, state, visit, offer, choice = stacked(*((self.agent, *run) for run in runs))
        # Apart, so that after an edit to one method the other is still compiled.
        offers = call(_mapped_select, agent, visit.key, state, visit.context)
        after = call(_mapped_update, agent, state, visit.context, offer, choice)
        return [jax.tree.map(operator.itemgetter(n), (offers, after)) for n in range(len(runs))]

    def answered(self, state: object, visit: TrialRound, offer: ArrayLike, turn: int) -> object:
        """The state after a user answers `offer`. `turn` cycles through the possible choices."""
        choices = [*np.flatnonzero(np.asarray(offer) >= 0).tolist(), NO_CHOICE]
        return self.update(state, visit, offer, choices[turn % len(choices)])

    def _call(self, method: Callable[..., object], *arguments: object) -> object:
        key = method, jax.tree.structure(arguments)
        if key not in self._programs:
            self._programs[key] = _compiled(method, self.agent, *arguments)
        return self._programs[key](*map(jax.tree.leaves, (self.agent, *arguments)))

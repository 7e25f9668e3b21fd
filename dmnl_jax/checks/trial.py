"""An agent on a small problem, a call at a time, so that a check can look between the calls."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import first_state
from dmnl_jax.arrays.batching import call_method
from dmnl_jax.compilation import programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.forms import Form, form_for
from dmnl_jax.core.jax_settings import default_devices
from dmnl_jax.core.pytrees import evolve, strongly_typed
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.model.problem import Problem
from dmnl_jax.simulation.memory import check_state_fits
from dmnl_jax.simulation.steps import EnvironmentState, reset, step

_select, _update = (functools.partial(call_method, name, ()) for name in ("select", "update"))
ROUNDS = 8
_HORIZON = 64  # More than any check plays.


class Visit(NamedTuple):
    key: Any
    context: Context


def quick_form() -> Form:
    return form_for(default_devices()[0].platform, quick=True, accelerator=Form.OPEN_LOOPS)


def quickly(function: Callable[..., Any], *given: Any) -> Callable[..., Any]:
    """`function`, compiled the quick way for arguments like those `given`."""
    target = Target(default_devices()[0], quick_form(), "quick")
    program = programs.compiled(target, function, *given)
    return lambda *arguments: program(*map(jax.tree.leaves, arguments))


def first_rounds(environment: Any) -> tuple[Any, list[Visit]]:
    """The key for an agent's start, and the first rounds of a run in which nothing is offered."""
    key, visits = quickly(_first_rounds, environment)(environment)
    return key, [jax.tree.map(operator.itemgetter(round), visits) for round in range(ROUNDS)]


def _first_rounds(environment: Any) -> tuple[Any, Visit]:
    def play(state: EnvironmentState, _: None) -> tuple[EnvironmentState, Visit]:
        nothing = jnp.full(environment.problem.assortment_size, -1)
        return step(environment, state, nothing)[0], Visit(state.select_key, state.context)

    start, _ = reset(environment, optimum="greedy")
    return start.key, jax.lax.scan(play, start, length=ROUNDS)[1]


def changed(visit: Visit, **columns: NDArray[Any]) -> Visit:
    """`visit` with other `columns`, of the types that it has."""
    was = vars(visit.context) | {"available": visit.context.mask}
    typed = {name: column.astype(was[name].dtype) for name, column in columns.items()}
    return visit._replace(context=evolve(visit.context, **jax.device_put(typed)))


class Trial:
    """`agent` at the `start` of `problem`, with its steps compiled."""

    def __init__(self, agent: Any, problem: Problem, seed_key: Any) -> None:
        self.agent, self.seed_key, self._steps = agent, seed_key, dict[Any, Any]()
        self.problem = evolve(problem, horizon=_HORIZON)
        check_state_fits(agent, self.problem, seed_key, copies=24)  # A check holds many.
        self.start = strongly_typed(first_state(agent, self.problem, seed_key))

    def select(self, state: Any, visit: Visit) -> NDArray[np.int32]:
        return np.asarray(self._call(_select, visit.key, state, visit.context))

    def update(self, state: Any, visit: Visit, offer: NDArray[np.int32], choice: int) -> Any:
        answer = np.asarray(offer, np.int32), np.int32(choice)
        return strongly_typed(self._call(_update, state, visit.context, *answer))

    def _call(self, method: Callable[..., Any], *given: Any) -> Any:
        if (key := (method, jax.tree.structure(given))) not in self._steps:
            self._steps[key] = quickly(method, self.agent, *given)
        return self._steps[key](self.agent, *given)

    def after(self, state: Any, visit: Visit, offer: NDArray[np.int32], round: int) -> Any:
        """The state once a user has answered `offer`. The answers take turns."""
        answers = [*np.flatnonzero(offer >= 0).tolist(), NO_CHOICE]
        return self.update(state, visit, offer, answers[round % len(answers)])

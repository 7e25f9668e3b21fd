"""An agent that is a plain Python object. `simulation/python_loop.py` plays it."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.model.problem import Problem

METHODS = ("select", "update")


class _Settings(dict[str, Any]):
    """Equal only to itself, so that it can be static although it may hold arrays."""

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore[assignment]


@pytree
class PythonAgent:
    """Runs a plain class with mutable state in `simulate`, `rollout`, sweeps and the suite.

    Each run gets its own `make(problem, rng, **settings)`, where `rng` is NumPy's
    `default_rng(seed)`, and meets the users that a JAX agent meets with that seed. A context holds
    NumPy arrays, with real numbers in float64. The object needs two methods:

    - `select(context)` returns up to K indices of items.
    - `update(context, assortment, choice)` gets that context and offer back, with the position that
      was chosen, or `NO_CHOICE`.

    Any attribute `weights`, θ or [θ, λ], is recorded. It does not work under `jit` or `vmap`, in a
    `LiveAgent`, in `check_agent`, or inside another agent.

    Args:
        make: the class, or a function that returns such an object.
        settings: passed on as they are, so an array is no grid. A sweep takes lists of them. Each
            run gets a deep copy; to share a table, bind it to `make` with `functools.partial`.
    """

    make: Callable[..., Any]
    settings: dict[str, Any] = dataclasses.field(metadata={"static": True})

    def __init__(self, make: Callable[..., Any] | None = None, /, **settings: Any) -> None:
        if make is None:  # `dataclasses.replace` passes both fields by name, beside its changes.
            make, earlier = settings.pop("make", None), settings.pop("settings", {})
            settings = {**earlier, **settings}
        vars(self).update(make=make, settings=_Settings(settings))

    def _check(self) -> None:
        if not callable(self.make):
            raise InputError(
                "PythonAgent makes an agent for each run, so it takes the class and not an "
                f"instance: PythonAgent({type(self.make).__name__})."
            )
        if isinstance(self.make, type):
            self._check_methods(self.make)
        try:
            inspect.signature(self.make).bind_partial(None, None, **self.settings)
        except TypeError as error:
            raise InputError(
                f"{self.name} must take (problem, rng, **settings): {error}."
            ) from None

    def __repr__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in self.settings.items()]
        return f"PythonAgent({', '.join([self.name, *settings])})"

    @property
    def name(self) -> str:
        """That of the class."""
        return str(getattr(getattr(self.make, "func", self.make), "__name__", "PythonAgent"))

    def for_run(self, problem: Problem, seed: int) -> Any:
        """The object that plays the run of `seed`."""
        try:
            settings = copy.deepcopy(dict(self.settings))
        except (TypeError, copy.Error) as error:
            raise InputError(
                f"Each run of {self.name} needs a copy of its settings, but: {error}. To share "
                "one, bind it to the class with functools.partial."
            ) from None
        agent = self.make(problem, np.random.default_rng(seed), **settings)
        self._check_methods(agent)
        return agent

    def _check_methods(self, agent: Any) -> None:
        if missing := [method for method in METHODS if not hasattr(agent, method)]:
            raise InputError(f"{self.name} cannot be a PythonAgent: it lacks {missing[0]}.")

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: these are the steps of an agent in JAX."""
        raise InputError(
            "A PythonAgent has no pure steps, so it plays only in simulate, rollout, sweeps and "
            "the suite: not under jit or vmap, in a LiveAgent, in check_agent or in another agent."
        )

    init = select = update = _refuse


def is_plain_class(kind: Any) -> bool:
    """Whether `kind` is written for `PythonAgent`, and not for the protocol of `Agent`."""
    has_methods = all(hasattr(kind, method) for method in METHODS)
    return isinstance(kind, type) and has_methods and not hasattr(kind, "init")


def check_is_pure(agent: Any) -> None:
    if isinstance(agent, PythonAgent):
        agent.init()


def name_of_agent(agent: Any) -> str:
    return agent.name if isinstance(agent, PythonAgent) else type(agent).__name__


@pytree
class Relay:
    """A `PythonAgent`'s stand-in within a compiled round. Its state is the offer to pass on."""

    def init(self, problem: Problem) -> Any:
        return np.full(problem.assortment_size, -1, np.int32)

    def select(self, key: Any, state: Any, context: Any) -> Any:
        return state

    def update(self, state: Any, *answer: Any) -> Any:
        return state

"""Users' own measurements of each turn."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array

from dmnl_jax.arrays.axes import kahan_add
from dmnl_jax.arrays.batching import across_runs, call_method
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import PyTree, check_same_form, pytree
from dmnl_jax.environments.protocol import Turn
from dmnl_jax.model.problem import Problem


@runtime_checkable
class Metric(Protocol):
    """A curve of your own: a pytree with three pure methods, written for one run.

    A plain function from a `Turn` to a number will do too. Its curve is the sum so far.
    """

    def init(self, problem: Problem) -> Any:
        """The tally before round 1: any pytree of arrays."""

    def update(self, tally: PyTree, turn: Turn) -> Any:
        """The tally after `turn`."""

    def value(self, tally: PyTree) -> Array:
        """The number to record."""


Metrics = Mapping[str, Metric | Callable[[Turn], Array]]


@pytree
class _Sum:
    term: Callable[[Turn], Array]

    def init(self, problem: Problem) -> Any:
        return jnp.zeros(()), jnp.zeros(())

    def update(self, tally: PyTree, turn: Turn) -> Any:
        return kahan_add(tally[0], tally[1], _number(self.term(turn)))

    def value(self, tally: PyTree) -> Any:
        return tally[0]


def _number(value: Any) -> Array:
    if jnp.shape(value):
        raise InputError(f"A metric must give one number, not shape {jnp.shape(value)}.")
    return jnp.asarray(value, float)


@pytree
class OwnMetrics:
    """Named metrics, lifted to a batch. They are in alphabetical order, as JAX keeps a dict."""

    by_name: dict[str, Any]

    @classmethod
    def of(cls, metrics: Metrics | None, taken: set[str]) -> "OwnMetrics | None":
        if metrics is not None and not isinstance(metrics, Mapping):
            raise InputError('metrics must be a dict of names, as in {"fairness": Fairness()}.')
        for name, metric in (metrics or {}).items():
            if not isinstance(name, str) or not name.isidentifier() or name in taken:
                raise InputError(f"A metric needs a new name of letters, digits and _: {name!r}.")
            if isinstance(metric, type) or not (isinstance(metric, Metric) or callable(metric)):
                raise InputError(
                    f"The metric {name!r} must be a function of a Turn, or an instance with init, "
                    "update and value."
                )
            if isinstance(metric, Metric) and not dataclasses.is_dataclass(metric):
                raise InputError(
                    f"{type(metric).__name__} must be decorated with @dmnl_jax.pytree."
                )
        if not metrics:
            return None
        return cls({n: m if isinstance(m, Metric) else _Sum(m) for n, m in sorted(metrics.items())})

    def init(self, problem: Problem, runs: tuple[int, ...]) -> dict[str, Any]:
        return {
            name: call_method("init", runs, metric, problem)
            for name, metric in self.by_name.items()
        }

    def update(self, tallies: dict[str, Any], turn: Turn, runs: tuple[int, ...]) -> dict[str, Any]:
        after = {}
        for name, metric in self.by_name.items():
            after[name] = call_method("update", runs, metric, tallies[name], turn)
            check_same_form(f"The tally of {name!r}", tallies[name], after[name])
        return after

    def values(self, tallies: dict[str, Any], runs: tuple[int, ...]) -> list[Array]:
        def value(metric: Metric, tally: PyTree) -> Array:
            return _number(metric.value(tally))

        return [across_runs(value, m, runs)(m, tallies[name]) for name, m in self.by_name.items()]


def names_of(metrics: OwnMetrics | None) -> list[str]:
    return [] if metrics is None else list(metrics.by_name)

"""The built-in agents, each of which registers itself from its own file."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from dmnl_jax import agents
from dmnl_jax.arrays.batching import trusted

T = TypeVar("T")


class BuiltInAgent(NamedTuple):
    cls: Any
    title: str


_registered: dict[str, BuiltInAgent] = {}


def built_in(kind: str, title: str) -> Callable[[type[T]], type[T]]:
    """Mark a `trusted` agent, which is `kind` in specs and files, and `title` in figures."""

    def register(cls: type[T]) -> type[T]:
        _registered[kind] = BuiltInAgent(cls, title)
        return trusted(cls)

    return register


@functools.cache
def entries() -> dict[str, BuiltInAgent]:
    """Every built-in agent, by kind."""
    for module in pkgutil.walk_packages(agents.__path__, f"{agents.__name__}."):
        importlib.import_module(module.name)
    return dict(sorted(_registered.items()))

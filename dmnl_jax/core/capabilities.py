"""Capabilities that a class or a method declares, so that the simulator may rely on them.

A subclass inherits none of its base's declarations, since it can change what they rest on. A
method's declaration holds until that method is overridden.
"""

import enum
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Capability(enum.Flag):
    """What can be declared.

    Attributes:
        BATCHED: its methods take a whole batch, with runs on the last axis.
        TRUSTED: it keeps its protocol's rules under all its settings, so no round checks them.
        MONOTONE: one more item never lowers this g, or in this environment λ·g.
        IGNORES_ORDER: in this choice model, an item's position matters only through its utility.
        REPORTS_EXPLORATION: this `select` makes no random offer that the agent does not report.
        LOYALTY_ONLY: this `react` does nothing unless the environment has `loyalty`.
        COMPILED: this method always runs under `jit`, so it cannot behave otherwise without.
    """

    BATCHED = enum.auto()
    TRUSTED = enum.auto()
    MONOTONE = enum.auto()
    IGNORES_ORDER = enum.auto()
    REPORTS_EXPLORATION = enum.auto()
    LOYALTY_ONLY = enum.auto()
    COMPILED = enum.auto()


def declares(capability: Capability) -> Callable[[T], T]:
    """Decorator for a class or a method that has `capability`."""

    def declare(target: T) -> T:
        target._capabilities = _declared_by(target) | capability  # type: ignore[attr-defined]
        return target

    return declare


def _declared_by(target: object) -> Capability:
    declared: Capability = getattr(target, "__dict__", {}).get("_capabilities", Capability(0))
    return declared


def has(instance: object, capability: Capability, method: str | None = None) -> bool:
    """Whether `capability` is declared by the class of `instance`, or by its `method` if given."""
    target = type(instance) if method is None else getattr(type(instance), method, None)
    return capability in _declared_by(target)


def is_trusted(instance: object) -> bool:
    return has(instance, Capability.TRUSTED)


def definer_of(instance: object, method: str) -> type | None:
    """The class from which `instance` gets `method`."""
    return next((cls for cls in type(instance).__mro__ if method in vars(cls)), None)

"""The names that specs and saved files use for classes."""

import dataclasses
import importlib
from typing import Any

import dmnl_jax
from dmnl_jax.agents import registry
from dmnl_jax.agents.paper.crossed import Crossed
from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.environments.catalog import Catalog
from dmnl_jax.environments.lower_bound import LowerBound, _AnyBeyondFirst
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.environments.textbook import Textbook
from dmnl_jax.model.diversity import (
    ByAttribute,
    ExponentialDecay,
    LearnedShape,
    LevelCoverage,
    PolynomialDecay,
    _PlainFunction,
)
from dmnl_jax.model.problem import Problem
from dmnl_jax.model.similarity import LogDeterminant
from dmnl_jax.model.users import MixedLogit, NestedLogit, _Types
from dmnl_jax.simulation.metrics import _Sum
from dmnl_jax.stored import migrations

KINDS: dict[str, dict[str, Any]] = {
    "environment": {
        "synthetic": Synthetic,
        "catalog": Catalog,
        "lower-bound": LowerBound,
        "textbook": Textbook,
    },
    "diversity": {
        "exponential": ExponentialDecay,
        "polynomial": PolynomialDecay,
        "levels": LevelCoverage,
        "log-determinant": LogDeterminant,
        "by-attribute": ByAttribute,
        "learned-shape": LearnedShape,
    },
    "users": {"nested": NestedLogit, "mixed": MixedLogit},
    "agent": {kind: entry.cls for kind, entry in registry.entries().items()},
    "metric": {},
}
NAMES = {cls: name for kinds in KINDS.values() for name, cls in kinds.items()}
CLASS_NAMES = NAMES | {
    Problem: "Problem",
    Crossed: "Crossed",
    _Types: "_Types",
    _AnyBeyondFirst: "_AnyBeyondFirst",
    _Sum: "_Sum",
    _PlainFunction: "_PlainFunction",
}
"""The names in descriptions. Any other class is public or a user's, and goes by its own."""


def find(role: str, kind: Any) -> Any:
    """The class or function behind a built-in name or an import path `module:Name`."""
    if callable(kind) or isinstance(kind, PythonAgent):
        return kind
    if isinstance(kind, str) and kind in KINDS[role]:
        return KINDS[role][kind]
    path = migrations.MOVED_KINDS.get(str(kind), str(kind))
    module, _, name = path.rpartition(":" if ":" in path else ".")
    if not isinstance(kind, str) or not module:
        raise unknown(f"{role} kind", kind, [*KINDS[role], "an import path such as 'module:Class'"])
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(
            f"Cannot import the {role} {kind!r}: {error}. Put its module beside the spec, in the "
            "working folder, or on PYTHONPATH."
        ) from None


def name_of(kind: Any) -> str:
    """The inverse of `find`."""
    if isinstance(kind, PythonAgent):
        kind = kind.make
    named = kind if hasattr(kind, "__qualname__") else type(kind)
    is_public = getattr(dmnl_jax, named.__qualname__, None) is named
    module = "dmnl_jax" if is_public else named.__module__
    return NAMES.get(named) or f"{module}:{named.__qualname__}"


def settings_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}

"""Snapshots of the globals, closures and attributes that users' code can read.

Tracing again would cost too much in a plain call of one step, so such a call compares snapshots to
notice a change. Anything outside Python's objects, such as a file, is not seen.
"""

import collections
import dis
import functools
import gc
import sys
import types
import zlib
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np

from dmnl_jax.compilation.source import is_library

_MOST_OBJECTS = 5000  # The search is breadth-first, so the nearest objects are kept.
_IMMUTABLE = (int, float, complex, str, bytes, types.NoneType, np.generic, jax.Array)
_WRAPPERS = (functools.partial, property, staticmethod, classmethod, types.MethodType)
_NEVER_CHANGE = {"dmnl_jax", "jax", "optax", *sys.stdlib_module_names}


class Reachable:
    """A snapshot. Two of the same `code` are equal if nothing that it can reach has changed."""

    def __init__(self, code: Sequence[object]) -> None:
        self._packages = {_package(getattr(part, "__module__", None)) for part in code}
        self._objects: dict[int, object] = {}  # Kept, so that their ids are not used again.
        self._marks: list[int] = []
        waiting = collections.deque(code)
        while waiting and len(self._objects) < _MOST_OBJECTS:
            value = waiting.popleft()
            self._marks.append(id(value))
            if id(value) not in self._objects:
                self._objects[id(value)] = value
                waiting.extend(self._children(value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reachable) and self._marks == other._marks

    def _children(self, value: object) -> Iterable[object]:
        if isinstance(value, (*_IMMUTABLE, types.ModuleType)):
            return ()
        if isinstance(value, np.ndarray):
            self._marks.append(zlib.crc32(value.tobytes()))
            return ()
        if isinstance(value, types.FunctionType):
            return self._read_by(value)
        if isinstance(value, type):
            if not self._may_change(value.__module__) and value.__module__ != "builtins":
                return ()
            members = [x for name, x in vars(value).items() if not name.startswith("_abc_")]
            return [*value.__bases__, *members]
        if isinstance(value, dict | list | tuple | set | collections.deque):
            self._marks.append(len(value))
            return value.values() if isinstance(value, dict) else value
        if isinstance(value, _WRAPPERS):
            return gc.get_referents(value)
        slots = (getattr(value, name, None) for name in getattr(type(value), "__slots__", ()))
        return [type(value), *getattr(value, "__dict__", {}).values(), *slots]

    def _read_by(self, function: types.FunctionType) -> Iterator[object]:
        read: list[object] = [function.__defaults__, function.__kwdefaults__]
        read += [part for cell in function.__closure__ or () for part in gc.get_referents(cell)]
        global_names, imported, all_names = _names_in(function.__code__)
        if self._may_change(function.__globals__.get("__name__")):
            read += [*map(function.__globals__.get, global_names), *map(sys.modules.get, imported)]
        for value in read:  # The list grows by the attributes read from each module in it.
            yield value
            if isinstance(value, types.ModuleType) and self._may_change(value.__name__):
                attributes = (vars(value).get(name) for name in all_names)
                read += [x for x in attributes if not any(x is known for known in read)]

    def _may_change(self, module: str | None) -> bool:
        """Whether `module` is a user's: not a library, unless the code itself comes from it."""
        if (package := _package(module)) in _NEVER_CHANGE:
            return False
        return package in self._packages or not is_library(package)


def _package(module: object) -> str:
    return str(module).partition(".")[0]


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[list[str], list[str], list[str]]:
    """The globals that `code` loads, the modules that it imports, and all its names."""
    steps = list(dis.get_instructions(code))
    names = (
        [step.argval for step in steps if step.opname == "LOAD_GLOBAL"],
        [step.argval for step in steps if step.opname == "IMPORT_NAME"],
        list(code.co_names),
    )
    for inner in (const for const in code.co_consts if isinstance(const, types.CodeType)):
        for own, more in zip(names, _names_in(inner), strict=True):
            own += more
    return names

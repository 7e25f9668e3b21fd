"""Plain descriptions of instances, by which stored work is recognised."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.pytrees import tree_fields
from dmnl_jax.core.settings import Unset
from dmnl_jax.stored import migrations
from dmnl_jax.stored.kinds import CLASS_NAMES, NAMES, name_of
from dmnl_jax.stored.names import stored_name


class Code(str):
    """A function's name and digest. The digest holds for one minor version of Python."""


def default_of(field: dataclasses.Field[Any]) -> Any:
    return field.default_factory() if callable(field.default_factory) else field.default


def _earlier_defaults(cls: type) -> dict[str, Any]:
    kinds = [NAMES[base] for base in cls.__mro__ if base in NAMES]
    return dict(migrations.EARLIER_DEFAULTS.get(kinds[0], {})) if kinds else {}


def earlier_settings(owner: Any) -> dict[str, Any]:
    """The earlier defaults of a class or an instance, but for any that it has as True or False."""
    defaults = _earlier_defaults(owner if isinstance(owner, type) else type(owner))
    return {name: x for name, x in defaults.items() if not isinstance(getattr(owner, name), bool)}


def describe(
    value: Any, defaults: bool = True, objects: bool = False, _within: tuple[int, ...] = ()
) -> Any:
    """`value` as JSON data, with a digest for each table and function.

    Without `defaults`, settings at their default are left out. Stored work is recognised by that
    form, so a later release may add a setting. If its default changes the numbers, its value in
    `migrations.EARLIER_DEFAULTS` is left out instead. With `objects`, as in a `PythonAgent`, any
    other object is known by its content too, and not just by its class.
    """
    if id(value) in _within:
        return "itself"
    objects, within = objects or isinstance(value, PythonAgent), (*_within, id(value))
    inner = functools.partial(describe, defaults=defaults, objects=objects, _within=within)
    if objects and isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if isinstance(value, np.generic | np.ndarray | jax.Array) and np.ndim(value) == 0:
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return json.loads("NaN")  # Always the same object, so equal inside a list or a dict.
    if isinstance(value, Unset):
        return False
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _digest(str(inner(value.tolist())).encode())
    if isinstance(value, np.ndarray | jax.Array):
        array = np.ascontiguousarray(value)
        return _digest(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        described = {"kind": CLASS_NAMES.get(type(value), type(value).__qualname__)}
        earlier = _earlier_defaults(type(value))
        for field in tree_fields(value):
            setting = inner(getattr(value, field.name))
            default = earlier.get(field.name, default_of(field))
            is_default = default is not dataclasses.MISSING and setting == inner(default)
            if defaults or not is_default:
                described[stored_name(value, field.name)] = setting
        return described
    if not jax.tree_util.all_leaves([value]):
        return {"kind": type(value).__qualname__, "leaves": inner(jax.tree.leaves(value))}
    if callable(value) and not isinstance(value, type):
        return _code(value, inner)
    if objects and not isinstance(value, type):
        return f"{name_of(value)} {_digest(str(inner(_content_of(value))).encode())}"
    return name_of(value)


def _content_of(value: Any) -> object:
    """What a copy of `value` would be made from."""
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, bytes | bytearray | complex):
        return repr(value)
    try:
        _, *parts = value.__reduce_ex__(2)
    except TypeError:
        return None
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _code(function: Any, inner: Any) -> Code:
    if inspect.isfunction(function):
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # A variable that was never set.
                if cell.cell_contents is not function:
                    cells.append(cell.cell_contents)
        keywords = [function.__kwdefaults__] if function.__kwdefaults__ else []
        captured, code = inner([cells, function.__defaults__, *keywords]), function.__code__
        constants = [c for c in code.co_consts if isinstance(c, int | float)]
        content = f"{code.co_names}{constants}{captured}".encode() + code.co_code
        return Code(f"{function.__qualname__} {_digest(content)}")
    if isinstance(function, functools.partial):
        parts = [function.func, function.args, function.keywords]
    elif inspect.ismethod(function):
        parts = [function.__func__, function.__self__]
    else:
        parts = [getattr(function, "__wrapped__", None) or getattr(function, "__dict__", None)]
    return Code(f"{name_of(function)} {_digest(str(inner(parts)).encode())}")


def describe_code(make: Any) -> str:
    """A digest of a class's methods and constants, or of a function. Comments play no part."""

    def content(value: Any) -> object:
        if isinstance(value, staticmethod | classmethod | property):
            value = value.fget if isinstance(value, property) else value.__func__
        if inspect.isfunction(value):
            code = value.__code__
            constants = tuple(None if x is value.__doc__ else x for x in code.co_consts)
            return content((code.replace(co_consts=constants), value.__defaults__))
        if inspect.iscode(value):
            return value.co_code, value.co_names, content(value.co_consts)
        if isinstance(value, tuple):
            return [*map(content, value)]
        return value if isinstance(value, int | float | str) else None

    parts = [make := getattr(make, "func", make)]
    if isinstance(make, type):
        members = [member for cls in make.__mro__[:-1] for member in vars(cls).items()]
        parts = [value for name, value in members if callable(value) or not name.startswith("__")]
    return _digest(repr(content(tuple(parts))).encode())


def _digest(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()[:24]}"


def alike(stored: Any, described: Any, by_name: bool = False) -> bool:
    """Whether two descriptions differ only in their functions; `by_name`, only in their digests."""
    if isinstance(described, Code) and isinstance(stored, str):
        return not by_name or stored.split(" sha256:")[0] == described.split(" sha256:")[0]
    if isinstance(described, dict) and isinstance(stored, dict):
        same_keys = stored.keys() == described.keys()
        return same_keys and all(alike(stored[key], described[key], by_name) for key in stored)
    if isinstance(described, list) and isinstance(stored, list) and len(stored) == len(described):
        return all(alike(old, new, by_name) for old, new in zip(stored, described, strict=True))
    return stored is described or bool(stored == described)


def differences(old: Any, new: Any, name: str = "") -> list[str]:
    """What changed between two descriptions, in words."""
    if alike(old, new):
        return []
    if isinstance(old, dict) or isinstance(new, dict):
        old, new = (side if isinstance(side, dict) else {} for side in (old, new))
        keys = dict.fromkeys([*old, *new])
        absent = "its default"
        return [d for k in keys for d in differences(old.get(k, absent), new.get(k, absent), k)]
    if "sha256:" in str(old):
        return [f"the catalog, table or function behind {name} has changed"]
    return [f"{name} was {old} and is now {new}"]

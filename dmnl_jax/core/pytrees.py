"""Frozen dataclasses that are pytrees."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.core.errors import InputError

T = TypeVar("T")
PyTree: TypeAlias = Any
"""Any nest of containers and `@pytree` classes, with arrays as its leaves."""
_Field: TypeAlias = dataclasses.Field[Any]
_Static: TypeAlias = tuple[tuple[str, object], ...]  # the static fields of an instance, by name

_STATIC_TYPES = (int, bool, int | None, tuple[str, ...], "int", "bool", "int | None")
_REAL_TYPES = (float, float | None, "float", "float | None")
NOT_TRACED = {"not_traced": True}
"""The metadata of a field that is no part of its pytree, and so has its default under `jit`."""

_registering = threading.Lock()
PYTREE_CLASSES: set[type] = set()


class NotGiven(float):
    """A default that differs in type from the same number given. It is static under `jit`."""


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Class decorator: a frozen dataclass that passes through `jit`, `vmap` and `scan`.

    Strings, functions and fields annotated `int`, `bool` or `tuple[str, ...]` are static.
    Everything else is a leaf or holds leaves. A field annotated `float` is a setting: `simulate`
    reads an array there as a grid, and a sweep compiles once for all its values.
    """
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    settings = [field for field in fields if is_real(field) or "check" in field.metadata]
    initialise = cls.__init__

    @functools.wraps(initialise)
    def checked_initialise(self: Any, *args: Any, **kwargs: Any) -> None:
        initialise(self, *args, **kwargs)
        for field in settings:
            value = getattr(self, field.name)
            if check := field.metadata.get("check"):
                object.__setattr__(self, field.name, check(field.name, value))
            elif type(value) is int:
                object.__setattr__(self, field.name, float(value))
        if hasattr(self, "_check"):
            self._check()

    cls.__init__ = checked_initialise  # type: ignore[method-assign]
    cls.__reduce__ = lambda self: (_restore, (type(self), vars(self)))  # type: ignore[method-assign]
    _register(cls)
    return cls


def _restore(cls: type[T], values: dict[str, Any]) -> T:
    """Unpickle, and register the class: one that a worker receives by value is new to its JAX."""
    with _registering:
        _register(cls)
    return evolve(object.__new__(cls), **values)


def _register(cls: type[object]) -> None:
    if cls in PYTREE_CLASSES:
        return
    PYTREE_CLASSES.add(cls)
    fields = tree_fields(cls)
    always_static = {field.name for field in fields if _is_static(field)}
    # A class may name attributes that its checks derive from concrete values, to keep under `jit`.
    derived: tuple[str, ...] = getattr(cls, "_static_attributes", ())

    def flatten(self: object) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Any]], _Static]:
        children, static = [], [(name, getattr(self, name)) for name in derived]
        stay_leaves = self.__dict__.get("_stay_leaves", ())
        for field in fields:
            name, value = field.name, object.__getattribute__(self, field.name)
            if name in always_static or (_is_static_value(value) and name not in stay_leaves):
                static.append((name, value))
            else:
                children.append((jax.tree_util.GetAttrKey(name), value))
        return children, tuple(static)

    def unflatten(static: _Static, children: Iterable[Any]) -> object:
        # Skips `__init__`: JAX rebuilds trees with placeholders, which the checks would refuse.
        self, values, remaining = object.__new__(cls), dict(static), iter(children)
        attributes = self.__dict__
        for field in fields:
            if field.name in values:
                attributes[field.name] = values.pop(field.name)
                continue
            attributes[field.name] = child = next(remaining)
            if _is_static_value(child):  # Such as an Optax label that replaces a leaf.
                attributes["_stay_leaves"] = (*attributes.get("_stay_leaves", ()), field.name)
        attributes.update(values)
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def tree_fields(cls: Any) -> list[_Field]:
    """The fields of a dataclass that are part of its pytree."""
    return [field for field in dataclasses.fields(cls) if "not_traced" not in field.metadata]


def _is_static(field: _Field) -> bool:
    return field.type in _STATIC_TYPES or field.metadata.get("static", False)


def _is_static_value(value: object) -> bool:
    return isinstance(value, (str, NotGiven)) or _is_function(value)


def _is_function(value: object) -> bool:
    """Whether `value` is a function, or a tuple of them as an Optax optimiser is."""
    if isinstance(value, tuple) and value:
        return all(map(_is_function, value))
    return callable(value) and jax.tree_util.all_leaves([value])


def evolve(tree: T, **changes: object) -> T:
    """A copy with some fields changed, unchecked: for values that the library itself computed."""
    copy = object.__new__(type(tree))
    copy.__dict__.update(tree.__dict__, **changes)
    return copy


def with_defaults_as_leaves(tree: T) -> T:
    """`tree`, with each `NotGiven` field a plain number, so that it stacks with other values."""
    fields = vars(tree).items() if dataclasses.is_dataclass(tree) else ()
    plain = {name: float(value) for name, value in fields if isinstance(value, NotGiven)}
    return evolve(tree, **plain) if plain else tree


def part_of(whole: object, cls: type[T]) -> T:
    """A `cls` whose fields are copied from the attributes of `whole` with the same names."""
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    return evolve(object.__new__(cls), **{name: getattr(whole, name) for name in names})


def is_real(field: _Field) -> bool:
    return field.metadata.get("real", False) or field.type in _REAL_TYPES


def real_fields(kind: object) -> set[str]:
    """The names of the real-valued settings of a class or an instance."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name for field in fields if is_real(field)}


def setting_flags(tree: Any) -> list[bool]:
    """For each leaf, whether it is a setting, which may differ by run, and not a shared table."""
    reals = real_fields(tree)
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    flags = []
    for path, child in children:
        is_declared = bool(path) and getattr(path[0], "name", None) in reals
        if child is not None and jax.tree_util.all_leaves([child]):
            flags.append(np.ndim(child) == 0 or is_declared)
        elif is_declared and isinstance(child, dict):
            flags += [True] * len(jax.tree.leaves(child))
        elif child is not None:
            flags += setting_flags(child)
    return flags


def map_leaves(tree: T, setting: Callable[[Any], Any], table: Callable[[Any], Any]) -> T:
    """Apply one function to the settings of `tree` and another to its tables."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, setting_flags(tree), strict=True)
    leaves = [setting(leaf) if is_setting else table(leaf) for leaf, is_setting in pairs]
    return cast(T, jax.tree.unflatten(structure, leaves))


def is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def strongly_typed(tree: T) -> T:
    """A copy of `tree` with no weakly typed leaf, so that an update keeps every dtype."""

    def array(leaf: Any) -> jax.Array:
        is_weak = jax.typeof(leaf).weak_type
        return jnp.array(leaf, jax.typeof(leaf).dtype if is_weak else None)

    return cast(T, jax.tree.map(array, tree))


def shapes_of(tree: T, device: jax.Device | None = None) -> T:
    """`tree` with a `jax.ShapeDtypeStruct` for each array, on `device` if one is given."""
    sharding = None if device is None else jax.sharding.make_single_device_sharding(device)

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        typed = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(jnp.shape(leaf), typed.dtype, sharding=sharding)

    return cast(T, jax.tree.map(shape, tree))


def check_same_form(what: str, before: PyTree, after: PyTree) -> None:
    """Raise unless `after` has the structure, shapes and dtypes of `before`, as a loop needs."""

    def forms(tree: Any) -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(shapes_of(tree))
        return {jax.tree_util.keystr(path): f"{x.dtype}{list(x.shape)}" for path, x in leaves}

    if not isinstance(after, type(before)) and dataclasses.is_dataclass(before):
        raise InputError(f"{what} must be a {type(before).__name__}, not {type(after).__name__}.")
    was, now = forms(before), forms(after)
    for name in was | now:
        old, new = was.get(name, "None"), now.get(name, "None")
        if old != new:
            leaf = f"{name} of {old}" if name else old
            raise InputError(
                f"{what} must keep its form, but {leaf} became {new}. "
                "Give it its final shape and type from the start."
            )
    if len({jax.tree.structure(before), jax.tree.structure(after)}) > 1:
        raise InputError(f"{what} must keep its classes, functions, text and `int` fields.")


def real_bytes() -> int:
    """The size of a real number: 4, or 8 in JAX's x64 mode."""
    return int(jax.dtypes.canonicalize_dtype(float).itemsize)


def size_in_bytes(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))

"""Dataclass fields that know their allowed values."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import NotGiven

T = TypeVar("T")
Real: TypeAlias = float | jax.Array | NDArray[Any]
Auto: TypeAlias = Literal["auto"]
Schedule: TypeAlias = Callable[[jax.Array], Real]
REQUIRED: Any = dataclasses.MISSING
_LONGEST = 2**31 - 2  # Indices have 32 bits, and a table has a spare row.


@dataclasses.dataclass(frozen=True)
class Range:
    """The finite numbers that pass `test`. `words` describe them in an error message."""

    words: str
    test: Callable[[Any], Any]

    def check(self, name: str, value: Any, alternatives: str = "") -> None:
        """Raise unless every number in `value` is allowed. Traced values cannot be read."""
        if is_traced(value):
            return
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and array.size:
            allowed = np.isfinite(array) & self.test(array)
            if allowed.all():
                return
            value = array[~allowed].flat[0].item()
        raise InputError(f"{name} must be {self.words}{alternatives}, not {value!r}.")

    def checked(self, name: str, value: Any, alternatives: str = "") -> Any:
        """`value`, after `check`. A traced value cannot raise, so its bad entries become NaN."""
        if not is_traced(value):
            self.check(name, value, alternatives)
            return value
        array = jnp.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            array = array.astype(float)
        return nan_unless(jnp.isfinite(array) & self.test(array), array)


FINITE = Range("finite", lambda x: True)
POSITIVE = Range("a finite number above 0", lambda x: x > 0)
NON_NEGATIVE = Range("a finite number, 0 or more", lambda x: x >= 0)
FRACTION = Range("a number strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
UNIT_INTERVAL = Range("a number from 0 to 1", lambda x: (x >= 0) & (x <= 1))
ROUNDS = Range("a whole number from 1 to 10⁹", lambda x: (x >= 1) & (x <= 1e9) & (x % 1 == 0))
WHOLE = Range("a whole number from 0 to 2³¹ - 1", lambda x: (x >= 0) & (x < 2**31) & (x % 1 == 0))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or another transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def nan_unless(is_allowed: ArrayLike, value: ArrayLike) -> jax.Array:
    """`value`, with NaN where it is not allowed. NaN in a setting fails its run."""
    return jnp.where(is_allowed, value, jnp.nan)


def has_refused_setting(tree: Any) -> jax.Array:
    """For each run, whether a setting in `tree` came from a traced value that is not allowed."""
    is_refused = jnp.asarray(False)
    for setting in _array_settings(tree):
        is_refused |= jnp.isnan(setting)
    return is_refused


def _array_settings(tree: Any) -> Iterator[Real]:
    """The values of the fields declared with `real`, where they are arrays."""
    for node in jax.tree.leaves(tree, is_leaf=dataclasses.is_dataclass):
        if isinstance(node, type) or not dataclasses.is_dataclass(node):
            continue
        for field in dataclasses.fields(node):
            value = getattr(node, field.name, None)
            if field.metadata.get("real") and isinstance(value, jax.Array | np.ndarray | dict):
                yield from jax.tree.leaves(value)
            else:
                yield from _array_settings(value)


def check_size(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


class Unset(int):
    """A default of False that the user did not give, so that a `LiveAgent` may take it as True."""

    def __repr__(self) -> str:
        return "False"


class FromAuto(str):
    """An option that "auto" chose. It is chosen again by `dataclasses.replace`, or by a load."""


def check_option(name: str, value: T, options: tuple[object, ...]) -> T:
    """`value`, if it is one of `options`."""
    if not any(type(value) is type(option) and value == option for option in options):
        allowed = ", ".join(dict.fromkeys(map(repr, options)))
        raise InputError(f"{name} must be one of {allowed}, not {value!r}.")
    return value


def real(
    default: Any, allowed: Range, *, also: tuple[str | None, ...] = (), schedule: bool = False
) -> Any:
    """A real-valued setting: a pytree leaf, where an array stands for a grid of values.

    `also` lists other values that it may take, such as None or "auto". With `schedule`, it may be a
    function of the round.
    """
    alternatives = "".join(f", or {word!r}" for word in also)

    def check(name: str, value: Any) -> Any:
        if (value is None or isinstance(value, str)) and value in also:
            return value
        if schedule and callable(value):
            return value
        if isinstance(value, NotGiven) and isinstance(default, NotGiven):
            return value
        value = allowed.checked(name, value, alternatives)
        if isinstance(value, jax.Array):
            return value
        return float(value) if np.ndim(value) == 0 else np.asarray(value, float)

    return dataclasses.field(default=default, metadata={"check": check, "real": True})


def real_or_named(default: float, allowed: Range) -> Any:
    """A `real` setting that may also be a dict of them."""
    check_one = real(default, allowed).metadata["check"]

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return check_one(name, value)
        return {str(key): check_one(f"{name} of {key}", each) for key, each in value.items()}

    return dataclasses.field(default=default, metadata={"check": check, "real": True})


class _Sizes(dict[str, int]):
    """A dict that can be static under `jit`."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def named_sizes() -> Any:
    """A dict of whole numbers, static under `jit`. An empty one is None, the default."""

    def check(name: str, value: object) -> _Sizes | None:
        if not isinstance(value, Mapping | None):
            raise InputError(f'{name} must be a dict such as {{"brand": 2}}, not {value!r:.60}.')
        sizes = {str(key): check_size(f"{name} of {key}", n) for key, n in (value or {}).items()}
        return _Sizes(sorted(sizes.items())) or None

    return dataclasses.field(default=None, metadata={"check": check, "static": True})


def size(default: int | None, least: int = 1, *, is_length: bool = True) -> Any:
    """A whole-number setting, static under `jit`. It may be None if that is its default."""

    def check(name: str, value: object) -> int | None:
        if value is None and default is None:
            return None
        checked = check_size(name, value, least)
        if is_length and checked > _LONGEST:
            raise InputError(f"{name} is {checked:,}, and the limit is {_LONGEST:,}.")
        return checked

    return dataclasses.field(default=default, metadata={"check": check})


def option(*options: object) -> Any:
    """A setting with few possible values, static under `jit`. The first is the default."""
    metadata = {"check": lambda name, value: check_option(name, value, options), "static": True}
    return dataclasses.field(default=options[0], metadata=metadata)

"""JAX's settings, which belong to one thread: those that we pass on, and those that we lift."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from dmnl_jax.core.sharding import explicit_mesh_of, with_automatic_axes

F = TypeVar("F", bound=Callable[..., Any])
Snapshot = tuple[tuple[str, Any], ...]

# Devices are chosen apart. The others would trip on our keys, transfers and NaN for "not known".
_NOT_PASSED_ON = ("default_device", "debug_", "transfer_guard", "thread_guard")
_SWITCHES: dict[str, Any] = {
    name: switch
    for name, switch in vars(jax).items()
    if isinstance(switch, type(jax.enable_x64)) and not name.startswith(_NOT_PASSED_ON)
}
_LENIENT: Snapshot = (("numpy_rank_promotion", "allow"), ("numpy_dtype_promotion", "standard"))
_lifted: Any = jax.make_user_context(())  # The caller's values of those, while our code runs.


def jit_is_off() -> bool:
    return bool(cast(Any, jax.config).jax_disable_jit)


def current() -> Snapshot:
    """This thread's settings, for another thread or process to take on."""
    values = {name: switch.value for name, switch in _SWITCHES.items()} | dict(_lifted.value)
    return (*values.items(), ("disable_jit", jit_is_off()))


@contextlib.contextmanager
def applied(snapshot: Snapshot) -> Iterator[None]:
    """A worker's JAX may lack some of the settings, which then mean nothing to it."""
    with contextlib.ExitStack() as stack:
        for name, value in snapshot:
            if name == "disable_jit":
                stack.enter_context(jax.disable_jit(value))
            elif name in _SWITCHES and _SWITCHES[name].value != value:
                stack.enter_context(_SWITCHES[name](value))
        yield


@contextlib.contextmanager
def on_its_own(device: Any) -> Iterator[None]:
    """For one of our compiled programs on `device`, whatever the caller has set for all threads.

    Such a program reports a failed run itself. Its NaN also stands for "not known".
    """
    with (
        jax.default_device(device),
        jax.set_mesh(None),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def default_devices() -> list[Any]:
    """The device or platform of `jax.default_device`, and otherwise all of JAX's."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def _strict() -> Snapshot:
    return tuple((name, now) for name, lax in _LENIENT if (now := _SWITCHES[name].value) != lax)


@contextlib.contextmanager
def leniently() -> Iterator[None]:
    """For our own code, with no strict promotion: runs on the last axis rest on broadcasting."""
    with _lifted(_strict() or _lifted.value), applied(_LENIENT):
        yield


def lenient(function: F) -> F:
    """`function`, run `leniently`, and with no explicit sharding."""
    if getattr(function, "is_lenient", False):
        return function

    @functools.wraps(function)
    def lifting(*args: Any, **kwargs: Any) -> Any:
        mesh = explicit_mesh_of((args, kwargs))
        if mesh is not None:
            with leniently():
                return with_automatic_axes(function, mesh)(*args, **kwargs)
        if not _strict():
            return function(*args, **kwargs)
        with leniently():
            return function(*args, **kwargs)

    vars(lifting)["is_lenient"] = True
    return cast(F, lifting)


def as_strict_as_asked(function: F) -> F:
    """A user's `function`, under the promotion that they set, when our own code calls it."""
    if not (asked := _lifted.value):
        return function

    def restoring(*args: Any) -> Any:
        with applied(asked):
            return function(*args)

    return cast(F, restoring)

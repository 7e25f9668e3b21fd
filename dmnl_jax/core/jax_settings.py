"""JAX's thread-local settings: passing them on to workers, and relaxing strict promotion.

A user may turn on strict rank or dtype promotion. Our code relies on broadcasting, so `lenient`
turns that off around it, and `as_strict_as_asked` turns it on again around the user's own code.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

from dmnl_jax.core.sharding import explicit_mesh_of, with_automatic_axes

F = TypeVar("F", bound=Callable[..., Any])
Snapshot = tuple[tuple[str, Any], ...]

# Devices are chosen separately. The checks would reject our reuse of keys, our transfers, and the
# NaN that stands for "not known".
_NOT_PASSED_ON = ("default_device", "debug_", "transfer_guard", "thread_guard")
_SWITCHES: dict[str, Any] = {
    name: switch
    for name, switch in vars(jax).items()
    if isinstance(switch, type(jax.enable_x64)) and not name.startswith(_NOT_PASSED_ON)
}
_LENIENT: Snapshot = (("numpy_rank_promotion", "allow"), ("numpy_dtype_promotion", "standard"))
_suspended: Any = jax.make_user_context(())  # The caller's strict settings, while our code runs.


def jit_is_off() -> bool:
    return bool(cast(Any, jax.config).jax_disable_jit)


def current() -> Snapshot:
    """This thread's settings, for another thread or process to take on."""
    values = {name: switch.value for name, switch in _SWITCHES.items()} | dict(_suspended.value)
    return (*values.items(), ("disable_jit", jit_is_off()))


def every_option() -> Snapshot:
    """`current`, and JAX's process-wide options too: all that could change a compiled program."""
    options = {name.removeprefix("jax_"): value for name, value in jax.config.values.items()}
    options = {name: x for name, x in options.items() if not name.startswith(_NOT_PASSED_ON)}
    return tuple(sorted((options | dict(current())).items()))


@contextlib.contextmanager
def applied(snapshot: Snapshot) -> Iterator[None]:
    """Apply a `snapshot` in this thread. Settings that this version of JAX lacks are skipped."""
    with contextlib.ExitStack() as stack:
        for name, value in snapshot:
            if name == "disable_jit":
                stack.enter_context(jax.disable_jit(value))
            elif name in _SWITCHES and _SWITCHES[name].value != value:
                stack.enter_context(_SWITCHES[name](value))
        yield


@contextlib.contextmanager
def isolated_on(device: jax.Device) -> Iterator[None]:
    """Run one of our compiled programs on `device`, with no mesh and no checks for NaN or inf.

    Such a program reports a failed run itself, and uses NaN for "not known".
    """
    with (
        jax.default_device(device),
        jax.set_mesh(None),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def default_devices() -> list[jax.Device]:
    """The devices that `jax.default_device` selects, or all of JAX's if it is not set."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def _strict_settings() -> Snapshot:
    now = [(name, _SWITCHES[name].value) for name, _ in _LENIENT]
    return tuple(setting for setting in now if setting not in _LENIENT)


@contextlib.contextmanager
def leniently() -> Iterator[None]:
    """Turn strict promotion off, since code with runs on the last axis relies on broadcasting."""
    with _suspended(_strict_settings() or _suspended.value), applied(_LENIENT):
        yield


def lenient(function: F) -> F:
    """Decorator: run `function` without strict promotion, and without explicit sharding."""
    if getattr(function, "is_lenient", False):
        return function

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        mesh = explicit_mesh_of((args, kwargs))
        if mesh is not None:
            with leniently():
                return with_automatic_axes(function, mesh)(*args, **kwargs)
        if not _strict_settings():
            return function(*args, **kwargs)
        with leniently():
            return function(*args, **kwargs)

    vars(wrapper)["is_lenient"] = True
    return cast(F, wrapper)


def as_strict_as_asked(function: F) -> F:
    """Wrap a user's `function` so that it runs under their promotion settings, and not ours."""
    if not (asked := _suspended.value):
        return function

    def strict(*args: Any) -> Any:
        with applied(asked):
            return function(*args)

    return cast(F, strict)

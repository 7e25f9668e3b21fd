"""`jax.jit` for our own code, and for functions that may call a user's."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from dmnl_jax.compilation import programs
from dmnl_jax.compilation.reachable import Reachable
from dmnl_jax.compilation.user_code import user_code_in_structure
from dmnl_jax.core.jax_settings import jit_is_off, lenient
from dmnl_jax.core.settings import is_traced

F = TypeVar("F", bound=Callable[..., Any])


def jit(function: F) -> F:
    """`jax.jit` for code that never calls a user's. It compiles even if `jit` is turned off."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def always_compiled(*args: Any, **kwargs: Any) -> Any:
        with jax.disable_jit(False) if jit_is_off() else contextlib.nullcontext():
            return compiled(*args, **kwargs)

    return lenient(cast(F, always_compiled))


def jit_step(function: F, **options: Any) -> F:
    """`jax.jit` for a function that may call users' code. `jax.disable_jit` applies to that code.

    `jit` would remember the globals that such code once read. So the function is traced again in
    every enclosing trace, and in a plain call whenever anything that the code can reach has
    changed.
    """
    compiled = jax.jit(function, **options)

    def uncached() -> Callable[..., Any]:
        return jax.jit(functools.partial(function), **options)

    @functools.wraps(function)
    def step(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        code = user_code_in_structure(structure)
        # A method that a user's class inherits is still ours.
        if jit_is_off() and all(part in map(type, args[:1]) for part in code):
            with jax.disable_jit(False):
                return compiled(*args, **kwargs)
        if not code or jit_is_off():
            return compiled(*args, **kwargs)
        if is_traced(leaves):
            return uncached()(*args, **kwargs)
        latest: dict[str, Any] = programs.cached((function, structure), dict)
        current = latest["step"] if latest.get("reach") == Reachable(code) else uncached()
        result = current(*args, **kwargs)
        # What the call itself changed, such as a log that it keeps, is no reason to trace again.
        latest.update(step=current, reach=Reachable(code))
        return result

    return lenient(cast(F, step))

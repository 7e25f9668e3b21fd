"""The cache of compiled programs, which simulations, live agents and checks share."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from dmnl_jax.compilation import jaxprs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.jaxprs import Fingerprint
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core import jax_settings
from dmnl_jax.core.pytrees import shapes_of

T = TypeVar("T")


class _Entry:
    def __init__(self) -> None:
        self.lock, self.value = threading.Lock(), list[Any]()


_looking_up = threading.Lock()


@functools.lru_cache(maxsize=160)
def entries(key: Hashable) -> _Entry:
    return _Entry()


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, once for `key` and JAX's settings. Any users' code needs its fingerprint there."""
    with _looking_up:
        entry = entries((key, jax_settings.current()))
    # Threads that need the same program wait for one compilation; others go side by side.
    with entry.lock:
        if not entry.value:
            entry.value.append(build())
    value: T = entry.value[0]
    return value


def signature(shapes: Any) -> Hashable:
    """All of `shapes` that a program depends on, as part of a key."""
    leaves, structure = jax.tree.flatten(shapes)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def compiled(
    target: Target,
    function: Callable[..., Any],
    *arguments: Any,
    static: tuple[Hashable, ...] = (),
    fingerprint: Fingerprint | None = None,
) -> Any:
    """The program of `function(*static, *arguments)`, for arguments of these shapes.

    Users' code among them is traced again to see whether it has changed, unless the caller has just
    done so and passes the `fingerprint`.
    """
    shapes, bound = shapes_of(arguments, target.device), functools.partial(function, *static)
    if (is_own := bool(user_code_in(shapes))) and fingerprint is None:
        fingerprint = jaxprs.fingerprint(target.trace(bound, *shapes)[0])
    key = (target, function, static, signature(shapes), fingerprint)
    return cached(key, functools.partial(target.compile, bound, *shapes, is_own=is_own))

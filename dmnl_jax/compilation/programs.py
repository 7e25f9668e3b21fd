"""The cache of compiled programs, which simulations, live agents and checks share."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax

from dmnl_jax.compilation import jaxprs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.jaxprs import Fingerprint
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core import jax_settings
from dmnl_jax.core.pytrees import PyTree, shapes_of

T = TypeVar("T")


_looking_up = threading.Lock()


@functools.lru_cache(maxsize=160)
def entries(key: Hashable) -> tuple[threading.Lock, list[Any]]:
    """The cache's entry for `key`: a lock, and a list that holds the value once it is built."""
    return threading.Lock(), []


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, once for each `key` and state of JAX's settings.

    If the value depends on users' code, `key` must include that code's fingerprint.
    """
    with _looking_up:
        lock, built = entries((key, jax_settings.current()))
    # Threads that need the same program wait for one compilation. Others compile in parallel.
    with lock:
        if not built:
            built.append(build())
    return cast(T, built[0])


def signature(shapes: PyTree) -> Hashable:
    """The structure, shapes and dtypes of `shapes`, as part of a cache key."""
    leaves, structure = jax.tree.flatten(shapes)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def compiled(
    target: Target,
    function: Callable[..., Any],
    *arguments: PyTree,
    static: tuple[Hashable, ...] = (),
    fingerprint: Fingerprint | None = None,
) -> Any:
    """The program of `function(*static, *arguments)`, for arguments of these shapes.

    Users' code among them is traced again to see whether it has changed, unless the caller has just
    done so and passes the `fingerprint`.
    """
    shapes, bound = shapes_of(arguments, target.device), functools.partial(function, *static)
    is_own = bool(user_code_in(shapes))
    if is_own and fingerprint is None:
        fingerprint = jaxprs.fingerprint(target.trace(bound, *shapes)[0])
    key = (target, function, static, signature(shapes), fingerprint)
    return cached(key, functools.partial(target.compile, bound, *shapes, is_own=is_own))

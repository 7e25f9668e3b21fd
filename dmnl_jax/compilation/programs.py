"""The cache of compiled programs, which simulations, live agents and checks share.

A program is looked for in memory, and then on disk. There, built-in code is found by its name and
the shapes of its arguments, and so needs no tracing. Users' code is found by its trace.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from dmnl_jax.compilation import disk_cache, jaxprs
from dmnl_jax.compilation.compiler import Target, Traced
from dmnl_jax.compilation.forms import Form, in_form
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
    key = (function, static, signature(shapes))
    if not user_code_in(shapes):
        return built_in(target, key, functools.partial(target.compile, bound, *shapes))
    traced = None
    if fingerprint is None:
        traced = target.trace(bound, *shapes)
        fingerprint = jaxprs.fingerprint(traced.jaxpr)
    return cached((target, key, fingerprint), lambda: compile_any(target, bound, shapes, traced))


def built_in(target: Target, key: Hashable, build: Callable[[], T]) -> T:
    """`cached`, and kept on disk too, for a value that none of users' code goes into."""
    return cached((target, key), lambda: kept(target, key, build))


def kept(target: Target, key: object, build: Callable[[], T]) -> T:
    """`build()`, or what it gave for `target` and `key` in an earlier process."""
    how = target.form, target.way, target.options, target.donated
    return disk_cache.kept((how, key), build, target.device)


def compile_any(
    target: Target,
    function: Callable[..., Any],
    shapes: Sequence[PyTree],
    traced: Traced | None = None,
) -> Any:
    """`target.compile` for a function that may call users' code, and may be `traced` already.

    Such code runs eagerly if `jit` is off.
    """
    if not user_code_in(shapes):
        return target.compile(function, *shapes)
    if jax_settings.jit_is_off():
        return functools.partial(_eagerly, target.form, function, jax.tree.structure(tuple(shapes)))
    traced = traced or target.trace(function, *shapes)
    fingerprint = jaxprs.fingerprint(traced.jaxpr)
    if not fingerprint.is_complete:
        return target.compile_trace(lambda: traced)

    def kept_with(result: PyTree) -> Any:
        key = signature((traced.arguments, result)), fingerprint.digest
        build = functools.partial(target.compile_trace, lambda: traced._replace(result=result))
        return kept(target, key, build)

    if not user_code_in(traced.result):
        return kept_with(traced.result)
    # Users' classes and functions cannot be kept, so the program returns plain leaves.
    leaves, structure = jax.tree.flatten(traced.result)
    program = kept_with(leaves)
    return lambda *arguments: jax.tree.unflatten(structure, program(*arguments))


@jax_settings.lenient
def _eagerly(form: Form, function: Callable[..., Any], structure: Any, *arguments: PyTree) -> Any:
    with in_form(form):
        return function(*structure.unflatten(map(jnp.asarray, jax.tree.leaves(arguments))))

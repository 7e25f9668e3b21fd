"""Checks of what the entry points are given."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dmnl_jax.agents.python import is_plain_class
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.pytrees import is_key
from dmnl_jax.core.settings import check_size, is_traced
from dmnl_jax.environments.protocol import warn_of_uncalled_methods
from dmnl_jax.simulation import memory

MAX_HORIZON = 10**9
RUN_BYTES = 200  # to plan a run and hold its last results
_PROTOCOLS = {"environment": ("problem", "init", "observe"), "agent": ("init", "select", "update")}


def check_protocol(role: str, instance: Any) -> None:
    kind = instance if isinstance(instance, type) else type(instance)
    if role == "agent" and is_plain_class(kind):
        raise InputError(
            f"{kind.__name__} cannot be the agent: it lacks init. If it is a plain class with "
            f"mutable state, pass dj.PythonAgent({kind.__name__})."
        )
    if isinstance(instance, type):
        raise InputError(f"The {role} must be an instance: write {instance.__name__}().")
    name = type(instance).__name__
    if missing := [part for part in _PROTOCOLS[role] if not hasattr(instance, part)]:
        raise InputError(f"{name} cannot be the {role}: it lacks {', '.join(missing)}.")
    if jax.tree_util.all_leaves([instance]):
        raise InputError(f"{name} must be a pytree: decorate the class with @dmnl_jax.pytree.")
    for path, leaf in jax.tree.leaves_with_path(instance):
        if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufcV":
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} is {leaf!r:.60}. A field must hold numbers "
                "or arrays, or be text, a function or a tuple of functions."
            )
    if role == "environment":
        warn_of_uncalled_methods(instance)


def check_horizon(horizon: Any) -> int:
    if (checked := check_size("horizon", horizon)) > MAX_HORIZON:
        raise InputError(f"horizon is {checked:,}, and the limit is {MAX_HORIZON:,}.")
    return checked


def check_seeds(seeds: Any) -> Any:
    """The seeds as an array of uint32."""
    if isinstance(seeds, jax.Array | np.ndarray):
        _check_not_a_key(seeds)
    if is_traced(seeds):
        if (seeds := jnp.asarray(seeds)).ndim != 1:
            raise InputError("Traced seeds must be a vector. For one seed, pass seed[None].")
        if not jnp.issubdtype(seeds.dtype, jnp.integer):
            raise InputError(f"seeds must be whole numbers, not {seeds.dtype}.")
        return seeds.astype(jnp.uint32)
    if isinstance(seeds, range):
        _check_count(max(0, (seeds.stop - seeds.start) // seeds.step))
        seeds = np.arange(seeds.start, seeds.stop, seeds.step)
    if np.ndim(seeds) == 0:
        count = check_size("seeds", np.asarray(seeds).item())
        return np.arange(_check_count(count), dtype=np.uint32)
    array = np.asarray(seeds)
    whole = array.ndim == 1 and array.size and array.dtype.kind in "iu"
    if not whole or array.min() < 0 or array.max() >= 2**32 or len(np.unique(array)) < len(array):
        raise InputError(
            "seeds must be a count, or a list of distinct whole numbers from 0 to 2³² - 1, "
            f"not {seeds!r:.80}."
        )
    return array.astype(np.uint32)


def _check_count(count: int) -> int:
    if count > 2**32:
        raise InputError(f"seeds asks for {count:,} runs, and there are only 2³² seeds.")
    memory.check_fits(f"The results of {count:,} seeds", count * RUN_BYTES, "Lower seeds.")
    return count


def check_seed(seed: Any) -> Any:
    """One seed, as an array of uint32."""
    is_whole = not isinstance(seed, bool) and not (
        is_traced(seed) and jnp.issubdtype(seed.dtype, jnp.inexact)
    )
    if np.ndim(seed) or not is_whole:
        raise InputError(f"seed must be one whole number, not {seed!r:.60}. For many, use vmap.")
    return check_seeds(seed[None] if isinstance(seed, jax.Array) else [seed])


def _check_not_a_key(seeds: Any) -> None:
    advice = "Each run makes its own keys: pass a count, or a list of whole numbers such as [42]."
    looks_like_one = seeds.dtype == np.uint32 and seeds.shape[-1:] == (2,)
    if is_key(seeds) or (looks_like_one and seeds.ndim > 1):
        raise InputError(f"seeds cannot be random keys. {advice}")
    # An old-style key is a plain array, which two seeds may also be.
    if looks_like_one:
        warnings.warn(
            f"seeds looks like a jax.random.PRNGKey, and is taken as two seeds. {advice}",
            ResultWarning,
            stacklevel=4,
        )

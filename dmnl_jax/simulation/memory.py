"""Refusals of what the machine's memory cannot hold, made before any of it is taken."""

import contextlib
import dataclasses
import math
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax

from dmnl_jax.agents.protocol import Agent, first_state
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import size_in_bytes
from dmnl_jax.model.problem import Problem

_LARGE = 2000  # A size below this is unlikely to be what fills the memory.
_SURELY_FREE = 100_000_000  # bytes, for which the system need not be asked
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ROSTER_BYTES = 12  # for each id of a live agent


def _first_number_in(path: str) -> int:
    with open(path) as file:  # noqa: PTH123
        return int(file.read().partition(" ")[0])


def limit() -> float:
    """The most bytes that this process could yet take, by the machine, any container and ulimit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits, cap = [page * os.sysconf("SC_PHYS_PAGES")], resource.getrlimit(resource.RLIMIT_AS)[0]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(_first_number_in(path))
    if cap != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):
            cap -= page * _first_number_in("/proc/self/statm")
        limits.append(max(cap, 0))
    return min(limits)


def check_fits(what: str, needed: float, remedy: str) -> None:
    if needed > _SURELY_FREE and needed > (most := limit()):
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB, and this process can have "
            f"{most / 1e9:,.1f} GB. {remedy}"
        )


def large_sizes(*owners: Any) -> str:
    """The largest whole-number settings, in words such as "num_ids = 1,000,000", or ""."""

    def sizes(owner: Any) -> Iterator[tuple[str, int]]:
        for name, value in vars(owner).items() if dataclasses.is_dataclass(owner) else ():
            yield from [(name, value)] if isinstance(value, int) else sizes(value)

    found = {name: size for owner in owners for name, size in sizes(owner) if size >= _LARGE}
    return " or ".join(
        f"{n} = {found[n]:,}" for n in sorted(found, key=found.__getitem__)[::-1][:3]
    )


def check_state_fits(agent: Agent, problem: Problem, seed_key: jax.Array, copies: int) -> None:
    """For so many `copies` of one run's state, and the names that a live agent keeps."""
    if not (sizes := large_sizes(agent, problem)):
        return
    needed = _ROSTER_BYTES * ((problem.num_ids or 0) + (problem.num_users or 0))
    with contextlib.suppress(jax.errors.JAXTypeError):  # A live agent's `init` need not trace.
        shapes = jax.eval_shape(lambda: first_state(agent, problem, seed_key))
        needed += copies * size_in_bytes(shapes)
    check_fits(f"The state of {type(agent).__name__}", needed, f"Lower {sizes}.")

"""How runs are packed into batches of one shape."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.errors import InputError
from dmnl_jax.pytrees import setting_flags
from dmnl_jax.simulation.pairing import Pairing

Indices = NDArray[np.int64]

DEFAULT_MEMORY = 2_000_000_000
_VECTOR = 16
_CPU_WIDTH, _ACCELERATOR_WIDTH = 256, 16_384
_CPU_CACHE_BYTES = 3 * 2**19
_MAX_COPIES = 16
# Drawing and solving a context, relative to one agent's turn.
_ENVIRONMENT_COST = 0.6


@dataclasses.dataclass(frozen=True)
class Resources:
    """Where batches run: JAX's backend, how many at a time, and the bytes for each."""

    backend: str
    workers: int
    memory: int


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_resources(memory: int = DEFAULT_MEMORY) -> Resources:
    """A batch per core or per accelerator, each within `memory`."""
    backend, devices = jax.default_backend(), jax.local_device_count()
    return Resources(backend, max(cores(), devices) if backend == "cpu" else devices, memory)


def _widest(pairing: Pairing, resources: Resources) -> int:
    fits = resources.memory // pairing.run_bytes
    if fits < 1:
        raise InputError(
            f"One run needs about {pairing.run_bytes / 1e6:,.1f} MB, and the memory budget is "
            f"{resources.memory / 1e6:,.1f} MB. Raise the budget, or lower the sizes or horizon."
        )
    if resources.backend != "cpu":
        return min(fits, _ACCELERATOR_WIDTH)
    cached = _CPU_CACHE_BYTES // pairing.hot_bytes // _VECTOR * _VECTOR
    return min(fits, _CPU_WIDTH, max(cached, _VECTOR))


def pack(worlds: Indices, pairing: Pairing, resources: Resources) -> Indices:
    """The number of the run in each place, `[batches, copies, seeds]`, with -1 for padding.

    Runs with the same entry in `worlds` have the same environment and seed. They are stacked as
    copies where that saves work, so that their contexts are drawn once.
    """
    widest = _widest(pairing, resources)
    order = np.argsort(worlds, kind="stable")
    _, first, sizes = np.unique(worlds[order], return_index=True, return_counts=True)

    def shape_for(copies: int) -> tuple[int, int]:
        columns = int((-(-sizes // copies)).sum())
        batches = -(-columns // (widest // copies))
        batches = min(-(-batches // resources.workers) * resources.workers, columns)
        width = -(-columns // batches)
        step = min(1 << (width - 1).bit_length(), _VECTOR)
        width = min(-(-width // step) * step, widest // copies)
        return -(-columns // width), width

    def cost(copies: int) -> float:
        batches, width = shape_for(copies)
        turns = -(-batches // resources.workers)
        return turns * (_ENVIRONMENT_COST * (width + _VECTOR) + copies * width + _VECTOR)

    copies = min(range(1, min(int(sizes.max()), _MAX_COPIES, widest) + 1), key=cost)
    batches, width = shape_for(copies)
    rank = np.arange(len(order)) - np.repeat(first, sizes)
    columns = -(-sizes // copies)
    columns_before = columns.cumsum() - columns
    places = np.full((batches * width, copies), -1, np.int64)
    places[np.repeat(columns_before, sizes) + rank // copies, rank % copies] = order
    return places.reshape(batches, width, copies).swapaxes(1, 2)


def filled(places: Indices) -> Indices:
    """One batch's places, `[copies, seeds]`, with each padded one repeating a real run."""
    top = np.where(places[0] >= 0, places[0], places[0, 0])
    return np.where(places >= 0, places, top)


def stack(instances: Sequence[Any]) -> Any:
    """One pytree with the settings of `instances` on a last axis, and their shared tables."""
    distinct = {id(instance): instance for instance in instances}
    leaves_of = {key: jax.tree.leaves(instance) for key, instance in distinct.items()}
    columns = zip(*(leaves_of[id(instance)] for instance in instances), strict=True)
    leaves = [
        np.asarray(column) if is_setting else np.asarray(column[0])[..., None]
        for column, is_setting in zip(columns, setting_flags(instances[0]), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(instances[0]), leaves)

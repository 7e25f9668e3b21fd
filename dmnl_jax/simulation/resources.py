"""The devices, threads and memory that batches run on."""

import contextlib
import dataclasses
import os
from typing import Any

import jax

from dmnl_jax.core import jax_settings
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import POSITIVE

DEFAULT_MEMORY = 2_000_000_000  # bytes of a batch on a CPU
# JAX's pool is by default 75% of a GPU's memory. The batch before may not have been freed yet.
_SHARE_OF_THE_POOL = 0.5


@dataclasses.dataclass(frozen=True)
class Resources:
    """Where batches run: JAX's backend, how many at a time, the bytes for each, and the devices."""

    backend: str
    workers: int
    memory: int
    devices: tuple[Any, ...] = ()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_resources(memory: float | None = None, device: str | None = None) -> Resources:
    """A batch per core or per accelerator, each within `memory`."""
    devices = jax_settings.default_devices() if device is None else devices_named(device)
    backend, count = devices[0].platform, len(devices)
    workers = max(cores(), count) if backend == "cpu" else count
    memory = budget(memory, min(map(room_on, devices)))
    return Resources(backend, 1 if jax_settings.jit_is_off() else workers, memory, tuple(devices))


def room_on(device: Any) -> int:
    """The bytes that a batch may take on `device` by default."""
    limit = None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
    return int(DEFAULT_MEMORY if limit is None else _SHARE_OF_THE_POOL * limit)


def budget(memory: float | None, default: int) -> int:
    if memory is None:
        return default
    POSITIVE.check("memory", memory)
    return int(memory)


def name_of(device: Any) -> str:
    return f"{device.platform}:{device.id}"


def devices_named(names: str) -> list[Any]:
    """The local devices that `names` lists, such as "cpu", "gpu" or "gpu:0,gpu:2"."""
    present = jax.local_devices()
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
        present = list(dict.fromkeys([*present, *jax.local_devices(backend="cpu")]))
    found = []
    for name in str(names).lower().replace("cuda", "gpu").split(","):
        named = [d for d in present if name.strip() in (d.platform, name_of(d))]
        if not named:
            message = f"There is no device {name!r}. JAX sees {', '.join(map(name_of, present))}."
            if all(device.platform == "cpu" for device in present):
                message += ' For a GPU, install the extra "cuda13", or "cuda" for CUDA 12.'
            raise InputError(message)
        found += named
    if len({device.platform for device in found}) > 1:
        raise InputError(f"The devices must be of one kind, not {names}.")
    return list(dict.fromkeys(found))

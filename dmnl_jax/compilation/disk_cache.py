"""Keeps compiled programs, and what tracing found, for later processes.

A stale program would give wrong numbers in silence, so an entry's name is a hash of all that
decides it. Whatever goes wrong in keeping or loading one, the value is simply built.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from dmnl_jax.compilation import cache_folder, source
from dmnl_jax.core import jax_settings

T = TypeVar("T")

_LIBRARIES = ("jax", "jaxlib", "numpy", "optax", "scipy")
_PROCESSOR = re.compile(r"^(?:vendor_id|cpu family|model|flags|Features|CPU [ip]).*", re.MULTILINE)
_FLAGS_AT_IMPORT = os.environ.get("XLA_FLAGS")  # XLA reads them once, and they may change later.
_naming, _thread = threading.Lock(), threading.local()
_writer = ThreadPoolExecutor(1)  # So that no answer waits for it. Python does, before it exits.


def kept(key: object, build: Callable[[], T], device: jax.Device | None = None) -> T:
    """`build()`, or what that gave in an earlier process.

    The `repr` of `key` must tell apart all that the value depends on, other than this package, the
    libraries, the machine and JAX's settings. Any programs in the value are for `device`.
    """
    folder, name = cache_folder.location(), None
    # With the lock, threads go on to build in the order that they came.
    with _naming, contextlib.suppress(OSError, importlib.metadata.PackageNotFoundError):
        name = None if folder is None else _name_of(key, device)
    if folder is None or name is None:
        return build()
    # Pickle and XLA can each fail with any kind of error.
    with contextlib.suppress(Exception):
        if content := cache_folder.read(folder, name):
            unpickler = _Unpickler(io.BytesIO(content), device)
            if _has_the_same_code(unpickler.load()):
                value: T = unpickler.load()
                return value
    hits_before = _hits_in_jaxs_cache()
    value = build()
    # XLA saves a program that it loaded from JAX's own cache without its machine code.
    if _hits_in_jaxs_cache() == hits_before and source.digest_of_files() is not None:
        with contextlib.suppress(Exception):
            _writer.submit(_write, folder, name, source.digests_of_modules(), value)
    return value


def _write(folder: Path, name: str, modules: dict[str, str], value: object) -> None:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(modules)
    pickler.dump(value)
    cache_folder.write(folder, name, file.getvalue())


def _name_of(key: object, device: jax.Device | None) -> str | None:
    """The entry's name; or None if something that decides it cannot be identified."""
    described = re.sub(r"<function (\w+) at 0x\w+>", r"\1", repr(key))
    files = source.digest_of_files()
    if files is None or " at 0x" in described:
        return None
    hardware = device and (device.id, device.device_kind, device.client.platform_version)
    flags = _FLAGS_AT_IMPORT, os.environ.get("XLA_FLAGS")
    decisive = described, files, _installation(), hardware, flags, jax_settings.every_option()
    return hashlib.sha256(repr(decisive).encode()).hexdigest()


@functools.cache
def _installation() -> object:
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return sys.version, versions, platform.machine(), _processor()


def _processor() -> object:
    """XLA would load a program made for another processor, and clusters share home folders."""
    description = Path("/proc/cpuinfo")
    lines = _PROCESSOR.findall(description.read_text()) if description.exists() else []
    return sorted(set(lines)) or platform.node()


def _has_the_same_code(then: dict[str, str]) -> bool:
    """Whether no module is monkeypatched now, or was then. One that is not loaded cannot be."""
    now = source.digests_of_modules()
    return all(now.get(module, digest) == digest for module, digest in then.items())


def _hits_in_jaxs_cache() -> int:
    """How many programs this thread has loaded from JAX's own cache, which a user may turn on."""
    return getattr(_thread, "hits", 0)


def _count_hit(event: str, **details: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.hits = _hits_in_jaxs_cache() + 1


jax.monitoring.register_event_listener(_count_hit)


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        is_program = isinstance(value, jax.stages.Compiled)
        return serialize_executable.serialize(value) if is_program else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, device: jax.Device | None) -> None:
        super().__init__(file)
        self._device = device

    def persistent_load(self, serialized: Any) -> jax.stages.Compiled:
        assert self._device is not None
        executable, in_tree, out_tree = serialized
        if b"lapack_" in executable:
            # Only lowering sets LAPACK up, and without that the program would crash the process.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        program: jax.stages.Compiled = serialize_executable.deserialize_and_load(
            executable, in_tree, out_tree, self._device.client, [self._device]
        )
        return program

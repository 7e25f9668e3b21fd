"""Batches on a Dask cluster. Workers get all that they need from the client, and write no files."""

import asyncio
import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import math
import pickle
import sys
import sysconfig
import time
import uuid
import warnings
from collections.abc import Generator, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from dmnl_jax import __version__
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import ClusterError, InputError, missing_extra
from dmnl_jax.core.pytrees import size_in_bytes
from dmnl_jax.simulation import executor
from dmnl_jax.simulation.executor import JobGroup, Name, Progress
from dmnl_jax.simulation.jobs import Job
from dmnl_jax.simulation.resources import Resources, budget
from dmnl_jax.stored.batches import portable
from dmnl_jax.sweep.spec import Spec

_CONNECT_SECONDS = 10
_LONGEST_SLICE_SECONDS = 10.0
_LOST = "The connection to the Dask scheduler was lost."


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        yield client


@contextlib.contextmanager
def _explained(client: Any) -> Iterator[None]:
    """Turn the ways in which a cluster fails into one error that names the cause."""
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        raise ClusterError(
            "Workers kept dying on one batch, most often for want of memory. Raise their "
            "--memory-limit, or lower --memory and use a new folder."
        ) from error
    except Exception as error:
        lost = (futures.CancelledError, distributed.comm.core.CommClosedError, TimeoutError)
        if isinstance(error, lost) or client.status != "running":
            raise ClusterError(_LOST) from error
        raise


def resources(client: Any, memory: float | None) -> Resources:
    """Wait for a worker, and see what the workers have."""

    # Nested, so that it travels to workers that lack us.
    def installed(dask_worker: Any) -> tuple[str, str, float, int]:
        try:
            import jax

            import dmnl_jax
        except ImportError:
            return "none", "", 0, 0
        if dmnl_jax.__version__ != __version__:
            return dmnl_jax.__version__, "", 0, 0
        from dmnl_jax.simulation.resources import room_on

        limit = dask_worker.memory_manager.memory_limit or float("inf")
        threads, room = dask_worker.state.nthreads, min(map(room_on, jax.local_devices()))
        room //= 1 if jax.default_backend() == "cpu" else -(-threads // jax.local_device_count())
        return __version__, jax.default_backend(), limit / threads, room

    with _explained(client):
        client.wait_for_workers(1)
        workers, threads = client.run(installed), sum(client.nthreads().values())
    for address, (version, *_) in workers.items():
        if version != __version__:
            raise InputError(
                f"The worker at {address} has dmnl-jax version {version}. Install {__version__}."
            )
    _, backends, limits, rooms = zip(*workers.values(), strict=True)
    memory = budget(memory, min(rooms))
    backend = min(backends, key=lambda name: name != "cpu")
    if backend == "cpu":  # Dask pauses a worker that nears its limit, and then kills it.
        memory = int(min(memory, min(limits) / 2))
    return Resources(backend, max(threads, 1), int(memory))


def names(client: Any) -> list[str]:
    with _explained(client):
        return list(client.nthreads())


@functools.lru_cache(maxsize=32)
def _structure(skeleton: bytes) -> Any:
    """Unpickled once, since a second copy of a function would be compiled again."""
    return jax.tree.structure(pickle.loads(skeleton)[1])


def _work(members: list[tuple[bytes, list[Any], bytes]], seconds: float) -> list[Progress]:
    def restored(skeleton: bytes, leaves: list[Any], rest: bytes) -> tuple[Job, Progress]:
        job, progress = pickle.loads(rest)
        return dataclasses.replace(job, batch=_structure(skeleton).unflatten(leaves)), progress

    try:
        group = [restored(*member) for member in members]
        sent = size_in_bytes([progress.carry for _, progress in group])
        seconds = max(seconds, sent / executor.BYTES_PER_SECOND)
        seconds = math.inf if group[0][0].preflight.in_python else seconds
        return [portable(progress) for progress in executor.work(group, seconds)]
    except ImportError as error:
        raise InputError(
            f"A worker cannot import what your code needs: {error}. Install it on the workers, or "
            "keep it beside your module and import it at the top of that file."
        ) from None


def _local_modules(spec: Spec) -> list[Any]:
    """The user's modules that are not installed, and those beside them: workers lack these."""

    def path_of(module: Any) -> Path | None:
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
        ours = file.endswith(".py") and module.__name__.partition(".")[0] == "dmnl_jax"
        return Path(file).resolve() if file.endswith(".py") and not (installed or ours) else None

    def root_of(module: Any) -> Path | None:
        """The folder that it is imported from."""
        if (path := path_of(module)) is None:
            return None
        depth = module.__name__.count(".") + (path.name == "__init__.py")
        return path.parents[min(depth, len(path.parents) - 1)]

    parts = [part for v in (*spec.environments, *spec.agents) for part in user_code_in(v.instance)]
    parts += user_code_in(spec.metrics)
    owners = {getattr(getattr(part, "func", part), "__module__", "") for part in parts}
    roots = {root_of(sys.modules[name]) or Path.cwd() for name in owners if name in sys.modules}
    loaded = {name: module for name, module in list(sys.modules.items()) if name != "__main__"}
    return [m for name, m in loaded.items() if root_of(m) in roots and m.__name__ == name]


def play(
    client: Any, spec: Spec, groups: Iterable[tuple[Sequence[Name], JobGroup]], seconds: float
) -> Generator[tuple[Name, Progress], None, None]:
    """`executor.play` on the cluster. Dask gives a dead worker's slice to another."""
    import cloudpickle

    seconds = min(seconds, _LONGEST_SLICE_SECONDS)
    sweep, sent = uuid.uuid4(), dict[Hashable, Any]()

    def once(key: Hashable, value: Any, pickled: bool) -> Any:
        """`value` on the workers. As a task's result, Dask can restore it if a worker dies."""
        if key not in sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                restore = bytes if pickled else pickle.loads
                sent[key] = client.submit(restore, cloudpickle.dumps(value), pure=False), value
        return sent[key][0]

    def packed(job: Job, progress: Progress) -> Any:
        leaves, structure = jax.tree.flatten(job.batch)
        skeleton = once(structure, (sweep, jax.tree.map(lambda _: 0, job.batch)), pickled=True)
        # Settings and seeds are vectors. The rest are tables, which batches and plans share.
        leaves = [
            once((x.ctypes.data, x.shape, x.strides), x, pickled=False) if x.ndim > 1 else x
            for x in leaves
        ]
        rest = pickle.dumps((dataclasses.replace(job, batch=None), progress))  # type: ignore[arg-type]
        return skeleton, leaves, rest

    async def fetched(task: Any) -> Any:
        with _explained(client):
            return await task

    def submit(group: JobGroup, slot: int) -> Any:
        task = client.submit(_work, [packed(*member) for member in group], seconds, pure=False)
        # Dask's own executor drops an error that it meets in fetching, and never answers.
        return asyncio.run_coroutine_threadsafe(fetched(task), client.loop.asyncio_loop)

    @functools.lru_cache(maxsize=1)
    def threads_at(second: int) -> int:
        if client.status != "running":
            raise ClusterError(_LOST)
        return int(sum(client.nthreads().values()))

    with contextlib.ExitStack() as stack, _explained(client):
        for module in _local_modules(spec):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        # Twice the threads, counted anew as workers join, so that none waits for the client.
        yield from executor.play(groups, submit, lambda: 2 * max(threads_at(int(time.time())), 1))

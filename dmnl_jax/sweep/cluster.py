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
from collections.abc import Awaitable, Generator, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import jax

from dmnl_jax import __version__
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import ClusterError, InputError, missing_extra
from dmnl_jax.simulation import executor
from dmnl_jax.simulation.executor import JobGroup, Name, Progress
from dmnl_jax.simulation.jobs import Job
from dmnl_jax.simulation.resources import Resources, budget
from dmnl_jax.stored.batches import portable
from dmnl_jax.sweep.spec import Spec

if TYPE_CHECKING:
    import distributed

Client: TypeAlias = "distributed.Client"  # In quotes, since Dask is optional.

_CONNECT_SECONDS = 10
_LONGEST_SLICE_SECONDS = 10.0
_LOST = "The connection to the Dask scheduler was lost."


@contextlib.contextmanager
def connected(address: str) -> Iterator[Client]:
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
def _explained(client: Client) -> Iterator[None]:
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


def _threads(client: Any) -> dict[str, int]:
    """Each worker's number of threads, by its address."""
    return dict(client.nthreads())


def resources(client: Client, memory: float | None) -> Resources:
    """Wait for a worker, check the workers' versions, and return their threads and memory."""

    # Nested functions are pickled by value, so this also runs on a worker that lacks dmnl-jax.
    def installed(dask_worker: "distributed.Worker") -> tuple[str, str, float, int]:
        """Our version, JAX's backend, and the host's and the device's memory for one thread."""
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
        if jax.default_backend() != "cpu":
            room //= math.ceil(threads / jax.local_device_count())
        return __version__, jax.default_backend(), limit / threads, room

    with _explained(client):
        client.wait_for_workers(1)
        workers, threads = client.run(installed), sum(_threads(client).values())
    for address, (version, *_) in workers.items():
        if version != __version__:
            raise InputError(
                f"The worker at {address} has dmnl-jax version {version}. Install {__version__}."
            )
    _, backends, limits, rooms = zip(*workers.values(), strict=True)
    memory = budget(memory, min(rooms))
    backend = "cpu" if "cpu" in backends else backends[0]
    if backend == "cpu":  # Dask pauses a worker that nears its limit, and then kills it.
        memory = int(min(memory, min(limits) / 2))
    return Resources(backend, max(threads, 1), int(memory))


def worker_addresses(client: Client) -> list[str]:
    with _explained(client):
        return list(_threads(client))


@functools.lru_cache(maxsize=32)
def _structure(skeleton: bytes) -> Any:
    """A batch's tree structure. Cached, since a second copy of a function would compile again."""
    return jax.tree.structure(pickle.loads(skeleton)[1])


def _work(members: list[tuple[bytes, list[object], bytes]], seconds: float) -> list[Progress]:
    """The task of a worker: run a group of jobs for one slice of about `seconds`."""

    def restored(skeleton: bytes, leaves: list[object], rest: bytes) -> tuple[Job, Progress]:
        job, progress = pickle.loads(rest)
        return dataclasses.replace(job, batch=_structure(skeleton).unflatten(leaves)), progress

    try:
        group = [restored(*member) for member in members]
        # The progress travels with every slice, so a large state needs longer slices.
        sent = sum(len(rest) for _, _, rest in members)
        seconds = max(seconds, sent / executor.BYTES_PER_SECOND)
        first_job, _ = group[0]
        if first_job.preflight.in_python:  # A Python agent's state cannot be sent back.
            seconds = math.inf
        return [portable(progress) for progress in executor.work(group, seconds)]
    except ImportError as error:
        raise InputError(
            f"A worker cannot import what your code needs: {error}. Install it on the workers, or "
            "keep it beside your module and import it at the top of that file."
        ) from None


def _import_root(module: ModuleType) -> Path | None:
    """The folder that a module is imported from; None if it is installed, or is ours."""
    file = getattr(module, "__dict__", {}).get("__file__") or ""
    is_installed = "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))
    if not file.endswith(".py") or is_installed or module.__name__.partition(".")[0] == "dmnl_jax":
        return None
    path = Path(file).resolve()
    depth = module.__name__.count(".") + (path.name == "__init__.py")
    return path.parents[min(depth, len(path.parents) - 1)]


def _local_modules(spec: Spec) -> list[ModuleType]:
    """The user's modules that are not installed, and those beside them: workers lack these."""
    parts = [part for v in (*spec.environments, *spec.agents) for part in user_code_in(v.instance)]
    parts += user_code_in(spec.metrics)
    owners = {getattr(getattr(part, "func", part), "__module__", "") for part in parts}
    roots = {_import_root(sys.modules[name]) or Path.cwd() for name in owners & sys.modules.keys()}
    loaded = {name: module for name, module in list(sys.modules.items()) if name != "__main__"}
    return [m for name, m in loaded.items() if _import_root(m) in roots and m.__name__ == name]


def run(
    client: Client, spec: Spec, groups: Iterable[tuple[Sequence[Name], JobGroup]], seconds: float
) -> Generator[tuple[Name, Progress], None, None]:
    """`executor.schedule` on the cluster. Dask gives a dead worker's slice to another."""
    import cloudpickle

    seconds = min(seconds, _LONGEST_SLICE_SECONDS)
    sweep_id = uuid.uuid4()
    sent: dict[Hashable, tuple[object, object]] = {}  # Keeping the value keeps its address in use.

    def send_once(key: Hashable, value: object, pickled: bool) -> object:
        """A future of `value`. It is a task's result, so Dask can restore it if a worker dies."""
        if key not in sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                restore = bytes if pickled else pickle.loads
                sent[key] = client.submit(restore, cloudpickle.dumps(value), pure=False), value
        return sent[key][0]

    def packed(job: Job, progress: Progress) -> tuple[object, list[object], bytes]:
        leaves, structure = jax.tree.flatten(job.batch)
        zeros = jax.tree.map(lambda _: 0, job.batch)
        skeleton = send_once(structure, (sweep_id, zeros), pickled=True)
        # Settings and seeds are vectors. The rest are tables, which batches and plans share.
        leaves = [
            send_once((x.ctypes.data, x.shape, x.strides), x, pickled=False) if x.ndim > 1 else x
            for x in leaves
        ]
        rest = pickle.dumps((dataclasses.replace(job, batch=None), progress))  # type: ignore[arg-type]
        return skeleton, leaves, rest

    async def fetched(task: Awaitable[list[Progress]]) -> list[Progress]:
        with _explained(client):
            return await task

    def submit(group: JobGroup, slot: int) -> "futures.Future[list[Progress]]":
        task = client.submit(_work, [packed(*member) for member in group], seconds, pure=False)
        # Dask's own executor drops an error that it meets in fetching, and never answers.
        loop: Any = client.loop
        return asyncio.run_coroutine_threadsafe(fetched(task), loop.asyncio_loop)

    @functools.lru_cache(maxsize=1)
    def threads_at(second: int) -> int:
        """The cluster's threads. The cache asks the scheduler at most once a second."""
        if client.status != "running":
            raise ClusterError(_LOST)
        return sum(_threads(client).values())

    with contextlib.ExitStack() as stack, _explained(client):
        for module in _local_modules(spec):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        # Twice the threads, counted anew as workers join, so that none waits for the client.
        yield from executor.schedule(
            groups, submit, lambda: 2 * max(threads_at(int(time.time())), 1)
        )

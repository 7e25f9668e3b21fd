"""Runs batches in slices of time, so that progress shows and an interruption is prompt."""

import concurrent.futures as futures
import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.arrays.batching import runs_first
from dmnl_jax.compilation.forms import Form
from dmnl_jax.core import jax_settings
from dmnl_jax.core.pytrees import PyTree, is_key, size_in_bytes
from dmnl_jax.simulation import loop
from dmnl_jax.simulation.faults import Cause
from dmnl_jax.simulation.interaction import Carry
from dmnl_jax.simulation.jobs import Job, Program, in_advance
from dmnl_jax.simulation.loop import Chunk
from dmnl_jax.simulation.memory import check_fits
from dmnl_jax.simulation.plans import Plan
from dmnl_jax.simulation.python_loop import ONE_AT_A_TIME, PythonLoop
from dmnl_jax.simulation.resources import Resources

Name = TypeVar("Name")

SLICE_SECONDS = 0.5
_LONGEST_WAIT = 2.0  # seconds, after which `capacity` may find that a cluster has grown or gone
BYTES_PER_SECOND = 4e7  # A slice that copies or sends a large carry must be longer, to repay that.
_LONGEST_SLICE = 5.0  # seconds

_thread = threading.local()
_device_turns = itertools.count()


@dataclasses.dataclass(frozen=True)
class Progress:
    """How far a batch has come. The numbers do not depend on where the slices fell."""

    round: int = 0
    carry: Carry | Callable[[Carry], Carry] | None = None  # or a function to it from its shapes
    records: NDArray[Any] | None = (
        None  # [rows of `Interaction.record`, rounds recorded so far, runs]
    )
    failures: NDArray[np.int32] | None = None  # as from `Interaction.failures`
    rounds_per_second: float = 0.0
    compile_seconds: float = 0.0  # of the latest slice
    python_loop: PythonLoop | None = None  # in place of a carry; it cannot be stored or sent

    @property
    def finite(self) -> NDArray[np.bool_]:
        assert self.failures is not None
        return np.asarray(self.failures[1] == Cause.NONE)


JobGroup = Sequence[tuple[Job, Progress]]
"""Jobs that run together: one, or staged ones with the same contexts and at the same round."""


def _device_of_thread() -> Any:
    devices = jax_settings.default_devices()
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_device_turns)
    return devices[_thread.turn % len(devices)]


def _blank(shape: jax.ShapeDtypeStruct) -> Any:
    if is_key(shape):
        words = _blank(jax.eval_shape(jax.random.key_data, shape))
        return jax.random.wrap_key_data(words, dtype=shape.dtype)
    return np.zeros(shape.shape, shape.dtype)


class _RunningJob:
    """A job under way on a device."""

    def __init__(self, job: Job, progress: Progress, device: Any) -> None:
        job = dataclasses.replace(job, played=progress.round)
        self.job, self.device, self.program = job, device, job.program(device)
        shapes, carry = self.program.carries, progress.carry
        if carry is None:
            carry = jax.tree.map(_blank, shapes)
        elif callable(carry):
            carry = carry(shapes)
        self.batch = jax.device_put(jax.tree.leaves(job.batch), device)
        # Whoever has the progress so far may still be saving it.
        may_alias = False if self.program.in_place else None
        self.carry = jax.device_put(jax.tree.leaves(carry), device, may_alias=may_alias)
        self.records = [] if progress.records is None else [progress.records]
        self.failures = (
            np.zeros((2, 1), np.int32) if progress.failures is None else progress.failures
        )

    def advance(self, ends: NDArray[np.int32], recorded: NDArray[np.bool_], staged: Any) -> None:
        usual = self.job.form_on(self.device)

        def run(form: Form) -> Chunk:
            program = self.program if form is usual else self.job.program(self.device, form)
            chunk: Chunk = program.call(self.batch, self.carry, [ends], staged)
            return chunk

        self.carry, records, failures, _ = loop.retried(run, usual, self.failures[1] != 0)
        self.failures = np.asarray(failures)
        if recorded.any() or not self.records:
            self.records.append(np.asarray(records)[:, recorded])

    def progress(self, round: int, pace: float, compile_seconds: float) -> Progress:
        carry = jax.tree.unflatten(jax.tree.structure(self.program.carries), self.carry)
        records = np.concatenate(self.records, 1)
        return Progress(round, carry, records, self.failures, pace, compile_seconds)


class _Staging:
    """Draws the contexts and optima that a group of jobs shares."""

    def __init__(self, job: Job, device: Any) -> None:
        self.program = job.staging(device)
        given = (job.batch.without_agent, jax.tree.map(_blank, self.program.carries))
        self.batch, self.staged = jax.device_put(
            [*map(jax.tree.leaves, given)], device, may_alias=False
        )

    def draw(self, played: int, end: int) -> Any:
        self.staged = self.program.call(
            self.batch, self.staged, [np.int32(played)], [np.int32(end)]
        )
        return self.staged


def _next_segments(
    rounds: NDArray[np.int32], round: int, end: int, program: Program
) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
    """The ends of one call's segments, up to `end`; and which of those are `rounds` to record."""
    ends, recorded = [], []
    for _ in range(program.segments):
        due = int(rounds[min(int(rounds.searchsorted(round, "right")), len(rounds) - 1)])
        segment_end = min(due, end, round + (program.reach or due))
        recorded.append(round < segment_end == due)
        ends.append(segment_end)
        round = segment_end
    return np.array(ends, np.int32), np.array(recorded)


def _work_in_python(job: Job, progress: Progress, seconds: float, device: Any) -> Progress:
    started, runs = time.perf_counter(), progress.python_loop
    if runs is None:
        target, size = job.target(device, job.form_on(device)), job.size or len(job.batch.seeds)
        runs = PythonLoop(job.batch, size, target, job.preflight.fingerprint)
    compile_seconds = (now := time.perf_counter()) - started
    records = [] if progress.records is None else list(progress.records.swapaxes(0, 1))
    failures = progress.failures
    while len(records) < len(job.rounds):
        runs.next_round()
        if runs.round == job.rounds[len(records)]:
            rows, failures = runs.record()
            records.append(rows)
        if time.perf_counter() >= now + seconds:
            break
    so_far = np.stack(records, 1) if records else None
    kept = runs if job.keeps_state or len(records) < len(job.rounds) else None
    return Progress(runs.round, None, so_far, failures, 0.0, compile_seconds, kept)


def work(group: JobGroup, seconds: float, device: Any = None) -> list[Progress]:
    """Run on for about `seconds`, or to the end. By default each thread has its own device."""
    job, progress = group[0]
    device = device or _device_of_thread()
    with jax_settings.applied(job.settings), jax_settings.isolated_on(device):
        if job.preflight.in_python:
            with ONE_AT_A_TIME:
                return [_work_in_python(job, progress, seconds, device)]
        started = time.perf_counter()
        running_jobs = [_RunningJob(*member, device) for member in group]
        staging = _Staging(job, device) if job.is_staged_on(device) else None
        now = time.perf_counter()
        compile_seconds = (now - started) / len(group)
        copied = size_in_bytes(
            [each.program.carries for each in running_jobs if each.program.in_place]
        )
        seconds = max(seconds, min(copied / BYTES_PER_SECOND, _LONGEST_SLICE))
        round, pace, deadline = progress.round, progress.rounds_per_second, now + seconds
        horizon, program = int(job.rounds[-1]), running_jobs[0].program
        while True:
            # An accelerator's calls end at the same rounds, wherever the slices fall.
            span = horizon if program.reach else max(2, int(pace * seconds))
            span = min(span, staging.program.reach or span) if staging else span
            ends, recorded = _next_segments(job.rounds, round, round + span, program)
            end = int(ends[-1])
            staged = staging.draw(round, end) if staging else []
            for running in running_jobs:
                running.advance(ends, recorded, staged)
            before, now = now, time.perf_counter()
            pace, round = (end - round) / (now - before), end
            if round == horizon or now >= deadline:
                return [running.progress(round, pace, compile_seconds) for running in running_jobs]


def schedule(
    groups: Iterable[tuple[Sequence[Name], JobGroup]],
    submit: Callable[[JobGroup, int], "futures.Future[list[Progress]]"],
    capacity: Callable[[], int],
) -> Generator[tuple[Name, Progress], None, None]:
    """Keep `capacity()` groups under way, and yield each job's progress after every slice.

    Each group keeps one slot to its end: the lowest number that no other group has.
    """
    waiting = iter(groups)
    running: dict[futures.Future[list[Progress]], tuple[Sequence[Name], list[Job], int]] = {}
    try:
        while True:
            for names, group in itertools.islice(waiting, max(capacity() - len(running), 0)):
                slot = min({*range(len(running) + 1)} - {taken for *_, taken in running.values()})
                running[submit(group, slot)] = names, [job for job, _ in group], slot
            if not running:
                return
            for future in futures.wait(running, _LONGEST_WAIT, futures.FIRST_COMPLETED).done:
                (names, jobs, slot), progress = running.pop(future), future.result()
                if progress[0].round < jobs[0].rounds[-1]:
                    group = list(zip(jobs, progress, strict=True))
                    running[submit(group, slot)] = names, jobs, slot
                yield from zip(names, progress, strict=True)
    finally:
        for future in running:
            future.cancel()


def run_locally(
    groups: Iterable[tuple[Sequence[Name], JobGroup]],
    resources: Resources,
    seconds: float = SLICE_SECONDS,
) -> Generator[tuple[Name, Progress], None, None]:
    """`schedule` on a thread per worker. XLA's own threads gain nothing on kernels this small."""
    devices = resources.devices or jax_settings.default_devices()

    def submit(group: JobGroup, slot: int) -> "futures.Future[list[Progress]]":
        return pool.submit(work, group, seconds, devices[slot % len(devices)])

    with futures.ThreadPoolExecutor(resources.workers) as pool:
        yield from schedule(groups, submit, lambda: resources.workers)


def run_plan(
    plan: Plan, resources: Resources, keep_state: bool = False
) -> tuple[NDArray[Any], NDArray[np.int32], PyTree]:
    """The records, failures and any last states of the plan's runs, in order. Nothing is stored."""
    if keep_state:
        needed = 3 * plan.places.size * plan.preflight.footprint.state  # as they are joined
        check_fits(f"The states of {plan.runs.shape[1]:,} runs", needed, "Ask for fewer seeds.")
    batches = range(len(plan.places))
    jobs = (dataclasses.replace(plan.job(number), keeps_state=keep_state) for number in batches)
    groups = (([number], [(job, Progress())]) for number, job in enumerate(jobs))
    finished: dict[int, Any] = {}
    with in_advance(resources, len(batches)) as start_compiling:
        start_compiling(plan.job(0))
        for number, progress in run_locally(groups, resources):
            if progress.round == plan.experiment.horizon:
                state = _last_state(progress, plan.places[0].size) if keep_state else None
                finished[number] = progress.records, progress.failures, state
    order = np.argsort(plan.places.ravel())[-plan.runs.shape[1] :]  # Padding comes first.
    *columns, states = zip(*map(finished.pop, batches), strict=True)
    records, failures = (np.concatenate(column, -1)[..., order] for column in columns)

    def joined(*parts: Any) -> Any:
        return (jnp if is_key(parts[0]) else np).concatenate(parts)[order]

    return records, failures, jax.tree.map(joined, *states)


def _last_state(progress: Progress, runs: int) -> PyTree:
    """That of each of a finished batch's runs, on the host and along a first axis."""
    if progress.python_loop is not None:
        padded = itertools.chain(progress.python_loop.agents, itertools.repeat(None))
        return np.fromiter(padded, object, runs)
    assert isinstance(progress.carry, Carry)
    return runs_first(jax.device_get(progress.carry.state), runs)

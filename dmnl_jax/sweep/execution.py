"""Runs a store's unfinished batches, here or on a cluster, and saves them as they go."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence

from dmnl_jax.core.errors import ClusterError
from dmnl_jax.simulation import executor
from dmnl_jax.simulation.executor import JobGroup, Progress
from dmnl_jax.simulation.jobs import Job, in_advance
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.sweep import cluster
from dmnl_jax.sweep.store import Store

Reporter = Callable[[str, int, int], None]
"""Called with a few words on the current step, the rounds done, and the rounds in all."""

_COMPILED_AT_ONCE = 8
_BatchId = tuple[int, int]  # The plan's number, and the batch's number within it.
_Slices = Generator[tuple[_BatchId, Progress], None, None]


@dataclasses.dataclass
class Timing:
    """`compile_seconds` is the mean wait for compilation, over the workers that had work."""

    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    runs_computed: int = 0


class Execution:
    """One pass over a store. `waiting` has the unfinished batches of each plan with any."""

    def __init__(self, store: Store, checkpoint_seconds: float, report: Reporter) -> None:
        self.store, self.checkpoint_seconds, self.report = store, checkpoint_seconds, report
        self.timing = Timing()
        self.waiting = {number: store.unfinished(number) for number in store.plans}
        self.waiting = {number: batches for number, batches in self.waiting.items() if batches}
        self._reached: dict[_BatchId, int] = {}
        self._saved_at: dict[_BatchId, float] = {}
        self._compiled: set[int] = set()
        self._rounds_done = 0
        self._rounds_total = sum(
            store.plans[number].size(batch) * store.plans[number].experiment.horizon
            for number, batches in self.waiting.items()
            for batch in batches
        )

    def locally(self, resources: Resources) -> None:
        """Run the plans a chunk at a time, while the next chunk compiles."""
        seconds = min(self.checkpoint_seconds, executor.SLICE_SECONDS)
        chunks = self._chunks(max(_COMPILED_AT_ONCE // len(resources.devices), 1))

        def waiting_jobs() -> Iterator[tuple[list[_BatchId], JobGroup]]:
            for index, groups in enumerate(chunks):
                uncompiled = chunks[:2] if index == 0 else chunks[index + 1 : index + 2]
                for chunk in uncompiled:
                    for number in itertools.chain(*chunk):
                        start_compiling(self.store.plans[number].job(self.waiting[number][0]))
                yield from self._jobs(groups)

        with in_advance(resources, sum(map(len, self.waiting.values()))) as start_compiling:
            slices = executor.run_locally(waiting_jobs(), resources, seconds)
            self._drive(slices, resources.workers)

    def on_cluster(self, client: cluster.Client, workers: int) -> None:
        jobs = self._jobs(self._groups())
        self._drive(cluster.run(client, self.store.spec, jobs, self.checkpoint_seconds), workers)

    def _drive(self, slices: _Slices, workers: int) -> None:
        """Consume `slices` to the end, and record the time that it took."""
        batches = sum(max(len(self.waiting[n]) for n in group) for group in self._groups())
        started, busy = time.perf_counter(), max(min(workers, batches), 1)
        with contextlib.closing(slices):
            compiling = self._save_slices(slices)
        elapsed = time.perf_counter() - started
        self.timing.compile_seconds = min(compiling / busy, elapsed)
        self.timing.run_seconds = elapsed - self.timing.compile_seconds

    def _groups(self) -> list[list[int]]:
        """The waiting plans' numbers, grouped where they can share contexts and optima."""
        groups: dict[Hashable, list[int]] = {}
        for number in self.waiting:
            plan = self.store.plans[number]
            groups.setdefault(plan.worlds if plan.staged else number, []).append(number)
        return list(groups.values())

    def _chunks(self, size: int) -> list[list[list[int]]]:
        """The groups, in chunks of about `size` plans."""
        chunks: list[list[list[int]]] = []
        for group in self._groups():
            if not chunks or sum(map(len, chunks[-1])) + len(group) > size:
                chunks.append([])
            chunks[-1].append(group)
        return chunks

    def _jobs(self, groups: Sequence[list[int]]) -> Iterator[tuple[list[_BatchId], JobGroup]]:
        """The jobs that run together: one batch of a group's plans, where at the same round."""
        for group in groups:
            waiting = {number: set(self.waiting[number]) for number in group}
            for batch in sorted(set.union(*waiting.values())):
                by_round: dict[int, dict[_BatchId, tuple[Job, Progress]]] = {}
                for number in (number for number in group if batch in waiting[number]):
                    progress = self.store.load(number, batch)
                    self._saved_at[number, batch] = time.monotonic()
                    self._report_progress(number, batch, progress)
                    job = self.store.plans[number].job(batch)
                    by_round.setdefault(progress.round, {})[number, batch] = job, progress
                yield from ((list(jobs), list(jobs.values())) for jobs in by_round.values())

    def _report_progress(self, number: int, batch: int, progress: Progress) -> None:
        plan = self.store.plans[number]
        rounds = progress.round - self._reached.get((number, batch), 0)
        self._reached[number, batch] = progress.round
        self._rounds_done += rounds * plan.size(batch)
        step = "Running" if number in self._compiled else "Compiling"
        agent = self.store.spec.agents[plan.runs[0, 0]]
        self.report(f"{step} {agent.name}", self._rounds_done, self._rounds_total)

    def _save_slices(self, slices: _Slices) -> float:
        """Save batches that end or are due a checkpoint. Returns the seconds spent compiling."""
        unsaved: dict[_BatchId, Progress] = {}
        compiling = 0.0
        try:
            for (number, batch), progress in slices:
                unsaved[number, batch] = progress
                plan = self.store.plans[number]
                is_done = progress.round == plan.experiment.horizon
                since_saved = time.monotonic() - self._saved_at[number, batch]
                if is_done or since_saved >= self.checkpoint_seconds:
                    self.store.save(number, batch, progress)
                    del unsaved[number, batch]
                    self._saved_at[number, batch] = time.monotonic()
                if is_done:
                    self.timing.runs_computed += plan.size(batch)
                compiling += progress.compile_seconds
                self._compiled.add(number)
                self._report_progress(number, batch, progress)
        except (KeyboardInterrupt, SystemExit, ClusterError):
            for (number, batch), progress in unsaved.items():
                self.store.save(number, batch, progress)
            raise
        return compiling

"""Plays a store's unfinished batches, here or on a cluster, and saves them as they go."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from typing import Any

from dmnl_jax.core.errors import ClusterError
from dmnl_jax.simulation import executor
from dmnl_jax.simulation.executor import JobGroup, Progress
from dmnl_jax.simulation.jobs import in_advance
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.sweep import cluster
from dmnl_jax.sweep.store import Store

Reporter = Callable[[str, int, int], None]
"""Called with a few words on the current step, the rounds played, and the rounds to play."""

_COMPILED_AT_ONCE = 8
_Place = tuple[int, int]  # plan, batch


@dataclasses.dataclass
class Timing:
    compile_seconds: float = 0.0
    run_seconds: float = 0.0
    runs_computed: int = 0


class Execution:
    def __init__(self, store: Store, checkpoint_seconds: float, report: Reporter) -> None:
        self.store, self.checkpoint_seconds, self.report = store, checkpoint_seconds, report
        self.timing = Timing()
        self.waiting = {number: store.unfinished(number) for number in store.plans}
        self.waiting = {number: batches for number, batches in self.waiting.items() if batches}
        self._reached: dict[_Place, int] = {}
        self._saved_at: dict[_Place, float] = {}
        self._compiled: set[int] = set()
        self._played = 0
        self._total = sum(
            store.plans[number].size(batch) * store.plans[number].experiment.horizon
            for number, batches in self.waiting.items()
            for batch in batches
        )

    def locally(self, resources: Resources) -> None:
        """The next few plans compile while these play."""
        seconds = min(self.checkpoint_seconds, executor.SLICE_SECONDS)
        turns = list(self._turns(max(_COMPILED_AT_ONCE // len(resources.devices), 1)))

        def waiting_jobs() -> Iterator[tuple[list[_Place], JobGroup]]:
            for place, groups in enumerate(turns):
                for later in turns[place + bool(place) : place + 2]:
                    for number in itertools.chain(*later):
                        plan = self.store.plans[number]
                        start_compiling(plan.job(self.waiting[number][0]))
                yield from self._jobs(groups)

        with in_advance(resources, sum(map(len, self.waiting.values()))) as start_compiling:
            self._timed(
                executor.play_locally(waiting_jobs(), resources, seconds), resources.workers
            )

    def on_cluster(self, client: Any, workers: int) -> None:
        jobs = self._jobs(self._groups())
        self._timed(cluster.play(client, self.store.spec, jobs, self.checkpoint_seconds), workers)

    def _timed(self, slices: Generator[tuple[_Place, Progress], None, None], workers: int) -> None:
        """`compile_seconds` is how long the mean worker that had work waited for its programs."""
        batches = sum(max(len(self.waiting[n]) for n in group) for group in self._groups())
        started, busy = time.perf_counter(), max(min(workers, batches), 1)
        compiling = self._keep(slices)
        elapsed = time.perf_counter() - started
        self.timing.compile_seconds = min(compiling / busy, elapsed)
        self.timing.run_seconds = elapsed - self.timing.compile_seconds

    def _agent_name(self, number: int) -> str:
        return self.store.spec.agents[int(self.store.plans[number].runs[0, 0])].name

    def _groups(self) -> list[list[int]]:
        """The waiting plans, with those that can share scenes together."""
        groups: dict[Hashable, list[int]] = {}
        for number in self.waiting:
            plan = self.store.plans[number]
            groups.setdefault(plan.worlds if plan.staged else number, []).append(number)
        return list(groups.values())

    def _turns(self, plans: int) -> Iterator[list[list[int]]]:
        """The groups, about so many plans at a time."""
        turn: list[list[int]] = []
        for group in self._groups():
            if turn and sum(map(len, turn)) + len(group) > plans:
                yield turn
                turn = []
            turn.append(group)
        if turn:
            yield turn

    def _jobs(self, groups: Sequence[list[int]]) -> Iterator[tuple[list[_Place], JobGroup]]:
        for group in groups:
            waiting = {number: set(self.waiting[number]) for number in group}
            for batch in sorted(set.union(*waiting.values())):
                by_round: dict[int, dict[_Place, Any]] = {}
                for number in (number for number in group if batch in waiting[number]):
                    place, progress = (number, batch), self.store.load(number, batch)
                    self._saved_at[place] = time.monotonic()
                    self._count(place, progress)
                    job = self.store.plans[number].job(batch)
                    by_round.setdefault(progress.round, {})[place] = job, progress
                yield from ((list(level), list(level.values())) for level in by_round.values())

    def _count(self, place: _Place, progress: Progress) -> None:
        rounds = progress.round - self._reached.get(place, 0)
        self._reached[place] = progress.round
        self._played += rounds * self.store.plans[place[0]].size(place[1])
        step = "Running" if place[0] in self._compiled else "Compiling"
        self.report(f"{step} {self._agent_name(place[0])}", self._played, self._total)

    def _keep(self, slices: Generator[tuple[_Place, Progress], None, None]) -> float:
        """Save batches that end or are due a checkpoint. Returns the seconds spent compiling."""
        unsaved: dict[_Place, Progress] = {}
        compiling = 0.0
        with contextlib.closing(slices):
            try:
                for place, progress in slices:
                    plan, unsaved[place] = self.store.plans[place[0]], progress
                    done = progress.round == plan.experiment.horizon
                    if done or time.monotonic() - self._saved_at[place] >= self.checkpoint_seconds:
                        self.store.save(*place, progress)
                        del unsaved[place]
                        self._saved_at[place] = time.monotonic()
                    self.timing.runs_computed += done * plan.size(place[1])
                    compiling += progress.compile_seconds
                    self._compiled.add(place[0])
                    self._count(place, progress)
            except (KeyboardInterrupt, SystemExit, ClusterError):
                for place, progress in unsaved.items():
                    self.store.save(*place, progress)
                raise
        return compiling

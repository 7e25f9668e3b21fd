"""Which runs go in which batch, and which way the batches are compiled.

Rounding can differ between shapes of batch and ways of compiling, so a sweep stores its plans and
finishes them as they were made. That makes a resumed sweep equal an uninterrupted one, bit for bit.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.revisions import REVISION
from dmnl_jax.compilation import batch_sizes, forms
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.grids import at_cells
from dmnl_jax.simulation.interaction import Batch
from dmnl_jax.simulation.jobs import Job
from dmnl_jax.simulation.memory import check_fits
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.preflight import Preflight
from dmnl_jax.simulation.resources import Resources

Indices = NDArray[np.int64]

COMPILE = ("auto", "quick", "thorough")
# Of one core: about what the thorough way would add in compiling, and for a heavy round.
_QUICK_SECONDS, _HEAVY_QUICK_SECONDS = 2.5, 10.0
_QUICK_PYTHON_ROUNDS = 5000  # Beyond them, a quick round would double a PythonAgent's time.
_BATCH_SECONDS = 0.002  # to start a batch and to collect it
_MAX_COPIES = 16
_PYTHON_WIDTH = 64  # runs: enough to share the cost of a call, and few to lose if interrupted
_CAUTION = 2  # A run may take so many times less than the guess.
# Drawing and solving a context, relative to one agent's turn.
_ENVIRONMENT_COST = 0.6


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Numbered agents, environments and seeds, which differ in real-valued settings alone.

    A run is one number of each, in that order.

    Attributes:
        agents: from numbers to one pytree, with those agents' settings on a last axis.
        environments: the same.
        seeds: the seeds themselves.
        rounds: those to record. The last is the horizon.
        metrics: users' own.
        preflight: gives that of any of the runs. Finished work may never need it.
    """

    agents: Callable[[Indices], Any]
    environments: Callable[[Indices], Any]
    seeds: Any
    rounds: NDArray[np.int32]
    metrics: OwnMetrics | None
    preflight: Callable[[], Preflight]

    @property
    def horizon(self) -> int:
        return int(self.rounds[-1])

    def batch(self, runs: Indices, optimum: str) -> Batch:
        """The batch of `runs`, `[3, copies, seeds]`."""
        agents, environments, seeds = runs
        return Batch(
            self.environments(environments[0]),
            self.agents(agents.ravel()),
            self.seeds[seeds[0]],
            len(agents),
            self.horizon,
            optimum,
            self.preflight().monotone,
            at_cells(self.metrics, (), np.zeros(agents.size, int)),
        )


@dataclasses.dataclass(frozen=True)
class Plan:
    """An experiment's runs, in batches of one shape that share a compilation.

    Attributes:
        experiment: what the runs' numbers stand for.
        runs: each run's agent, environment and seed: `[3, runs]`.
        places: the run in each place of each batch, `[batches, copies, seeds]`, or -1.
        optimum: what regret is against.
        staged: whether its contexts are drawn apart from its agent's rounds, for other plans to
            share.
        quick: whether it is compiled with few optimisations.
        revision: that of the agents' numbers, when its first runs were played.
    """

    experiment: Experiment
    runs: Indices
    places: Indices
    optimum: str
    staged: bool = False
    quick: bool = False
    revision: int = REVISION

    @property
    def preflight(self) -> Preflight:
        return self.experiment.preflight()

    @functools.cached_property
    def worlds(self) -> Hashable:
        """Equal for plans whose batches meet the same environments on the same seeds."""
        tops = self.places.max(1)
        met = np.where(tops >= 0, self.runs[1:, tops], -1).tobytes()
        return self.optimum, self.quick, tops.shape, met

    @property
    def batches(self) -> list[int]:
        """The numbers of the batches that have any run."""
        return batches_with_runs(self.places)

    def job(self, number: int) -> Job:
        batch = self.experiment.batch(self.runs[:, filled(self.places[number])], self.optimum)
        options = (self.staged, self.quick, self.size(number))
        return Job(batch, self.experiment.rounds, self.preflight, *options)

    def only(self, keep: NDArray[np.bool_]) -> "Plan":
        """With the runs to `keep`, each in its place. The others' places become padding."""
        numbers = np.where(keep, keep.cumsum() - 1, -1)
        places = np.where(self.places >= 0, numbers[self.places], -1)
        return dataclasses.replace(self, runs=self.runs[:, keep], places=places)

    def repacked(self, resources: Resources) -> "Plan":
        """Without its empty columns, in batches that round as its own do."""
        _, copies, width = self.places.shape
        columns = self.places.swapaxes(1, 2).reshape(-1, copies)
        columns = columns[columns.max(1) >= 0]
        batches = math.ceil(len(columns) / (width * resources.workers)) * resources.workers
        even = batch_sizes.padded_width(resources.backend, math.ceil(len(columns) / batches))
        width = min(width, max(even, batch_sizes.ROUNDS_ALIKE))
        columns = np.pad(columns, [(0, -len(columns) % width), (0, 0)], constant_values=-1)
        return dataclasses.replace(self, places=columns.reshape(-1, width, copies).swapaxes(1, 2))

    def batch_bytes(self, backend: str) -> int:
        return batch_bytes(self.preflight, self.places[0].size, backend)

    def seconds(self, batches: int, workers: int) -> float:
        """A guess at the time that so many CPU cores take to compile and run so many batches."""
        rounds = self.places[0].size * self.experiment.horizon
        each = rounds * self.preflight.round_seconds(self.quick)
        compiling = _QUICK_SECONDS * (1 if self.quick else 2) * bool(batches)
        return float(compiling / workers + math.ceil(batches / workers) * each)

    def size(self, number: int) -> int:
        return int(np.count_nonzero(self.places[number] >= 0))


def make_plans(
    wanted: Sequence[tuple[Experiment, Indices]], resources: Resources, compile: str = "auto"
) -> list[Plan]:
    """A plan for each experiment and its runs."""
    plans, sizes = [], dict[Hashable, list[int]]()
    for experiment, runs in wanted:
        preflight = experiment.preflight()
        has_quick_way = resources.backend == "cpu"
        quick = has_quick_way and is_quick(compile, preflight, runs.shape[1], experiment.horizon)
        places = pack(runs[1] * len(experiment.seeds) + runs[2], preflight, resources, quick)
        plan = Plan(experiment, runs, places, preflight.optimum, quick=quick)
        plans.append(plan)
        sizes.setdefault(plan.worlds, []).append(plan.batch_bytes(resources.backend))

    def staging_pays(plan: Plan) -> bool:
        """Agents that share contexts take turns on one core, so they must leave no other core idle.

        A small job gains anyway: its environment is compiled once, and beside its agents.
        """
        is_accelerator = forms.form_for(resources.backend).is_accelerator
        if is_accelerator or plan.preflight.items_react or plan.preflight.in_python:
            return False
        together = sizes[plan.worlds]
        shares = len(together) > 1 and len(plan.places) >= resources.workers
        return (shares or plan.quick) and sum(
            together
        ) + batch_sizes.STAGED_BYTES <= resources.memory

    return [dataclasses.replace(plan, staged=staging_pays(plan)) for plan in plans]


def batch_bytes(preflight: Preflight, runs: int, backend: str) -> int:
    """A guess at the memory of a batch, which is meant never to fall short."""
    each = preflight.footprint
    run = each.run + 4 * each.tables * forms.form_for(backend).is_accelerator
    return runs * run + batch_sizes.extra_bytes(backend, runs * each.scene, runs * each.search)


def widest_batch_of(preflight: Preflight, resources: Resources) -> int:
    """The most runs in a batch. It refuses a run that would not fit alone."""
    widest = batch_sizes.widest_batch(resources.backend, preflight.footprint.hot, preflight.dim)
    widths = range(1, widest + 1)
    size = functools.partial(batch_bytes, preflight, backend=resources.backend)
    sizes = preflight.footprint.large_sizes or "the sizes or horizon"
    if not (fits := bisect.bisect_right(widths, resources.memory, key=size)):
        raise InputError(
            f"One run needs about {size(1) / 1e6:,.1f} MB, and the memory budget is "
            f"{resources.memory / 1e6:,.1f} MB. Raise the budget, or lower {sizes}."
        )
    check_fits("One run", size(1) / _CAUTION, f"Lower {sizes}.")
    return fits


def is_quick(compile: str, preflight: Preflight, runs: int, horizon: int) -> bool:
    """Whether to compile with few optimisations. Only the call decides, so its bits never vary."""
    width = batch_sizes.quick_width(preflight.dim)
    batches = max(-(-runs // width), 2)  # One leaves a core idle.
    seconds = batches * (_BATCH_SECONDS + width * horizon * preflight.round_seconds(True))
    most = _HEAVY_QUICK_SECONDS if preflight.is_heavy else _QUICK_SECONDS
    is_small = runs * horizon <= _QUICK_PYTHON_ROUNDS if preflight.in_python else seconds <= most
    return is_small if compile == "auto" else compile == "quick"


def pack(
    conditions: Indices, preflight: Preflight, resources: Resources, quick: bool = False
) -> Indices:
    """The number of the run in each place, `[batches, copies, seeds]`, with -1 for padding.

    Runs with the same entry in `conditions` have the same environment and seed. They are stacked as
    copies where that saves work, so that their contexts are drawn once, unless the environment
    reacts.
    """
    widest = widest_batch_of(preflight, resources)
    if quick or preflight.in_python:
        width = min(batch_sizes.quick_width(preflight.dim), widest)
        if preflight.in_python:
            width = min(_PYTHON_WIDTH, len(conditions), widest)
        padding = (0, -len(conditions) % width)
        return np.pad(np.arange(len(conditions)), padding, constant_values=-1).reshape(-1, 1, width)
    order = np.argsort(conditions, kind="stable")
    _, first, sizes = np.unique(conditions[order], return_index=True, return_counts=True)
    most_copies = 1 if preflight.reacts else _MAX_COPIES
    workers = batch_sizes.useful_workers(resources.backend, resources.workers, len(conditions))

    def shapes() -> Iterator[tuple[int, int, int]]:
        for copies in range(1, min(int(sizes.max()), most_copies, widest) + 1):
            columns = int((-(-sizes // copies)).sum())
            batches = -(-columns // (widest // copies))
            batches = min(-(-batches // workers) * workers, columns)
            width = batch_sizes.padded_width(resources.backend, -(-columns // batches))
            width = min(width, widest // copies)
            yield -(-columns // width), copies, width
        yield len(conditions), 1, 1

    def cost(shape: tuple[int, int, int]) -> float:
        batches, copies, width = shape
        drawing, playing = (batch_sizes.cost(resources.backend, n) for n in (width, copies * width))
        return -(-batches // workers) * (_ENVIRONMENT_COST * drawing + playing)

    batches, copies, width = min(shapes(), key=cost)
    rank = np.arange(len(order)) - np.repeat(first, sizes)
    columns = -(-sizes // copies)
    columns_before = columns.cumsum() - columns
    places = np.full((batches * width, copies), -1, np.int64)
    places[np.repeat(columns_before, sizes) + rank // copies, rank % copies] = order
    return places.reshape(batches, width, copies).swapaxes(1, 2)


def batches_with_runs(places: Indices) -> list[int]:
    return [int(number) for number in np.flatnonzero(places.max((1, 2)) >= 0)]


def filled(places: Indices) -> Indices:
    """One batch's places, `[copies, seeds]`, with each padded one repeating a real run."""
    top = np.take_along_axis(places, (places >= 0).argmax(0)[None], 0)[0]  # Each column's first.
    top = np.where(top >= 0, top, top[(top >= 0).argmax()])
    return np.where(places >= 0, places, top)

"""`run_sweep`: plans a spec's runs, computes those that its folder lacks, and collects them."""

import dataclasses
import os
import tempfile
from pathlib import Path

import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import POSITIVE, check_option
from dmnl_jax.simulation.plans import COMPILE, Plan
from dmnl_jax.simulation.resources import Resources, local_resources, name_of
from dmnl_jax.simulation.trace import curve_bytes
from dmnl_jax.sweep import cluster, outputs, result_warnings, results, shards
from dmnl_jax.sweep.document import SpecSource, read_source
from dmnl_jax.sweep.execution import Execution, Reporter, Timing
from dmnl_jax.sweep.planning import new_plans
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.review import Review
from dmnl_jax.sweep.spec import Spec
from dmnl_jax.sweep.store import as_stored, locked
from dmnl_jax.sweep.timing import in_words

CHECKPOINT_SECONDS = 30.0


@dataclasses.dataclass(frozen=True)
class Runner:
    """How sweeps are run, as opposed to what they are. The fields are `run_sweep`'s arguments."""

    client: "cluster.Client | None" = None
    memory: float | None = None
    checkpoint_seconds: float = CHECKPOINT_SECONDS
    progress: Reporter | None = None
    device: str | None = None
    compile: str = "auto"

    def __post_init__(self) -> None:
        if self.memory is not None:
            POSITIVE.check("memory", self.memory)
        POSITIVE.check("checkpoint_seconds", self.checkpoint_seconds)
        check_option("compile", self.compile, COMPILE)
        if self.client is not None and self.device is not None:
            raise InputError("A cluster's workers use their own devices, so leave the device out.")

    def resources(self) -> Resources:
        if self.client is None:
            return local_resources(self.memory, self.device)
        return cluster.resources(self.client, self.memory)

    def run(
        self, spec: Spec, out: str | os.PathLike[str] | None, supersede: bool = False
    ) -> tuple[xr.Dataset, Timing]:
        """Run the sweep in `out`. With `supersede`, another spec's results there are set aside."""
        if out is None:
            with tempfile.TemporaryDirectory() as scratch:
                return self._run_in(Path(scratch), spec, keep=False, supersede=False)
        return self._run_in(Path(out), as_stored(spec, Path(out)), keep=True, supersede=supersede)

    def _run_in(
        self, folder: Path, spec: Spec, keep: bool, supersede: bool
    ) -> tuple[xr.Dataset, Timing]:
        report = self.progress or (lambda step, done, total: None)
        report("Planning" if self.client is None else "Waiting for a worker", 0, 0)
        resources = self.resources()
        # Planned before the folder is touched, so that a refusal leaves nothing behind.
        stored = Review(folder, spec, supersede).plans
        plans = new_plans(spec, stored.values(), resources, self.compile)
        result_warnings.warn_before_running(spec, plans)
        with locked(folder):
            review = Review(folder, spec, supersede)
            review.tidy(resources if self.client is None else local_resources())
            store = review.store
            if _sizes(store.plans) != _sizes(stored):  # Tidying, or another process, changed them.
                plans = new_plans(spec, store.plans.values(), resources, self.compile)
            store.add_plans(plans)
            execution = Execution(store, self.checkpoint_seconds, report)
            if self.client is None:
                execution.locally(resources)
                devices = [f"{name_of(d)} {d.device_kind}" for d in resources.devices]
            else:
                execution.on_cluster(self.client, resources.workers)
                workers = cluster.worker_addresses(self.client)
                devices = [f"{resources.backend} Dask worker {at}" for at in workers]
            store.finish()
            report("Writing the results", 1, 1)
            whole = results.collect(store)
            dataset = whole if spec.shard.total == 1 else shards.part_of(spec, whole)
            if keep:
                outputs.write(folder, dataset, execution.timing, devices)
        result_warnings.warn_after_running(store, whole)
        return dataset, execution.timing

    def forecast(self, spec: Spec, folder: Path) -> dict[str, str]:
        """What `run` would do, in words, without compiling or writing anything."""
        spec = as_stored(spec, folder)
        review, resources = Review(folder, spec), self.resources()
        store = review.store
        fresh = new_plans(spec, store.plans.values(), resources, self.compile)
        result_warnings.warn_of_slow_optima(spec, fresh)
        waiting = [(plan, store.unfinished(number)) for number, plan in store.plans.items()]
        waiting += [(plan, plan.batches) for plan in fresh]
        runs = int(spec.by_row(spec.own_runs).sum())
        left = sum(plan.size(batch) for plan, batches in waiting for batch in batches)
        batch_bytes = max((plan.batch_bytes(resources.backend) for plan in fresh), default=0)
        agents, (_, environments, seeds) = len(spec.rows), spec.shape
        batch_count = sum(len(batches) for _, batches in waiting)
        at_once = f"{resources.workers} at a time on {resources.backend}"
        seconds = sum(plan.seconds(len(batches), resources.workers) for plan, batches in waiting)
        time = f"about {in_words(seconds)}, as a guess that may be off by a factor of five"
        if resources.backend != "cpu":
            time = "not guessed for a GPU; the progress bar measures it"
        return {
            "Runs": f"{runs:,} (agents {agents}, environments {environments}, seeds {seeds})",
            **{f"Replaces {name}": change for name, change in review.replaced.items()},
            "To compute": f"{left:,} runs in {batch_count:,} batches",
            "Compilations": f"{sum(bool(batches) for _, batches in waiting):,}",
            "Optimum": ", ".join(sorted({plan.optimum for plan, _ in waiting})),
            "Memory of a new batch": f"up to {batch_bytes / 1e6:,.0f} MB, {at_once}",
            "Time": time,
            "Curves": f"{curve_bytes(runs, len(spec.rounds)) / 1e6:,.1f} MB",
        }


def _sizes(plans: dict[int, Plan]) -> dict[int, int]:
    return {number: plan.runs.size for number, plan in plans.items()}


def run_sweep(
    spec: SpecSource,
    out: str | os.PathLike[str] | None = None,
    *,
    client: "cluster.Client | None" = None,
    memory: float | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    progress: Reporter | None = None,
    device: str | None = None,
    compile: str = "auto",
    shard: str | None = None,
) -> xr.Dataset:
    """Run every agent of `spec` in every configuration, on every seed.

    Returns each curve of `Trace` over (agent, the environment's swept settings, seed, round).

    Args:
        spec: a TOML file, or the same content as a dict. In a dict, a `kind` may be a class, and a
            table may be an instance.
        out: a folder for the five output files and the stored work. With it, the same call
            resumes, and a call with more seeds or values computes only what is missing. If an
            agent's code or settings have changed, its runs alone are replaced.
        client: a `distributed.Client`, to run on its workers.
        memory: as for `simulate`.
        checkpoint_seconds: how often an unfinished batch is saved.
        progress: called with the current step in words, the rounds done, and the rounds in all.
        device: where to run, such as "cpu", "gpu" or "gpu:0,gpu:2". By default, on
            `jax.default_device`, or else on all of JAX's.
        compile: as for `simulate`. Stored work resumes with the choice that it began with.
        shard: such as "3/8", to play that share of the runs into `out`, for `merge_results`.
    """
    runner = Runner(client, memory, checkpoint_seconds, progress, device, compile)
    if shard is not None and out is None:
        raise InputError("A shard needs a folder, for merge_results to read. Give out.")
    dataset, _ = runner.run(shards.share_of(resolve(*read_source(spec)), shard), out)
    return dataset

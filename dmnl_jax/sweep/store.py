"""The stored work of a sweep, in `store/` of its folder.

manifest.json              what the folder holds
plan-P.npz                 which runs are in which batch
done-P-B.npz               a finished batch
checkpoint-P-B.npz         a batch part-way
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from dmnl_jax import storage
from dmnl_jax.errors import InputError, ResultWarning
from dmnl_jax.simulation.driver import Progress
from dmnl_jax.sweep.plans import Plan
from dmnl_jax.sweep.spec import Spec, Variant

OUTPUTS = ("summary.csv", "runs.csv", "results.nc", "regret.png", "run.json")


class Store:
    """Reads a folder for `spec`, after checking that `spec` includes all that the folder holds."""

    def __init__(self, folder: Path, spec: Spec) -> None:
        self.folder, self.root, self.spec = folder, folder / "store", spec
        # A plan with no work stored is made afresh, to suit the machine and budget of the day.
        begun = {int(path.stem.split("-")[1]) for path in self.root.glob("[cd]*-*-*.npz")}
        self._check_compatible(holds_work=bool(begun))
        self.plans = {number: self._read_plan(number) for number in sorted(begun)}

    def _manifest(self) -> dict[str, Any]:
        spec = self.spec
        counted = np.array_equal(spec.seeds, np.arange(len(spec.seeds)))
        return {
            "points": spec.points,
            "optimum": spec.optimum,
            "precision": jax.dtypes.canonicalize_dtype(float).name,
            "seeds": len(spec.seeds) if counted else spec.seeds.tolist(),
            "environment": {variant.key: variant.description for variant in spec.environments},
            "agent": {variant.key: variant.description for variant in spec.agents},
        }

    def _check_compatible(self, holds_work: bool) -> None:
        if not holds_work:
            if taken := [name for name in OUTPUTS if (self.folder / name).exists()]:
                raise InputError(
                    f"{self.folder} has a {taken[0]} without the stored work behind it, so it "
                    "would be overwritten. Choose another folder."
                )
            return
        held = storage.read_json(self.root / "manifest.json", "sweep")
        if change := _what_changed(held, self._manifest(), self.spec.seeds):
            raise InputError(
                f"{self.folder} holds the results of another spec: {change}. A folder takes only "
                "the same spec, or one with more seeds, values or agents. Choose another folder."
            )

    def add_plans(self, plans: Sequence[Plan]) -> None:
        """Record the spec and its new plans, before any of their work."""
        storage.write_json(self.root / "manifest.json", "sweep", self._manifest())
        for plan in plans:
            number = max(self.plans, default=-1) + 1
            agents, agent = np.unique(plan.runs[0], return_inverse=True)
            environments, environment = np.unique(plan.runs[1], return_inverse=True)
            header = {
                "optimum": plan.optimum,
                "agents": [self.spec.agents[i].key for i in agents],
                "environments": [self.spec.environments[i].key for i in environments],
            }
            runs = np.stack([agent, environment, self.spec.seeds[plan.runs[2]]])
            arrays = {"runs": runs, "places": plan.places}
            storage.write_arrays(self.root / f"plan-{number}.npz", "plan", header, arrays)
            self.plans[number] = plan

    def _read_plan(self, number: int) -> Plan:
        header, arrays = storage.read_arrays(self.root / f"plan-{number}.npz", "plan")

        def indices(keys: list[str], variants: list[Variant]) -> Any:
            index = {variant.key: i for i, variant in enumerate(variants)}
            return np.array([index[key] for key in keys])

        agent, environment, seed = arrays["runs"]
        order = np.argsort(self.spec.seeds)
        runs = [
            indices(header["agents"], self.spec.agents)[agent],
            indices(header["environments"], self.spec.environments)[environment],
            order[np.searchsorted(self.spec.seeds, seed, sorter=order)],
        ]
        return Plan(np.stack(runs), arrays["places"], header["optimum"])

    def _path(self, stage: str, plan: int, batch: int) -> Path:
        return self.root / f"{stage}-{plan}-{batch}.npz"

    def unfinished(self, plan: int) -> list[int]:
        batches = range(len(self.plans[plan].places))
        return [batch for batch in batches if not self._path("done", plan, batch).exists()]

    def drop_damaged(self) -> None:
        """Set aside batches that were damaged after they were written, to be computed again."""
        for path in self.root.glob("[cd]*-*-*.npz"):
            try:
                storage.read_arrays(path, "batch")
            except storage.DamagedFileError:
                path.replace(path.with_suffix(".damaged"))
                warnings.warn(f"{path} is damaged, and is computed again.", ResultWarning, 2)

    def load(self, plan: int, batch: int) -> Progress:
        """The batch as far as it has come."""
        for stage in ("done", "checkpoint"):
            if (path := self._path(stage, plan, batch)).exists():
                header, arrays = storage.read_arrays(path, "batch")
                records, finite = arrays.pop("records"), arrays.pop("finite")
                return Progress(header["round"], arrays or None, records, finite)
        return Progress()

    def save(self, plan: int, batch: int, progress: Progress) -> None:
        done = progress.round == self.plans[plan].horizon(self.spec)
        arrays = {"records": progress.records, "finite": progress.finite}
        if not done:
            carry = progress.portable().carry
            assert isinstance(carry, dict)
            arrays |= carry
        path = self._path("done" if done else "checkpoint", plan, batch)
        storage.write_arrays(path, "batch", {"round": progress.round}, arrays)
        if done:
            self._path("checkpoint", plan, batch).unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for this process. The system releases the lock however the process ends."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    (folder / "store").mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / "store" / "lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is running a sweep in {folder}. Wait, or choose another folder."
        ) from None
    try:
        for name in (*OUTPUTS, "manifest.json", "*.npz"):
            for place in (folder, folder / "store"):
                for leftover in place.glob(f".{name}.*{storage.PARTIAL_SUFFIX}"):
                    leftover.unlink()
        yield
    finally:
        lock.release()


def _what_changed(held: Mapping[str, Any], wanted: Mapping[str, Any], seeds: Any) -> str | None:
    for key in ("points", "optimum", "precision"):
        if held[key] != wanted[key]:
            return f"{key} was {held[key]!r} and is now {wanted[key]!r}"
    before = np.arange(held["seeds"]) if isinstance(held["seeds"], int) else held["seeds"]
    if len(dropped := np.setdiff1d(before, seeds)):
        return f"{len(dropped):,} of its seeds, from {dropped[0]}, are not in this one"
    for role in ("environment", "agent"):
        for key, old in held[role].items():
            if key not in wanted[role]:
                nearest = min((_differences(old, new) for new in wanted[role].values()), key=len)
                return f"in its {role}, {'; '.join(nearest[:4])}"
    return None


def _differences(old: Any, new: Any, name: str = "") -> list[str]:
    if old == new:
        return []
    if isinstance(old, dict) or isinstance(new, dict):
        old, new = (side if isinstance(side, dict) else {} for side in (old, new))
        keys = dict.fromkeys([*old, *new])
        absent = "its default"
        return [d for k in keys for d in _differences(old.get(k, absent), new.get(k, absent), k)]
    if "sha256:" in str(old):
        return [f"the catalog, table or function behind {name} has changed"]
    return [f"{name} was {old} and is now {new}"]

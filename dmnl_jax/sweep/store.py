"""The stored work of a sweep, in `store/` of its folder.

manifest.json              what the folder holds
plan-P.npz                 which runs are in which batch
done-P-B.npz               a finished batch
checkpoint-P-B.npz         an unfinished batch
"""

import contextlib
import itertools
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.plans import Indices, Plan, batches_with_runs
from dmnl_jax.stored import files, locks
from dmnl_jax.stored.batches import read_batch, write_batch
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.sweep import recognition
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.spec import Shard, Spec

OUTPUTS = ("summary.csv", "runs.csv", "results.nc", "regret.png", "run.json")
PART, TUNED_SPEC = "part.nc", "tuned.toml"
_BATCHES = "[cd]*-*-*.npz"


def stored_optimum(folder: Path) -> str | None:
    """The `optimum` of the spec whose work the folder holds, if it holds any."""
    return _read_manifest(folder).get("optimum")


def as_stored(spec: Spec, folder: Path) -> Spec:
    """`spec`, with the defaults of the release that stored the folder's work."""
    return recognition.with_earlier_settings(spec, _read_manifest(folder).get("agent", {}))


def _read_manifest(folder: Path) -> Table:
    root = folder / "store"
    return files.read_json(root / "manifest.json", "sweep") if any(root.glob(_BATCHES)) else {}


class Store:
    """The plans and batches in a folder. Building it reads the folder, and changes nothing.

    Attributes:
        manifest: as it was found, or empty if no work is stored.
        keys: for "agent" and "environment", the key of each of the spec's variants in this folder.
        found: the header and arrays of each plan that has a stored batch, by number.
        finished: the numbers of those whose command ran to the end.
        plans: those that are part of `spec`. It is empty until a `Review` has chosen them.
    """

    def __init__(self, folder: Path, spec: Spec) -> None:
        self.folder, self.root, self.spec = folder, folder / "store", spec
        self._variants = {"agent": spec.agents, "environment": spec.environments}
        # A plan with no stored batch is made again, to suit the current machine and budget.
        begun = sorted({int(path.stem.split("-")[1]) for path in self.root.glob(_BATCHES)})
        taken = [name for name in (*OUTPUTS, PART) if (folder / name).exists()]
        if taken and not begun:
            raise InputError(
                f"{folder} has a {taken[0]} without the stored work behind it, so it would be "
                "overwritten. Choose another folder."
            )
        self.manifest = _read_manifest(folder) if begun else {}
        self.keys = {
            role: recognition.stored_keys(variants, self.manifest.get(role, {}))
            for role, variants in self._variants.items()
        }
        self.found = {n: files.read_arrays(self.root / f"plan-{n}.npz", "plan") for n in begun}
        self.finished = set(self._finished_plans(self.found)) & {*begun}
        self.plans: dict[int, Plan] = {}

    def settings(self) -> Table:
        precision = jax.dtypes.canonicalize_dtype(float).name
        settings = {"points": self.spec.points, "optimum": self.spec.optimum}
        return settings | {"precision": precision, "shard": str(self.spec.shard)}

    def metrics(self) -> object:
        return describe(self.spec.metrics.by_name if self.spec.metrics else {}, defaults=False)

    def _finished_plans(self, stored: dict[int, tuple[Table, Table]]) -> list[int]:
        """The plans of commands that ran to the end. Old manifests do not list them."""
        if self.manifest.get("finished") is not None:
            return list(self.manifest["finished"])
        if not (self.folder / "results.nc").exists():
            return []
        done = [n for n, (_, arrays) in stored.items() if not self._not_done(n, arrays["places"])]
        return [number for number in stored if number <= max(done, default=max(stored))]

    def clear_damage(self) -> None:
        """Delete half-written files, and set aside damaged batches, to be computed again."""
        for name in (*OUTPUTS, PART, "manifest.json", "*.npz"):
            for folder in (self.folder, self.root):
                for leftover in folder.glob(f".{name}.*{files.PARTIAL_SUFFIX}"):
                    leftover.unlink()
        for path in self.root.glob(_BATCHES):
            try:
                files.read_arrays(path, "batch")
            except files.DamagedFileError:
                path.replace(path.with_suffix(".damaged"))
                warnings.warn(f"{path} is damaged, and is computed again.", ResultWarning, 2)

    def set_aside(self, changed: set[int]) -> Path:
        """Copy the whole folder into a new `earlier-N`, and then cut the `changed` plans."""
        choices = (self.folder / f"earlier-{n}" for n in itertools.count(1))
        aside = next(path for path in choices if not path.exists())
        (aside / "store").mkdir(parents=True)
        outputs = [self.folder / name for name in (*OUTPUTS, PART, TUNED_SPEC)]
        for path in [self.root / "manifest.json", *sorted(self.root.glob("*.npz"))[::-1], *outputs]:
            if path.exists():
                _link_or_copy(path, aside / path.relative_to(self.folder))
        if self.finished & changed:
            for name in (*OUTPUTS, PART):
                (self.folder / name).unlink(missing_ok=True)
        for number in changed & self.plans.keys():
            self._write_plan(number)
        for number in changed - self.plans.keys():
            for path in self.root.glob(f"[cd]*-{number}-*.npz"):
                path.unlink()
        self.finished &= self.plans.keys()
        return aside

    def _write_manifest(self) -> None:
        seeds, manifest = self.spec.seeds, self.settings()
        is_count = np.array_equal(seeds, np.arange(len(seeds)))
        manifest["seeds"] = len(seeds) if is_count else seeds.tolist()
        for role, variants in self._variants.items():
            descriptions = [variant.description for variant in variants]
            manifest[role] = dict(zip(self.keys[role], descriptions, strict=True))
        programs = {n: recognition.user_code_digest(self.spec, p) for n, p in self.plans.items()}
        manifest["metrics"] = self.metrics()
        manifest["finished"] = sorted(self.finished)
        manifest["programs"] = {number: program for number, program in programs.items() if program}
        manifest["toolchain"] = recognition.toolchain()
        files.write_json(self.root / "manifest.json", "sweep", manifest)

    def add_plans(self, plans: Sequence[Plan]) -> None:
        """Record the spec and its new plans, before any of their work."""
        added = dict(enumerate(plans, max(self.plans, default=-1) + 1))
        self.plans |= added
        self._write_manifest()
        for number in added:
            self._write_plan(number)

    def _write_plan(self, number: int) -> None:
        plan = self.plans[number]
        agents, agent = np.unique(plan.runs[0], return_inverse=True)
        environments, environment = np.unique(plan.runs[1], return_inverse=True)
        header = {
            "optimum": plan.optimum,
            "staged": plan.staged,
            "revision": plan.revision,
            "quick": plan.quick,
            "agents": [self.keys["agent"][i] for i in agents],
            "environments": [self.keys["environment"][i] for i in environments],
        }
        runs = np.stack([agent, environment, self.spec.seeds[plan.runs[2]]])
        arrays = {"runs": runs, "places": plan.places}
        files.write_arrays(self.root / f"plan-{number}.npz", "plan", header, arrays)

    def finish(self) -> None:
        """Record that every plan is finished, so that no other spec can take the folder."""
        self.finished = set(self.plans)
        self._write_manifest()

    def _path(self, stage: str, plan: int, batch: int) -> Path:
        return self.root / f"{stage}-{plan}-{batch}.npz"

    def _not_done(self, plan: int, places: Indices) -> list[int]:
        return [b for b in batches_with_runs(places) if not self._path("done", plan, b).exists()]

    def unfinished(self, plan: int) -> list[int]:
        return self._not_done(plan, self.plans[plan].places)

    def load(self, plan: int, batch: int) -> Progress:
        """The batch's stored progress, or round 0 if it has none."""
        for stage in ("done", "checkpoint"):
            if (path := self._path(stage, plan, batch)).exists():
                return read_batch(path)
        return Progress()

    def save(self, plan: int, batch: int, progress: Progress) -> None:
        if progress.python_loop is not None:  # Only a pickle could hold a Python agent's state.
            return
        done = progress.round == self.plans[plan].experiment.horizon
        path = self._path("done" if done else "checkpoint", plan, batch)
        write_batch(path, progress, with_carry=not done)
        if done:
            self._path("checkpoint", plan, batch).unlink(missing_ok=True)


def join_stores(parts: Sequence[Path], folder: Path) -> None:
    """Give `folder` a store with all the plans of the finished shards in `parts`."""
    (root := folder / "store").mkdir(parents=True)
    manifests = [files.read_json(part / "store" / "manifest.json", "sweep") for part in parts]
    joined: Table = manifests[0] | {"shard": str(Shard()), "finished": [], "programs": {}}
    for part, manifest in zip(parts, manifests, strict=True):
        for new, old in enumerate(manifest["finished"], len(joined["finished"])):
            joined["finished"].append(new)
            if program := manifest["programs"].get(str(old)):
                joined["programs"][new] = program
            for path in [part / "store" / f"plan-{old}.npz", *part.glob(f"store/done-{old}-*.npz")]:
                _link_or_copy(path, root / path.name.replace(str(old), str(new), 1))
        for role in ("agent", "environment"):
            joined[role] = joined[role] | manifest[role]
    files.write_json(root / "manifest.json", "sweep", joined)


def _link_or_copy(source: Path, target: Path) -> None:
    """Our files are replaced and never changed in place, so a link is as good as a copy."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock the folder, so that only one process at a time runs a sweep in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    (folder / "store").mkdir(parents=True, exist_ok=True)
    refusal = f"Another process is running a sweep in {folder}. Wait, or choose another folder."
    lock = locks.acquired(folder / "store" / "lock", folder, refusal)
    try:
        yield
    finally:
        if lock is not None:
            lock.release()


def check_holds_no_sweep(folder: Path) -> None:
    """For a command whose files have the names of a sweep's."""
    if (folder / "store").is_dir() or (folder / "results.nc").exists():
        raise InputError(f"{folder} holds a sweep, whose files would be replaced. Choose another.")

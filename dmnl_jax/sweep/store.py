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
from numpy.typing import NDArray

from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.plans import Indices, Plan
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.stored import files, locks
from dmnl_jax.stored.batches import read_batch, write_batch
from dmnl_jax.stored.descriptions import alike, describe, differences
from dmnl_jax.sweep import recognition
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.planning import experiment_of
from dmnl_jax.sweep.spec import Shard, Spec

OUTPUTS = ("summary.csv", "runs.csv", "results.nc", "regret.png", "run.json")
PART, TUNED_SPEC = "part.nc", "tuned.toml"
_BATCHES = "[cd]*-*-*.npz"
_CODE_CHANGED = "no longer computes what it did"
_RUNS_ELSEWHERE = "some of its runs now have other settings, or belong to another shard"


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

    Stored runs of an agent whose code or settings have changed are replaced: `tidy` sets them
    aside. It does the same with any other plan that is no part of `spec`, if its command was
    interrupted or with `supersede`. Otherwise the folder is refused, to protect its results.

    Attributes:
        plans: by number, with only the runs that are part of `spec`.
        replaced: by name, what has changed in each agent that has runs to replace.
    """

    def __init__(self, folder: Path, spec: Spec, supersede: bool = False) -> None:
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
        self._manifest = _read_manifest(folder) if begun else {}
        self._keys = {
            role: recognition.stored_keys(variants, self._manifest.get(role, {}))
            for role, variants in self._variants.items()
        }
        stored = {n: files.read_arrays(self.root / f"plan-{n}.npz", "plan") for n in begun}
        self._finished = set(self._finished_plans(stored)) & {*begun}
        self._supersede = supersede
        self._has_same_toolchain = self._manifest.get("toolchain") == recognition.toolchain()
        self.plans: dict[int, Plan] = {}
        self.replaced: dict[str, str] = {}
        self._rejected: dict[int, str] = {}  # Why each plan is no part of the spec.
        self._trimmed: set[int] = set()  # The plans that lose some or all runs to `replaced`.
        self._to_replay: dict[int, bool] = {}  # Whether the digest of each plan's code differs.
        for number, (header, arrays) in stored.items():
            if change := self._conflict(header, arrays):
                self._reject(number, change)
            else:
                self._restore(number, header, arrays)
        for number in list(self.plans):
            if number in self.plans:
                self._check_program(number)

    def _settings(self) -> Table:
        precision = jax.dtypes.canonicalize_dtype(float).name
        settings = {"points": self.spec.points, "optimum": self.spec.optimum}
        return settings | {"precision": precision, "shard": str(self.spec.shard)}

    def _metrics(self) -> object:
        return describe(self.spec.metrics.by_name if self.spec.metrics else {}, defaults=False)

    def _finished_plans(self, stored: dict[int, tuple[Table, Table]]) -> list[int]:
        """The plans of commands that ran to the end. Old manifests do not list them."""
        if self._manifest.get("finished") is not None:
            return list(self._manifest["finished"])
        if not (self.folder / "results.nc").exists():
            return []
        done = [n for n, (_, arrays) in stored.items() if not self._not_done(n, arrays["places"])]
        return [number for number in stored if number <= max(done, default=max(stored))]

    def _conflict(self, header: Table, arrays: Table) -> str | None:
        """Why a stored plan is no part of the spec; None if it is part."""
        for key, wanted in self._settings().items():
            if self._manifest[key] != wanted:
                return f"{key} was {self._manifest[key]!r} and is now {wanted!r}"
        stored, wanted = self._manifest["metrics"], self._metrics()
        if not alike(stored, wanted):
            return f"in its metrics, {'; '.join(differences(stored, wanted))}"
        dropped = np.setdiff1d(arrays["runs"][2], self.spec.seeds)
        if len(dropped):
            return f"{len(dropped):,} of its seeds, from {dropped[0]}, are not in this one"
        lost = sorted(set(header["environments"]) - set(self._keys["environment"]))
        for description in map(self._manifest["environment"].get, lost):
            change = recognition.what_changed(description, self.spec.environments)
            return f"in its environment, {change}"
        names = {agent.name for agent in self.spec.agents}
        for description in map(self._manifest["agent"].get, header["agents"]):
            if description["name"] not in names:
                return f"its agent {description['name']} is not in this one"
        return None

    def _restore(self, number: int, header: Table, arrays: Table) -> None:
        """Take up a stored plan, with its runs renumbered as in this spec."""

        def indices(role: str) -> Indices:
            first = {key: index for index, key in reversed(list(enumerate(self._keys[role])))}
            return np.array([first.get(key, -1) for key in header[f"{role}s"]])

        agent, environment, seed = arrays["runs"]
        order = np.argsort(self.spec.seeds)
        seeds = order[np.searchsorted(self.spec.seeds, seed, sorter=order)]
        runs = np.stack([indices("agent")[agent], indices("environment")[environment], seeds])
        keep = (runs[0] >= 0) & self.spec.own_runs[tuple(runs)]
        for index in np.unique(agent[~keep]):
            description = self._manifest["agent"][header["agents"][index]]
            successors = [each for each in self.spec.agents if each.name == description["name"]]
            change = recognition.what_changed(description, successors)
            is_lost = indices("agent")[index] < 0
            self.replaced.setdefault(description["name"], change if is_lost else _RUNS_ELSEWHERE)
        self.plans[number] = Plan(
            experiment_of(self.spec, runs[:, keep] if keep.any() else runs),
            runs,
            arrays["places"],
            header["optimum"],
            staged=header["staged"],
            quick=header["quick"],
            revision=header["revision"],
        )
        self._trim(number, keep)

    def _trim(self, number: int, keep: NDArray[np.bool_]) -> None:
        if keep.all():
            return
        self._trimmed.add(number)
        self.plans[number] = self.plans[number].only(keep)
        if not keep.any():
            del self.plans[number]

    def _note_changed_code(self, number: int, change: str) -> None:
        """Replace all runs of the plan's agents if they are the user's, and otherwise reject it."""
        agents = [self.spec.agents[index] for index in np.unique(self.plans[number].runs[0])]
        if not user_code_in(agents[0].instance):
            self._reject(number, f"a class or function of your own {change}")
            return
        names = {agent.name: f"its code {change}" for agent in agents}
        self.replaced |= names
        is_unchanged = np.array([agent.name not in names for agent in self.spec.agents])
        for other, plan in list(self.plans.items()):
            self._trim(other, is_unchanged[plan.runs[0]])

    def _check_program(self, number: int) -> None:
        """Reject a plan whose custom code has changed, or mark it for a replay if unsure."""
        plan = self.plans[number]
        program = recognition.user_code_digest(self.spec, plan)
        if program is None:
            return
        stored = self._manifest["programs"].get(str(number))
        if plan.optimum == "exact" and plan.preflight.optimum != "exact":
            self._reject(number, "its regret is against a rule that is not exact for your g")
        elif stored not in (None, program) and self._has_same_toolchain:
            self._note_changed_code(number, _CODE_CHANGED)
        elif stored != program or plan.preflight.hides_code:
            # After a correction to our agents, a replay would differ even with the same code.
            correction = recognition.correction_of(self.spec, plan)
            if correction is None or not correction.changes_offers:
                self._to_replay[number] = stored != program

    def _reject(self, number: int, change: str) -> None:
        if number in self._finished and not self._supersede:
            raise InputError(
                f"{self.folder} holds the results of another spec: {change}. A folder takes only "
                "more seeds, values or agents, and changes to its agents. Choose another folder."
            )
        self.plans.pop(number, None)
        self._rejected[number] = change

    def tidy(self, resources: Resources) -> None:
        """Clear out half-written files, damaged batches and rejected plans, under the lock.

        Runs whose code may have changed are repeated first, on these local `resources`.
        """
        for name in (*OUTPUTS, PART, "manifest.json", "*.npz"):
            for folder in (self.folder, self.root):
                for leftover in folder.glob(f".{name}.*{files.PARTIAL_SUFFIX}"):
                    leftover.unlink()
        self._drop_damaged()
        for number, digest_differs in self._to_replay.items():
            if number in self.plans:
                self._replay(number, digest_differs, resources)
        if self._rejected or self._trimmed:
            self._set_aside()

    def _replay(self, number: int, digest_differs: bool, resources: Resources) -> None:
        """Play the plan's first stored batch again, to see whether its code has changed."""
        plan = self.plans[number]
        progress = ((b, self.load(number, b)) for b in filter(plan.size, range(len(plan.places))))
        batch, stored = next(((b, p) for b, p in progress if p.round), (0, None))
        if stored is None:
            return
        agent = self.spec.agents[plan.runs[0, 0]]
        same = recognition.replays(plan, batch, stored, resources)
        if same == "most" and self._has_same_toolchain and user_code_in(agent.instance):
            self._note_changed_code(number, _CODE_CHANGED)
        elif same == "few" or (same == "unknown" and digest_differs):
            doubt = ", or an earlier release got its regret wrong"
            self._note_changed_code(number, _CODE_CHANGED + doubt * (not self._has_same_toolchain))
        elif same == "most":
            message = (
                f"{agent.name}: some stored runs came out differently when run again. Rounding can "
                "do that after an upgrade. If your code has changed since, use a new folder."
            )
            warnings.warn(message, ResultWarning, stacklevel=2)

    def _drop_damaged(self) -> None:
        """Set aside batches that were damaged after they were written, to be computed again."""
        for path in self.root.glob(_BATCHES):
            try:
                files.read_arrays(path, "batch")
            except files.DamagedFileError:
                path.replace(path.with_suffix(".damaged"))
                warnings.warn(f"{path} is damaged, and is computed again.", ResultWarning, 2)

    def _set_aside(self) -> None:
        """Copy the whole folder into a new `earlier-N`, and then drop the runs that must go."""
        choices = (self.folder / f"earlier-{n}" for n in itertools.count(1))
        aside = next(path for path in choices if not path.exists())
        (aside / "store").mkdir(parents=True)
        outputs = [self.folder / name for name in (*OUTPUTS, PART, TUNED_SPEC)]
        for path in [self.root / "manifest.json", *sorted(self.root.glob("*.npz"))[::-1], *outputs]:
            if path.exists():
                _link_or_copy(path, aside / path.relative_to(self.folder))
        changed = {*self._rejected, *self._trimmed}
        if self._finished & changed:
            for name in (*OUTPUTS, PART):
                (self.folder / name).unlink(missing_ok=True)
        for number in changed & self.plans.keys():
            self._write_plan(number)
        for number in changed - self.plans.keys():
            for path in self.root.glob(f"[cd]*-{number}-*.npz"):
                path.unlink()
        self._finished &= self.plans.keys()
        said = [
            f"Stored runs of {name} are replaced: {why}." for name, why in self.replaced.items()
        ]
        for reason in list(self._rejected.values())[:1]:
            said = [f"{self.folder} held work of another spec: {reason}."]
        message = (
            f"{' '.join(said)} The folder as it was is now in {aside}, where that spec can go on, "
            "and which is otherwise safe to delete."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)

    def _write_manifest(self) -> None:
        seeds, manifest = self.spec.seeds, self._settings()
        is_count = np.array_equal(seeds, np.arange(len(seeds)))
        manifest["seeds"] = len(seeds) if is_count else seeds.tolist()
        for role, variants in self._variants.items():
            descriptions = [variant.description for variant in variants]
            manifest[role] = dict(zip(self._keys[role], descriptions, strict=True))
        programs = {n: recognition.user_code_digest(self.spec, p) for n, p in self.plans.items()}
        manifest["metrics"] = self._metrics()
        manifest["finished"] = sorted(self._finished)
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
            "agents": [self._keys["agent"][i] for i in agents],
            "environments": [self._keys["environment"][i] for i in environments],
        }
        runs = np.stack([agent, environment, self.spec.seeds[plan.runs[2]]])
        arrays = {"runs": runs, "places": plan.places}
        files.write_arrays(self.root / f"plan-{number}.npz", "plan", header, arrays)

    def finish(self) -> None:
        """Record that every plan is finished, so that no other spec can take the folder."""
        self._finished = set(self.plans)
        self._write_manifest()

    def _path(self, stage: str, plan: int, batch: int) -> Path:
        return self.root / f"{stage}-{plan}-{batch}.npz"

    def _not_done(self, plan: int, places: Indices) -> list[int]:
        with_runs = np.flatnonzero(places.max((1, 2)) >= 0).tolist()
        return [batch for batch in with_runs if not self._path("done", plan, batch).exists()]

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

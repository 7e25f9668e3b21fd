"""The stored work of a sweep, in `store/` of its folder.

manifest.json              what the folder holds
plan-P.npz                 which runs are in which batch
done-P-B.npz               a finished batch
checkpoint-P-B.npz         a batch part-way
"""

import contextlib
import itertools
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.plans import Plan
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.stored import files, locks
from dmnl_jax.stored.batches import read_batch, write_batch
from dmnl_jax.stored.descriptions import alike, describe, differences
from dmnl_jax.sweep import recognition
from dmnl_jax.sweep.planning import experiment_of
from dmnl_jax.sweep.recognition import correction_of, own_program
from dmnl_jax.sweep.spec import Spec

OUTPUTS = ("summary.csv", "runs.csv", "results.nc", "regret.png", "run.json")
TUNED_SPEC = "tuned.toml"
_BATCHES = "[cd]*-*-*.npz"
_CODE_CHANGED = "a class or function of your own no longer computes what it did"


def stored_optimum(folder: Path) -> str | None:
    """The `optimum` of the spec whose work the folder holds, if it holds any."""
    return _manifest(folder).get("optimum")


def as_stored(spec: Spec, folder: Path) -> Spec:
    """`spec`, with the meaning that it had when the folder's work was stored."""
    return recognition.with_earlier_settings(spec, _manifest(folder).get("agent", {}))


def _manifest(folder: Path) -> dict[str, Any]:
    has_work = any((root := folder / "store").glob(_BATCHES))
    return files.read_json(root / "manifest.json", "sweep") if has_work else {}


class Store:
    """Reads a folder for `spec`, after checking that `spec` includes all its finished work.

    Other work of an interrupted command is to be set aside, and with `supersede` finished work too.
    """

    def __init__(self, folder: Path, spec: Spec, supersede: bool = False) -> None:
        self.folder, self.root, self.spec = folder, folder / "store", spec
        self._variants = {"agent": spec.agents, "environment": spec.environments}
        # A plan with no work stored is made afresh, to suit the machine and budget of the day.
        begun = sorted({int(path.stem.split("-")[1]) for path in self.root.glob(_BATCHES)})
        if not begun and (taken := [name for name in OUTPUTS if (folder / name).exists()]):
            raise InputError(
                f"{folder} has a {taken[0]} without the stored work behind it, so it would be "
                "overwritten. Choose another folder."
            )
        self._held = _manifest(folder) if begun else {}
        self._keys = {
            role: recognition.stored_keys(variants, self._held.get(role, {}))
            for role, variants in self._variants.items()
        }
        stored = {n: files.read_arrays(self.root / f"plan-{n}.npz", "plan") for n in begun}
        self._finished = set(self._finished_plans(stored)) & {*begun}
        self._supersede = supersede
        self.plans: dict[int, Plan] = {}
        self._strays: dict[int, str] = {}
        self._unverified: dict[int, bool] = {}  # and whether the traces differ
        for number, (header, arrays) in stored.items():
            if change := self._conflict(header, arrays):
                self._reject(number, change)
            else:
                self.plans[number] = self._plan(header, arrays)
                self._check_program(number)

    def _settings(self) -> dict[str, Any]:
        precision = jax.dtypes.canonicalize_dtype(float).name
        return {"points": self.spec.points, "optimum": self.spec.optimum, "precision": precision}

    def _metrics(self) -> Any:
        return describe(self.spec.metrics.by_name if self.spec.metrics else {}, defaults=False)

    def _finished_plans(self, stored: dict[int, Any]) -> list[int]:
        """Those of the commands that came to an end. If the manifest lacks them, files tell."""
        if self._held.get("finished") is not None:
            return list(self._held["finished"])
        if not (self.folder / "results.nc").exists():
            return []
        whole = [n for n, (_, arrays) in stored.items() if not self._undone(n, arrays["places"])]
        return [number for number in stored if number <= max(whole, default=max(stored))]

    def _conflict(self, header: dict[str, Any], arrays: dict[str, Any]) -> str | None:
        """Why a stored plan is no part of the spec."""
        for key, wanted in self._settings().items():
            if self._held[key] != wanted:
                return f"{key} was {self._held[key]!r} and is now {wanted!r}"
        held, wanted = self._held["metrics"], self._metrics()
        if not alike(held, wanted):
            return f"in its metrics, {'; '.join(differences(held, wanted))}"
        if len(dropped := np.setdiff1d(arrays["runs"][2], self.spec.seeds)):
            return f"{len(dropped):,} of its seeds, from {dropped[0]}, are not in this one"
        for role in ("environment", "agent"):
            if lost := sorted(set(header[f"{role}s"]) - set(self._keys[role])):
                change = recognition.what_changed(self._held[role][lost[0]], self._variants[role])
                return f"in its {role}, {change}"
        return None

    def _plan(self, header: dict[str, Any], arrays: dict[str, Any]) -> Plan:
        def indices(role: str) -> Any:
            first = {key: index for index, key in reversed(list(enumerate(self._keys[role])))}
            return np.array([first[key] for key in header[f"{role}s"]])

        agent, environment, seed = arrays["runs"]
        order = np.argsort(self.spec.seeds)
        seeds = order[np.searchsorted(self.spec.seeds, seed, sorter=order)]
        runs = np.stack([indices("agent")[agent], indices("environment")[environment], seeds])
        return Plan(
            experiment_of(self.spec, runs),
            runs,
            arrays["places"],
            header["optimum"],
            staged=header["staged"],
            quick=header["quick"],
            revision=header["revision"],
        )

    def _check_program(self, number: int) -> None:
        plan = self.plans[number]
        if (program := own_program(self.spec, plan)) is None:
            return
        stored = self._held["programs"].get(str(number))
        if plan.optimum == "exact" and plan.preflight.optimum != "exact":
            self._reject(number, "its regret is against a rule that is not exact for your g")
        elif stored not in (None, program) and self._held["toolchain"] == recognition.toolchain():
            self._reject(number, _CODE_CHANGED)
        elif stored != program or plan.preflight.hides_code:
            # After a correction, a replay would differ for our own reasons.
            correction = correction_of(self.spec, plan)
            if correction is None or not correction.changes_offers:
                self._unverified[number] = stored != program

    def _reject(self, number: int, change: str) -> None:
        if number in self._finished and not self._supersede:
            raise InputError(
                f"{self.folder} holds the results of another spec: {change}. A folder takes only "
                "the same spec, or one with more seeds, values or agents. Choose another folder."
            )
        self.plans.pop(number, None)
        self._strays[number] = change

    def tidy(self, resources: Resources) -> None:
        """Leave only sound work of this spec in the store. The folder must be locked.

        Runs whose code may have changed are played again, on these local `resources`.
        """
        for name in (*OUTPUTS, "manifest.json", "*.npz"):
            for place in (self.folder, self.root):
                for leftover in place.glob(f".{name}.*{files.PARTIAL_SUFFIX}"):
                    leftover.unlink()
        self._drop_damaged()
        for number, differs in self._unverified.items():
            plan = self.plans[number]
            progress = ((batch, self.load(number, batch)) for batch in range(len(plan.places)))
            batch, stored = next(((b, p) for b, p in progress if p.round), (0, None))
            label = self.spec.agents[plan.runs[0, 0]].name
            if stored is None:
                continue
            if not recognition.replays(plan.job(batch), stored, label, not differs, resources):
                self._reject(number, f"{_CODE_CHANGED}, or an earlier release got its regret wrong")
        if self._strays:
            self._set_aside()

    def _drop_damaged(self) -> None:
        """Set aside batches that were damaged after they were written, to be computed again."""
        for path in self.root.glob(_BATCHES):
            try:
                files.read_arrays(path, "batch")
            except files.DamagedFileError:
                path.replace(path.with_suffix(".damaged"))
                warnings.warn(f"{path} is damaged, and is computed again.", ResultWarning, 2)

    def _set_aside(self) -> None:
        """Keep the folder as it is in one of its own, and then drop what is not of this spec."""
        aside = next(
            p for n in itertools.count(1) if not (p := self.folder / f"earlier-{n}").exists()
        )
        (aside / "store").mkdir(parents=True)
        outputs = [self.folder / name for name in (*OUTPUTS, TUNED_SPEC)]
        for path in [self.root / "manifest.json", *sorted(self.root.glob("*.npz"))[::-1], *outputs]:
            if path.exists():
                _duplicate(path, aside / path.relative_to(self.folder))
        if self._finished & set(self._strays):
            for name in OUTPUTS:
                (self.folder / name).unlink(missing_ok=True)
        for number in self._strays:
            for path in self.root.glob(f"[cd]*-{number}-*.npz"):
                path.unlink()
        self._finished -= set(self._strays)
        warnings.warn(
            f"{self.folder} held work of another spec: {next(iter(self._strays.values()))}. It is "
            f"now in {aside}, where that spec can go on, and which is otherwise safe to delete.",
            ResultWarning,
            stacklevel=2,
        )

    def _write_manifest(self) -> None:
        spec = self.spec
        counted = np.array_equal(spec.seeds, np.arange(len(spec.seeds)))
        programs = {number: own_program(spec, plan) for number, plan in self.plans.items()}
        manifest = self._settings() | {
            "seeds": len(spec.seeds) if counted else spec.seeds.tolist(),
            **{
                role: {
                    key: v.description for key, v in zip(self._keys[role], variants, strict=True)
                }
                for role, variants in self._variants.items()
            },
            "metrics": self._metrics(),
            "finished": sorted(self._finished),
            "programs": {number: program for number, program in programs.items() if program},
            "toolchain": recognition.toolchain(),
        }
        files.write_json(self.root / "manifest.json", "sweep", manifest)

    def add_plans(self, plans: Sequence[Plan]) -> None:
        """Record the spec and its new plans, before any of their work."""
        added = dict(enumerate(plans, max(self.plans, default=-1) + 1))
        self.plans |= added
        self._write_manifest()
        for number, plan in added.items():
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
        """Record that every plan is played, so that no other spec can take the folder."""
        self._finished = set(self.plans)
        self._write_manifest()

    def _path(self, stage: str, plan: int, batch: int) -> Path:
        return self.root / f"{stage}-{plan}-{batch}.npz"

    def _undone(self, plan: int, places: Any) -> list[int]:
        return [b for b in range(len(places)) if not self._path("done", plan, b).exists()]

    def unfinished(self, plan: int) -> list[int]:
        return self._undone(plan, self.plans[plan].places)

    def load(self, plan: int, batch: int) -> Progress:
        """The batch as far as it has come."""
        for stage in ("done", "checkpoint"):
            if (path := self._path(stage, plan, batch)).exists():
                return read_batch(path)
        return Progress()

    def save(self, plan: int, batch: int, progress: Progress) -> None:
        done = progress.round == self.plans[plan].experiment.horizon
        if progress.python_loop is not None:  # Only a pickle could hold users' objects.
            return
        path = self._path("done" if done else "checkpoint", plan, batch)
        write_batch(path, progress, with_carry=not done)
        if done:
            self._path("checkpoint", plan, batch).unlink(missing_ok=True)


def _duplicate(source: Path, target: Path) -> None:
    """Our files are replaced and never changed in place, so a link is as good as a copy."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for this process."""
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

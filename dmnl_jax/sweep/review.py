"""Decides which of a folder's stored runs a spec keeps, replaces or refuses."""

import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.simulation.plans import Indices, Plan
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.stored.descriptions import alike, differences
from dmnl_jax.sweep import recognition
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.planning import experiment_of
from dmnl_jax.sweep.spec import Spec
from dmnl_jax.sweep.store import Store

_CODE_CHANGED = "no longer computes what it did"
_RUNS_ELSEWHERE = "some of its runs now have other settings, or belong to another shard"
_CODE_OR_RELEASE_CHANGED = f"{_CODE_CHANGED}, or an earlier release got its regret wrong"


class Review:
    """Gives a folder's `Store` the plans that are part of `spec`. Only `tidy` changes the folder.

    Stored runs of an agent whose code or settings have changed are replaced: `tidy` sets them
    aside. It does the same with any other plan that is no part of `spec`, if its command was
    interrupted or with `supersede`. Otherwise the folder is refused, to protect its results.

    Attributes:
        replaced: by name, what has changed in each agent that has runs to replace.
    """

    def __init__(self, folder: Path, spec: Spec, supersede: bool = False) -> None:
        self.store = store = Store(folder, spec)
        self.spec, self.plans, self._supersede = spec, store.plans, supersede
        self._has_same_toolchain = store.manifest.get("toolchain") == recognition.toolchain()
        self.replaced: dict[str, str] = {}
        self._rejected: dict[int, str] = {}  # Why each plan is no part of the spec.
        self._trimmed: set[int] = set()  # The plans that lose some or all runs to `replaced`.
        self._to_replay: dict[int, bool] = {}  # Whether the digest of each plan's code differs.
        for number, (header, arrays) in store.found.items():
            if change := self._conflict(header, arrays):
                self._reject(number, change)
            else:
                self._restore(number, header, arrays)
        for number in list(self.plans):
            if number in self.plans:
                self._check_program(number)

    def _conflict(self, header: Table, arrays: Table) -> str | None:
        """Why a stored plan is no part of the spec; None if it is part."""
        for key, wanted in self.store.settings().items():
            if self.store.manifest[key] != wanted:
                return f"{key} was {self.store.manifest[key]!r} and is now {wanted!r}"
        stored, wanted = self.store.manifest["metrics"], self.store.metrics()
        if not alike(stored, wanted):
            return f"in its metrics, {'; '.join(differences(stored, wanted))}"
        dropped = np.setdiff1d(arrays["runs"][2], self.spec.seeds)
        if len(dropped):
            return f"{len(dropped):,} of its seeds, from {dropped[0]}, are not in this one"
        lost = sorted(set(header["environments"]) - set(self.store.keys["environment"]))
        if lost:
            description = self.store.manifest["environment"][lost[0]]
            change = recognition.what_changed(description, self.spec.environments)
            return f"in its environment, {change}"
        names = {agent.name for agent in self.spec.agents}
        for description in map(self.store.manifest["agent"].get, header["agents"]):
            if description["name"] not in names:
                return f"its agent {description['name']} is not in this one"
        return None

    def _restore(self, number: int, header: Table, arrays: Table) -> None:
        """Take up a stored plan, with its runs renumbered as in this spec."""

        def indices(role: str) -> Indices:
            first = {key: index for index, key in reversed(list(enumerate(self.store.keys[role])))}
            return np.array([first.get(key, -1) for key in header[f"{role}s"]])

        agent, environment, seed = arrays["runs"]
        order = np.argsort(self.spec.seeds)
        seeds = order[np.searchsorted(self.spec.seeds, seed, sorter=order)]
        runs = np.stack([indices("agent")[agent], indices("environment")[environment], seeds])
        keep = (runs[0] >= 0) & self.spec.own_runs[tuple(runs)]
        for index in np.unique(agent[~keep]):
            description = self.store.manifest["agent"][header["agents"][index]]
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
        stored = self.store.manifest["programs"].get(str(number))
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
        if number in self.store.finished and not self._supersede:
            raise InputError(
                f"{self.store.folder} holds the results of another spec: {change}. A folder takes "
                "only more seeds, values or agents, and changed agents. Choose another folder."
            )
        self.plans.pop(number, None)
        self._rejected[number] = change

    def tidy(self, resources: Resources) -> None:
        """Clear out half-written files, damaged batches and rejected plans, under the lock.

        Runs whose code may have changed are repeated first, on these local `resources`.
        """
        self.store.clear_damage()
        for number, digest_differs in self._to_replay.items():
            if number in self.plans:
                self._replay(number, digest_differs, resources)
        if self._rejected or self._trimmed:
            self._say_what_went(self.store.set_aside({*self._rejected, *self._trimmed}))

    def _say_what_went(self, aside: Path) -> None:
        changes = [f"Stored runs of {name} are replaced: {x}." for name, x in self.replaced.items()]
        if self._rejected:
            reason = next(iter(self._rejected.values()))
            changes.append(f"{self.store.folder} held work of another spec: {reason}.")
        message = (
            f"{' '.join(changes)} The folder as it was is now in {aside}, where that spec can go "
            "on, and which is otherwise safe to delete."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)

    def _replay(self, number: int, digest_differs: bool, resources: Resources) -> None:
        """Play the plan's first stored batch again, to see whether its code has changed."""
        plan = self.plans[number]
        progress = ((batch, self.store.load(number, batch)) for batch in plan.batches)
        batch, stored = next(((b, p) for b, p in progress if p.round), (0, None))
        if stored is None:
            return
        agent = self.spec.agents[plan.runs[0, 0]]
        same = recognition.replays(plan, batch, stored, resources)
        if same == "most" and self._has_same_toolchain and user_code_in(agent.instance):
            self._note_changed_code(number, _CODE_CHANGED)
        elif same == "few" or (same == "unknown" and digest_differs):
            change = _CODE_CHANGED if self._has_same_toolchain else _CODE_OR_RELEASE_CHANGED
            self._note_changed_code(number, change)
        elif same == "most":
            message = (
                f"{agent.name}: some stored runs came out differently when run again. Rounding can "
                "do that after an upgrade. If your code has changed since, use a new folder."
            )
            warnings.warn(message, ResultWarning, stacklevel=2)

"""Runs agents in each of the suite's worlds, after tuning those that have lists of settings."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.protocol import reacts
from dmnl_jax.report.statistics import final
from dmnl_jax.suite.entrants import MOST_CANDIDATES, REFERENCE
from dmnl_jax.suite.worlds import Size, World
from dmnl_jax.sweep import tuning
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import Spec, Variant

_Seeds = int | NDArray[np.int64]


class WorldRegrets(NamedTuple):
    """A world's final regrets over (agent, seed), and why any other agents cannot run in it."""

    regrets: xr.DataArray
    optimum: str
    refusals: dict[str, str]
    outdated: tuple[str, ...] = ()  # The agents with runs from before a correction.


@dataclasses.dataclass(frozen=True)
class Suite:
    """The worlds of one part of the suite. Import paths are relative to `folder`."""

    runner: Runner
    worlds: Mapping[str, World]
    size: Size
    out: Path
    folder: Path

    def __post_init__(self) -> None:
        for name, world in self.worlds.items():
            first, *others = self._spec(world, [{"kind": REFERENCE}], 1).environments
            if others or first.swept:
                raise InputError(f"The world {name!r} has a list of settings. Name each value.")
            if reacts(first.instance):
                raise InputError(
                    f"The world {name!r} reacts to offers, so its regret is myopic and cannot be a "
                    "score: least regret is not most reward there. Compare rewards in a sweep."
                )

    def horizon(self, world: World) -> int:
        return self.size.horizon * world.length

    def _spec(self, world: World, agents: list[Table], seeds: _Seeds) -> Spec:
        content = {"environment": world.environment, "optimum": world.optimum, "agents": agents}
        return resolve(content | {"horizon": self.horizon(world), "seeds": seeds}, self.folder)

    def variants(self, agents: list[Table]) -> list[Variant]:
        return self._spec(next(iter(self.worlds.values())), agents, 1).agents

    def run(self, agents: list[Table], stage: str = "scoring") -> dict[str, WorldRegrets]:
        """The regrets in each world. The stage "tuning" has seeds of its own."""
        seeds: _Seeds = self.size.seeds
        if stage == "tuning":
            seeds = tuning.unreported_seeds(range(self.size.seeds), self.size.tuning_seeds)
        return {name: self._run_in(name, agents, seeds, stage) for name in self.worlds}

    def _run_in(self, name: str, agents: list[Table], seeds: _Seeds, stage: str) -> WorldRegrets:
        world = self.worlds[name]
        spec = self._spec(world, agents, seeds)
        if refusals := _refusals(spec):
            pairs = zip(agents, spec.one_of_each_agent, strict=True)
            able = [table for table, agent in pairs if agent.name not in refusals]
            spec = self._spec(world, able, seeds)

        def report(step: str, done: int, total: int) -> None:
            if self.runner.progress is not None:
                self.runner.progress(f"{stage.capitalize()} in {name}", done, total)

        runner = dataclasses.replace(self.runner, progress=report)
        out = self.out / f"{self.size.name}-{world.part}" / stage / name
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*explored in most rounds")  # The score shows it.
            warnings.filterwarnings("ignore", ".*ended without w")  # Few worlds are DMNL.
            warnings.filterwarnings(
                "ignore", ".*from before a correction"
            )  # Said once, at the end.
            results, _ = runner.run(spec, out, supersede=True)
        regrets = final(results, "regret")
        if not regrets.sel(agent=REFERENCE).mean(skipna=False) > 0:
            raise InputError(
                f"In the world {name!r}, random offers have no regret to compare with."
            )
        outdated: tuple[str, ...] = ()
        if "outdated" in results:
            outdated = tuple(results["agent"][results["outdated"].any("seed")].to_numpy())
        return WorldRegrets(regrets, str(results["optimum"].item()), refusals, outdated)

    def tuned(self, agents: list[Table]) -> list[Variant]:
        """Each agent's candidate with the lowest mean score over the worlds that it can run in."""
        variants = self.variants(agents)
        tables = dict(zip(dict.fromkeys(v.name for v in variants), agents, strict=True))
        counts = {v.name: v.table.count for v in variants if v.swept}
        for name, count in counts.items():
            if count > MOST_CANDIDATES:
                raise InputError(
                    f"{name} has {count} candidates. For equal effort, the most is "
                    f"{MOST_CANDIDATES}."
                )
        if not counts:
            return variants
        shares: dict[str, list[float]] = {}
        for world in self.run([tables[name] for name in (*counts, REFERENCE)], "tuning").values():
            means = world.regrets.mean("seed", skipna=False).fillna(np.inf).to_series()
            for label, mean in means.items():
                shares.setdefault(str(label), []).append(mean / means[REFERENCE])
        scores = [float(np.mean(shares.get(variant.label, [0]))) for variant in variants]
        return tuning.winners_of(variants, scores)


def _refusals(spec: Spec) -> dict[str, str]:
    """For each agent that cannot run in the spec's one environment, the reason."""
    environment, refusals = spec.environments[0], {}
    for agent in spec.one_of_each_agent:
        try:
            spec.preflight(agent, environment)
            if isinstance(agent.instance, PythonAgent):  # Its constructor may refuse too.
                problem = evolve(environment.instance.problem, horizon=environment.horizon)
                agent.instance.for_run(problem, 0)
        except InputError as error:
            refusals[agent.name] = str(error)
    return refusals

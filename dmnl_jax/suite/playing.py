"""Plays agents in each of the suite's worlds, after tuning those that have lists of settings."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.protocol import reacts
from dmnl_jax.report.statistics import final
from dmnl_jax.suite.entrants import MOST_CANDIDATES, REFERENCE
from dmnl_jax.suite.worlds import Size, World
from dmnl_jax.sweep import tuning
from dmnl_jax.sweep.run import Runner
from dmnl_jax.sweep.spec import Spec, Variant, resolve


class Played(NamedTuple):
    """A world's final regrets over (agent, seed), and why any other agents cannot play it."""

    regrets: xr.DataArray
    optimum: str
    refusals: dict[str, str]
    outdated: tuple[str, ...] = ()  # agents with runs from before a correction


@dataclasses.dataclass(frozen=True)
class Suite:
    """`folder` is what import paths are relative to."""

    runner: Runner
    worlds: Mapping[str, World]
    size: Size
    out: Path
    folder: Path

    def __post_init__(self) -> None:
        for name, world in self.worlds.items():
            first, *others = self._spec(world, [REFERENCE], 1).environments
            if others or first.swept:
                raise InputError(f"The world {name!r} has a list of settings. Name each value.")
            if reacts(first.instance):
                raise InputError(
                    f"The world {name!r} reacts to offers, so its regret is myopic and cannot be a "
                    "score: least regret is not most reward there. Compare rewards in a sweep."
                )

    def horizon(self, world: World) -> int:
        return self.size.horizon * world.length

    def _spec(self, world: World, agents: Sequence[Any], seeds: Any) -> Spec:
        content = {"environment": world.environment, "optimum": world.optimum, "agents": agents}
        return resolve(content | {"horizon": self.horizon(world), "seeds": seeds}, self.folder)

    def variants(self, agents: Sequence[Any]) -> list[Variant]:
        return self._spec(next(iter(self.worlds.values())), list(agents), 1).agents

    def play(self, agents: Sequence[Any], stage: str = "scoring") -> dict[str, Played]:
        seeds: Any = self.size.seeds
        if stage == "tuning":
            seeds = tuning.tuning_seeds_beside(range(seeds), self.size.tuning_seeds)
        return {name: self._play(name, agents, seeds, stage) for name in self.worlds}

    def _play(self, name: str, agents: Sequence[Any], seeds: Any, stage: str) -> Played:
        world = self.worlds[name]
        spec, refusals = self._spec(world, list(agents), seeds), {}
        for agent in {agent.name: agent for agent in spec.agents}.values():
            try:
                spec.preflight(agent, environment := spec.environments[0])
                if isinstance(agent.instance, PythonAgent):  # It may refuse as it is made.
                    problem = evolve(environment.instance.problem, horizon=environment.horizon)
                    agent.instance.for_run(problem, 0)
            except InputError as error:
                refusals[agent.name] = str(error)
        if refusals:
            names = dict.fromkeys(agent.name for agent in spec.agents)
            able = [table for table, n in zip(agents, names, strict=True) if n not in refusals]
            spec = self._spec(world, able, seeds)

        def report(step: str, done: int, total: int) -> None:
            if self.runner.progress is not None:
                self.runner.progress(f"{stage.capitalize()} in {name}", done, total)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*explored in most rounds")  # The score shows it.
            warnings.filterwarnings("ignore", ".*ended without w")  # Few worlds are DMNL.
            warnings.filterwarnings("ignore", ".*from before a correction")  # It is said once.
            out = self.out / f"{self.size.name}-{world.part}" / stage / name
            results, _ = dataclasses.replace(self.runner, progress=report).run(spec, out, True)
        if not final(results, "regret").sel(agent=REFERENCE).mean(skipna=False) > 0:
            raise InputError(
                f"In the world {name!r}, random offers have no regret to compare with."
            )
        is_old: Any = results["outdated"].any("seed").to_numpy() if "outdated" in results else []
        outdated = tuple(results["agent"].to_numpy()[is_old])
        return Played(final(results, "regret"), str(results["optimum"].item()), refusals, outdated)

    def tuned(self, agents: Sequence[Any]) -> list[Variant]:
        """Each agent at one setting: that of the least mean score over the worlds it can play."""
        variants = self.variants(agents)
        tables = dict(zip(dict.fromkeys(v.name for v in variants), agents, strict=True))
        listing = {v.name: v.table.count for v in variants if v.swept}
        for name, count in listing.items():
            if count > MOST_CANDIDATES:
                raise InputError(
                    f"{name} has {count} candidates. For equal effort, the most is "
                    f"{MOST_CANDIDATES}."
                )
        if not listing:
            return variants
        shares: dict[str, list[float]] = {}
        for played in self.play([tables[n] for n in (*listing, REFERENCE)], "tuning").values():
            means = played.regrets.mean("seed", skipna=False).fillna(np.inf).to_series()
            for label, mean in means.items():
                shares.setdefault(str(label), []).append(mean / means[REFERENCE])
        scores = [float(np.mean(shares.get(variant.label, [0]))) for variant in variants]
        return tuning.winners_of(variants, scores)

"""A resolved spec: its environments, agents and seeds, the runs that they make, and the limits."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.grids import in_words
from dmnl_jax.model.terms import Terms, in_order
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.plans import Indices
from dmnl_jax.simulation.preflight import Preflight, examine
from dmnl_jax.simulation.trace import (
    Points,
)
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.settings_table import Point, SettingsTable

LIMITS = {
    "runs": 10_000_000,
    "configurations": 100_000,
    "num_items": 100_000,
    "assortment_size": 1_000,
    "dim": 1_000,
    "points": 1_000_000,
    "bytes of curves": 4_000_000_000,
}
PLAIN_TERM = "diversity"  # The name of a g of one number, in a sweep where others have terms.
_REMEDIES = {"runs": "seeds", "bytes of curves": "points or seeds"}

Label: TypeAlias = bool | int | float | str
"""A setting's value as it appears on an axis of the results."""
Axes: TypeAlias = dict[str, list[Label]]
PairedSettings: TypeAlias = dict[str, tuple[str, list[Label]]]


class Shard(NamedTuple):
    """Share `number` of a sweep that is split into `total`, counted from 0."""

    number: int = 0
    total: int = 1

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"


@dataclass(frozen=True)
class Variant:
    """An environment with its horizon, or an agent with its name, at one point of its axes.

    Attributes:
        instance: the agent or environment.
        description: its settings that are not at their defaults, and its name or horizon.
        key: a digest of the description, by which a folder's stored work is recognised.
        shape: equal for variants that can share a compilation.
        monotone: whether `known_monotone` holds for the environment.
        swept: its value on each axis, by the axis's name in the results.
        table: the table that it was built from.
        point: its point in that table's grid.
        duplicate_of: the index of an earlier, identical variant, whose runs serve for both.
        where: for an agent that runs only in some environments, their values on some axes.
        code: for a `PythonAgent`, whose code no trace shows, a digest of it before any run.
    """

    instance: Any
    description: Table
    key: str
    shape: Hashable
    monotone: bool
    swept: dict[str, Label]
    table: SettingsTable
    point: Point
    code: str | None = None
    duplicate_of: int | None = None
    where: dict[str, Label] = field(default_factory=dict)

    @property
    def horizon(self) -> int:
        return int(self.description["horizon"])

    @property
    def settings(self) -> dict[str, Label]:
        """An environment's values that an agent's `where` can name."""
        return self.swept | {"horizon": self.horizon}

    @property
    def terms(self) -> Terms:
        """Those of the g that the environment tells agents."""
        return tuple(self.instance.problem.terms)

    @property
    def name(self) -> str:
        return str(self.description["name"])

    @property
    def label(self) -> str:
        return " ".join([self.name, *(f"{key}={value}" for key, value in self.swept.items())])


@dataclass(frozen=True)
class Spec:
    """A checked spec: every agent runs in every environment on every seed.

    Attributes:
        axes: the values of each swept setting of the environment.
        rounds: the rounds to record, over all the horizons.
        written: the spec as plain data, with its defaults filled in.
        paired: for each setting that is paired with another, that one's axis and its own values.
        shard: the share of the runs that is to be played here.
    """

    environments: list[Variant]
    agents: list[Variant]
    axes: Axes
    seeds: NDArray[np.uint32]
    points: Points
    optimum: str
    rounds: NDArray[np.int32]
    written: Table
    metrics: OwnMetrics | None
    paired: PairedSettings
    shard: Shard = field(default_factory=Shard)
    preflights: dict[Hashable, Preflight] = field(default_factory=dict)  # A cache.

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.agents), len(self.environments), len(self.seeds)

    @functools.cached_property
    def rows(self) -> list[Variant]:
        """An agent for each label in the results. Tables with a `where` may share a label."""
        return list({agent.label: agent for agent in self.agents}.values())

    @functools.cached_property
    def sources(self) -> tuple[Indices, Indices]:
        """The agent and the environment whose runs fill each cell of `[rows, environments]`."""
        return _sources(self.agents, self.environments)

    def by_row(self, array: NDArray[Any]) -> NDArray[Any]:
        """An array over (agent, environment, …), as one over (row, environment, …)."""
        is_same = np.array_equal(self.sources, np.indices(array.shape[:2]))
        return array if is_same else array[self.sources]

    @functools.cached_property
    def all_runs(self) -> NDArray[np.bool_]:
        """Which of (agent, environment, seed) are played, in any shard."""
        is_played = np.zeros(self.shape, bool)
        is_played[self.sources] = True
        return is_played

    @functools.cached_property
    def own_runs(self) -> NDArray[np.bool_]:
        """Those of this shard. Seeds are dealt in turn, so that all shards cost about the same."""
        if self.shard.total == 1:
            return self.all_runs
        _, environments, seeds = self.shape
        turn = np.add.outer(np.arange(environments), np.arange(seeds))
        if seeds < self.shard.total:
            turn = self.all_runs.cumsum().reshape(self.shape) - 1
        return np.where(turn % self.shard.total == self.shard.number, self.all_runs, False)

    @functools.cached_property
    def terms(self) -> Terms:
        """The named terms of all the environments' g, if any has some."""
        found = [each.terms for each in {each.shape: each for each in self.environments}.values()]
        return in_order({name for terms in found for name in terms or [PLAIN_TERM]}) * any(found)

    @property
    def one_of_each_agent(self) -> list[Variant]:
        """One variant for each agent's name."""
        return list({agent.name: agent for agent in self.agents}.values())

    @property
    def grid(self) -> str:
        """In words, how each table with several lists has combined them."""
        tables = {"The environment": self.environments[0].table}
        tables |= {agent.name: agent.table for agent in self.agents}
        lines = []
        for owner, table in tables.items():
            if len(table.axes) > 1:
                names = [[at[-1] for at in dimension] for dimension in table.dimensions]
                lines.append(f"{owner}: {in_words(names, table.count)}")
        return "\n".join(lines)

    def preflight(self, agent: Variant, environment: Variant) -> Preflight:
        shapes, horizon = (agent.shape, environment.shape), environment.horizon
        if shapes not in self.preflights:
            self.preflights[shapes] = examine(
                environment.instance, agent.instance, horizon, self.optimum, self.metrics
            )
        return self.preflights[shapes]


def check_limit(what: str, number: object) -> None:
    if isinstance(number, int) and number > LIMITS[what]:
        raise InputError(
            f"Too large: {what} is {number:,}, and the limit is {LIMITS[what]:,}. "
            f"Lower {_REMEDIES.get(what, 'it')}, or split the spec."
        )


def _sources(agents: list[Variant], environments: list[Variant]) -> tuple[Indices, Indices]:
    """`Spec.sources`. Each label needs exactly one agent in each environment."""
    rows = {label: row for row, label in enumerate(dict.fromkeys(agent.label for agent in agents))}
    source, count = np.zeros((2, len(rows), len(environments)), np.int64)
    for number, agent in zip(_originals(agents), agents, strict=True):
        cells = rows[agent.label], _matching(agent.where, environments)
        source[cells] = number
        count[cells] += 1
    for row, column in np.argwhere(count != 1)[:1]:
        raise InputError(
            f"{list(rows)[row]} has {count[row, column]} tables for the environment with "
            f"{environments[column].settings}. It needs one, so see to its name and `where`."
        )
    return source, np.broadcast_to(_originals(environments), source.shape)


def _originals(variants: list[Variant]) -> Indices:
    return np.array(
        [i if v.duplicate_of is None else v.duplicate_of for i, v in enumerate(variants)]
    )


def _matching(where: Mapping[str, Label], environments: list[Variant]) -> NDArray[np.bool_]:
    matches = np.ones(len(environments), bool)
    for axis, value in where.items():
        if axis not in environments[0].settings:
            raise unknown("axis in where", axis, environments[0].settings)
        matches &= [environment.settings[axis] == value for environment in environments]
    return matches

"""A spec resolved into environments, agents and seeds, within the limits."""

import contextlib
import enum
import functools
import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.grids import in_words
from dmnl_jax.core.pytrees import map_leaves, with_defaults_as_leaves
from dmnl_jax.core.settings import check_option
from dmnl_jax.environments.shared_settings import known_monotone
from dmnl_jax.model.terms import Terms, in_order
from dmnl_jax.simulation.arguments import check_horizon, check_protocol, check_seeds
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.plans import Indices
from dmnl_jax.simulation.preflight import Preflight, examine
from dmnl_jax.simulation.seeded_environment import OPTIMA
from dmnl_jax.simulation.trace import (
    RESERVED_NAMES,
    TAKEN_COLUMNS,
    Points,
    check_points,
    curve_bytes,
    recorded_rounds,
)
from dmnl_jax.stored import kinds
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.document import Document, Table, checked
from dmnl_jax.sweep.settings_table import BY_NAME, OFF, Address, Point, SettingsTable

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
WHERE = "where"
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
    """

    instance: Any
    description: Table
    key: str
    shape: Hashable
    monotone: bool
    swept: dict[str, Label]
    table: SettingsTable
    point: Point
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


def resolve(content: Mapping[str, object], folder: Path) -> Spec:
    """Check a spec and build all that it names. Nothing is compiled."""
    document = checked(content)
    check_option("optimum", document.optimum, OPTIMA)
    listed = document.horizon if isinstance(document.horizon, list) else [document.horizon]
    horizons = [check_horizon(horizon) for horizon in dict.fromkeys(listed or [0])]
    with _importable(folder):
        environment = SettingsTable("environment", document.environment, folder)
        agent_tables = _agent_tables(document, folder)
        rounds = _check_sizes(document, horizons, environment, [t for *_, t in agent_tables])
        names = _environment_axis_names(environment)
        axes, paired = _environment_axes(environment, names)
        if isinstance(document.horizon, list):
            axes["horizon"] = list(horizons)
        arrays: Table = {}
        environments = [
            _variant(environment, point, names, {"horizon": horizon}, arrays)
            for point in environment.points()
            for horizon in horizons
        ]
        agents, taken = [], {*axes, *paired}
        for name, where, table in agent_tables:
            names = {at: _axis_name(at, "agent", taken) for at in table.axes}
            variants = (_variant(table, p, names, {"name": name}, arrays) for p in table.points())
            agents += [replace(variant, where=where) for variant in variants]

        written = {key: getattr(document, key) for key in ("horizon", "seeds", "points", "optimum")}
        written["environment"] = environment.written()
        written["agents"] = [
            {"name": name, **table.written(), **({WHERE: where} if where else {})}
            for name, where, table in agent_tables
        ]
        metric_tables = {n: SettingsTable("metric", m, folder) for n, m in document.metrics.items()}
        if metric_tables:
            written["metrics"] = {name: table.written() for name, table in metric_tables.items()}
        metrics = _metrics(metric_tables, taken.union(*(agent.swept for agent in agents)))
    environments, agents = _mark_duplicates(environments), _mark_duplicates(agents)
    seeds, optimum = check_seeds(document.seeds), document.optimum
    points = check_points(document.points, max(horizons))
    spec = Spec(
        environments, agents, axes, seeds, points, optimum, rounds, written, metrics, paired
    )
    spec.sources  # noqa: B018  (It refuses a `where` that does not fit.)
    return spec


def _environment_axis_names(table: SettingsTable) -> dict[Address, str]:
    """Where names clash, the environment's own setting keeps the short one, and next that of g."""
    names: dict[Address, str] = {}
    for address in sorted(table.axes, key=lambda at: (len(at), at[0] != "diversity")):
        names[address] = _axis_name(address, "environment", set(names.values()))
    return names


def _environment_axes(
    table: SettingsTable, names: dict[Address, str]
) -> tuple[Axes, PairedSettings]:
    """Paired settings share the axis of the first whose values all differ, or else "pair"."""
    axes, paired = Axes(), PairedSettings()
    for dimension in table.dimensions:
        lists = {names[at]: [*map(_label, table.axes[at])] for at in dimension}
        distinct = [name for name, values in lists.items() if len({*values}) == len(values)]
        axis = next(iter(distinct), "pair") if len(lists) > 1 else names[dimension[0]]
        axes[axis] = lists.pop(axis, list(range(len(table.axes[dimension[0]]))))
        paired |= {name: (axis, values) for name, values in lists.items()}
    return axes, paired


def _metrics(tables: Mapping[str, SettingsTable], swept: set[str]) -> OwnMetrics | None:
    for name, table in tables.items():
        if table.axes:
            raise InputError(f"The metric {name!r} has a list of settings. Give each value a name.")
    return OwnMetrics.of({n: table.build({}) for n, table in tables.items()}, TAKEN_COLUMNS | swept)


def _mark_duplicates(variants: list[Variant]) -> list[Variant]:
    """Along an axis of kinds, a setting that one kind lacks leaves that kind's variants equal."""
    first: dict[Hashable, int] = {}
    marked = []
    for index, variant in enumerate(variants):
        earlier = first.setdefault((variant.key, variant.shape), index)
        marked.append(variant if earlier == index else replace(variant, duplicate_of=earlier))
    return marked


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


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    before = list(sys.path)
    sys.path += [str(folder), str(Path.cwd())]
    try:
        yield
    finally:
        sys.path[:] = before


def _agent_tables(document: Document, folder: Path) -> list[tuple[str, Table, SettingsTable]]:
    """Each agent's name, its `where`, and its settings."""
    tables: list[tuple[str, Table, SettingsTable]] = []
    for entry in document.agents:
        name, where = None, {}
        if isinstance(entry, Mapping):
            entry = dict(entry)
            name = entry.pop("name", None)
            if isinstance(entry.get(WHERE), Mapping):  # Otherwise it is a setting of that name.
                where = {key: _label(value) for key, value in entry.pop(WHERE).items()}
        table = SettingsTable("agent", entry, folder)
        kind = table.given_kind
        if name is None and not isinstance(kind, list):
            name = default_name(kind)
        if not isinstance(name, str) or not name.strip():
            raise InputError(
                f"An agent's name must be text, not {name!r}. A list of kinds needs a name."
            )
        if any(name == other and not (where and its_where) for other, its_where, _ in tables):
            raise InputError(f"Two agents are called {name!r}. Give each its own name.")
        tables.append((name, where, table))
    return tables


def default_name(kind: object) -> str:
    """The name of an agent that was given none: the last part of its kind or import path."""
    if isinstance(kind, PythonAgent):
        return kind.name
    path = kinds.name_of(kind) if callable(kind) else str(kind)
    return path.replace(":", ".").rpartition(".")[2]


def _check_sizes(
    document: Document, horizons: list[int], environment: SettingsTable, agents: list[SettingsTable]
) -> NDArray[np.int32]:
    """Refuse what is too large before any of it is built, and return the rounds to record."""
    configurations = environment.count * len(horizons) * sum(table.count for table in agents)
    seeds = document.seeds if isinstance(document.seeds, int) else len(document.seeds)
    points = check_points(document.points, max(horizons))
    check_limit("runs", configurations * seeds)
    check_limit("configurations", configurations)
    check_limit("points", len(points) if isinstance(points, list) else min(points, max(horizons)))
    for size in ("num_items", "assortment_size", "dim"):
        for value in environment.axes.get((size,), [environment.values.get(size)]):
            check_limit(size, value)
    rounds = np.unique(np.concatenate([recorded_rounds(horizon, points) for horizon in horizons]))
    check_limit("bytes of curves", curve_bytes(configurations * seeds, len(rounds)))
    return rounds


def _axis_name(address: Address, role: str, taken: set[str]) -> str:
    """A setting's own name, with its table's before it where that would clash."""
    *outer, key = address
    if outer and outer[-1] in BY_NAME:
        return f"{outer[-1]}_{key}"
    if len(outer) > 1:  # A setting of one attribute's g.
        return "_".join(address if outer[0] == "true_diversity" else address[1:])
    clashes = key in RESERVED_NAMES or key in taken or outer == ["true_diversity"]
    return f"{outer[0] if outer else role}_{key}" if clashes else key


def _label(value: object) -> Label:
    if isinstance(value, np.generic):
        return _label(value.item())
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, bool | int | float | str):
        return value
    if value is None:
        return OFF
    if isinstance(value, type):
        return kinds.name_of(value)
    return str(value if isinstance(value, Path) else describe(value, objects=True))


def _variant(
    table: SettingsTable, point: Point, names: dict[Address, str], identity: Table, arrays: Table
) -> Variant:
    """Build `table` at `point`. `identity` has the agent's name or the environment's horizon.

    `arrays` collects data such as catalogs by digest, so that variants share one copy of each.
    """
    instance = with_defaults_as_leaves(table.build(point))
    check_protocol(table.role, instance)
    digests = []

    def shared(array: object) -> object:
        digests.append(describe(array))
        return arrays.setdefault(digests[-1], array)

    instance = map_leaves(instance, lambda setting: setting, shared)
    description = describe(instance, defaults=False) | identity
    key = key_of(description)
    monotone = table.role == "environment" and bool(known_monotone(instance))
    shape = (jax.tree.structure(instance), tuple(digests), identity.get("horizon"), monotone)
    if isinstance(instance, PythonAgent):  # Only built-in agents take None and "off" to be one.
        labels = {at: "None" if value is None else _label(value) for at, value in point.items()}
    else:
        labels = {at: _label(value) for at, value in point.items()}
    swept = {names[address]: label for address, label in labels.items()}
    return Variant(instance, description, key, shape, monotone, swept, table, point)

"""A spec resolved into environments, agents and seeds, within the limits."""

import contextlib
import dataclasses
import sys
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.grids import in_words
from dmnl_jax.core.pytrees import map_leaves, with_defaults_as_leaves
from dmnl_jax.core.settings import check_option, check_size
from dmnl_jax.environments.shared_settings import known_monotone
from dmnl_jax.simulation.arguments import check_horizon, check_protocol, check_seeds
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.preflight import Preflight, examine
from dmnl_jax.simulation.seeded_environment import OPTIMA
from dmnl_jax.simulation.trace import (
    RESERVED_NAMES,
    TAKEN_COLUMNS,
    curve_bytes,
    recorded_rounds,
)
from dmnl_jax.stored import kinds
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.document import Document, checked
from dmnl_jax.sweep.settings_table import OFF, Address, SettingsTable

LIMITS = {
    "runs": 10_000_000,
    "configurations": 100_000,
    "num_items": 100_000,
    "assortment_size": 1_000,
    "dim": 1_000,
    "points": 1_000_000,
    "bytes of curves": 4_000_000_000,
}
_REMEDIES = {"runs": "seeds", "bytes of curves": "points or seeds"}


@dataclasses.dataclass(frozen=True)
class Variant:
    """An environment with its horizon, or an agent with its name, at one point of its axes.

    `key` recognises it in a folder. Variants with the same `shape` share a compilation. `twin`
    is the index of an earlier variant that is the very same, whose runs serve for both.
    """

    instance: Any
    description: dict[str, Any]
    key: str
    shape: Hashable
    monotone: bool
    swept: dict[str, Any]
    table: SettingsTable
    point: dict[Address, Any]
    twin: int | None = None

    @property
    def horizon(self) -> int:
        return int(self.description["horizon"])

    @property
    def name(self) -> str:
        return str(self.description["name"])

    @property
    def label(self) -> str:
        return " ".join([self.name, *(f"{key}={value}" for key, value in self.swept.items())])


@dataclasses.dataclass(frozen=True)
class Spec:
    """Every agent meets every environment on every seed.

    `axes` spans the environments. Each setting that is `paired` with another has that one's axis.
    """

    environments: list[Variant]
    agents: list[Variant]
    axes: dict[str, list[Any]]
    seeds: NDArray[np.uint32]
    points: int
    optimum: str
    rounds: NDArray[np.int32]
    written: dict[str, Any]
    metrics: OwnMetrics | None
    paired: dict[str, tuple[str, list[Any]]]
    preflights: dict[Hashable, Preflight] = dataclasses.field(default_factory=dict)  # A cache.

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.agents), len(self.environments), len(self.seeds)

    @property
    def grid(self) -> str:
        """In words, how each table with several lists has combined them."""
        tables = {"The environment": self.environments[0].table}
        tables |= {agent.name: agent.table for agent in self.agents}
        names = {o: [[at[-1] for at in axes] for axes in t.dimensions] for o, t in tables.items()}
        return "\n".join(
            f"{owner}: {in_words(names[owner], table.count)}"
            for owner, table in tables.items()
            if len(table.axes) > 1
        )

    def preflight(self, agent: Variant, environment: Variant) -> Preflight:
        if (shapes := (agent.shape, environment.shape)) not in self.preflights:
            given = (environment.instance, agent.instance, environment.horizon, self.optimum)
            self.preflights[shapes] = examine(*given, self.metrics)
        return self.preflights[shapes]


def check_limit(what: str, number: Any) -> None:
    if isinstance(number, int) and number > LIMITS[what]:
        raise InputError(
            f"Too large: {what} is {number:,}, and the limit is {LIMITS[what]:,}. "
            f"Lower {_REMEDIES.get(what, 'it')}, or split the spec."
        )


def resolve(content: Mapping[str, Any], folder: Path) -> Spec:
    """Check a spec and build all that it names. Nothing is compiled."""
    document = checked(content)
    check_option("optimum", document.optimum, OPTIMA)
    listed = document.horizon if isinstance(document.horizon, list) else [document.horizon]
    horizons = [check_horizon(horizon) for horizon in dict.fromkeys(listed or [0])]
    with _importable(folder):
        environment = SettingsTable("environment", document.environment, folder)
        agents = _agent_tables(document, folder)
        rounds = _check_sizes(document, horizons, environment, list(agents.values()))
        names: dict[Address, str] = {}
        for address in sorted(environment.axes, key=lambda at: (len(at), at[0] != "diversity")):
            names[address] = _axis_name(address, "environment", set(names.values()))
        axes, paired = _environment_axes(environment, names)
        if isinstance(document.horizon, list):
            axes["horizon"] = horizons
        tables: dict[str, Any] = {}
        environments = [
            _variant(environment, point, names, {"horizon": horizon}, tables)
            for point in environment.points()
            for horizon in horizons
        ]
        variants = [
            _variant(
                table,
                point,
                {a: _axis_name(a, "agent", {*axes, *paired}) for a in point},
                {"name": name},
                tables,
            )
            for name, table in agents.items()
            for point in table.points()
        ]
        written = {
            **{key: getattr(document, key) for key in ("horizon", "seeds", "points", "optimum")},
            "environment": environment.written(),
            "agents": [{"name": name, **table.written()} for name, table in agents.items()],
        }
        measures = {n: SettingsTable("metric", m, folder) for n, m in document.metrics.items()}
        written |= {"metrics": {n: m.written() for n, m in measures.items()}} if measures else {}
        metrics = _metrics(measures, {*axes, *paired, *(key for v in variants for key in v.swept)})
    runs = (_with_twins(environments), _with_twins(variants), axes, check_seeds(document.seeds))
    return Spec(*runs, document.points, document.optimum, rounds, written, metrics, paired)


def _environment_axes(table: SettingsTable, names: dict[Address, str]) -> tuple[Any, Any]:
    """`Spec.axes` and `paired`. Paired settings lie along the first whose values all differ."""
    axes, paired = {}, dict[str, Any]()
    for together in table.dimensions:
        lists = {names[at]: [*map(_coordinate, table.axes[at])] for at in together}
        distinct = [name for name, values in lists.items() if len({*values}) == len(values)]
        axis = next(iter(distinct), "pair") if len(lists) > 1 else names[together[0]]
        axes[axis] = lists.pop(axis, list(range(len(table.axes[together[0]]))))
        paired |= {name: (axis, values) for name, values in lists.items()}
    return axes, paired


def _metrics(tables: Mapping[str, SettingsTable], swept: set[str]) -> OwnMetrics | None:
    for name, table in tables.items():
        if table.axes:
            raise InputError(f"The metric {name!r} has a list of settings. Give each value a name.")
    return OwnMetrics.of({n: table.build({}) for n, table in tables.items()}, TAKEN_COLUMNS | swept)


def _with_twins(variants: list[Variant]) -> list[Variant]:
    """Along an axis of kinds, a setting that one kind lacks leaves that kind's variants equal."""
    first: dict[Hashable, int] = {}
    twins = [first.setdefault((v.key, v.shape), index) for index, v in enumerate(variants)]
    return [
        variant if twin == index else dataclasses.replace(variant, twin=twin)
        for index, (variant, twin) in enumerate(zip(variants, twins, strict=True))
    ]


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    before = list(sys.path)
    sys.path += [str(folder), str(Path.cwd())]
    try:
        yield
    finally:
        sys.path[:] = before


def _agent_tables(document: Document, folder: Path) -> dict[str, SettingsTable]:
    tables = {}
    for entry in document.agents:
        name = None
        if isinstance(entry, Mapping):
            entry, name = {k: v for k, v in entry.items() if k != "name"}, entry.get("name")
        table = SettingsTable("agent", entry, folder)
        kind = table.given_kind
        if name is None and not isinstance(kind, list):
            name = default_name(kind)
        if not isinstance(name, str) or not name.strip():
            raise InputError(
                f"An agent's name must be text, not {name!r}. A list of kinds needs a name."
            )
        if name in tables:
            raise InputError(f"Two agents are called {name!r}. Give each its own name.")
        tables[name] = table
    return tables


def default_name(kind: Any) -> str:
    if isinstance(kind, PythonAgent):
        return kind.name
    return (
        (kinds.name_of(kind) if callable(kind) else str(kind)).replace(":", ".").rpartition(".")[2]
    )


def _check_sizes(
    document: Document, horizons: list[int], environment: SettingsTable, agents: list[SettingsTable]
) -> NDArray[np.int32]:
    """Refuse what is too large before any of it is built, and return the rounds to record."""
    configurations = environment.count * len(horizons) * sum(table.count for table in agents)
    seeds = document.seeds if isinstance(document.seeds, int) else len(document.seeds)
    points = min(check_size("points", document.points), max(horizons))
    check_limit("runs", configurations * seeds)
    check_limit("configurations", configurations)
    check_limit("points", points)
    for size in ("num_items", "assortment_size", "dim"):
        for value in environment.axes.get((size,), [environment.values.get(size)]):
            check_limit(size, value)
    rounds = np.unique(np.concatenate([recorded_rounds(horizon, points) for horizon in horizons]))
    check_limit("bytes of curves", curve_bytes(configurations * seeds, len(rounds)))
    return rounds


def _axis_name(address: Address, role: str, taken: set[str]) -> str:
    """A setting's own name, with its table's before it where that would clash."""
    *outer, key = address
    clashes = key in RESERVED_NAMES or key in taken or outer == ["true_diversity"]
    return f"{outer[0] if outer else role}_{key}" if clashes else key


def _coordinate(value: Any) -> Any:
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Path):
        return str(value)
    return (
        OFF
        if value is None
        else kinds.name_of(value)
        if isinstance(value, type)
        else str(describe(value))
    )


def _variant(
    table: SettingsTable,
    point: dict[Address, Any],
    names: dict[Address, str],
    identity: dict[str, Any],
    tables: dict[str, Any],
) -> Variant:
    instance = with_defaults_as_leaves(table.build(point))
    check_protocol(table.role, instance)
    digests = []

    def held_once(array: Any) -> Any:
        digests.append(describe(array))
        return tables.setdefault(digests[-1], array)

    instance = map_leaves(instance, lambda setting: setting, held_once)
    description = describe(instance, defaults=False) | identity
    key = key_of(description)
    monotone = table.role == "environment" and bool(known_monotone(instance))
    shape = (jax.tree.structure(instance), tuple(digests), identity.get("horizon"), monotone)
    swept = {names[address]: _coordinate(value) for address, value in point.items()}
    return Variant(instance, description, key, shape, monotone, swept, table, point)

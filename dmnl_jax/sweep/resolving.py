"""Checks a spec as it was written, and builds the environments and agents that it names."""

import contextlib
import enum
import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.python import PythonAgent
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import map_leaves, with_defaults_as_leaves
from dmnl_jax.core.settings import check_option
from dmnl_jax.environments.shared_settings import known_monotone
from dmnl_jax.simulation.arguments import check_horizon, check_protocol, check_seeds
from dmnl_jax.simulation.metrics import OwnMetrics
from dmnl_jax.simulation.seeded_environment import OPTIMA
from dmnl_jax.simulation.trace import (
    RESERVED_NAMES,
    TAKEN_COLUMNS,
    check_points,
    curve_bytes,
    recorded_rounds,
)
from dmnl_jax.stored import kinds
from dmnl_jax.stored.descriptions import describe, describe_code
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.document import Document, Table, checked
from dmnl_jax.sweep.settings_table import BY_NAME, OFF, Address, Point, SettingsTable
from dmnl_jax.sweep.spec import Axes, Label, PairedSettings, Spec, Variant, check_limit

WHERE = "where"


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
    swept, code = {names[address]: _label(value) for address, value in point.items()}, None
    if isinstance(instance, PythonAgent):  # Unlike other agents, it tells None from "off".
        swept |= {names[address]: "None" for address, value in point.items() if value is None}
        code = describe_code(instance.make)
    return Variant(instance, description, key, shape, monotone, swept, table, point, code)

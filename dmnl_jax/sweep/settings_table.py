"""A table of a spec: the axes that its lists span, and the instance at each grid point."""

import dataclasses
import functools
import inspect
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import xarray as xr

from dmnl_jax.agents.paper.crossed import Crossed
from dmnl_jax.agents.python import PythonAgent, is_plain_class
from dmnl_jax.catalog.files import fitted_diversity, load_catalog, read_catalog
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.pytrees import real_fields
from dmnl_jax.core.settings import check_option
from dmnl_jax.environments.catalog import Catalog
from dmnl_jax.environments.shared_settings import SharedSettings
from dmnl_jax.model.diversity import ByAttribute
from dmnl_jax.stored import kinds
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.sweep.document import Table

OFF = "off"  # TOML has no None.
_DEFAULT_KINDS = {"environment": "synthetic", "diversity": "exponential"}
# An environment's settings that are tables themselves, and the role of each.
_NESTED = {"diversity": "diversity", "true_diversity": "diversity", "users": "users"}
BY_NAME = ("diversity_weight", "attributes", "caps")  # Those that may be a dict, with lists in it.
# The settings of `Catalog` that its file supplies, and those that say how to read the file.
_IN_CATALOG_FILE = ("items", "relevance_weights", "visitors", "versions", "qualities", "tastes")
_CATALOG_FILE_OPTIONS = ("path", "item_quality", "real_users")

Address: TypeAlias = tuple[str, ...]
"""The keys that lead to a setting, such as ("diversity", "rho")."""
Point: TypeAlias = dict[Address, Any]
"""One value from each axis."""


class SettingsTable:
    """One table of a spec. A list is an axis, also for `kind` and inside nested tables.

    Axes are crossed, except for those that `paired` names, which go together entry by entry.
    """

    def __init__(self, role: str, given: object, folder: Path) -> None:
        self.role, self.folder = role, folder
        self.values = as_table(role, given)
        self.given_kind = self.values.get("kind")
        if role == "agent":
            self.values = _with_crossed_as_a_key(self.values)
        if "kind" not in self.values and role not in _DEFAULT_KINDS:
            subject = "Each agent" if role == "agent" else f"The table of {role}"
            allowed_kinds = ", ".join([*kinds.KINDS[role], "an import path"])
            raise InputError(f"{subject} needs a kind: one of {allowed_kinds}.")
        self.values = {"kind": _DEFAULT_KINDS.get(role), **self.values}
        listed = self.values["kind"]
        makers = [self._find(kind) for kind in (listed if isinstance(listed, list) else [listed])]
        allowed = dict.fromkeys(["kind", *(key for kind in makers for key in self._keys(kind))])
        # `crossed` and `paired` are the spec's own keys, unless a kind has a setting of that name.
        self._may_cross = role == "agent" and "crossed" not in allowed
        if self._may_cross:
            allowed["crossed"] = None
        paired = None if "paired" in allowed or role in _NESTED else self.values.pop("paired", None)
        reals = set().union(*map(real_fields, makers))
        self.axes: dict[Address, list[Any]] = {}
        for key, value in self.values.items():
            if key not in allowed and makers:
                raise unknown(f"{role} setting", key, allowed)
            is_attribute = ByAttribute in makers and key != "kind"
            if is_attribute or (role == "environment" and _is_nested(key, makers)):
                nested_role = role if is_attribute else _NESTED[key]
                self.values[key] = nested = SettingsTable(nested_role, value, folder)
                self.axes |= {(key, *address): axis for address, axis in nested.axes.items()}
            elif role == "environment" and key in BY_NAME and isinstance(value, Mapping):
                for name, each in value.items():
                    self._add_any_axis((key, name), each, key in reals)
            else:
                self._add_any_axis((key,), value, key in reals)
        self.paired = self._paired_axes(paired)
        for address, values in self.axes.items():
            # A nested table's axes are checked by the environment's table, which may pair them.
            if role not in _NESTED and address not in self.paired and _repeats(values):
                raise InputError(f"{address[-1]} lists a value twice: {values!r:.80}.")
        self._read_catalog = functools.cache(read_catalog)
        if any(map(self._is_catalog_file, makers)):
            self._default_to_fitted_diversity()

    def _add_any_axis(self, address: Address, value: object, is_real: bool) -> None:
        if isinstance(value, list | range):
            self.axes[address] = _checked_axis(address[-1], list(value))
        elif is_real and isinstance(value, np.ndarray | jax.Array) and value.ndim:
            self.axes[address] = _checked_axis(address[-1], value.ravel().tolist())

    def _paired_axes(self, names: object) -> list[Address]:
        if names is None:
            return []
        if not isinstance(names, list | tuple) or len({*map(str, names)}) < 2:
            raise InputError(f"paired must list two or more settings, not {names!r:.60}.")
        known = {at[-1]: at for at in self.axes} | {".".join(at): at for at in self.axes}
        for name in map(str, names):
            if name not in known:
                raise unknown("list to pair", name, known or ["none, since no setting is a list"])
        paired = [at for at in self.axes if at in [known[name] for name in names]]
        lengths = [len(self.axes[at]) for at in paired]
        if len(set(lengths)) > 1:
            raise InputError(f"Paired lists must have one length, and {names} have {lengths}.")
        if _repeats(list(zip(*(self.axes[at] for at in paired), strict=True))):
            raise InputError(f"The paired lists {names} have a combination twice.")
        return paired

    @property
    def dimensions(self) -> list[list[Address]]:
        """The grid's dimensions: one for each axis, except that the paired axes share one."""
        leading = [at for at in self.axes if at not in self.paired[1:]]
        return [self.paired if at in self.paired else [at] for at in leading]

    def vectors(self) -> list[Address]:
        """The axes that were given as arrays of one dimension, and not as lists."""

        def given(address: Address) -> object:
            return functools.reduce(_inside, address, self)

        return [at for at in self.axes if getattr(given(at), "ndim", 0) == 1]

    @property
    def count(self) -> int:
        return math.prod(len(self.axes[first]) for first, *_ in self.dimensions)

    def _resolved_path(self, path: str | Path) -> Path:
        # `Path.expanduser` would raise for a user with no home. This leaves the path as it is.
        return self.folder / os.path.expanduser(path)  # noqa: PTH111

    def _catalog(self, path: object) -> xr.Dataset:
        if not isinstance(path, str | Path):
            raise InputError('A catalog needs a path, such as path = "films.nc".')
        return self._read_catalog(self._resolved_path(path))

    def _default_to_fitted_diversity(self) -> None:
        """With a fit, exponential decay defaults to the fitted g, which the fitted λ is for."""
        paths = self.axes.get(("path",), [self.values.get("path")])
        fitted, *others = {fitted_diversity(self._catalog(path)) for path in paths}
        if not fitted or others:
            return
        for key in ("diversity", "true_diversity"):
            if (table := self.values.get(key)) and table.values["kind"] == "exponential":
                table.values = kinds.settings_of(fitted) | table.values

    def _find(self, kind: object) -> Any:
        """The class, function or instance that `kind` names; None if it is turned off."""
        if self.role in _NESTED and (kind is None or kind == OFF):
            return None
        maker = kinds.find(self.role, kind)
        return PythonAgent(maker) if self.role == "agent" and is_plain_class(maker) else maker

    def _is_instance(self, kind: object) -> bool:
        """Whether `kind` is used as it is, like a plain diversity function, and not called."""
        takes_functions = self.role in (*_NESTED, "metric")
        return not isinstance(kind, type) and (takes_functions or not callable(kind))

    def _is_catalog_file(self, kind: object) -> bool:
        return kind is Catalog and "items" not in self.values

    def _keys(self, kind: Any) -> list[str]:
        """The settings that `kind` takes."""
        if isinstance(kind, PythonAgent):
            keys = list(inspect.signature(kind.make).parameters)[2:]  # After problem and rng.
            if inspect.getfullargspec(kind.make).varkw is not None:
                keys += [key for key in self.values if key not in ("kind", "crossed", "paired")]
            return keys
        if self._is_instance(kind):
            return []
        if kind is ByAttribute:
            return [key for key in self.values if key != "kind"]
        keys = list(inspect.signature(kind).parameters)
        if self._is_catalog_file(kind):
            return [*_CATALOG_FILE_OPTIONS, *(key for key in keys if key not in _IN_CATALOG_FILE)]
        return keys

    def points(self) -> Iterator[Point]:
        """Every combination along the `dimensions`, the last changing fastest."""
        lengths = [len(self.axes[first]) for first, *_ in self.dimensions]
        for indices in itertools.product(*map(range, lengths)):
            pairs = zip(self.dimensions, indices, strict=True)
            yield {at: self.axes[at][index] for dimension, index in pairs for at in dimension}

    def build(self, point: Point) -> Any:
        """The agent, environment or other instance at `point`."""
        values = {key: point.get((key,), value) for key, value in self.values.items()}
        for key, nested in values.items():
            if isinstance(nested, SettingsTable):
                values[key] = nested.build({at[1:]: v for at, v in point.items() if at[0] == key})
            elif key in BY_NAME and isinstance(nested, Mapping):
                values[key] = {name: point.get((key, name), each) for name, each in nested.items()}
        kind = self._find(values["kind"])
        if self._is_instance(kind) and not isinstance(kind, PythonAgent):
            return kind
        # Along an axis of kinds, each takes the settings that it has.
        settings: Table = {key: values[key] for key in self._keys(kind) if key in values}
        if isinstance(kind, PythonAgent):
            kind = functools.partial(PythonAgent, kind.make, **kind.settings)
        else:
            settings |= {
                key: None for key, x in settings.items() if isinstance(x, str) and x == OFF
            }
        if self._is_catalog_file(kind):
            return load_catalog(self._catalog(settings.pop("path", None)), **settings)
        try:
            inspect.signature(kind).bind(**settings)
        except TypeError as error:
            raise InputError(f"{kinds.name_of(kind)}: {error}.") from None
        if self._may_cross and check_option("crossed", values.get("crossed", False), (False, True)):
            return Crossed(kind(**settings))
        return kind(**settings)

    def written(self) -> Table:
        """The table as plain data, with its defaults filled in."""
        values = self.values | {key: axis for (key, *rest), axis in self.axes.items() if not rest}
        if ("kind",) not in self.axes and ("path",) not in self.axes:
            kind = self._find(values["kind"])
            if isinstance(kind, PythonAgent):
                values |= {key: x for key, x in kind.settings.items() if key not in values}
                values = {key: x for key, x in values.items() if x is not None}  # "off" is text.
            if (
                isinstance(kind, type)
                and dataclasses.is_dataclass(kind)
                and kind is not ByAttribute
            ):
                built = self.build(next(self.points()))
                defaults = kinds.settings_of(built if isinstance(built, kind) else built.agent)
                values |= {key: value for key, value in defaults.items() if key not in values}
                if "path" in values:
                    values = {k: value for k, value in values.items() if k not in _IN_CATALOG_FILE}
        if self.paired:
            values["paired"] = [".".join(at) for at in self.paired]
        return {key: self._plain(key, value) for key, value in values.items()}

    def _plain(self, key: str, value: Any) -> object:
        if isinstance(value, ByAttribute):
            value = SettingsTable("diversity", value, self.folder)
        if isinstance(value, SettingsTable):
            return value.written()
        if isinstance(value, list):
            return [self._plain(key, item) for item in value]
        if key in BY_NAME and isinstance(value, Mapping):
            return {
                str(name): self.axes.get((key, name)) or describe(x) for name, x in value.items()
            }
        if key == "path":
            return str(self._resolved_path(value).resolve())
        if key == "kind" and (callable(value) or isinstance(value, PythonAgent)):
            return kinds.name_of(value)
        return OFF if value is None else describe(value, objects=True)


def _inside(table: Any, key: str) -> Any:
    return table.values[key] if isinstance(table, SettingsTable) else table[key]


def _is_nested(key: str, environments: list[object]) -> bool:
    """Whether `key` is a table itself. In a custom environment, `users` could be a number."""
    built_in = any(isinstance(e, type) and issubclass(e, SharedSettings) for e in environments)
    return key == "diversity" or (key in _NESTED and built_in)


def as_table(role: str, given: object) -> Table:
    """The table that a mapping, an instance or a bare kind stands for."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, ByAttribute):
        plain = {name: getattr(g, "function", g) for name, g in given.functions.items()}
        return {"kind": ByAttribute, **plain}
    if dataclasses.is_dataclass(given) and not isinstance(given, type | PythonAgent):
        return {"kind": type(given), **kinds.settings_of(given)}
    return {"kind": given}


def _with_crossed_as_a_key(values: Table) -> Table:
    """The table of a `Crossed` agent is its inner agent's with `crossed = true`, as in TOML."""
    if values.keys() != {"kind", "agent"} or list in map(type, values.values()):
        return values
    if kinds.find("agent", values["kind"]) is not Crossed:
        return values
    return as_table("agent", values["agent"]) | {"crossed": True}


def _checked_axis(key: str, values: list[object]) -> list[object]:
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values:
        raise InputError(f"{key} is an empty list. Give it at least one value.")
    if any(isinstance(value, list | Mapping) for value in values):
        raise InputError(f"{key} must be a value or a flat list of values, not {values!r:.80}.")
    return values


def _repeats(values: list[object]) -> bool:
    try:
        return len(set(values)) < len(values)
    except TypeError:  # Such as networks, which hold arrays.
        return False

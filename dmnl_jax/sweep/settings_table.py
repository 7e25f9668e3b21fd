"""A spec's tables of settings: their axes, and the instance at each point of them."""

import dataclasses
import functools
import inspect
import itertools
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dmnl_jax.agents.paper.crossed import Crossed
from dmnl_jax.agents.python import PythonAgent, is_plain_class
from dmnl_jax.catalog.files import fitted_diversity, load_catalog, read_catalog
from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.core.pytrees import real_fields
from dmnl_jax.core.settings import check_option
from dmnl_jax.environments.catalog import Catalog
from dmnl_jax.environments.shared_settings import SharedSettings
from dmnl_jax.stored import kinds
from dmnl_jax.stored.descriptions import describe

OFF = "off"  # TOML has no None.
_DEFAULT_KINDS = {"environment": "synthetic", "diversity": "exponential"}
# An environment's settings that are tables themselves, and the role of each.
_NESTED = {"diversity": "diversity", "true_diversity": "diversity", "users": "users"}
# What a catalog's file holds, and the settings that say how it is read.
_TABLES = ("items", "relevance_weights", "visitors", "versions", "qualities", "tastes")
_OF_THE_FILE = ("path", "item_quality", "real_users")

Address = tuple[str, ...]


class SettingsTable:
    """One table of a spec. A list is an axis, also for `kind` and inside nested tables.

    Axes are crossed, except for those that `paired` names, which go together entry by entry.
    """

    def __init__(self, role: str, given: Any, folder: Path) -> None:
        self.role, self.folder = role, folder
        self.values = as_mapping(role, given)
        self.given_kind = self.values.get("kind")
        if role == "agent":
            self.values = _with_crossed_as_a_key(self.values)
        if "kind" not in self.values and role not in _DEFAULT_KINDS:
            subject = "Each agent" if role == "agent" else f"The table of {role}"
            allowed_kinds = ", ".join([*kinds.KINDS[role], "an import path"])
            raise InputError(f"{subject} needs a kind: one of {allowed_kinds}.")
        self.values = {"kind": _DEFAULT_KINDS.get(role), **self.values}
        listed = self.values["kind"]
        found = [self._find(kind) for kind in (listed if isinstance(listed, list) else [listed])]
        allowed = dict.fromkeys(["kind", *(key for kind in found for key in self._keys(kind))])
        self._may_cross = role == "agent" and "crossed" not in allowed
        allowed |= {"crossed": None} if self._may_cross else {}
        paired = None if "paired" in allowed or role in _NESTED else self.values.pop("paired", None)
        reals = set().union(*map(real_fields, found))
        self.axes: dict[Address, list[Any]] = {}
        for key, value in self.values.items():
            if key not in allowed and found:
                raise unknown(f"{role} setting", key, allowed)
            if role == "environment" and _is_nested(key, found):
                self.values[key] = nested = SettingsTable(_NESTED[key], value, folder)
                self.axes |= {(key, *address): axis for address, axis in nested.axes.items()}
            elif isinstance(value, list | range):
                self.axes[key,] = _checked_axis(key, list(value))
            elif key in reals and isinstance(value, np.ndarray | jax.Array) and value.ndim:
                self.axes[key,] = _checked_axis(key, value.ravel().tolist())
        self.paired = self._paired_axes(paired)
        for address, values in self.axes.items() if role not in _NESTED else ():
            if address not in self.paired and _repeats(values):
                raise InputError(f"{address[-1]} lists a value twice: {values!r:.80}.")
        self._read_catalog = functools.cache(read_catalog)
        if any(map(self._from_file, found)):
            self._default_to_fitted_diversity()

    def _paired_axes(self, names: Any) -> list[Address]:
        if names is None:
            return []
        if not isinstance(names, list | tuple) or len({*map(str, names)}) < 2:
            raise InputError(f"paired must list two or more settings, not {names!r:.60}.")
        known = {at[-1]: at for at in self.axes} | {".".join(at): at for at in self.axes}
        for name in (name for name in map(str, names) if name not in known):
            raise unknown("list to pair", name, known or ["none, since no setting is a list"])
        paired = [at for at in self.axes if at in [known[name] for name in names]]
        if len({*(lengths := [len(self.axes[at]) for at in paired])}) > 1:
            raise InputError(f"Paired lists must have one length, and {names} have {lengths}.")
        if _repeats(list(zip(*(self.axes[at] for at in paired), strict=True))):
            raise InputError(f"The paired lists {names} have a combination twice.")
        return paired

    @property
    def dimensions(self) -> list[list[Address]]:
        """What is crossed: each axis alone, but the paired ones together."""
        return [
            self.paired if at in self.paired else [at]
            for at in self.axes
            if at not in self.paired[1:]
        ]

    def vectors(self) -> list[Address]:
        """The axes that were given as arrays of one dimension, and not as lists."""

        def given(address: Address) -> Any:
            return functools.reduce(lambda table, key: table.values[key], address, self)

        return [at for at in self.axes if getattr(given(at), "ndim", 0) == 1]

    @property
    def count(self) -> int:
        return math.prod(len(self.axes[first]) for first, *_ in self.dimensions)

    def _located(self, path: str | Path) -> Path:
        # `Path.expanduser` would raise for a user with no home. This leaves the path as it is.
        return self.folder / os.path.expanduser(path)  # noqa: PTH111

    def _catalog(self, path: Any) -> Any:
        if not isinstance(path, str | Path):
            raise InputError('A catalog needs a path, such as path = "films.nc".')
        return self._read_catalog(self._located(path))

    def _default_to_fitted_diversity(self) -> None:
        """What a table of exponential decay leaves unsaid is as in the fit, whose λ is kept."""
        paths = self.axes.get(("path",), [self.values.get("path")])
        fitted, *others = {fitted_diversity(self._catalog(path)) for path in paths}
        for key in ("diversity", "true_diversity") if fitted and not others else ():
            if (table := self.values.get(key)) and table.values["kind"] == "exponential":
                table.values = kinds.settings_of(fitted) | table.values

    def _find(self, kind: Any) -> Any:
        if self.role in _NESTED and (kind is None or kind == OFF):
            return None
        found = kinds.find(self.role, kind)
        return PythonAgent(found) if self.role == "agent" and is_plain_class(found) else found

    def _is_ready(self, kind: Any) -> bool:
        """Whether `kind` is the thing itself, as a plain diversity function is, not its maker."""
        takes_functions = self.role in (*_NESTED, "metric")
        return not isinstance(kind, type) and (takes_functions or not callable(kind))

    def _from_file(self, kind: Any) -> bool:
        return kind is Catalog and "items" not in self.values

    def _keys(self, kind: Any) -> list[str]:
        if isinstance(kind, PythonAgent):
            takes_any = inspect.getfullargspec(kind.make).varkw is not None
            given = [key for key in self.values if key not in ("kind", "crossed", "paired")]
            return [*inspect.signature(kind.make).parameters][2:] + given * takes_any
        if self._is_ready(kind):
            return []
        keys = list(inspect.signature(kind).parameters)
        return (
            [*_OF_THE_FILE, *(k for k in keys if k not in _TABLES)]
            if self._from_file(kind)
            else keys
        )

    def points(self) -> Iterator[dict[Address, Any]]:
        """Every combination along the `dimensions`, the last changing fastest."""
        lengths = [len(self.axes[first]) for first, *_ in self.dimensions]
        for places in itertools.product(*map(range, lengths)):
            pairs = zip(self.dimensions, places, strict=True)
            yield {at: self.axes[at][place] for together, place in pairs for at in together}

    def build(self, point: Mapping[Address, Any]) -> Any:
        values = {key: point.get((key,), value) for key, value in self.values.items()}
        for key, nested in values.items():
            if isinstance(nested, SettingsTable):
                values[key] = nested.build({at[1:]: v for at, v in point.items() if at[0] == key})
        kind = self._find(values["kind"])
        if self._is_ready(kind) and not isinstance(kind, PythonAgent):
            return kind
        # Along an axis of kinds, each takes the settings that it has.
        settings: dict[str, Any] = {
            key: None if isinstance(values[key], str) and values[key] == OFF else values[key]
            for key in self._keys(kind)
            if key in values
        }
        if isinstance(kind, PythonAgent):
            kind = functools.partial(PythonAgent, kind.make, **kind.settings)
        if self._from_file(kind):
            return load_catalog(self._catalog(settings.pop("path", None)), **settings)
        try:
            inspect.signature(kind).bind(**settings)
        except TypeError as error:
            raise InputError(f"{kinds.name_of(kind)}: {error}.") from None
        if self._may_cross and check_option("crossed", values.get("crossed", False), (False, True)):
            return Crossed(kind(**settings))
        return kind(**settings)

    def written(self) -> dict[str, Any]:
        """The table as plain data, with its defaults filled in."""
        values = self.values | {key: axis for (key, *rest), axis in self.axes.items() if not rest}
        if ("kind",) not in self.axes and ("path",) not in self.axes:
            kind = self._find(values["kind"])
            if isinstance(kind, PythonAgent):
                values |= {key: x for key, x in kind.settings.items() if key not in values}
            if isinstance(kind, type) and dataclasses.is_dataclass(kind):
                built = self.build(next(self.points()))
                first = kinds.settings_of(built if isinstance(built, kind) else built.agent)
                values |= {key: value for key, value in first.items() if key not in values}
                if "path" in values:
                    values = {key: value for key, value in values.items() if key not in _TABLES}
        values |= {"paired": [*map(".".join, self.paired)]} if self.paired else {}
        return {key: self._plain(key, value) for key, value in values.items()}

    def _plain(self, key: str, value: Any) -> Any:
        if isinstance(value, SettingsTable):
            return value.written()
        if isinstance(value, list):
            return [self._plain(key, item) for item in value]
        if key == "path":
            return str(self._located(value).resolve())
        if key == "kind" and (callable(value) or isinstance(value, PythonAgent)):
            return kinds.name_of(value)
        return OFF if value is None else describe(value)


def _is_nested(key: str, environments: list[Any]) -> bool:
    """An environment of one's own may mean anything by `users`, such as a number."""
    built_in = any(isinstance(e, type) and issubclass(e, SharedSettings) for e in environments)
    return key == "diversity" or (key in _NESTED and built_in)


def as_mapping(role: str, given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    if dataclasses.is_dataclass(given) and not isinstance(given, type | PythonAgent):
        return {"kind": type(given), **kinds.settings_of(given)}
    return {"kind": given}


def _with_crossed_as_a_key(values: dict[str, Any]) -> dict[str, Any]:
    """The table of a `Crossed` agent is its inner agent's with `crossed = true`, as in TOML."""
    if values.keys() != {"kind", "agent"} or list in map(type, values.values()):
        return values
    if kinds.find("agent", values["kind"]) is not Crossed:
        return values
    return as_mapping("agent", values["agent"]) | {"crossed": True}


def _checked_axis(key: str, values: list[Any]) -> list[Any]:
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not values:
        raise InputError(f"{key} is an empty list. Give it at least one value.")
    if any(isinstance(value, list | Mapping) for value in values):
        raise InputError(f"{key} must be a value or a flat list of values, not {values!r:.80}.")
    return values


def _repeats(values: list[Any]) -> bool:
    try:
        return len(set(values)) < len(values)
    except TypeError:  # Such as networks, which hold arrays.
        return False

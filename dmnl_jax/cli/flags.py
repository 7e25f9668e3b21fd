"""From the text of flags to changes in a spec or a selection of results."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from dmnl_jax.core.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray as xr

    from dmnl_jax.sweep.document import Table

# For each switch that needs a catalog, the settings that take its place without one.
_WITHOUT_A_CATALOG = {"item_quality": "item_spread", "real_users": "num_users and relevance_spread"}


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def one_or_more(text: str | None) -> str | list[str] | None:
    return names(text) if text and "," in text else text


def column_or_off(role: str, column: str | None, is_off: bool) -> str | Literal[False] | None:
    """The column from --<role>, or False if --no-<role> was given."""
    if is_off and column:
        raise InputError(f"Give --{role} or --no-{role}, and not both.")
    return False if is_off else column


def number(setting: str, text: str) -> int | float:
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"{setting} must be a number or a list like 1,2; not {text!r}.") from None
    return int(value) if value.is_integer() else value


def shares(text: str | None) -> dict[str, float] | None:
    if text is None:
        return None
    if not all("=" in part for part in text.split(",")):
        raise InputError(f"split must be such as old=0.9,new=0.1; not {text!r}.")
    pairs = (part.rpartition("=") for part in text.split(","))
    return {arm.strip(): number("split", share) for arm, _, share in pairs}


def pair(setting: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    if len(parts := text.split(",")) != 2:
        raise InputError(f"{setting} must be two numbers, such as 1,10; not {text!r}.")
    return number(setting, parts[0]), number(setting, parts[1])


def numbers(**given: str | int | None) -> "Table":
    """The flags that were given, each as a number, or as a list if it has commas."""
    lists = {
        setting: [number(setting, part) for part in str(text).split(",")]
        for setting, text in given.items()
        if text is not None
    }
    return {setting: values if len(values) > 1 else values[0] for setting, values in lists.items()}


def _table(value: object) -> "Table":
    return dict(value) if isinstance(value, Mapping) else {"kind": value}


def environment(
    content: "Table", settings: "Table", rho: str | None, catalog: Path | None, **switches: bool
) -> "Table":
    """The environment of the spec `content`, with the flags in place of its own values."""
    table = _table(content.get("environment", {})) | settings
    if rho is not None:
        table["diversity"] = _table(table.get("diversity", {})) | numbers(rho=rho)
    if catalog is not None:
        table |= {"kind": "catalog", "path": str(catalog.resolve())}
    for name in (name for name, is_on in switches.items() if is_on):
        if table.get("kind") != "catalog":
            raise InputError(
                f"--{name.replace('_', '-')} needs a catalog. In a synthetic environment, set "
                f"{_WITHOUT_A_CATALOG[name]} in a spec."
            )
        table[name] = True
    return table


def agents(content: "Table", text: str) -> "list[Table]":
    """The tables of the agents named in `text`. A name that the spec lacks is taken for a kind."""
    listed: dict[str, list[Table]] = {}
    for table in map(_table, content.get("agents", [])):
        listed.setdefault(str(table.get("name", table.get("kind"))), []).append(table)
    return [table for name in names(text) or () for table in listed.get(name, [{"kind": name}])]


def stored_results(path: Path, conditions: list[str] | None) -> "xr.Dataset":
    """The part of a folder's results that meets each condition, such as "num_items=10,20"."""
    from dmnl_jax.sweep.loading import load_results

    results = load_results(path)
    for condition in conditions or ():
        setting, _, text = condition.partition("=")
        swept = {str(name) for name in results.coords if results[name].ndim == 1}
        swept -= {"round", "name"}
        if setting not in swept:
            raise unknown("swept setting", setting, swept)
        coordinate = results["name" if setting == "agent" else setting]
        values = coordinate.to_numpy().tolist()
        words = names(text) or [""]
        if coordinate.dtype.kind in "iuf":
            wanted: list[object] = [number(setting, word) for word in words]
        else:
            wanted = [word.lower() for word in words]
            values = [str(value).lower() for value in values]
        for value in wanted:
            if value not in values:
                raise unknown(setting, value, dict.fromkeys(map(str, values)))
        # An agent that is not swept along this setting has NaN or "", and stays.
        keep = [value in wanted or value != value or value == "" for value in values]
        results = results.isel({coordinate.dims[0]: keep})
    return results

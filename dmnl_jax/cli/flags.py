"""From the text of flags to changes in a spec or a selection of results."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from dmnl_jax.core.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray as xr

_WITHOUT_A_CATALOG = {"item_quality": "item_spread", "real_users": "num_users and relevance_spread"}


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def unless(is_off: bool, role: str, column: str | None) -> str | Literal[False] | None:
    """The column for a `role`, or False if its other flag turns it off."""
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


def _numbers(given: Mapping[str, Any]) -> dict[str, Any]:
    lists = {
        setting: [number(setting, part) for part in str(text).split(",")]
        for setting, text in given.items()
        if text is not None
    }
    return {setting: values if len(values) > 1 else values[0] for setting, values in lists.items()}


def _table(value: Any) -> dict[str, Any]:
    return dict(value) if isinstance(value, Mapping) else {"kind": value}


def overridden(
    content: dict[str, Any],
    top: Mapping[str, Any],
    environment: Mapping[str, Any],
    rho: str | None,
    catalog: Path | None,
    agents: str | None,
    switches: Mapping[str, bool],
) -> dict[str, Any]:
    """The spec with the flags that were given in place of its own values."""
    table = _table(content.get("environment", {})) | _numbers(environment)
    if rho is not None:
        table["diversity"] = _table(table.get("diversity", {})) | _numbers({"rho": rho})
    if catalog is not None:
        table |= {"kind": "catalog", "path": str(catalog.resolve())}
    for name in (name for name, is_on in switches.items() if is_on):
        if table.get("kind") != "catalog":
            raise InputError(
                f"--{name.replace('_', '-')} needs a catalog. In a synthetic world, set "
                f"{_WITHOUT_A_CATALOG[name]} in a spec."
            )
        table[name] = True
    content = content | _numbers(top) | {"environment": table}
    if (wanted := names(agents)) is not None:
        tables = map(_table, content.get("agents", []))
        listed = {str(agent.get("name", agent.get("kind"))): agent for agent in tables}
        content["agents"] = [listed.get(name, {"kind": name}) for name in wanted]
    return content


def stored_results(path: Path, conditions: list[str] | None) -> "xr.Dataset":
    """The part of a folder's results that meets each condition, such as "num_items=10,20"."""
    from dmnl_jax.sweep.loading import load_results

    results = load_results(path)
    for condition in conditions or ():
        setting, _, text = condition.partition("=")
        swept = [str(name) for name in results.coords if results[name].ndim == 1]
        if setting not in swept or setting in ("round", "name"):
            raise unknown("swept setting", setting, set(swept) - {"round", "name"})
        coordinate = results["name" if setting == "agent" else setting]
        values = coordinate.to_numpy().tolist()
        wanted: list[Any] = names(text) or [""]
        if coordinate.dtype.kind in "iuf":
            wanted = [number(setting, value) for value in wanted]
        else:
            values, wanted = ([str(value).lower() for value in side] for side in (values, wanted))
        unset = [value != value or value == "" for value in values]
        for value in wanted:
            if value not in values:
                raise unknown(setting, value, dict.fromkeys(map(str, values)))
        keep = [value in wanted or blank for value, blank in zip(values, unset, strict=True)]
        results = results.isel({coordinate.dims[0]: keep})
    return results

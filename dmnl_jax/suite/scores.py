"""From each world's regrets to normalised regrets, with intervals paired by seed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.report.statistics import mean_interval
from dmnl_jax.suite.entrants import REFERENCE
from dmnl_jax.suite.playing import Played

_PARTS = {"": "mean", "_ci_low": "ci_low", "_ci_high": "ci_high"}


def _linearised(values: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    """By seed. The mean is mean(values) / mean(reference), and the spread the delta method's."""
    scale = reference.mean("seed")
    ratio = values.mean("seed", skipna=False) / scale
    return ratio + (values - ratio * reference) / scale


def _normalised(values: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    return mean_interval(_linearised(values, reference))


def _of_world(played: Played) -> pd.DataFrame:
    """An agent with a failed run has no score, since its other runs would flatter it."""
    regrets = played.regrets.reset_coords(drop=True).astype(float)
    failed = regrets.isnull().sum("seed")
    regrets = regrets.where(failed == 0)
    reference, best = regrets.sel(agent=REFERENCE, drop=True), regrets.mean("seed").idxmin("agent")
    found = {
        "regret_share": _normalised(regrets, reference),
        "gap": _normalised(regrets - regrets.sel(agent=best, drop=True), reference),
        "regret": mean_interval(regrets),
    }
    columns = {name + end: of[part] for name, of in found.items() for end, part in _PARTS.items()}
    table = xr.Dataset(columns | {"failed": failed}).to_dataframe().reset_index()
    table = table.assign(best_agent=best.item(), optimum=played.optimum, cannot_play="")
    table["outdated"] = table["agent"].isin(played.outdated)
    refused = [{"agent": n, "failed": 0, "cannot_play": why} for n, why in played.refusals.items()]
    return pd.DataFrame([*table.to_dict("records"), *refused])


def scores_of(worlds: Mapping[str, Played]) -> pd.DataFrame:
    """A row for each world and agent."""
    tables = {name: _of_world(played) for name, played in worlds.items()}
    return pd.concat(tables, names=["world"]).reset_index("world").reset_index(drop=True)


def mean_scores(worlds: Mapping[str, Played]) -> pd.DataFrame:
    """Each agent's mean over the worlds that it plays. The interval is over their shared seeds."""
    by_agent: dict[str, list[xr.DataArray]] = {}
    for played in worlds.values():
        regrets = played.regrets.reset_coords(drop=True).astype(float)
        for each in _linearised(regrets, regrets.sel(agent=REFERENCE, drop=True)):
            by_agent.setdefault(each["agent"].item(), []).append(each)
    means = {name: mean_interval(sum(x[1:], x[0]) / len(x)) for name, x in by_agent.items()}
    columns = {
        f"mean{end}": {name: float(mean[part]) for name, mean in means.items()}
        for end, part in _PARTS.items()
    }
    return pd.DataFrame(columns)


def standings(scores: pd.DataFrame) -> pd.DataFrame:
    """Each agent's row in its worst world, with its number of `worlds`. The best comes first."""
    played = scores[scores["cannot_play"] == ""]
    by_agent = played["regret_share"].fillna(np.inf).groupby(played["agent"], sort=False)
    worst = played.loc[by_agent.idxmax()].set_index("agent").assign(worlds=by_agent.size())
    return worst.sort_values(["worlds", "regret_share"], ascending=[False, True])

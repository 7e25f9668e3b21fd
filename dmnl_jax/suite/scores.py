"""From each world's regrets to normalised regrets, with intervals paired by seed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.report.statistics import mean_interval
from dmnl_jax.suite.entrants import REFERENCE
from dmnl_jax.suite.playing import WorldRegrets

_COLUMN_SUFFIXES = {"": "mean", "_ci_low": "ci_low", "_ci_high": "ci_high"}


def _linearised(values: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    """mean(values) / mean(reference), linearised in each seed by the delta method.

    The result has that ratio as its mean over seeds, and its spread gives the ratio's interval.
    """
    scale = reference.mean("seed")
    ratio = values.mean("seed", skipna=False) / scale
    return ratio + (values - ratio * reference) / scale


def _scores_in(world: WorldRegrets) -> pd.DataFrame:
    """A row for each agent. One with a failed run has no score: its other runs would flatter it."""
    regrets = world.regrets.reset_coords(drop=True).astype(float)
    failed = regrets.isnull().sum("seed")
    regrets = regrets.where(failed == 0)
    reference, best = regrets.sel(agent=REFERENCE, drop=True), regrets.mean("seed").idxmin("agent")
    by_seed = {
        "regret_share": _linearised(regrets, reference),
        "gap": _linearised(regrets - regrets.sel(agent=best, drop=True), reference),
        "regret": regrets,
    }
    columns: dict[str, xr.DataArray] = {}
    for name, values in by_seed.items():
        interval = mean_interval(values)
        columns |= {name + suffix: interval[part] for suffix, part in _COLUMN_SUFFIXES.items()}
    table = xr.Dataset(columns | {"failed": failed}).to_dataframe().reset_index()
    table = table.assign(best_agent=best.item(), optimum=world.optimum, cannot_play="")
    table["outdated"] = table["agent"].isin(world.outdated)
    refused = [{"agent": n, "failed": 0, "cannot_play": why} for n, why in world.refusals.items()]
    return pd.DataFrame([*table.to_dict("records"), *refused])


def scores_of(worlds: Mapping[str, WorldRegrets]) -> pd.DataFrame:
    """A row for each world and agent."""
    tables = {name: _scores_in(world) for name, world in worlds.items()}
    return pd.concat(tables, names=["world"]).reset_index("world").reset_index(drop=True)


def mean_scores(worlds: Mapping[str, WorldRegrets]) -> pd.DataFrame:
    """Each agent's mean score over the worlds that it ran in, with an interval over their seeds."""
    by_agent: dict[str, list[xr.DataArray]] = {}
    for world in worlds.values():
        regrets = world.regrets.reset_coords(drop=True).astype(float)
        for each in _linearised(regrets, regrets.sel(agent=REFERENCE, drop=True)):
            by_agent.setdefault(each["agent"].item(), []).append(each)
    means = {name: mean_interval(sum(x[1:], x[0]) / len(x)) for name, x in by_agent.items()}
    columns = {
        f"mean{suffix}": {name: float(mean[part]) for name, mean in means.items()}
        for suffix, part in _COLUMN_SUFFIXES.items()
    }
    return pd.DataFrame(columns)


def standings(scores: pd.DataFrame) -> pd.DataFrame:
    """Each agent's row in its worst world, with its number of `worlds`. The best comes first."""
    scored = scores[scores["cannot_play"] == ""]
    by_agent = scored["regret_share"].fillna(np.inf).groupby(scored["agent"], sort=False)
    worst = scored.loc[by_agent.idxmax()].set_index("agent").assign(worlds=by_agent.size())
    return worst.sort_values(["worlds", "regret_share"], ascending=[False, True])

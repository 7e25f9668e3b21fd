"""From each world's regrets to shares of the random agent's, with intervals paired by seed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.report.statistics import mean_interval
from dmnl_jax.suite.entrants import REFERENCE
from dmnl_jax.suite.playing import Played

_PARTS = {"": "mean", "_ci_low": "ci_low", "_ci_high": "ci_high"}


def _share(values: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    """mean(values) / mean(reference), with the delta method's interval."""
    scale = reference.mean("seed")
    ratio = values.mean("seed", skipna=False) / scale
    return mean_interval(ratio + (values - ratio * reference) / scale)


def _of_world(played: Played) -> pd.DataFrame:
    """An agent with a failed run has no score, since its other runs would flatter it."""
    regrets = played.regrets.reset_coords(drop=True).astype(float)
    failed = regrets.isnull().sum("seed")
    regrets = regrets.where(failed == 0)
    reference, best = regrets.sel(agent=REFERENCE, drop=True), regrets.mean("seed").idxmin("agent")
    found = {
        "regret_share": _share(regrets, reference),
        "gap": _share(regrets - regrets.sel(agent=best, drop=True), reference),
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


def standings(scores: pd.DataFrame) -> pd.DataFrame:
    """Each agent's row in its worst world, with its `mean` share. The best agent comes first."""
    played = scores[scores["cannot_play"] == ""]
    shares = played["regret_share"].fillna(np.inf).groupby(played["agent"], sort=False)
    worst = played.loc[shares.idxmax()].set_index("agent")
    means = shares.mean().replace(np.inf, np.nan)
    return worst.assign(mean=means, worlds=shares.size()).sort_values(
        ["worlds", "regret_share"], ascending=[False, True]
    )

"""A sweep's results as tables: a row per run, and a row per agent and configuration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dmnl_jax.report import statistics
from dmnl_jax.report.labelling import labelled
from dmnl_jax.report.statistics import agent_axes, final, is_myopic, mean_interval
from dmnl_jax.simulation.trace import ESTIMATE, MYOPIC, TERM, Trace


def _finals(results: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each run's final values. Diversity is its mean over all rounds."""
    values = {metric: final(results, metric) for metric in statistics.metrics_in(results)}
    recorded = results["round"].where(results["diversity"].notnull().any(["agent", "seed"]))
    before = recorded.fillna(0).cumulative("round").max().shift(round=1, fill_value=0)
    weighted = xr.dot(results["diversity"].fillna(0), (recorded - before).fillna(0), dim="round")
    values["diversity"] = (weighted / results["horizon"]).where(results["finite"])
    values["exploration_share"] = values.pop("exploration_rounds") / results["horizon"]
    if TERM in values[ESTIMATE].dims:
        by_term = values.pop(ESTIMATE).to_dataset(TERM)
        values |= {f"{ESTIMATE}_{term}": estimate for term, estimate in by_term.items()}
    return values


def as_rows(results: xr.Dataset, columns: Mapping[Any, xr.DataArray], *inner: str) -> pd.DataFrame:
    """A table of `columns`, after each row's agent and settings."""
    table = xr.Dataset(columns)
    axes = [axis for axis in statistics.environment_axes(results) if axis in table.dims]
    frame = table.to_dataframe([*axes, "agent", *inner]).reset_index()
    frame["agent"] = frame["name"]
    paired = [name for name in statistics.paired_settings(results) if name in table.coords]
    return frame[["agent", *axes, *paired, *agent_axes(results), *inner, *columns]]


def runs_table(results: xr.Dataset) -> pd.DataFrame:
    names = ("finite", "optimum", "failure_round", "failure", "outdated", MYOPIC)
    extra = {n: results[n] for n in names if n in results and "round" not in results[n].dims}
    return as_rows(results, _finals(results) | extra, "seed")


def summarize(results: xr.Dataset | Trace) -> pd.DataFrame:
    """The table of summary.csv: a row per agent and configuration, from a sweep or a `Trace`.

    Runs that failed are counted in `failed` and take no part in any mean. `gap` is the regret
    above that of `best_agent` in the same environment, paired by seed. If an environment reacts,
    its regret is myopic, as the column `regret_is_myopic` says. The best agent is then the one with
    the most reward, and `gap` is the reward below it.
    """
    results = labelled(results)
    finals = _finals(results)
    regret, losses = mean_interval(finals.pop("regret")), statistics.final_loss(results)
    leader = losses.isel(agent=mean_interval(losses)["mean"].fillna(np.inf).argmin("agent"))
    gap = mean_interval(losses - leader.drop_vars(["agent", "name", *agent_axes(results)]))
    columns = {
        "seeds": regret["seeds"],
        **{f"regret_{part}": regret[part] for part in ("mean", "ci_low", "ci_high")},
        **{f"gap_{part}": gap[part] for part in ("mean", "ci_low", "ci_high")},
        "best_agent": leader["agent"].reset_coords(drop=True),
        **{name: mean_interval(value)["mean"] for name, value in finals.items()},
        "failed": (~results["finite"]).sum("seed"),
        "optimum": results["optimum"],
        **({MYOPIC: results[MYOPIC]} if is_myopic(results) else {}),
    }
    return as_rows(results, columns)


def has_myopic_regret(table: pd.DataFrame) -> bool:
    return MYOPIC in table and table[MYOPIC].dtype == bool and bool(table[MYOPIC].any())

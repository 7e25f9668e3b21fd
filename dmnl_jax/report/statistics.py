"""Means over seeds with confidence intervals, and paired differences."""

import warnings

import numpy as np
import xarray as xr
from scipy import special

from dmnl_jax.core.errors import InputError, ResultWarning, unknown
from dmnl_jax.report.labelling import labelled
from dmnl_jax.simulation.trace import METRICS, MYOPIC


def mean_interval(values: xr.DataArray) -> xr.Dataset:
    """`mean`, 95% Student's t `ci_low` and `ci_high`, and `seeds`, over the finite runs.

    For n seeds with the sample variance s², the interval is mean ± t(n - 1, 0.975)·√(s²/n).
    """
    values = values.astype(float)
    count = values.count("seed")
    mean = values.sum("seed") / count.where(count > 0)
    freedom = (count - 1).where(count > 1)
    error = np.sqrt(((values - mean) ** 2).sum("seed") / freedom / count)
    margin = special.stdtrit(freedom, 0.975) * error
    return xr.Dataset(
        {"mean": mean, "ci_low": mean - margin, "ci_high": mean + margin, "seeds": count}
    )


def metrics_in(results: xr.Dataset) -> list[str]:
    """The built-in curves, and then any of the user's own."""
    curves = [str(name) for name, values in results.items() if "round" in values.dims]
    return list(dict.fromkeys([*METRICS, *curves]))


def metric_of(results: xr.Dataset, metric: str) -> xr.DataArray:
    if metric not in (names := metrics_in(results)):
        raise unknown("metric", metric, names)
    return results[metric]


def final(results: xr.Dataset, metric: str) -> xr.DataArray:
    """`metric` at each run's horizon."""
    return metric_of(results, metric).sel(round=results["horizon"]).drop_vars("round")


def is_myopic(results: xr.Dataset) -> bool:
    """Whether any of the environments reacts, so that least regret need not be most reward."""
    return MYOPIC in results and "round" not in results[MYOPIC].dims and bool(results[MYOPIC].any())


def final_loss(results: xr.Dataset) -> xr.DataArray:
    """What agents are ranked by, least first: regret, or where that is myopic, minus reward."""
    return -final(results, "reward") if is_myopic(results) else final(results, "regret")


def paired_difference(
    results: xr.Dataset, agent: str, baseline: str, *, metric: str = "regret"
) -> xr.Dataset:
    """The final `metric` of `agent` minus that of `baseline`, paired by seed.

    Returns `mean`, its 95% interval `ci_low` and `ci_high`, and the number of `seeds`, each over
    the environment's axes. The agents are named by their labels in `results.agent`. In a reactive
    environment regret is myopic, so compare `metric="reward"`.
    """
    labels = labelled(results)["agent"].to_numpy().tolist()
    for label in (agent, baseline):
        if label not in labels:
            raise unknown("agent", label, labels)
    if metric in ("regret", "approximate_regret") and is_myopic(results):
        warnings.warn(
            "This is a difference of myopic regrets. In an environment that reacts, least regret "
            'is not most reward: compare metric="reward".',
            ResultWarning,
            stacklevel=2,
        )
    values = final(results, metric)
    return mean_interval(values.sel(agent=agent, drop=True) - values.sel(agent=baseline, drop=True))


def environment_axes(results: xr.Dataset) -> list[str]:
    return [str(dim) for dim in results["finite"].dims if dim not in ("agent", "seed")]


def paired_settings(results: xr.Dataset) -> list[str]:
    """Settings that vary along the environment's axes, but are not axes themselves."""
    axes = set(environment_axes(results))
    along = [name for name, coord in results.coords.items() if coord.dims and {*coord.dims} <= axes]
    return [str(name) for name in along if name not in axes]


def agent_axes(results: xr.Dataset) -> list[str]:
    along_agents = [name for name, coord in results.coords.items() if coord.dims == ("agent",)]
    return [str(name) for name in along_agents if name not in ("agent", "name")]


def along_paired(results: xr.Dataset, setting: str) -> xr.Dataset:
    """`results`, with `setting` replacing the axis that it varies along."""
    values = results[setting]
    firsts = {dim: values.isel({dim: 0}, drop=True) for dim in values.dims}
    values = values.isel({dim: 0 for dim in firsts if (values == firsts[dim]).all()}, drop=True)
    if values.ndim != 1 or len(np.unique(values)) < values.size:
        raise InputError(f"{setting} repeats its values, so it cannot be an axis.")
    return results.assign_coords({setting: values.variable}).swap_dims({values.dims[0]: setting})

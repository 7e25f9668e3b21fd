"""Warnings about a sweep: about its settings before it runs, and about its runs afterwards."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.report.statistics import final
from dmnl_jax.simulation.plans import Plan
from dmnl_jax.simulation.result_warnings import (
    warn_if_features_are_tiny,
    warn_if_optimum_is_slow,
    warn_if_outside_ball,
    warn_of_exploring,
    warn_of_failures,
    warn_of_misses,
    warn_of_negative_regret,
)
from dmnl_jax.simulation.trace import ESTIMATE, TERM
from dmnl_jax.sweep.planning import by_shape, stacked_instances
from dmnl_jax.sweep.recognition import correction_of
from dmnl_jax.sweep.shards import own_runs_in
from dmnl_jax.sweep.spec import Spec
from dmnl_jax.sweep.store import Store


def warn_before_running(spec: Spec, new_plans: Sequence[Plan]) -> None:
    _warn_of_bounds(spec)
    _warn_of_crossed_arrays(spec)
    warn_of_slow_optima(spec, new_plans)


def warn_after_running(store: Store, results: xr.Dataset) -> None:
    _warn_of_outdated_runs(store)
    _warn_of_troubled_runs(store.spec, results)


def _warn_of_bounds(spec: Spec) -> None:
    for environments in by_shape(spec.environments):
        warn_if_features_are_tiny("The sweep", spec.environments[environments[0]].instance)
        stacked = stacked_instances(spec.environments, environments)
        for agent in spec.one_of_each_agent:
            warn_if_outside_ball(agent.name, agent.instance, stacked, len(environments), spec.seeds)


def _warn_of_crossed_arrays(spec: Spec) -> None:
    """A sweep crosses arrays of equal length, which `simulate` would pair."""
    for table in dict.fromkeys(v.table for v in (*spec.environments, *spec.agents)):
        lengths = {at: len(table.axes[at]) for at in table.vectors() if at not in table.paired}
        counts = Counter(lengths.values())
        names = [at[-1] for at, length in lengths.items() if length > 1 and counts[length] > 1]
        if names:
            message = (
                f"A sweep crosses the arrays {' and '.join(names)}, which simulate would pair. To "
                f"pair them, give their table paired={names}. To cross them unwarned, give lists."
            )
            warnings.warn(message, ResultWarning, stacklevel=2)


def warn_of_slow_optima(spec: Spec, plans: Sequence[Plan]) -> None:
    if plans and spec.optimum == "auto":
        plan = max(plans, key=lambda plan: plan.preflight.optimum_effort)
        warn_if_optimum_is_slow(plan.preflight, plan.runs.shape[1] * plan.experiment.horizon)


def _warn_of_troubled_runs(spec: Spec, results: xr.Dataset) -> None:
    """Warn of runs that failed, explored in most rounds, or left the confidence set."""
    share = final(results, "exploration_rounds") / results["horizon"]
    estimate = final(results, ESTIMATE)
    estimate = estimate.max(TERM) if TERM in estimate.dims else estimate
    in_shard = own_runs_in(spec, results)
    for agent in spec.one_of_each_agent:
        runs = in_shard & (results["name"] == agent.name)
        if "failure" in results:
            rounds, causes = results["failure_round"], results["failure"]
            warn_of_failures(agent.name, *_per_run(runs, results["seed"], rounds, causes))
        warn_of_exploring(agent.name, agent.instance, *_per_run(runs, share, estimate))
        warn_of_negative_regret(agent.name, *_per_run(runs, results["regret"], results["reward"]))
    covered = final(results, "within_radius").transpose("agent", ..., "seed").to_numpy()
    for variant, its_runs in zip(spec.rows, covered, strict=True):
        warn_of_misses(variant.label, variant.instance, its_runs)


def _warn_of_outdated_runs(store: Store) -> None:
    by_correction: dict[str, list[str]] = {}
    for plan in store.plans.values():
        if correction := correction_of(store.spec, plan):
            names = [store.spec.agents[index].name for index in set(plan.runs[0])]
            by_correction.setdefault(correction.words, []).extend(names)
    for words, names in by_correction.items():
        message = (
            f"Stored runs of {', '.join(dict.fromkeys(names))} are from before a correction: "
            f"{words}. They are kept beside any new ones, and marked as outdated in runs.csv "
            "and results.nc. To have all from one version, use a new folder."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)


def _per_run(runs: xr.DataArray, *arrays: xr.DataArray) -> list[NDArray[np.generic]]:
    """The values of each array where `runs` is true, along a first axis."""
    whole = (array.broadcast_like(runs).transpose(*runs.dims, ...) for array in arrays)
    return [array.to_numpy()[runs.to_numpy()] for array in whole]

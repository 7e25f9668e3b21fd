"""Warnings about a sweep: about its settings before it runs, and about its runs afterwards."""

import warnings
from collections.abc import Sequence
from typing import Any

import xarray as xr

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
)
from dmnl_jax.sweep.planning import by_shape, stacked_instances
from dmnl_jax.sweep.recognition import correction_of
from dmnl_jax.sweep.spec import Spec
from dmnl_jax.sweep.store import Store


def warn_of_bounds(spec: Spec) -> None:
    for environments in by_shape(spec.environments):
        warn_if_features_are_tiny("The sweep", spec.environments[environments[0]].instance)
        stacked = stacked_instances(spec.environments, environments)
        for agent in {agent.name: agent for agent in spec.agents}.values():
            warn_if_outside_ball(agent.name, agent.instance, stacked, len(environments), spec.seeds)


def warn_of_crossed_arrays(spec: Spec) -> None:
    """`simulate` would pair the vectors that a sweep crosses."""
    for table in dict.fromkeys(v.table for v in (*spec.environments, *spec.agents)):
        arrays = [at[-1] for at in table.vectors() if at not in table.paired]
        lengths = [len(table.axes[at]) for at in table.vectors() if at not in table.paired]
        if alike := [
            name for name, n in zip(arrays, lengths, strict=True) if lengths.count(n) > 1 < n
        ]:
            warnings.warn(
                f"A sweep crosses the arrays {' and '.join(alike)}, which simulate would pair. To "
                f"pair them, give their table paired={alike}. To cross them unwarned, give lists.",
                ResultWarning,
                stacklevel=2,
            )


def warn_of_slow_optima(spec: Spec, plans: Sequence[Plan]) -> None:
    if plans and spec.optimum == "auto":
        plan = max(plans, key=lambda plan: plan.preflight.optimum_effort)
        warn_if_optimum_is_slow(plan.preflight, plan.runs.shape[1] * plan.experiment.horizon)


def warn_of_troubled_runs(spec: Spec, results: xr.Dataset) -> None:
    share = final(results, "exploration_rounds") / results["horizon"]
    estimate = final(results, "diversity_weight_estimate")
    for name, agent in {agent.name: agent.instance for agent in spec.agents}.items():
        own = {"agent": (results["name"] == name).to_numpy()}
        if "failure" in results:
            failures = results["seed"], results["failure_round"][own], results["failure"][own]
            warn_of_failures(name, *_per_run(*failures))
        warn_of_exploring(name, agent, *_per_run(share[own], estimate[own]))
    covered = final(results, "within_radius").transpose("agent", ..., "seed").to_numpy()
    for variant, its_runs in zip(spec.agents, covered, strict=True):
        warn_of_misses(variant.label, variant.instance, its_runs)


def warn_of_outdated_runs(store: Store) -> None:
    spec, names = store.spec, dict[str, list[str]]()
    for plan in store.plans.values():
        if correction := correction_of(spec, plan):
            names.setdefault(correction.words, []).extend(
                spec.agents[i].name for i in set(plan.runs[0])
            )
    for words, agents in names.items():
        warnings.warn(
            f"Stored runs of {', '.join(dict.fromkeys(agents))} are from before a correction: "
            f"{words}. They are kept beside any new ones, and marked as outdated in runs.csv "
            "and results.nc. To have all from one version, use a new folder.",
            ResultWarning,
            stacklevel=2,
        )


def _per_run(*arrays: xr.DataArray) -> list[Any]:
    return [array.to_numpy().ravel() for array in xr.broadcast(*arrays)]

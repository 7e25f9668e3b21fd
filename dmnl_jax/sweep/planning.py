"""Groups a spec's runs by compilation, and plans the batches of each group."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.core.grids import stack
from dmnl_jax.simulation.plans import Experiment, Indices, Plan, make_plans, widest_batch_of
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.simulation.trace import recorded_rounds
from dmnl_jax.sweep.spec import Spec, Variant, check_limit


def experiment_of(spec: Spec, runs: Indices) -> Experiment:
    """The experiment of `runs`, `[3, runs]`: the spec's indices of agent, environment and seed."""
    # An old stored plan may mix monotone environments with others, and its optimum must suit all.
    environment = min((spec.environments[i] for i in np.unique(runs[1])), key=lambda v: v.monotone)
    return Experiment(
        functools.partial(stacked_instances, spec.agents),
        functools.partial(stacked_instances, spec.environments),
        spec.seeds,
        recorded_rounds(environment.horizon, spec.points),
        spec.metrics,
        functools.partial(spec.preflight, spec.agents[runs[0, 0]], environment),
    )


def new_plans(spec: Spec, stored: Iterable[Plan], resources: Resources, compile: str) -> list[Plan]:
    """Plans for the spec's own runs that are in none of the `stored` plans."""
    missing = spec.own_runs.copy()
    for plan in stored:
        missing[tuple(plan.runs)] = False
    if spec.shard.total == 1 or not missing.any():
        return _plans_for(spec, missing, resources, compile)
    # A shard cuts its runs from the whole sweep's plans, so that they round in the same way.
    whole = _plans_for(spec, spec.all_runs, resources, compile)
    parts = (plan.only(missing[tuple(plan.runs)]) for plan in whole)
    return [plan.repacked(resources) for plan in parts if plan.runs.size]


def _plans_for(
    spec: Spec, missing: NDArray[np.bool_], resources: Resources, compile: str
) -> list[Plan]:
    wanted = []
    for environments in by_shape(spec.environments):
        for agents in by_shape(spec.agents):
            block = missing[np.ix_(agents, environments)]
            if not block.any():
                continue
            # Refuse what is too large first, since listing millions of runs takes seconds.
            preflight = spec.preflight(spec.agents[agents[0]], spec.environments[environments[0]])
            check_limit("num_items", preflight.num_items)
            check_limit("dim", preflight.dim)
            widest_batch_of(preflight, resources)
            agent, environment, seed = np.nonzero(block)
            runs = np.stack([agents[agent], environments[environment], seed])
            wanted.append((experiment_of(spec, runs), runs))
    return make_plans(wanted, resources, compile)


def stacked_instances(variants: Sequence[Variant], indices: Indices) -> Any:
    return stack([variants[index].instance for index in indices])


def by_shape(variants: Sequence[Variant]) -> list[Indices]:
    """The variants' indices, in groups that share a compilation. Duplicates are left out."""
    groups: dict[object, list[int]] = {}
    for index, variant in enumerate(variants):
        if variant.duplicate_of is None:
            groups.setdefault(variant.shape, []).append(index)
    return [np.array(group) for group in groups.values()]

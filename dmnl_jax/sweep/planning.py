"""A spec's runs as experiments to plan, and what a stored plan is recognised by."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmnl_jax.core.grids import stack
from dmnl_jax.simulation.plans import Experiment, Indices, Plan, make_plans, widest_batch_of
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.simulation.trace import recorded_rounds
from dmnl_jax.sweep.spec import Spec, Variant, check_limit


def experiment_of(spec: Spec, runs: Indices) -> Experiment:
    """The experiment that `runs` of one shape belong to. They are numbered as in the spec."""
    # Where an early release planned them together, the rule for the optimum must suit them all.
    environment = min((spec.environments[i] for i in np.unique(runs[1])), key=lambda v: v.monotone)
    return Experiment(
        functools.partial(stacked_instances, spec.agents),
        functools.partial(stacked_instances, spec.environments),
        spec.seeds,
        recorded_rounds(environment.horizon, spec.points),
        spec.metrics,
        functools.partial(spec.preflight, spec.agents[runs[0, 0]], environment),
    )


def new_plans(
    spec: Spec, kept: Sequence[Plan], resources: Resources, compile: str = "auto"
) -> list[Plan]:
    """Plans for the runs that no plan in `kept` holds."""
    missing = np.ones(spec.shape, bool)
    for plan in kept:
        missing[tuple(plan.runs)] = False
    wanted = []
    for environments in by_shape(spec.environments):
        for agents in by_shape(spec.agents):
            if not (block := missing[np.ix_(agents, environments)]).any():
                continue
            # Before the runs are listed, which takes seconds if there are millions.
            preflight = spec.preflight(spec.agents[agents[0]], spec.environments[environments[0]])
            check_limit("num_items", preflight.num_items)
            check_limit("dim", preflight.dim)
            widest_batch_of(preflight, resources)
            agent, environment, seed = np.nonzero(block)
            runs = np.stack([agents[agent], environments[environment], seed])
            wanted.append((experiment_of(spec, runs), runs))
    return make_plans(wanted, resources, compile)


def stacked_instances(variants: Sequence[Variant], numbers: Indices) -> Any:
    return stack([variants[number].instance for number in numbers])


def by_shape(variants: Sequence[Variant]) -> list[Indices]:
    groups: dict[object, list[int]] = {}
    for index, variant in enumerate(variants):
        if variant.twin is None:
            groups.setdefault(variant.shape, []).append(index)
    return [np.array(group) for group in groups.values()]

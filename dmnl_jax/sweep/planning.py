"""A spec's runs as experiments to plan, and what a stored plan is recognised by."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmnl_jax.agents.revisions import REVISION, Correction, correction_since
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.core.grids import stack
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.simulation.plans import Experiment, Indices, Plan, make_plans, widest_batch_of
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.simulation.result_warnings import (
    warn_if_features_are_tiny,
    warn_if_optimum_is_slow,
    warn_if_outside_ball,
)
from dmnl_jax.simulation.trace import recorded_rounds
from dmnl_jax.stored.descriptions import default_of, describe
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.spec import Spec, Variant, check_limit


def experiment_of(spec: Spec, runs: Indices) -> Experiment:
    """The experiment that `runs` of one shape belong to. They are numbered as in the spec."""
    # Where an early release planned them together, the rule for the optimum must suit them all.
    environment = min((spec.environments[i] for i in np.unique(runs[1])), key=lambda v: v.monotone)
    return Experiment(
        functools.partial(_stacked, spec.agents),
        functools.partial(_stacked, spec.environments),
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
    for environments in _by_shape(spec.environments):
        for agents in _by_shape(spec.agents):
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


def own_program(spec: Spec, plan: Plan) -> str | None:
    """A digest of what the users' own code in a plan computes, if there is any."""
    if not (parts := user_code_in((*_first_pair(spec, plan), spec.metrics))):
        return None
    assert plan.preflight.fingerprint is not None
    # Descriptions leave out settings at their default, and a user may edit the default.
    fields = [f for p in parts if dataclasses.is_dataclass(p) for f in dataclasses.fields(p)]
    defaults = [describe(default_of(field)) for field in fields if not callable(field.default)]
    return key_of([plan.preflight.fingerprint.digest, defaults])


def correction_of(spec: Spec, plan: Plan) -> Correction | None:
    """Why a plan's runs would come out otherwise today, if they would."""
    if plan.revision >= REVISION:
        return None
    agent, environment = _first_pair(spec, plan)
    problem = evolve(environment.problem, horizon=plan.experiment.horizon)
    has_user_code = bool(user_code_in((agent, environment, spec.metrics)))
    intercept = has_user_code and plan.preflight.intercept
    has_outliers = type(environment) is not Synthetic or problem.user_dim > 0
    return correction_since(plan.revision, agent, problem, intercept, has_user_code, has_outliers)


def warn_of_bounds(spec: Spec) -> None:
    for environments in _by_shape(spec.environments):
        warn_if_features_are_tiny("The sweep", spec.environments[environments[0]].instance)
        stacked = _stacked(spec.environments, environments)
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


def _first_pair(spec: Spec, plan: Plan) -> tuple[Any, Any]:
    return spec.agents[plan.runs[0, 0]].instance, spec.environments[plan.runs[1, 0]].instance


def _stacked(variants: Sequence[Variant], numbers: Indices) -> Any:
    return stack([variants[number].instance for number in numbers])


def _by_shape(variants: Sequence[Variant]) -> list[Indices]:
    groups: dict[object, list[int]] = {}
    for index, variant in enumerate(variants):
        if variant.twin is None:
            groups.setdefault(variant.shape, []).append(index)
    return [np.array(group) for group in groups.values()]

"""Matches a spec's agents and environments with those of a folder's stored runs.

Settings are compared by their descriptions, and custom code by a digest of its traced program.
Where the trace may differ for other reasons, as after an upgrade, some stored runs are repeated.
"""

import itertools
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, Literal

import jax
import numpy as np

from dmnl_jax.agents.revisions import REVISION, Correction, correction_since
from dmnl_jax.compilation import source
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.simulation import executor
from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.interaction import Record
from dmnl_jax.simulation.plans import Plan
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.stored.descriptions import (
    alike,
    default_of,
    describe,
    differences,
    earlier_settings,
)
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.planning import by_shape
from dmnl_jax.sweep.spec import Spec, Variant

# Within this many rounds, rounding alone flips a near-tie in only a few runs.
_REPLAYED_ROUNDS = 20_000
_ENOUGH_RUNS = 3  # Distinct runs that must differ.


def stored_keys(variants: Sequence[Variant], stored: Table) -> list[str]:
    """The key of each variant in a folder whose descriptions, by key, are `stored`.

    A variant takes the key of an equal description; or, if it has custom code, of one that differs
    only in its functions; or else a new key.
    """
    by_content: dict[str, list[str]] = {}
    for key, description in stored.items():
        by_content.setdefault(key_of(description), []).append(key)
    distinct = {i: variant for i, variant in enumerate(variants) if variant.duplicate_of is None}
    keys = {i: by_content[v.key].pop(0) for i, v in distinct.items() if by_content.get(v.key)}
    taken, matched = set(stored), set(keys.values())
    free = [key for key in stored if key not in matched]
    for index in sorted(distinct.keys() - keys.keys()):
        variant = variants[index]
        candidates = free if user_code_in(variant.instance) else []
        key = next((k for k in candidates if alike(stored[k], variant.description)), "")
        if key:
            free.remove(key)
        else:
            key = variant.key
            while key in taken:
                key += "+"
        keys[index] = key
        taken.add(key)
    return [keys[i if v.duplicate_of is None else v.duplicate_of] for i, v in enumerate(variants)]


def with_earlier_settings(spec: Spec, stored: Table) -> Spec:
    """`spec`, with an earlier release's defaults for the agents that were `stored` with them."""

    def earlier(variant: Variant) -> Variant:
        if not (settings := earlier_settings(variant.instance)):
            return variant
        instance = evolve(variant.instance, **settings)
        description = {key: x for key, x in variant.description.items() if key not in settings}
        key, shape = key_of(description), (variant.shape, *settings.items())
        return replace(variant, instance=instance, description=description, key=key, shape=shape)

    def is_stored(variant: Variant) -> bool:
        return any(alike(description, variant.description) for description in stored.values())

    changed = [v for v in spec.agents if earlier_settings(v.instance).keys() & v.description.keys()]
    names = {v.name for v in changed if is_stored(earlier(v))}
    names -= {v.name for v in spec.agents if v.name in names and is_stored(v)}
    kept = {v.name: earlier_settings(v.instance) for v in changed if v.name in names}
    for name, settings in kept.items():
        message = (
            f"{name} goes on with {settings}, as in this folder's stored runs. For today's "
            "default, use a new folder."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    tables = [table | kept.get(table["name"], {}) for table in spec.written["agents"]]
    agents = [earlier(v) if v.name in kept else v for v in spec.agents]
    return replace(spec, agents=agents, written=spec.written | {"agents": tables})


def what_changed(description: Table, variants: Sequence[Variant]) -> str:
    """How the nearest of `variants` differs from a stored one."""
    nearest = min((differences(description, variant.description) for variant in variants), key=len)
    return "; ".join(nearest[:4]) or "one of its functions is not in this spec"


def toolchain() -> str:
    """JAX's version and a digest of our source, which also determine a traced program."""
    return f"{jax.__version__} {source.digest_of_files() or uuid.uuid4()}"


def replays(
    plan: Plan, batch: int, stored: Progress, resources: Resources
) -> Literal["all", "most", "few", "unknown"]:
    """In how many runs a replay of `batch` gives the `stored` regrets, rewards and metrics."""
    assert stored.records is not None
    job, is_run = plan.job(batch), plan.places[batch].ravel() >= 0
    count = min(max(int((job.rounds <= _REPLAYED_ROUNDS).sum()), 1), len(stored.records[0]))
    if not count:
        return "unknown"
    group = [(replace(job, rounds=job.rounds[:count]), Progress())]
    *_, (_, again) = executor.run_locally([([0], group)], resources)
    assert again.records is not None
    rows = [0, 1, *range(len(Record._fields), len(again.records))]  # Regret, reward, metrics.
    old, new = stored.records[rows, :count][..., is_run], again.records[rows][..., is_run]
    # Regret is a difference of rewards, so its tolerance scales with the reward.
    scales = 1 + np.abs(np.nan_to_num(old[[1, *range(1, len(rows))]]))
    same = np.isclose(new, old, 0, 1e-5 * scales, equal_nan=True).all(0)  # [rounds, runs]
    differing = ~same.all(0)
    if job.rounds[count - 1] <= _REPLAYED_ROUNDS and differing.mean() > 0.5:
        all_differ_at_once = count > 1 and not same[0].any()
        if all_differ_at_once or len(np.unique(old[0, -1, differing])) >= _ENOUGH_RUNS:
            return "few"
    return "most" if differing.any() else "all"


def user_code_digest(spec: Spec, plan: Plan) -> str | None:
    """A digest of what the custom code in a plan computes; None if the plan has none."""
    return _code_digest(spec, spec.agents[plan.runs[0, 0]], spec.environments[plan.runs[1, 0]])


def _code_digest(spec: Spec, agent: Variant, environment: Variant) -> str | None:
    if not (parts := user_code_in((agent.instance, environment.instance, spec.metrics))):
        return None
    fingerprint = spec.preflight(agent, environment).fingerprint
    assert fingerprint is not None
    # Descriptions leave out settings at their default, and a user may edit the default.
    settings = [field for part in parts if is_dataclass(part) for field in fields(part)]
    defaults = [describe(default_of(field)) for field in settings if not callable(field.default)]
    return key_of([fingerprint.digest, defaults, agent.code])


def code_of(spec: Spec) -> dict[str, str]:
    """By the name of each part, a digest of all that the written spec does not show of it."""
    digests = {"the version of JAX or dmnl-jax": toolchain()}
    digests["the environment's data"] = key_of([each.key for each in spec.environments])
    for agents, environments in itertools.product(*map(by_shape, (spec.agents, spec.environments))):
        if spec.all_runs[agents[:, None], environments, 0].any():
            agent, environment = spec.agents[agents[0]], spec.environments[environments[0]]
            name = f"the code in the runs of {agent.name}"
            digests[name] = key_of([digests.get(name), _code_digest(spec, agent, environment)])
    return digests


def correction_of(spec: Spec, plan: Plan) -> Correction | None:
    """The correction, made since the plan was stored, that would change its runs; or None."""
    if plan.revision >= REVISION:
        return None
    agent, environment = _first_run(spec, plan)
    problem = evolve(environment.problem, horizon=plan.experiment.horizon)
    has_user_code = bool(user_code_in((agent, environment, spec.metrics)))
    intercept = has_user_code and plan.preflight.intercept
    has_outliers = type(environment) is not Synthetic or problem.user_dim > 0
    return correction_since(plan.revision, agent, problem, intercept, has_user_code, has_outliers)


def _first_run(spec: Spec, plan: Plan) -> tuple[Any, Any]:
    return spec.agents[plan.runs[0, 0]].instance, spec.environments[plan.runs[1, 0]].instance

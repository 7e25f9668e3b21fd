"""Tells which of a spec's agents and environments are the ones behind stored work.

Settings are compared by their descriptions. Users' own code is compared by its traced program; and
where a trace may differ for other reasons, by playing some stored runs again.
"""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dmnl_jax
from dmnl_jax.agents.revisions import REVISION, Correction, correction_since
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.environments.synthetic import Synthetic
from dmnl_jax.simulation import executor
from dmnl_jax.simulation.executor import Progress
from dmnl_jax.simulation.interaction import Record
from dmnl_jax.simulation.jobs import Job
from dmnl_jax.simulation.plans import Plan
from dmnl_jax.simulation.resources import Resources
from dmnl_jax.stored.descriptions import alike, default_of, describe, differences, earlier_settings
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.spec import Spec, Variant

# Within this many rounds, rounding alone turns a near-tie in few runs.
_REPLAYED_ROUNDS = 20_000
_ENOUGH_RUNS = 3


def stored_keys(variants: Sequence[Variant], held: Mapping[str, Any]) -> list[str]:
    """The key of each variant in a folder that holds the descriptions `held`."""
    by_content: dict[str, list[str]] = {}
    for key, description in held.items():
        by_content.setdefault(key_of(description), []).append(key)
    distinct = [index for index, variant in enumerate(variants) if variant.twin is None]
    keys = {i: found.pop(0) for i in distinct if (found := by_content.get(variants[i].key))}
    taken = set(keys.values())
    free = [key for key in held if key not in taken]
    for index in (index for index in distinct if index not in keys):
        variant = variants[index]
        candidates = free if user_code_in(variant.instance) else []
        key = next((k for k in candidates if alike(held[k], variant.description)), None) or ""
        if key:
            free.remove(key)
        else:
            key = variant.key
            while key in held or key in taken:
                key += "+"
        keys[index] = key
        taken.add(key)
    return [keys[i if variant.twin is None else variant.twin] for i, variant in enumerate(variants)]


def with_earlier_settings(spec: Spec, held: Mapping[str, Any]) -> Spec:
    """`spec`, in which an agent keeps any earlier default that its runs in a folder have."""

    def earlier(variant: Variant) -> Variant:
        if not (settings := earlier_settings(variant.instance)):
            return variant
        instance = evolve(variant.instance, **settings)
        description = {key: x for key, x in variant.description.items() if key not in settings}
        parts = {"instance": instance, "description": description, "key": key_of(description)}
        shape = (variant.shape, *settings.items())
        return dataclasses.replace(variant, shape=shape, **parts)

    def is_held(variant: Variant) -> bool:
        return any(alike(description, variant.description) for description in held.values())

    changed = [v for v in spec.agents if earlier_settings(v.instance).keys() & v.description.keys()]
    names = {v.name for v in changed if is_held(earlier(v))}
    names -= {v.name for v in spec.agents if v.name in names and is_held(v)}
    kept = {v.name: earlier_settings(v.instance) for v in changed if v.name in names}
    for name, settings in kept.items():
        warnings.warn(
            f"{name} goes on with {settings}, as in this folder's stored runs. For today's "
            "default, use a new folder.",
            ResultWarning,
            stacklevel=2,
        )
    tables = [table | kept.get(table["name"], {}) for table in spec.written["agents"]]
    agents = [earlier(v) if v.name in kept else v for v in spec.agents]
    return dataclasses.replace(spec, agents=agents, written=spec.written | {"agents": tables})


def what_changed(description: Any, variants: Sequence[Variant]) -> str:
    """How the nearest of `variants` differs from a stored one."""
    nearest = min((differences(description, variant.description) for variant in variants), key=len)
    return "; ".join(nearest[:4]) or "one of its functions is not in this spec"


@functools.cache
def toolchain() -> str:
    """A digest of all that shapes a traced program, apart from users' code."""
    digest = hashlib.sha256(jax.__version__.encode())
    for path in sorted(Path(dmnl_jax.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:24]


def replays(job: Job, stored: Progress, label: str, presumed: bool, resources: Resources) -> bool:
    """Whether `job` gives the `stored` regrets, rewards and own metrics again.

    It warns where it cannot tell. With nothing recorded yet, the answer is as `presumed`.
    """
    assert stored.records is not None
    count = min(max(int((job.rounds <= _REPLAYED_ROUNDS).sum()), 1), len(stored.records[0]))
    if not count:
        return presumed
    group = [(dataclasses.replace(job, rounds=job.rounds[:count]), Progress())]
    *_, (_, again) = executor.play_locally([([0], group)], resources)
    assert again.records is not None
    rows = [0, 1, *range(len(Record._fields), len(again.records))]
    old, new = stored.records[rows, :count], again.records[rows]
    sizes = 1 + np.abs(np.nan_to_num(old[[1, *range(1, len(rows))]]))  # Regret's is reward's.
    same = np.isclose(new, old, 0, 1e-5 * sizes, equal_nan=True).all(0)
    differing = ~same.all(0)
    if job.rounds[count - 1] <= _REPLAYED_ROUNDS and differing.mean() > 0.5:
        early = count > 1 and not same[0].any()
        if early or len(np.unique(old[0, -1, differing])) >= _ENOUGH_RUNS:
            return False
    if differing.any():
        warnings.warn(
            f"{label}: {differing.sum()} of {len(differing)} stored runs came out otherwise when "
            "played again. Rounding can do that after an upgrade. If your code has changed since "
            "they were stored, use a new folder.",
            ResultWarning,
            stacklevel=2,
        )
    return True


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


def _first_pair(spec: Spec, plan: Plan) -> tuple[Any, Any]:
    return spec.agents[plan.runs[0, 0]].instance, spec.environments[plan.runs[1, 0]].instance

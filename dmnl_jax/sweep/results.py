"""From a finished store to the labelled dataset."""

import json
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dmnl_jax.environments.protocol import reacts
from dmnl_jax.simulation import faults
from dmnl_jax.simulation.metrics import names_of
from dmnl_jax.simulation.trace import (
    DIGESTS,
    ESTIMATE,
    METRICS,
    MYOPIC,
    TERM,
    curves,
    title_of_metric,
)
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.recognition import correction_of
from dmnl_jax.sweep.spec import PLAIN_TERM, Label, Spec
from dmnl_jax.sweep.store import Store

_Array: TypeAlias = NDArray[Any]


def collect(store: Store) -> xr.Dataset:
    """Every curve over (agent, the environment's axes, seed, round)."""
    spec = store.spec
    metrics, failures, outdated, optimum = _read_runs(store)
    myopic = np.array([reacts(environment.instance) for environment in spec.environments])
    grid, dims = tuple(map(len, spec.axes.values())), ("agent", *spec.axes, "seed")
    shape = (len(spec.rows), *grid, len(spec.seeds))
    failure_round, cause = np.moveaxis(failures, -1, 0).reshape(2, *shape)

    variables: Table = {}
    if outdated.any():  # First, so that a custom metric of this name replaces it.
        variables["outdated"] = dims, outdated.reshape(shape)
    for name, values in metrics.items():
        attrs = {"long_name": title_of_metric(name, any(myopic))}
        inner = ("round", TERM)[: values.ndim - 3]
        variables[name] = (*dims, *inner), values.reshape(*shape, *values.shape[3:]), attrs
    variables["finite"] = dims, cause == faults.Cause.NONE
    if cause.any():
        variables["failure_round"] = dims, failure_round
        variables["failure"] = dims, faults.in_words(cause)
    variables |= {name: (dims, digests.reshape(shape)) for name, digests in _digests(spec).items()}
    variables["optimum"] = tuple(spec.axes), optimum.reshape(grid)
    if myopic.any():
        variables[MYOPIC] = tuple(spec.axes), myopic.reshape(grid)
    attrs = {"spec": json.dumps(spec.written), "grid": spec.grid}
    return xr.Dataset(variables, _coordinates(spec), attrs)


def _read_runs(store: Store) -> tuple[dict[str, _Array], _Array, _Array, _Array]:
    """Gather the stored batches into arrays over (row, environment, seed).

    Returns each metric's curves, each run's round and cause of failure on a last axis, which runs
    are outdated, and each environment's rule for the optimum.
    """
    spec, real = store.spec, jax.dtypes.canonicalize_dtype(float)
    custom, shape = names_of(spec.metrics), (*spec.shape, len(spec.rounds))
    metrics = {name: np.full(shape, np.nan, real) for name in (*METRICS, *custom)}
    if terms := spec.terms:
        metrics[ESTIMATE] = np.full((*shape, len(terms)), np.nan, real)
    failures = np.zeros((*spec.shape, 2), np.int32)
    outdated = np.zeros(spec.shape, bool)
    optimum = np.full(len(spec.environments), "", object)
    for number, plan in store.plans.items():
        outdated[tuple(plan.runs)] = correction_of(spec, plan) is not None
        rounds = plan.experiment.rounds
        columns = np.searchsorted(spec.rounds, rounds)
        optimum[plan.runs[1]] = plan.optimum
        own_terms = spec.environments[plan.runs[1, 0]].terms
        for batch in plan.batches:
            places = plan.places[batch]
            done, is_run = store.load(number, batch), places.ravel() >= 0  # The rest is padding.
            assert done.failures is not None
            runs = plan.runs[:, places.ravel()[is_run]]
            failures[tuple(runs)] = done.failures[:, is_run].T
            agent = spec.agents[runs[0, 0]].instance
            by_name = curves(done.records, done.finite, rounds, agent, custom, own_terms)
            cells = (*runs[..., None], columns)
            if terms:
                estimates = by_name.pop(ESTIMATE)
                for term, curve in (estimates if own_terms else {PLAIN_TERM: estimates}).items():
                    metrics[ESTIMATE][(*cells, terms.index(term))] = curve[is_run]
            for name, curve in by_name.items():
                metrics[name][cells] = curve[is_run]
    metrics = {name: spec.by_row(metrics.pop(name)) for name in list(metrics)}
    return metrics, spec.by_row(failures), spec.by_row(outdated), optimum[spec.sources[1][0]]


def _digests(spec: Spec) -> dict[str, _Array]:
    """Of each run's settings, by which results that were joined by hand can be checked."""
    agents = [int(agent.key[:8], 16) for agent in spec.agents]
    environments = [int(key_of([each.key, spec.optimum])[:8], 16) for each in spec.environments]
    return {
        name: np.array(digests, np.uint32)[source].repeat(len(spec.seeds))
        for name, digests, source in zip(
            DIGESTS.values(), (agents, environments), spec.sources, strict=True
        )
    }


def _coordinates(spec: Spec) -> Table:
    swept = dict.fromkeys(name for agent in spec.rows for name in agent.swept)
    return {
        "agent": _coordinate([agent.label for agent in spec.rows]),
        "name": ("agent", _coordinate([agent.name for agent in spec.rows])),
        **{k: ("agent", _coordinate([a.swept.get(k) for a in spec.rows])) for k in swept},
        "horizon": spec.environments[0].horizon,
        **{name: _coordinate(values) for name, values in spec.axes.items()},
        **{name: (axis, _coordinate(values)) for name, (axis, values) in spec.paired.items()},
        "seed": spec.seeds.astype(np.int64),
        "round": spec.rounds,
        **({TERM: _coordinate(spec.terms)} if spec.terms else {}),
    }


def _coordinate(values: Sequence[Label | None]) -> _Array:
    """An axis's values in one dtype. None marks an agent that is not swept along it."""
    kinds = {type(value) for value in values}
    if kinds in ({bool}, {int}):
        return np.array(values)
    if kinds <= {int, float, type(None)}:
        return np.array(values, float)
    return np.array(["" if value is None else str(value) for value in values], object)

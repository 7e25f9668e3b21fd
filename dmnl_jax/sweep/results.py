"""From a finished store to the labelled dataset and the five output files."""

import dataclasses
import importlib.metadata
import json
import platform
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dmnl_jax import __version__
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.environments.protocol import reacts
from dmnl_jax.report.tables import runs_table, summarize
from dmnl_jax.simulation import faults
from dmnl_jax.simulation.metrics import names_of
from dmnl_jax.simulation.trace import ESTIMATE, METRICS, MYOPIC, TERM, curves, title_of_metric
from dmnl_jax.stored import files
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.execution import Timing
from dmnl_jax.sweep.recognition import correction_of
from dmnl_jax.sweep.spec import PLAIN_TERM, Label, Spec, Variant
from dmnl_jax.sweep.store import OUTPUTS, Store
from dmnl_jax.tables.writer import write_csv

_Array: TypeAlias = NDArray[Any]


def collect(store: Store) -> xr.Dataset:
    """Every curve over (agent, the environment's axes, seed, round)."""
    spec = store.spec
    metrics, failures, outdated, optimum = _read_runs(store)
    myopic = np.array([reacts(environment.instance) for environment in spec.environments])
    grid, dims = tuple(map(len, spec.axes.values())), ("agent", *spec.axes, "seed")
    shape = (len(spec.agents), *grid, len(spec.seeds))
    failure_round, cause = failures.reshape(2, *shape)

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
    variables["optimum"] = tuple(spec.axes), optimum.reshape(grid)
    if myopic.any():
        variables[MYOPIC] = tuple(spec.axes), myopic.reshape(grid)
    attrs = {"spec": json.dumps(spec.written), "grid": spec.grid}
    return xr.Dataset(variables, _coordinates(spec), attrs)


def _read_runs(store: Store) -> tuple[dict[str, _Array], _Array, _Array, _Array]:
    """Gather the stored batches into arrays over (agent, environment, seed).

    Returns each metric's curves, each run's round and cause of failure on a first axis, which runs
    are outdated, and each environment's rule for the optimum.
    """
    spec, real = store.spec, jax.dtypes.canonicalize_dtype(float)
    custom, shape = names_of(spec.metrics), (*spec.shape, len(spec.rounds))
    metrics = {name: np.full(shape, np.nan, real) for name in (*METRICS, *custom)}
    if terms := spec.terms:
        metrics[ESTIMATE] = np.full((*shape, len(terms)), np.nan, real)
    failures = np.zeros((2, *spec.shape), np.int32)
    outdated = np.zeros(spec.shape, bool)
    optimum = np.empty(len(spec.environments), object)
    for number, plan in store.plans.items():
        outdated[tuple(plan.runs)] = correction_of(spec, plan) is not None
        rounds = plan.experiment.rounds
        columns = np.searchsorted(spec.rounds, rounds)
        optimum[plan.runs[1]] = plan.optimum
        own_terms = spec.environments[plan.runs[1, 0]].terms
        for batch, places in enumerate(plan.places):
            done, is_run = store.load(number, batch), places.ravel() >= 0  # The rest is padding.
            assert done.failures is not None
            runs = plan.runs[:, places.ravel()[is_run]]
            failures[:, *runs] = done.failures[:, is_run]
            agent = spec.agents[runs[0, 0]].instance
            by_name = curves(done.records, done.finite, rounds, agent, custom, own_terms)
            cells = (*runs[..., None], columns)
            if terms:
                estimates = by_name.pop(ESTIMATE)
                for term, curve in (estimates if own_terms else {PLAIN_TERM: estimates}).items():
                    metrics[ESTIMATE][(*cells, terms.index(term))] = curve[is_run]
            for name, curve in by_name.items():
                metrics[name][cells] = curve[is_run]
    for array in (*metrics.values(), *failures, outdated):
        _fill_duplicates(spec.agents, array)
        _fill_duplicates(spec.environments, array.swapaxes(0, 1))
    _fill_duplicates(spec.environments, optimum)
    return metrics, failures, outdated, optimum


def _fill_duplicates(variants: list[Variant], array: _Array) -> None:
    for index, variant in enumerate(variants):
        if variant.duplicate_of is not None:
            array[index] = array[variant.duplicate_of]


def _coordinates(spec: Spec) -> Table:
    swept = dict.fromkeys(name for agent in spec.agents for name in agent.swept)
    return {
        "agent": _coordinate([agent.label for agent in spec.agents]),
        "name": ("agent", _coordinate([agent.name for agent in spec.agents])),
        **{k: ("agent", _coordinate([a.swept.get(k) for a in spec.agents])) for k in swept},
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


def write_outputs(store: Store, results: xr.Dataset, timing: Timing, devices: list[str]) -> None:
    """Write results.nc, summary.csv, runs.csv, regret.png and run.json, unless they are current."""
    folder = store.folder
    if timing.runs_computed or not _has_current_outputs(store):
        files.write_dataset(folder / "results.nc", "results", results)
        write_csv(folder / "summary.csv", summarize(results))
        write_csv(folder / "runs.csv", runs_table(results))
        _write_plot(folder / "regret.png", results)
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    record = {
        "spec": store.spec.written,
        "versions": {"dmnl-jax": __version__, "python": platform.python_version(), **versions},
        "devices": devices,
        "precision": results["regret"].dtype.name,
        "runs": results["finite"].size,
        "runs_failed": int((~results["finite"]).sum()),
        **dataclasses.asdict(timing),
    }
    files.write_json(folder / "run.json", "run", record)


def _has_current_outputs(store: Store) -> bool:
    """Whether run.json, which is written last, is the newest file and has this spec and version."""
    last = store.folder / "run.json"
    try:
        record = files.read_json(last, "run")
        others = [*(store.folder / name for name in OUTPUTS), *store.root.glob("*.npz")]
        is_newest = all(x.stat().st_mtime_ns <= last.stat().st_mtime_ns for x in others)
    except (InputError, OSError):
        return False
    is_same_spec = json.dumps(record.get("spec")) == json.dumps(store.spec.written)
    return is_newest and is_same_spec and record["versions"]["dmnl-jax"] == __version__


def _write_plot(path: Path, results: xr.Dataset) -> None:
    from dmnl_jax.report import drawing, plots  # Matplotlib is slow to import.

    try:
        drawing.save(plots.plot(results), path)
    except OSError:
        raise
    except Exception as error:  # Fonts, styles and odd labels can all fail, and cost only the plot.
        path.unlink(missing_ok=True)
        message = f"The results are written, but regret.png could not be drawn: {error!r}"
        warnings.warn(message, ResultWarning, stacklevel=2)

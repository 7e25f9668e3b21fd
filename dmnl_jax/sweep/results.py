"""From a finished store to the labelled dataset and the five output files."""

import dataclasses
import importlib.metadata
import json
import platform
import warnings
from typing import Any

import jax
import numpy as np
import xarray as xr

from dmnl_jax import __version__
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.environments.protocol import reacts
from dmnl_jax.report import drawing
from dmnl_jax.report.plots import plot
from dmnl_jax.report.tables import runs_table, summarize
from dmnl_jax.simulation import faults
from dmnl_jax.simulation.metrics import names_of
from dmnl_jax.simulation.trace import METRICS, MYOPIC, curves, title_of_metric
from dmnl_jax.stored import files
from dmnl_jax.sweep.execution import Timing
from dmnl_jax.sweep.recognition import correction_of
from dmnl_jax.sweep.spec import Variant
from dmnl_jax.sweep.store import Store
from dmnl_jax.tables.writer import write_csv


def _coordinate(values: list[Any]) -> Any:
    """An axis's values in one type. None marks an agent that is not swept along it."""
    kinds = {type(value) for value in values}
    if kinds in ({bool}, {int}):
        return np.array(values)
    if kinds <= {int, float, type(None)}:
        return np.array(values, float)
    return np.array(["" if value is None else str(value) for value in values], object)


def _fill_twins(variants: list[Variant], arrays: list[Any]) -> None:
    for index, variant in enumerate(variants):
        for array in arrays if variant.twin is not None else ():
            array[index] = array[variant.twin]


def collect(store: Store) -> xr.Dataset:
    """Every curve over (agent, the environment's axes, seed, round)."""
    spec, real = store.spec, jax.dtypes.canonicalize_dtype(float)
    own = names_of(spec.metrics)
    myopic = np.array([reacts(environment.instance) for environment in spec.environments])
    titles = {name: title_of_metric(name, any(myopic)) for name in (*METRICS, *own)}
    found = {name: np.full((*spec.shape, len(spec.rounds)), np.nan, real) for name in titles}
    failures, optimum = (
        np.zeros((2, *spec.shape), np.int32),
        np.empty(len(spec.environments), object),
    )
    outdated = np.zeros(spec.shape, bool)
    for number, plan in store.plans.items():
        outdated[tuple(plan.runs)] = correction_of(spec, plan) is not None
        rounds = plan.experiment.rounds
        columns = np.searchsorted(spec.rounds, rounds)
        optimum[plan.runs[1]] = plan.optimum
        for batch, places in enumerate(plan.places):
            done, real_runs = store.load(number, batch), places.ravel() >= 0
            assert done.failures is not None
            runs = plan.runs[:, places.ravel()[real_runs]]
            failures[:, *runs] = done.failures[:, real_runs]
            agent = spec.agents[runs[0, 0]].instance
            for name, curve in curves(done.records, done.finite, rounds, agent, own).items():
                found[name][(*runs[..., None], columns)] = curve[real_runs]
    arrays = [*found.values(), *failures, outdated]
    _fill_twins(spec.agents, arrays)
    _fill_twins(spec.environments, [optimum, *(array.swapaxes(0, 1) for array in arrays)])

    grid, dims = tuple(map(len, spec.axes.values())), ("agent", *spec.axes, "seed")
    shape = (len(spec.agents), *grid, len(spec.seeds))
    swept = dict.fromkeys(name for agent in spec.agents for name in agent.swept)
    failure_round, cause = failures.reshape(2, *shape)
    explained = {"failure_round": (dims, failure_round), "failure": (dims, faults.in_words(cause))}
    return xr.Dataset(
        {
            # A metric of one's own may have this name too, and then it stands.
            **({"outdated": (dims, outdated.reshape(shape))} if outdated.any() else {}),
            **{
                name: ((*dims, "round"), values.reshape(*shape, -1), {"long_name": titles[name]})
                for name, values in found.items()
            },
            "finite": (dims, cause == faults.Cause.NONE),
            **(explained if cause.any() else {}),
            "optimum": (tuple(spec.axes), optimum.reshape(grid)),
            **({MYOPIC: (tuple(spec.axes), myopic.reshape(grid))} if myopic.any() else {}),
        },
        coords={
            "agent": _coordinate([agent.label for agent in spec.agents]),
            "name": ("agent", _coordinate([agent.name for agent in spec.agents])),
            **{k: ("agent", _coordinate([a.swept.get(k) for a in spec.agents])) for k in swept},
            "horizon": spec.environments[0].horizon,
            **{name: _coordinate(values) for name, values in spec.axes.items()},
            **{name: (axis, _coordinate(values)) for name, (axis, values) in spec.paired.items()},
            "seed": spec.seeds.astype(np.int64),
            "round": spec.rounds,
        },
        attrs={"spec": json.dumps(spec.written), "grid": spec.grid},
    )


def write_outputs(store: Store, results: xr.Dataset, timing: Timing, devices: list[str]) -> None:
    folder = store.folder
    files.write_dataset(folder / "results.nc", "results", results)
    write_csv(folder / "summary.csv", summarize(results))
    write_csv(folder / "runs.csv", runs_table(results))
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
    try:
        drawing.save(plot(results), folder / "regret.png")
    except OSError:
        raise
    except Exception as error:  # Fonts, styles and odd labels can all fail, and cost only the plot.
        (folder / "regret.png").unlink(missing_ok=True)
        message = f"The results are written, but regret.png could not be drawn: {error!r}"
        warnings.warn(message, ResultWarning, stacklevel=2)

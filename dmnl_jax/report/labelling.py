"""Checks a sweep's results, and converts the `Trace` that `simulate` returns to their form."""

from typing import Any

import numpy as np
import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.model.terms import terms_in
from dmnl_jax.simulation.trace import DIGESTS, ESTIMATE, METRICS, MYOPIC, TAKEN_COLUMNS, TERM, Trace


def labelled(results: object) -> xr.Dataset:
    """A trace's axes become `grid_0`, `grid_1`, …, counted from 0, with its settings along them."""
    if isinstance(results, xr.Dataset):
        _check_can_be_pooled(results)
        if "agent" in results.coords and "agent" not in results.dims:  # One was selected.
            label = results["agent"].item()
            results = results.expand_dims("agent").assign_coords(name=("agent", [label]))
        for dim in ("agent", "seed", "round"):
            if dim not in results.dims:
                raise InputError(
                    f"These results have no dimension {dim!r}. To keep it for one value, select "
                    f"with a list, as in results.isel({dim}=[-1])."
                )
        return results
    if not isinstance(results, Trace):
        raise InputError(
            "results must be what run_sweep or simulate returned, or a selection of it; not "
            f"{type(results).__name__}. For a folder, use load_results."
        )
    grid = {f"grid_{axis}": np.arange(n) for axis, n in enumerate(results.finite.shape[:-1])}
    axes, dims, rounds = tuple(grid), ("agent", *grid, "seed"), np.asarray(results.rounds)
    recorded: dict[str, Any] = {name: getattr(results, name) for name in METRICS} | results.metrics
    curves: dict[str, Any] = {}
    if terms := terms_in(recorded[ESTIMATE]):
        by_term = np.stack([*map(recorded.pop(ESTIMATE).get, terms)], -1)
        curves = {ESTIMATE: ((*dims, "round", TERM), by_term[None]), TERM: np.array(terms, object)}
    curves |= {name: ((*dims, "round"), np.asarray(x)[None]) for name, x in recorded.items()}
    optimum = np.full(results.finite.shape[:-1], results.optimum, object)
    runs = {"finite": (dims, np.asarray(results.finite)[None]), "optimum": (axes, optimum)}
    myopic = {MYOPIC: (axes, np.ones(optimum.shape, bool))} if results.regret_is_myopic else {}
    coords = {"agent": ["agent"], "name": ("agent", ["agent"]), "horizon": rounds[-1]}
    coords |= {"seed": np.asarray(results.seeds, np.int64), "round": rounds, **grid}
    for name, values in results.settings.items():
        if name not in TAKEN_COLUMNS and name not in recorded:
            coords[name] = axes, np.broadcast_to(values, optimum.shape)
    return xr.Dataset({**myopic, **curves, **runs}, coords)


def _check_can_be_pooled(results: xr.Dataset) -> None:
    """Refuse results that were joined by hand, if a mean over their seeds would be wrong."""
    if "run" in results.dims and "shard" in results.attrs:
        raise InputError("These are the runs of one shard. Join all with merge_results first.")
    for name, index in results.indexes.items():
        if index.has_duplicates:
            repeated = index[index.duplicated()].tolist()[0]
            raise InputError(
                f"These results have {name} {repeated!r} twice. Each must be there once."
            )
    for role, name in DIGESTS.items():
        if name not in results or "round" in results[name].dims:  # An earlier release's results.
            continue
        digests = results[name]
        pooled = {"seed", "agent"} if role == "environment" else {"seed"}
        pooled &= set(digests.dims)
        if (digests.max(pooled) > digests.min(pooled)).any():
            raise InputError(
                f"These results join runs whose {role}s have different settings. Make the setting "
                "an axis of one sweep, or join the parts along a new dimension."
            )

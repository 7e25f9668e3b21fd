"""Converts the `Trace` that `simulate` returns to the form of a sweep's results."""

from typing import Any

import numpy as np
import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.model.terms import terms_in
from dmnl_jax.simulation.trace import ESTIMATE, METRICS, MYOPIC, TAKEN_COLUMNS, TERM, Trace


def labelled(results: object) -> xr.Dataset:
    """A trace's axes become `grid_0`, `grid_1`, …, counted from 0, with its settings along them."""
    if isinstance(results, xr.Dataset):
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

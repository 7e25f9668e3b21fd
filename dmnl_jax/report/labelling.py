"""What `simulate` returned, in the form of a sweep's results."""

from typing import Any

import numpy as np
import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.simulation.trace import METRICS, MYOPIC, TAKEN_COLUMNS, Trace


def labelled(results: Any) -> xr.Dataset:
    """A trace's axes become `grid_0`, `grid_1`, …, counted from 0, with its settings along them."""
    if isinstance(results, xr.Dataset):
        return results
    if not isinstance(results, Trace):
        raise InputError(
            "results must be what run_sweep or simulate returned, or a selection of it; not "
            f"{type(results).__name__}. For a folder, use load_results."
        )
    grid = {f"grid_{axis}": np.arange(n) for axis, n in enumerate(results.finite.shape[:-1])}
    dims, rounds = ("agent", *grid, "seed"), np.asarray(results.rounds)
    recorded = {name: getattr(results, name) for name in METRICS} | results.metrics
    curves = {name: ((*dims, "round"), np.asarray(x)[None]) for name, x in recorded.items()}
    optimum = np.full(results.finite.shape[:-1], results.optimum, object)
    myopic = (
        {MYOPIC: (tuple(grid), np.ones(optimum.shape, bool))} if results.regret_is_myopic else {}
    )
    return xr.Dataset(
        myopic
        | curves
        | {"finite": (dims, np.asarray(results.finite)[None]), "optimum": (tuple(grid), optimum)},
        coords={
            "agent": ["agent"],
            "name": ("agent", ["agent"]),
            "horizon": rounds[-1],
            "seed": np.asarray(results.seeds, np.int64),
            "round": rounds,
            **grid,
            **{
                name: (tuple(grid), np.broadcast_to(values, optimum.shape))
                for name, values in results.settings.items()
                if name not in TAKEN_COLUMNS and name not in recorded
            },
        },
    )

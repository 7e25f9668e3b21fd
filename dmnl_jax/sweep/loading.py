"""Reads a sweep's results back, without importing what runs a sweep."""

import os
from pathlib import Path

import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import files


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """What `run_sweep` returned when it wrote the folder `path`, for `summarize` and `plot`.

    `path` may also be the results.nc in it. Nothing is run, and no agent's code is needed.
    """
    if (folder := Path(path)).is_file():
        return files.read_dataset(folder, "results")
    if (folder / "part.nc").exists():
        raise InputError(f"{folder} holds one shard of a sweep. Join them all with dmnl merge.")
    if not (file := folder / "results.nc").exists() and (folder / "store").is_dir():
        raise InputError(f"The sweep in {folder} is not finished. The same command resumes it.")
    return files.read_dataset(file, "results")

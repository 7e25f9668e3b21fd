"""The five files that a sweep writes for people to read."""

import dataclasses
import importlib.metadata
import json
import platform
import warnings
from pathlib import Path

import xarray as xr

from dmnl_jax import __version__
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.report.tables import runs_table, summarize
from dmnl_jax.stored import files
from dmnl_jax.sweep.execution import Timing
from dmnl_jax.sweep.store import OUTPUTS, PART
from dmnl_jax.tables.writer import write_csv


def write(folder: Path, results: xr.Dataset, timing: Timing, devices: list[str]) -> None:
    """Write results.nc, summary.csv, runs.csv, regret.png and run.json, unless they are current.

    A shard has only its part.nc and run.json.
    """
    if "shard" in results.attrs:
        files.write_dataset(folder / PART, "part", results)
    elif timing.runs_computed or not _has_current_outputs(folder, results):
        files.write_dataset(folder / "results.nc", "results", results)
        write_csv(folder / "summary.csv", summarize(results))
        write_csv(folder / "runs.csv", runs_table(results))
        _write_plot(folder / "regret.png", results)
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    record = {
        "spec": json.loads(results.attrs["spec"]),
        "versions": {"dmnl-jax": __version__, "python": platform.python_version(), **versions},
        "devices": devices,
        "precision": results["regret"].dtype.name,
        "runs": results["finite"].size,
        "runs_failed": int((~results["finite"]).sum()),
        **dataclasses.asdict(timing),
    }
    files.write_json(folder / "run.json", "run", record)


def _has_current_outputs(folder: Path, results: xr.Dataset) -> bool:
    """Whether run.json, which is written last, is the newest file and has this spec and version."""
    last = folder / "run.json"
    try:
        record = files.read_json(last, "run")
        others = [*(folder / name for name in OUTPUTS), *folder.glob("store/*.npz")]
        is_newest = all(x.stat().st_mtime_ns <= last.stat().st_mtime_ns for x in others)
    except (InputError, OSError):
        return False
    is_same_spec = json.dumps(record.get("spec")) == results.attrs["spec"]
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

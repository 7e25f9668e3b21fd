"""Splits a sweep into shares for a job array, and joins their folders again.

A shard's folder has a store like any other. In place of the outputs it has part.nc, with the curves
of its own runs alone. So merging needs neither the spec nor the agents' code.
"""

import collections
import dataclasses
import json
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import files
from dmnl_jax.stored.descriptions import differences
from dmnl_jax.sweep import outputs, recognition
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.execution import Timing
from dmnl_jax.sweep.spec import Shard, Spec
from dmnl_jax.sweep.store import PART, join_stores

_IS_OWN = "is_in_shard"


def shard_of(text: object) -> Shard:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", str(text))
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"shard must be i/n with i from 0 to n - 1, such as 0/8; not {text!r}.")
    return Shard(int(match[1]), int(match[2]))


def share_of(spec: Spec, shard: str | None) -> Spec:
    if shard is None:
        return spec
    if (share := shard_of(shard)).total > (runs := int(spec.all_runs.sum())):
        raise InputError(f"This sweep has {runs:,} runs, too few for {share.total:,} shards.")
    return dataclasses.replace(spec, shard=share)


def own_runs_in(spec: Spec, results: xr.Dataset) -> xr.DataArray:
    """Which of the runs in `results` belong to the spec's shard."""
    finite = results["finite"]
    return finite.copy(data=spec.by_row(spec.own_runs).reshape(finite.shape))


def part_of(spec: Spec, results: xr.Dataset) -> xr.Dataset:
    """`results` with only the shard's runs, along a dimension "run"."""
    in_shard = own_runs_in(spec, results)
    is_own = in_shard.to_numpy()
    per_run = {
        name: (("run", *values.dims[is_own.ndim :]), values.to_numpy()[is_own], values.attrs)
        for name, values in results.items()
        if "seed" in values.dims
    }
    facts = {"shard": str(spec.shard), "code": json.dumps(recognition.code_of(spec))}
    return results.assign(per_run | {_IS_OWN: in_shard.variable}).assign_attrs(facts)


def merge_results(
    parts: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str]
) -> xr.Dataset:
    """Join the folders of all of a sweep's shards, and return what `run_sweep` would have.

    Parts of different specs or code are refused, as are any that are missing, repeated or
    unfinished. The parts stay as they are.

    Args:
        parts: the shards' folders, in any order.
        out: a new or empty folder. It becomes an ordinary one, which a sweep can extend.
    """
    if isinstance(parts, str | os.PathLike) or not len(parts := list(parts)):
        raise InputError("parts must be a list of the shards' folders.")
    target = files.path_of(out).resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{out} is not an empty folder. Merge into a new one.")
    found = sorted(map(_read, map(files.path_of, parts)), key=lambda x: shard_of(x[1].shard))
    _check_belong_together(found)
    folders, datasets = zip(*found, strict=True)
    results = _joined(datasets)
    records = [files.read_json(folder / "run.json", "run") for folder in folders]
    timing = Timing(**{name: sum(record[name] for record in records) for name in vars(Timing())})
    devices = list(dict.fromkeys(device for record in records for device in record["devices"]))
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(files.PARTIAL_SUFFIX, ".", target.parent) as scratch:
        join_stores(folders, merged := Path(scratch, "merged"))
        outputs.write(merged, results, timing, devices)
        target.mkdir(exist_ok=True)
        for path in merged.iterdir():
            path.replace(target / path.name)
    return results


def _read(folder: Path) -> tuple[Path, xr.Dataset]:
    if not (folder / PART).exists():
        if (folder / "store").is_dir() and not (folder / "results.nc").exists():
            raise InputError(f"The shard in {folder} is not finished. The same command resumes it.")
        raise InputError(f"{folder} is not the folder of a sweep that was run with --shard.")
    return folder, files.read_dataset(folder / PART, "part")


def _check_belong_together(parts: list[tuple[Path, xr.Dataset]]) -> None:
    (first_folder, first), by_shard = parts[0], collections.defaultdict(list)
    count = shard_of(first.shard).total
    for folder, part in parts:
        by_shard[shard_of(part.shard).number].append(str(folder))
        for what, changes in _changes(first, part).items():
            if changes:
                raise InputError(f"{folder} has {what} than {first_folder}: {'; '.join(changes)}.")
    faults = [f"{n}/{count} is in {' and '.join(x)}" for n, x in by_shard.items() if len(x) > 1]
    if missing := [f"{n}/{count}" for n in range(count) if n not in by_shard]:
        faults.append(f"missing {', '.join(missing)}")
    if faults:
        raise InputError(f"Each shard is needed once: {'; '.join(faults)}.")


def _changes(first: xr.Dataset, other: xr.Dataset) -> dict[str, list[str]]:
    def spec_of(part: xr.Dataset) -> Table:
        spec = json.loads(part.attrs["spec"])
        spec["environment"].pop("path", None)  # A catalog is known by its content, in `code_of`.
        more = {"precision": part["regret"].dtype.name, "shards": shard_of(part.shard).total}
        return dict(spec) | more | {"agents": dict(enumerate(spec["agents"]))}

    ours, theirs = (json.loads(part.attrs["code"]) for part in (first, other))
    return {
        "another spec": differences(spec_of(first), spec_of(other)),
        "other code": [f"{name} differs" for name in ours if ours[name] != theirs.get(name)],
    }


def _joined(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """The inverse of `part_of`. Where only some parts have failures, the others' are 0 or ""."""
    first, variables = parts[0], dict[str, xr.Variable]()
    grid = first[_IS_OWN]
    for part in parts:
        for name, values in part.drop_vars(_IS_OWN).items():
            if "run" not in values.dims:  # The optimum is "" where the part has no run.
                known = variables.get(str(name), values.variable)
                variables[str(name)] = known.copy(data=np.where(known.astype(bool), known, values))
                continue
            if name not in variables:
                is_text, shape = values.dtype.kind in "OUT", (*grid.shape, *values.shape[1:])
                blank = np.full(shape, "", object) if is_text else np.zeros(shape, values.dtype)
                dims = (*grid.dims, *values.dims[1:])
                variables[str(name)] = xr.Variable(dims, blank, values.attrs)
            variables[str(name)].data[part[_IS_OWN].to_numpy()] = values.to_numpy()
    return xr.Dataset(variables, first.coords, {key: first.attrs[key] for key in ("spec", "grid")})

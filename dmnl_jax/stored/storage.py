"""Files that are either whole or absent, carry a format version, and hold no pickle."""

import contextlib
import errno
import io
import json
import os
import secrets
import stat
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dmnl_jax.errors import FileInUseError, InputError, ResultWarning

# Any other kind of file is at version 1. docs/architecture.md says what each version adds.
_VERSIONS = {"catalog": 3, "agent state": 3}
PARTIAL_SUFFIX = ".partial"
_COUNT_FROM_END = -12  # where a zip file says how many members it has


class DamagedFileError(InputError):
    """A file that cannot be parsed."""


@contextlib.contextmanager
def replacing(path: Path, essential: bool = True) -> Iterator[Path]:
    """Yield a path to write. It takes the place of `path` only once it is safely on disk.

    As with a plain write, a link is followed, and a file keeps its permissions. Windows does not
    replace a file that is open. The new one then stays beside it, and an error says where; or a
    warning, if the file is not `essential` but made for people to read.
    """
    if path.is_fifo() or path.is_char_device():
        yield path
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    before = path.stat() if path.is_file() else None
    try:
        partial.touch(0o600 if before else 0o666, exist_ok=False)
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        if before:
            _take_permissions(partial, before)
        _move(partial, path, essential)
    except OSError as error:
        if error.errno is not None and error.filename is None:  # as when a disk fills
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _move(partial: Path, path: Path, essential: bool) -> None:
    try:
        partial.replace(path)
    except PermissionError as error:
        kept = partial.rename(path.with_name(f"new-{secrets.token_hex(3)}-{path.name[-100:]}"))
        words = (
            f"{path} cannot be replaced, and may be open in another program. The new one is {kept}."
        )
        if essential:
            raise FileInUseError(words) from error
        warnings.warn(words, ResultWarning, stacklevel=4)


def _take_permissions(path: Path, model: os.stat_result) -> None:
    """As far as the file system and our rights allow."""
    for owners in ((-1, model.st_gid), (model.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(path, *owners)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(model.st_mode))


def write_text(path: Path, text: str, essential: bool = False) -> None:
    with replacing(path, essential) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def _stamp(kind: str) -> dict[str, Any]:
    return {"format": f"dmnl-jax {kind}", "format_version": _VERSIONS.get(kind, 1)}


def _check_stamp(path: Path, kind: str, header: Any) -> None:
    if not isinstance(header, Mapping) or header.get("format") != _stamp(kind)["format"]:
        raise InputError(f"{path} is not a dmnl-jax {kind} file.")
    check_version(path, header.get("format_version", 0), _VERSIONS.get(kind, 1))


def check_version(source: Path | str, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{source} has format version {version}, and this dmnl-jax reads up to "
            f"{newest}. Upgrade dmnl-jax."
        )


@contextlib.contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    if not path.is_file():
        raise InputError(f"There is no {kind} file at {path}.")
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:  # A parser can meet damage anywhere, with any kind of error.
        # A failing disk or network says nothing of the file. A seek outside it is EINVAL.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise DamagedFileError(f"{path} is damaged, or is not a dmnl-jax {kind} file.") from error


def write_json(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    text = json.dumps({**_stamp(kind), **content}, indent=2, ensure_ascii=False)
    write_text(path, f"{text}\n", essential=True)


def read_json(path: Path, kind: str) -> dict[str, Any]:
    with _reading(path, kind):
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        _check_stamp(path, kind, content)
    return content


def write_arrays(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """An `.npz` archive with a JSON header."""
    # NumPy cannot read back JAX's own types, such as bfloat16, so they are stored as bytes.
    arrays = {
        name: x.view(f"V{x.itemsize}") if (x := np.asarray(array)).dtype.isbuiltin == 2 else array
        for name, array in arrays.items()
    }
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, header=json.dumps({**_stamp(kind), **header}), **arrays)


def read_arrays(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    with _reading(path, kind), path.open("rb") as file, zipfile.ZipFile(file) as archive:
        # `np.load` trusts an array's own header, and so may stop short of the checksum.
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
        }
        file.seek(_COUNT_FROM_END, os.SEEK_END)
        if int.from_bytes(file.read(2), "little") != min(len(arrays), 0xFFFF):
            raise zipfile.BadZipFile("Its directory has lost some arrays.")
        header = json.loads(str(arrays.pop("header")))
        _check_stamp(path, kind, header)
    return header, arrays


def write_dataset(path: Path, kind: str, dataset: xr.Dataset) -> None:
    # HDF5 can crash the process when a disk fills, so it writes to memory and Python to disk.
    content = io.BytesIO()
    # `to_netcdf` would take a cluster-wide lock whenever the user has a Dask client open.
    with xr.backends.H5NetCDFStore.open(content, mode="w", lock=False) as store:
        dataset.assign_attrs(_stamp(kind)).dump_to_store(store)
    with replacing(path) as partial:
        partial.write_bytes(content.getbuffer())


def read_dataset(path: Path, kind: str) -> xr.Dataset:
    # Given a path, HDF5 would want a lock, which another program or the file system may deny.
    with _reading(path, kind), path.open("rb") as file:
        dataset = xr.load_dataset(file, engine="h5netcdf")
        _check_stamp(path, kind, dataset.attrs)
    return dataset

"""Files that are either whole or absent, carry a format version, and hold no pickle."""

import contextlib
import errno
import glob
import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits, migrations

PARTIAL_SUFFIX = ".partial"
_INCOMING, _OUTGOING = ".dmnl-incoming", ".dmnl-outgoing"
_COUNT_FROM_END = -12  # where a zip file says how many members it has
_MOST_ARRAYS = 1_000_000


def path_of(given: str | os.PathLike[str]) -> Path:
    """With `~` as the home folder, if there is one."""
    return Path(os.path.expanduser(given))  # noqa: PTH111


class DamagedFileError(InputError):
    """A file that cannot be parsed."""


@contextlib.contextmanager
def replacing(path: Path, private: bool = False) -> Iterator[Path]:
    """Yield a path to write. It takes the place of `path` only once it is safely on disk.

    As with a plain write, a link is followed, and a file keeps its permissions. A new one that is
    `private` is for its owner alone.
    """
    if path.is_fifo() or path.is_char_device():
        yield path
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    try:
        partial.touch(0o600 if private or path.is_file() else 0o666, exist_ok=False)
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        with contextlib.suppress(OSError):  # There may be no such file, or no modes on its disk.
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def clear_leftovers(path: Path) -> None:
    """Remove what a killed process had written of `path`. Nobody may be writing it now."""
    path = Path(os.path.realpath(path))
    for partial in path.parent.glob(f".{glob.escape(path.name[:50])}.{'?' * 12}{PARTIAL_SUFFIX}"):
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def replacing_together(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a folder to write in. Its files then replace those of `folder`, all or none.

    The old ones, with any that are `stale`, are all moved out before a new one is moved in.
    """
    folder.mkdir(parents=True, exist_ok=True)
    settle(folder)
    new = folder / f".{secrets.token_hex(6)}{PARTIAL_SUFFIX}"
    new.mkdir()
    try:
        yield new
        (folder / _OUTGOING).mkdir()
        for name in {*stale, *(file.name for file in new.iterdir())}:
            if (folder / name).is_file():
                with contextlib.suppress(OSError):
                    shutil.copymode(folder / name, new / name)
                (folder / name).replace(folder / _OUTGOING / name)
            elif (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder. Choose another place.")
        new.replace(folder / _INCOMING)
        settle(folder)
    finally:
        settle(folder)
        shutil.rmtree(new, ignore_errors=True)


def settle(folder: Path) -> None:
    """Finish a `replacing_together` whose old files are all out, and otherwise undo it."""
    incoming, outgoing = folder / _INCOMING, folder / _OUTGOING
    for file in [*(incoming if incoming.exists() else outgoing).glob("*")]:
        file.replace(folder / file.name)
    shutil.rmtree(outgoing, ignore_errors=True)
    shutil.rmtree(incoming, ignore_errors=True)


def write_text(path: Path, text: str, private: bool = False) -> None:
    with replacing(path, private) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def _stamp(kind: str) -> dict[str, Any]:
    return {"format": f"dmnl-jax {kind}", "format_version": migrations.VERSIONS.get(kind, 1)}


def _check_stamp(path: Path, kind: str, header: Any) -> None:
    if not isinstance(header, Mapping) or header.get("format") != _stamp(kind)["format"]:
        raise InputError(f"{path} is not a dmnl-jax {kind} file.")
    check_version(path, header.get("format_version", 0), migrations.VERSIONS.get(kind, 1))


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
    except (InputError, PermissionError):
        raise
    except MemoryError:
        raise InputError(f"{path} needs more memory than this process can have.") from None
    except RecursionError:
        raise limits.too_deep(path) from None
    except Exception as error:  # A parser can meet damage anywhere, with any kind of error.
        # A failing disk or network says nothing of the file. A seek outside it is EINVAL.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise DamagedFileError(f"{path} is damaged, or is not a dmnl-jax {kind} file.") from error


def write_json(path: Path, kind: str, content: Mapping[str, Any], private: bool = False) -> None:
    text = json.dumps({**_stamp(kind), **content}, indent=2, ensure_ascii=False)
    write_text(path, f"{text}\n", private)


def read_json(path: Path, kind: str) -> dict[str, Any]:
    with _reading(path, kind):
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        _check_stamp(path, kind, content)
        migrations.upgrade(kind, content, {})
    return content


def write_arrays(
    path: Path,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    private: bool = False,
) -> None:
    """An `.npz` archive with a JSON header."""
    # NumPy cannot read back JAX's own types, such as bfloat16, so they are stored as bytes.
    arrays = {
        name: x.view(f"V{x.itemsize}") if (x := np.asarray(array)).dtype.isbuiltin == 2 else array
        for name, array in arrays.items()
    }
    with replacing(path, private) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, header=json.dumps({**_stamp(kind), **header}), **arrays)


def read_arrays(
    path: Path, kind: str, header_only: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    with _reading(path, kind), path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        limits.check(path, len(members), _MOST_ARRAYS, "arrays")
        unpacked = sum(member.file_size for member in members if member.compress_type)
        limits.check_size(path, "saved file", path.stat().st_size, unpacked)
        # `np.load` trusts an array's own header, and so may stop short of the checksum.
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
            for name in (["header.npy"] if header_only else archive.namelist())
        }
        file.seek(_COUNT_FROM_END, os.SEEK_END)
        if int.from_bytes(file.read(2), "little") != min(len(members), 0xFFFF):
            raise zipfile.BadZipFile("Its directory has lost some arrays.")
        header = json.loads(str(arrays.pop("header")))
        _check_stamp(path, kind, header)
        limits.check_nesting(path, header, counts_keys=False)  # Keys may be users' names.
        migrations.upgrade(kind, header, arrays)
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

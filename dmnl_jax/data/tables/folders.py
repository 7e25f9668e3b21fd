"""Which files of a folder are the parts of its table, and what their paths say."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from dmnl_jax.errors import InputError

_LOGS = {
    "_delta_log": "Delta Lake",
    ".hoodie": "Hudi",
    "metadata/*.metadata.json*": "Iceberg",
    "_spark_metadata": "Spark streaming",
}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def parts_in(path: Path) -> list[Path]:
    """In the order of their names, with 2 before 10. As in PyArrow, . and _ hide a name."""
    inner = path.resolve()
    while "=" in inner.name or inner.name == "data":  # It may be a part of a larger table.
        _refuse_logged(inner := inner.parent)
    files = []
    for folder, below, names in os.walk(path, followlinks=True, onerror=_raise):
        _refuse_logged(Path(folder))
        below[:] = [name for name in below if "=" in name or not name.startswith((".", "_"))]
        files += [Path(folder, name) for name in names if not name.startswith((".", "_"))]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(30), str(file)))


def partition_of(file: Path) -> dict[str, str | None]:
    """The values in folders such as day=03. They stay text, so that 03 is not 3."""
    pairs = (name.partition("=") for name in file.parts[:-1] if "=" in name)
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, _, value in pairs}


def _refuse_logged(folder: Path) -> None:
    for pattern, kind in _LOGS.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"{folder} is a table of {kind}, whose log says which of its files still count. "
                "Read it with its own library, and pass the DataFrame or save it as Parquet."
            )


def _raise(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}.")

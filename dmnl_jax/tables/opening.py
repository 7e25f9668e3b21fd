"""Reads a file's bytes through any compression, and decodes them as text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import webencodings

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits
from dmnl_jax.tables.names import listed

_BLOCK = 2**24
_ADVICE = {
    "table": "Name its encoding, as in --encoding cp1252, or save it as UTF-8. Beside text, only "
    "workbooks, Parquet and Feather are read, and archives named .gz, .bz2, .xz or .zip."
}


def _only_member(path: Path, _: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", n)]
        if len(names) != 1:
            raise InputError(
                f"{path} must hold one file, and holds {listed(names) or 'none'}. Unpack it first."
            )
        return archive.open(names[0])


_OPENERS: dict[str, Callable[[Path, str], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zip": _only_member,
}


def read_bytes(path: Path, kind: str, first: int | None = None) -> bytes:
    """The content of a `kind` of file, unpacked as its suffix says; or its `first` bytes."""
    try:
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            if first is not None:
                return bytes(file.read(first))
            content, stored = io.BytesIO(), path.stat().st_size
            while content.write(file.read(_BLOCK)):
                size = content.tell()
                limits.check_size(path, kind, stored or size, size)  # A pipe's size is 0.
            return content.getvalue()
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', 0) or error}.") from None


def decode(content: bytes, name: str, kind: str, encoding: str = "utf-8") -> str:
    """Text with "\\n" line ends. A byte-order mark decides the encoding, or else `encoding`."""
    advice = _ADVICE.get(kind, "Save it as UTF-8.")
    try:
        "".encode(encoding)  # Python has other codecs too, such as zlib.
        named = webencodings.Encoding(encoding, codecs.lookup(encoding))
        text: str = webencodings.decode(content, named, errors="strict")[0]
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Name one such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        cause = f"byte {error.object[error.start]:#x} is not {encoding}"
        raise InputError(f"{name}, line {line}: {cause}. {advice}") from None
    if "\0" in text:
        raise InputError(f"{name} is not text in {encoding}, since it has zero bytes. {advice}")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")

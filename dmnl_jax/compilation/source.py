"""Identifies this package's code: its files, and its modules as they are now in memory."""

import functools
import hashlib
import sys
import types
import uuid
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_STAMPS_AT_IMPORT = {path: path.stat().st_mtime_ns for path in sorted(_ROOT.rglob("[!.]*.py"))}


def digest_of_files() -> str | None:
    """A hash of the source. It is None after an edit, since older code may still be loaded."""
    try:
        is_edited = any(path.stat().st_mtime_ns != then for path, then in _STAMPS_AT_IMPORT.items())
    except OSError:
        return None
    return None if is_edited or not _STAMPS_AT_IMPORT else _digest_at_import()


@functools.cache
def _digest_at_import() -> str:
    digest = hashlib.sha256()
    for path in _STAMPS_AT_IMPORT:
        digest.update(path.relative_to(_ROOT).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def digests_of_modules() -> dict[str, str]:
    """A hash of each loaded module's constants and functions, which shows any monkeypatch."""
    modules = {
        name: module for name, module in [*sys.modules.items()] if name.startswith("dmnl_jax.")
    }
    return {
        name: hashlib.sha256(repr([*_members(module, name)]).encode()).hexdigest()
        for name, module in modules.items()
        if not hasattr(module, "__path__")
    }


def _members(owner: object, module: str) -> Iterator[tuple[str, object]]:
    for name, value in [*vars(owner).items()]:
        value = value.fget if isinstance(value, property) else getattr(value, "__func__", value)
        if isinstance(value, type) and value.__module__ == module:
            yield from _members(value, module)
        elif callable(value) and name != "__new__":  # That of a NamedTuple has no module.
            yield name, _identity(value)
        elif name.isupper() and not isinstance(value, set | frozenset):
            # Registries of classes grow as modules load, and addresses differ in each process.
            text = repr(value)
            yield name, None if "<" in text else text


def _identity(function: object) -> object:
    """The name of a library's function. A user's may have any body, so it equals no other."""
    if isinstance(function, functools.partial):
        parts = function.func, *function.args, *function.keywords.values()
        return [_identity(part) if callable(part) else part for part in parts]
    module = getattr(function, "__module__", None) or "builtins"
    if isinstance(function, types.FunctionType):  # `functools.wraps` copies `__module__`.
        module = function.__globals__.get("__name__", "")
    if module == "unittest.mock" or not is_library(module):
        return uuid.uuid4()
    return module, getattr(function, "__qualname__", None)


@functools.cache
def is_library(module: str) -> bool:
    """Whether `module` is part of this package, of Python, or of an installed package."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__dict__", {}).get("__file__") or ""
    return package == "dmnl_jax" or package in sys.stdlib_module_names or "-packages" in file

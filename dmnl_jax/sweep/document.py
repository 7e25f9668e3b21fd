"""A spec as the user wrote it: read, checked at its top level, and with its defaults filled in."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.stored import limits
from dmnl_jax.tables.opening import decode, read_bytes

Table: TypeAlias = dict[str, Any]
"""Plain data by name, as in a TOML table or a JSON object."""
SpecSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

DEFAULT_AGENTS = ("ofu-dmnl", "ofu-mnl-dr", "ofu-mnl-plus", "random")
_LONGEST_RANGE = 10_000_000
_KEY = r"""(?:(?<![\w-])[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DEEP_KEY = rf"(?:{_KEY}[ \t]*+\.[ \t]*+){{{limits.MOST_DEPTH}}}"  # as in a.b.c


class Document(BaseModel, extra="forbid", strict=True, frozen=True):
    """The top level of a spec. Each description completes the message "<key> must be ..."."""

    horizon: int | list[int] = Field(10_000, description="a whole number, or a list of them")
    seeds: int | list[int] = Field(256, description="a count, or a list of seeds")
    points: int | list[int] = Field(100, description="a count, or a list of whole numbers")
    optimum: str = Field("auto", description="a name, such as 'auto' or 'greedy'")
    metrics: Table = Field({}, description="a table of names, each with an import path")
    environment: Any = Field({})
    agents: list[object] = Field(
        [{"kind": kind} for kind in DEFAULT_AGENTS],
        min_length=1,
        description="one or more tables, each headed [[agents]]",
    )


def read_source(source: SpecSource) -> tuple[Table, Path]:
    """The spec's content, and the folder that its paths and imports are relative to."""
    if isinstance(source, Mapping):
        return dict(source), Path.cwd()
    path = Path(source)
    text = decode(read_bytes(path, "spec"), str(path), "spec")
    if not text.strip():
        raise InputError(f"{path} is empty. For the built-in comparison, give no spec.")
    if re.search(_DEEP_KEY, text):  # The parser's memory is quadratic in a key's depth.
        raise limits.too_deep(path)
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise limits.too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text:
            hint = " Write a Windows path with forward slashes, or in 'single quotes'."
        elif set(text) & set("“”‘’\u00a0"):
            hint = " Replace curly quotes and no-break spaces by plain ones."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    limits.check_nesting(path, content)
    return content, path.resolve().parent


def checked(content: Mapping[str, object]) -> Document:
    """Validate the top level of a spec, and fill in its defaults."""

    def plain(value: object) -> object:
        if isinstance(value, range) and value[_LONGEST_RANGE:]:
            raise InputError(f"{value} is too long for seeds or horizons. Give a shorter one.")
        if isinstance(value, range | tuple):
            return list(value)
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    try:
        return Document.model_validate({key: plain(value) for key, value in content.items()})
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        if key not in Document.model_fields:
            raise unknown("key", key, Document.model_fields) from None
        allowed = Document.model_fields[key].description
        raise InputError(f"{key} must be {allowed}, not {content[key]!r:.80}.") from None

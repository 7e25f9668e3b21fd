"""A spec as the user wrote it: read, checked at its top level, and with its defaults filled in."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pydantic

from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.stored import limits
from dmnl_jax.tables.opening import decode, read_bytes

SpecSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

COMPARISON = ("ofu-dmnl", "ofu-mnl-dr", "ofu-mnl-plus", "random")
_LONGEST_RANGE = 10_000_000
_KEY = r"""(?:(?<![\w-])[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DEEP_KEY = rf"(?:{_KEY}[ \t]*+\.[ \t]*+){{{limits.MOST_DEPTH}}}"  # as in a.b.c


class Document(pydantic.BaseModel, extra="forbid", strict=True, frozen=True):
    horizon: int | list[int] = pydantic.Field(
        10_000, description="a whole number, or a list of them"
    )
    seeds: int | list[int] = pydantic.Field(256, description="a count, or a list of seeds")
    points: int = pydantic.Field(100, description="a whole number")
    optimum: str = pydantic.Field("auto", description="'auto', 'exact', 'enumeration' or 'greedy'")
    metrics: dict[str, Any] = pydantic.Field(
        default_factory=dict, description="a table of names, each with an import path"
    )
    environment: Any = pydantic.Field(default_factory=dict)
    agents: list[Any] = pydantic.Field(
        default_factory=lambda: [{"kind": kind} for kind in COMPARISON],
        min_length=1,
        description="one or more tables, each headed [[agents]]",
    )


def read_source(source: SpecSource) -> tuple[dict[str, Any], Path]:
    """The spec's content, and the folder that its paths and imports are relative to."""
    if isinstance(source, Mapping):
        return dict(source), Path.cwd()
    path = Path(source)
    text = decode(read_bytes(path, "spec"), str(path), "spec")
    if not text.strip():
        raise InputError(f"{path} is empty. For the built-in comparison, give no spec.")
    if re.search(_DEEP_KEY, text):  # The parser's memory grows with the square of its length.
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


def checked(content: Mapping[str, Any]) -> Document:
    def plain(value: Any) -> Any:
        if isinstance(value, range) and value[_LONGEST_RANGE:]:
            raise InputError(f"{value} is too long for seeds or horizons. Give a shorter one.")
        if isinstance(value, range | tuple):
            return list(value)
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    try:
        return Document.model_validate({key: plain(value) for key, value in content.items()})
    except pydantic.ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        if key not in Document.model_fields:
            raise unknown("key", key, Document.model_fields) from None
        allowed = Document.model_fields[key].description
        raise InputError(f"{key} must be {allowed}, not {content[key]!r:.80}.") from None

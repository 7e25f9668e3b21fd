"""Parses a list in a cell of text, as JSON, Python, NumPy, R, PostgreSQL or a person writes it."""

import json
import re
from collections.abc import Iterable

_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WHOLE_QUOTES = re.compile(rf"(?<![^\[{{(,;|\s])(?:{_QUOTED})(?![^\]}}),;|\s])")
_NUMPY_SCALAR = re.compile(rf"np\.\w+\(({_QUOTED}|[^()]*)\)")
_BRACKETED = r"(?s)\[(.*)\]|\{(.*)\}|c?\((.*)\)"


def separator_of(cells: Iterable[str]) -> str | None:
    """The character that separates the entries in a column's `cells`, if there is one."""
    texts = [cell.strip() for cell in cells]
    marks = ",|; " if any(re.fullmatch(_BRACKETED, text) for text in texts[:100]) else "|;, "
    bare = _WHOLE_QUOTES.sub("", "\n".join(texts))
    return next((mark for mark in marks if mark in bare), None)


def entries(text: str, separator: str | None) -> list[str]:
    """The entries of a list. Text with neither brackets nor a `separator` is one entry."""
    text = text.strip()
    if bracketed := re.fullmatch(_BRACKETED, text):
        text = _NUMPY_SCALAR.sub(r"\1", bracketed[bracketed.lastindex or 0].strip())
        bare = _WHOLE_QUOTES.sub("", text)
        if "," in bare:
            separator = ","
        elif not (separator and separator in bare) and not re.search(r"[^\W\deE]", bare):
            separator = " "  # NumPy prints spaces between numbers or quoted names.
    if not text or (separator is None and not bracketed):
        return [text] if text else []
    if '"' not in text and "'" not in text:
        parts = text.split(None if separator == " " else separator) if separator else [text]
        return [part.strip() for part in parts]
    between = r"\s" if separator == " " else re.escape(separator or "\0")
    pattern = rf"(?:^|[{between}])\s*(?:({_QUOTED})\s*?(?=[{between}]|$)|([^{between}]*))"
    return [
        _unquoted(quoted) if quoted else bare.strip() for quoted, bare in re.findall(pattern, text)
    ]


def _unquoted(quoted: str) -> str:
    def unescaped(escape: re.Match[str]) -> str:
        is_code = len(escape[0]) > 2 or escape[0][1] in "nt"
        return json.loads(f'"{escape[0]}"') if is_code else escape[0][1]

    return re.sub(r"(?:\\u[0-9a-fA-F]{4})+|\\.", unescaped, quoted[1:-1]).strip()

"""Lists in a cell of text, as JSON, Python, NumPy, R and PostgreSQL write them, or people do."""

import json
import re
from collections.abc import Iterable

_QUOTED = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WHOLE_QUOTES = re.compile(rf"(?<![^\[{{(,;|\s])(?:{_QUOTED})(?![^\]}}),;|\s])")
_NUMPY_SCALAR = re.compile(rf"np\.\w+\(({_QUOTED}|[^()]*)\)")
BRACKETED = r"(?s)\[(.*)\]|\{(.*)\}|c?\((.*)\)"


def separator_of(cells: Iterable[str]) -> str | None:
    """What parts the entries of a column's `cells`, if anything does."""
    texts = [cell.strip() for cell in cells]
    marks = ",|; " if any(re.fullmatch(BRACKETED, text) for text in texts[:100]) else "|;, "
    bare = _WHOLE_QUOTES.sub("", "\n".join(texts))
    return next((mark for mark in marks if mark in bare), None)


def entries(text: str, separator: str | None) -> list[str]:
    """Brackets make a list of any text, and otherwise it takes a `separator`."""
    if found := re.fullmatch(BRACKETED, text := text.strip()):
        text = _NUMPY_SCALAR.sub(r"\1", found[found.lastindex or 0].strip())
        bare = _WHOLE_QUOTES.sub("", text)
        if "," in bare:
            separator = ","
        elif not (separator and separator in bare) and not re.search(r"[^\W\deE]", bare):
            separator = " "  # NumPy's, between numbers or quotes
    if not text or (separator is None and not found):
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
    def unescaped(found: re.Match[str]) -> str:
        is_code = len(found[0]) > 2 or found[0][1] in "nt"
        return json.loads(f'"{found[0]}"') if is_code else found[0][1]

    return re.sub(r"(?:\\u[0-9a-fA-F]{4})+|\\.", unescaped, quoted[1:-1]).strip()

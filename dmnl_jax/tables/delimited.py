"""Finds the delimiter of a file such as a CSV, and splits its text into rows."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored.limits import MOST_KEYS

_DELIMITERS = (*",;\t|", "::")
_LONGEST_SEARCHED = 5_000_000  # characters of a line


def delimiter_of(text: str, lines: int, score: Callable[[Sequence[str]], tuple[int, int]]) -> str:
    """The delimiter under which one of the first `lines` has the best `score` as a header.

    A score starts with the number of expected names. A space wins only if no other finds any.
    """
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    top = [line[:100_000] for line in text[:1_000_000].split("\n")[:lines]]

    def cells(line: str, delimiter: str) -> Sequence[str]:
        if delimiter == "::":
            return line.split(delimiter)
        return next(csv.reader([line], delimiter=delimiter), [])

    best = {mark: max(score(cells(line, mark)) for line in top) for mark in (*_DELIMITERS, " ")}
    usual = max(_DELIMITERS, key=best.__getitem__)
    is_quoted = re.match(r'"[^"\n]*"( "[^"\n]*")+\n', text)  # as R writes by default
    is_spaced = score(cells(top[0], " "))[0] > 1 and not re.search(r"[,;\t|]", top[0])
    return " " if is_quoted or (is_spaced and not best[usual][0]) else usual


def may_name_rows(text: str, delimiter: str) -> bool:
    """Whether an extra cell in every row could be R's row name, rather than a decimal comma."""
    if delimiter == " ":
        return text.startswith('"')
    return delimiter != "," or bool(re.match(r'.*\n"', text))


def rows_in(name: str, text: str, delimiter: str) -> Iterator[Sequence[str]]:
    _check_not_too_wide(name, text, delimiter)
    if delimiter == "::":  # MovieLens uses this, with no quoting.
        return (line.removesuffix("\n").split(delimiter) for line in io.StringIO(text))
    return _quoted_rows(name, text, delimiter)


def _check_not_too_wide(name: str, text: str, delimiter: str) -> None:
    """Refuses a line with too many cells before parsing it, which would take minutes."""
    for match in re.finditer(rf"(?m)^.{{{MOST_KEYS}}}", text):
        line = text[match.start() : match.start() + _LONGEST_SEARCHED].partition("\n")[0]
        bare = re.sub(r'"[^"]*"?', "", line)
        if (bare.count(delimiter) or max(map(bare.count, _DELIMITERS))) >= MOST_KEYS:
            raise _too_wide(name, text.count("\n", 0, match.start()) + 1)


def _too_wide(name: str, row: int) -> InputError:
    return InputError(f"{name}, row {row}: more than {MOST_KEYS:,} cells, which is the limit.")


def _quoted_rows(name: str, text: str, delimiter: str) -> Iterator[Sequence[str]]:
    csv.field_size_limit(2**31 - 1)
    # Spaces after a line's closing quote are harmless, but strict parsing would refuse them.
    text = re.sub(f'"(?<=[^"{re.escape(delimiter)} \n]") +(?=\n|$)', '"', text)
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline=""),
        delimiter=delimiter,
        skipinitialspace=True,
        # Tab-separated files often hold bare quotes, which are then text.
        quoting=csv.QUOTE_NONE if _has_bare_quotes(text, delimiter) else csv.QUOTE_MINIMAL,
        strict=True,
    )
    del text
    count = 0
    try:
        for row in reader:
            count += 1
            if len(row) > MOST_KEYS:
                raise _too_wide(name, count)
            yield tuple(row)  # The garbage collector does not keep scanning tuples of text.
    except csv.Error:
        raise InputError(
            f"{name}, row {count + 1}: a quoted cell is not closed, or has text after its closing "
            'quote. Inside a quoted cell, write each quote twice ("").'
        ) from None


def _has_bare_quotes(text: str, delimiter: str) -> bool:
    if delimiter != "\t" or '"' not in text:
        return False
    try:
        for _ in csv.reader(io.StringIO(text), delimiter="\t", strict=True):
            pass
    except csv.Error:
        return True
    return False

"""The one reader of users' tables: text, JSON, workbooks, Parquet, Feather or a DataFrame."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import pandas as pd

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits
from dmnl_jax.stored.files import path_of
from dmnl_jax.tables import columnar, delimited, json_lines, opening, workbooks
from dmnl_jax.tables.column_text import TEXT
from dmnl_jax.tables.table import Table, plain_name

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Row: TypeAlias = Sequence[object]

_JSON_NAME = r"\.(jsonl?|ndjson)(\.(gz|bz2|xz|zip))?$"
_HEADER_SEARCH_ROWS = 30
_CHUNK_ROWS = 100_000


def read_table(source: Source, expected: Iterable[str], encoding: str = "utf-8") -> Table:
    """Reads `source`. The header is the first row that holds most of the `expected` names."""
    table = _read(source, {plain_name(name) for name in expected}, encoding)
    table.leave_out_further_headers()
    return table


def _read(source: Source, names: set[str], encoding: str) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame("the DataFrame", columnar.without_records(source))
    if (path := path_of(source)).is_dir():
        return _from_frame(str(source), columnar.read_folder(path))
    name, content = str(source), opening.read_bytes(path, "table")
    if content.startswith(columnar.MAGIC_BYTES):
        return _from_frame(name, columnar.read_file(name, content))
    if content.startswith(workbooks.MAGIC_BYTES):
        return _from_rows(name, _sheet_with(name, content, names), names, None, may_name_rows=False)
    text = opening.decode(content, name, "table", encoding)
    del content
    if re.match(r'\s*(\[\s*)?\{\s*"', text) or re.search(_JSON_NAME, name):
        return Table(name, json_lines.frame_of(name, text), None)
    delimiter = delimited.delimiter_of(text, _HEADER_SEARCH_ROWS, lambda r: _header_score(r, names))
    limits.check_cells(name, text.count(delimiter) + text.count("\n"))
    rows = delimited.rows_in(name, text, delimiter)
    return _from_rows(name, rows, names, delimiter, delimited.may_name_rows(text, delimiter))


def _from_frame(name: str, frame: pd.DataFrame) -> Table:
    named_index = any(level and level not in frame.columns for level in frame.index.names)
    frame = frame.reset_index(drop=not named_index)
    return Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), None)


def _header_score(row: Row, names: set[str]) -> tuple[int, int]:
    """How many of the expected `names` a row has, and how many cells of text."""
    cells = [plain_name(cell) for cell in row if isinstance(cell, str)]
    return len(names.intersection(cells)), sum(map(bool, cells))


def _sheet_with(name: str, content: bytes, names: set[str]) -> Iterator[Row]:
    """The rows of the sheet whose header has most of the expected `names`."""
    sheets = workbooks.sheets_in(name, content)
    scores = {
        sheet: max((_header_score(row, names)[0] for row in rows[:_HEADER_SEARCH_ROWS]), default=-1)
        for sheet, rows in sheets.items()
    }
    best = [sheet for sheet in sheets if scores[sheet] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{name}: sheets {best[0]!r} and {best[1]!r} both have the columns sought. "
            "Save the one to read as a file of its own."
        )
    return iter(sheets[best[0]])


def _have_row_names(rows: Sequence[Row], width: int) -> bool:
    """Whether each of `rows` starts with a name that the header has no cell for, as R writes."""
    filled = [row for row in rows if row]
    are_longer = all(len(row) == width + 1 for row in filled) and any(row[-1] for row in filled)
    return are_longer and len({row[0] for row in filled}) == len(filled)


def _from_rows(
    name: str, rows: Iterator[Row], names: set[str], delimiter: str | None, may_name_rows: bool
) -> Table:
    """Finds the header among the top rows, and takes the rest in chunks to save memory."""
    top = list(itertools.islice(rows, _HEADER_SEARCH_ROWS))
    scores = [_header_score(row, names) for row in top]
    if not any(cells for _, cells in scores):
        raise InputError(f"{name} is empty.")
    start = scores.index(max(scores))
    header, first_row = [str(cell) for cell in top[start]], start + 2
    if may_name_rows and _have_row_names(top[start + 1 :], len(header)):
        header = ["", *header]
    width, body = len(header), itertools.chain(top[start + 1 :], rows)
    chunks, cells, filled = [], 0, 0
    while chunk := list(itertools.islice(body, _CHUNK_ROWS)):
        cells, filled = cells + width * len(chunk), filled + sum(map(len, chunk))
        limits.check_cells(name, cells, filled)
        for offset, row in enumerate(chunk):
            if len(row) != width:
                if advice := _advice_on_width(row, width, delimiter):
                    cause = f"{len(row)} cells under a header of {width}"
                    raise InputError(f"{name}, row {first_row + offset}: {cause}. {advice}")
                chunk[offset] = (*row, *[""] * width)[:width]
        index = pd.RangeIndex(first_row, first_row + len(chunk))
        chunks.append(pd.DataFrame(chunk, index, dtype=TEXT if delimiter else object))
        first_row += len(chunk)
    if not chunks:
        raise InputError(f"{name} has a header and no rows.")
    return Table(name, pd.concat(chunks).set_axis(header, axis=1), delimiter)


def _advice_on_width(row: Row, width: int, delimiter: str | None) -> str | None:
    """How to mend a row of the wrong length, or None if it can safely be padded or cut."""
    if any(str(cell).strip() for cell in row[width:]):
        return f"Put quotes around a cell that holds {delimiter!r}."
    if delimiter == " " and any(row) and len(row) < width:
        return "Between spaces, write a missing value as NA."
    return None

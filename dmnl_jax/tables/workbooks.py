"""The rows of each sheet of a workbook, as a person sees them."""

import fnmatch
import io
import re
import warnings
import zipfile
import zlib
from typing import Any

import python_calamine

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MOST_CELLS = 50_000_000  # of a sheet, with its empty ones, since each becomes an object

Rows = list[list[Any]]


def sheets_in(name: str, content: bytes) -> dict[str, Rows]:
    try:
        has_errors = content.startswith(MARKS[0]) and _has_errors_within_limits(name, content)
        workbook = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        has_merges = content[30:38] != b"mimetype"  # Calamine cannot give OpenDocument's.
        sheets = {
            title: _rows(workbook.get_sheet_by_name(title, load_merged_cells=has_merges))
            for title in workbook.sheet_names
        }
    except (python_calamine.CalamineError, zipfile.error, zlib.error, RuntimeError) as error:
        raise InputError(f"{name} is not a workbook that can be read: {error}") from None
    if has_errors:
        _put_back_errors(sheets, content)
    return sheets


def _rows(sheet: Any) -> Rows:
    """A cell that is merged down its column stands in each of its rows."""
    rows: Rows = sheet.to_python(skip_empty_area=False)
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[column : column + 1] = rows[top][column : column + 1]
    return rows


def _has_errors_within_limits(name: str, content: bytes) -> bool:
    """Whether any cell holds an error. On the way, a workbook that is too large is refused."""
    archive, found = zipfile.ZipFile(io.BytesIO(content)), False
    limits.check_size(name, "table", len(content), sum(x.file_size for x in archive.infolist()))
    for part in fnmatch.filter(archive.namelist(), "xl/worksheets/*.xml"):
        sheet = archive.read(part)
        rows = max(map(int, re.findall(rb'<row r="(\d{1,9})', sheet)), default=0)
        past_z = set(re.findall(rb'<c r="([A-Z]{2,3})', sheet))
        columns = max(map(_column_number, past_z), default=26)
        limits.check(name, rows * columns, _MOST_CELLS, "cells in a sheet, up to its last")
        found |= b' t="e"' in sheet
    return found


def _column_number(letters: bytes) -> int:
    return sum(int(26**place) * (code - ord("@")) for place, code in enumerate(letters[::-1]))


def _put_back_errors(sheets: dict[str, Rows], content: bytes) -> None:
    """Calamine is quick, but gives a cell such as #N/A as empty, which could mean no click."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # Some writers state them wrongly.
            for cell in (
                cell for row in sheet.iter_rows() for cell in row if cell.data_type == "e"
            ):
                sheets[sheet.title][cell.row - 1][cell.column - 1] = cell.value

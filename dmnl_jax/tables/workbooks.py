"""Reads the rows of each sheet of a workbook, as a spreadsheet shows them."""

import fnmatch
import io
import itertools
import re
import warnings
import zipfile
import zlib
from typing import cast

import python_calamine

from dmnl_jax.core.errors import InputError
from dmnl_jax.stored import limits

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAGIC_BYTES = (_ZIP, _OLD_EXCEL)
_MOST_CELLS = 50_000_000  # in a sheet. Empty cells count, since each becomes an object.

Rows = list[list[object]]


def sheets_in(name: str, content: bytes) -> dict[str, Rows]:
    try:
        has_errors = content.startswith(_ZIP) and _has_errors_within_limits(name, content)
        workbook = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        has_merges = content[30:38] != b"mimetype"  # Calamine cannot read them in OpenDocument.
        sheets = {
            title: _rows(workbook.get_sheet_by_name(title, load_merged_cells=has_merges))
            for title in workbook.sheet_names
        }
    except (python_calamine.CalamineError, zipfile.error, zlib.error, RuntimeError) as error:
        raise InputError(f"{name} is not a workbook that can be read: {error}") from None
    if has_errors:
        _put_back_errors(sheets, content)
    return sheets


def _rows(sheet: python_calamine.CalamineSheet) -> Rows:
    """A sheet's rows. A cell that is merged down its column is repeated in each of its rows."""
    rows = cast(Rows, sheet.to_python(skip_empty_area=False))
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[column : column + 1] = rows[top][column : column + 1]
    return rows


def _has_errors_within_limits(name: str, content: bytes) -> bool:
    """Whether any cell holds an error. The same scan refuses a workbook that is too large."""
    archive, has_errors = zipfile.ZipFile(io.BytesIO(content)), False
    limits.check_size(name, "table", len(content), sum(x.file_size for x in archive.infolist()))
    for part in fnmatch.filter(archive.namelist(), "xl/worksheets/*.xml"):
        sheet = archive.read(part)
        rows = max(map(int, re.findall(rb'<row r="(\d{1,9})', sheet)), default=0)
        past_z = set(re.findall(rb'<c r="([A-Z]{2,3})', sheet))
        columns = max(map(_column_number, past_z), default=26)
        limits.check(name, rows * columns, _MOST_CELLS, "cells in a sheet, up to its last")
        has_errors |= b' t="e"' in sheet
    return has_errors


def _column_number(letters: bytes) -> int:
    return sum(int(26**power) * (code - ord("@")) for power, code in enumerate(letters[::-1]))


def _put_back_errors(sheets: dict[str, Rows], content: bytes) -> None:
    """Restores cells such as #N/A. Calamine reads them as empty, which could mean no click."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # It warns of styles that it does not know.
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # Some writers state them wrongly.
            for cell in itertools.chain.from_iterable(sheet.iter_rows()):
                if cell.data_type == "e":
                    sheets[sheet.title][cell.row - 1][cell.column - 1] = cell.value

"""A table as it was read, and its columns as text, ids, numbers or labels."""

import collections
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.model.names import LABELS
from dmnl_jax.tables.column_text import (
    LIST_TYPES,
    MISSING,
    TEXT,
    UNKNOWN,
    Mask,
    Numbers,
    Strings,
    are_inexact,
    as_json,
    as_plain,
    as_text,
    cell_text,
    is_inexact,
)

_LABEL_WORDS = [*LABELS, *MISSING]
_ROUNDED = (
    "is an id too long for a floating-point number, so it was rounded. Keep the column as text, or "
    "as pandas' Int64."
)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"  # as in 1,234,567, for the given separators
_MOST_HEADERS = 3  # rows, after the first
_SPACES = " '’"  # thousands separators that go with either decimal mark
_THOUSANDS = {".": "," + _SPACES, ",": "." + _SPACES}  # the separators, by decimal mark
_DATE = (
    r"(\d{4}[-./]\d\d?[-./]\d\d?|\d\d?[-./]\d\d?[-./](\d\d){1,2})\.?([t ].*)?"
    r"|(19[7-9]|20[0-9])\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([.,]0+)?"
)


def plain_name(name: object) -> str:
    """A header without its case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]", "", unicodedata.normalize("NFKC", str(name))).casefold()


class Table:
    """Cells indexed by the row number that a spreadsheet would show.

    Attributes:
        name: the source, as messages call it.
        delimiter: that of a file of text. Other formats have None.
        left_out: the number of rows dropped, by reason.
        unused: the columns that are known to have no role.
        verbatim: the columns of names that a program wrote, which are read without tidying.
            Only a live agent's journal has any.
    """

    def __init__(self, name: str, cells: pd.DataFrame, delimiter: str | None) -> None:
        self.name, self.delimiter = name, delimiter
        self._source: Table | None = None  # the table that this one was reshaped from
        self._source_rows: pd.Index | None = None
        self.unused: list[str] = []
        self.verbatim: set[str] = set()
        self.left_out: collections.Counter[str] = collections.Counter()
        headers = [str(header).strip() for header in cells.columns]
        # pandas writes its row index under no header, and reads that back as "Unnamed: 0".
        named = [not re.fullmatch(r"(Unnamed: \d+)?", header) for header in headers]
        self.cells = cells.set_axis(headers, axis=1).loc[:, named]
        self.columns = list(self.cells.columns)
        self.leave_out(self._all_cells_are([""] * len(self.columns)), "blank")
        self.leave_out(self._all_cells_are(self.columns), "a repeat of the header")

    def leave_out_further_headers(self) -> None:
        """Drops top rows with text in the numeric columns, such as a survey's questions."""
        top = self.cells.iloc[: _MOST_HEADERS + 30]
        text = as_plain(pd.Series(top.to_numpy(object).ravel())).str.lower()
        matches = text.str.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?")
        is_number = matches.to_numpy(bool).reshape(top.shape)
        is_text = ~is_number & ~text.isin(MISSING).to_numpy().reshape(top.shape)
        are_numbers = is_number[_MOST_HEADERS:].any(0) & ~is_text[_MOST_HEADERS:].any(0)
        is_header = ~is_number[:, are_numbers].any(1) & is_text[:, are_numbers].any(1)
        headers = top.index[np.logical_and.accumulate(is_header & (are_numbers.sum() > 1))]
        self.leave_out(self.cells.index.to_series().isin(headers), "a further row of headers")

    def _all_cells_are(self, values: Sequence[str]) -> Mask:
        """Marks the rows that equal `values`. Each column is read only where the rest match."""
        rows = self.cells.index
        for position, value in enumerate(values):
            column = self.cells.iloc[:, position]
            rows = rows[as_text(column if len(rows) == len(column) else column.loc[rows]) == value]
            if rows.empty:
                break
        return pd.Series(self.cells.index.isin(rows), self.cells.index)

    def leave_out(self, rows: Mask, reason: str) -> None:
        """Drops the rows marked true, and counts them under `reason`."""
        marked = rows.loc[self.cells.index].to_numpy(bool)
        if marked.any():
            self.left_out[reason] += int(marked.sum())
            self.cells = self.cells.loc[~marked]

    def account(self) -> str:
        """How many rows were used, and why the others were not."""
        used, total = len(self.cells), len(self.cells) + self.left_out.total()
        reasons = "".join(f"\n  {count:,} left out: {why}" for why, count in self.left_out.items())
        subject = self.name
        if self._source is not None:
            subject = f"{self._source.account()}\nWith a row for each item"
        return f"{subject}: used {used:,} of {total:,} rows{reasons}"

    def reshaped(self, cells: pd.DataFrame) -> "Table":
        """A new table of `cells`, whose index says which row of this table each comes from."""
        table = Table(self.name, cells.reset_index(drop=True), self.delimiter)
        table._source, table._source_rows = self, cells.index
        return table

    def row_number(self, row: Any) -> Any:
        """The file's row number for a row of this table, or for an array of rows."""
        return row if self._source_rows is None else self._source_rows[row]

    def look_for(self, *names: str) -> str | None:
        """The column with the first of `names` that the table has, compared by `plain_name`."""
        for name in names:
            matches = [column for column in self.columns if plain_name(column) == plain_name(name)]
            if len(matches) > 1:
                raise InputError(
                    f"{self.name} has {len(matches)} columns named {name!r}. Rename one."
                )
            if matches:
                return matches[0]
        return None

    def find(self, given: str | None, usual: Iterable[str] = ()) -> str | None:
        """The column that the user named, which must exist, or else the first with a usual name."""
        if not given:
            return self.look_for(*usual)
        if (column := self.look_for(given)) is None:
            self._check_has_header()
            raise InputError(f"{self.name}: {unknown('column', given, self.columns[:40])}")
        return column

    def usual(self, *names: str) -> Sequence[str]:
        """The default `names` for `find`. A journal takes none, as it states its columns' roles."""
        return () if self.verbatim else names

    def add(self, column: str, values: "str | pd.Series") -> None:
        self.cells, self.columns = self.cells.assign(**{column: values}), [*self.columns, column]

    def _check_has_header(self) -> None:
        values = [c for c in self.columns if re.fullmatch(rf"[-+]?[\d.,]+|{_DATE}", c.lower())]
        if self.delimiter and len(values) >= len(self.columns) / 5 > 0:
            raise InputError(
                f"{self.name} seems to have no header: where names are expected, it has "
                f"{values[0]!r}. Add a first row that names the columns."
            )

    def require(
        self, setting: str, given: str | None, usual: Sequence[str] = (), advice: str = ""
    ) -> str:
        """`find`, for a column that must exist. `setting` is the flag that names it."""
        if (column := self.find(given, usual)) is None:
            self._check_has_header()
            raise InputError(
                f"{self.name} has no column {' or '.join(map(repr, usual))}. Name its {setting} "
                f"column with --{setting}. Its columns: {', '.join(self.columns[:40])}.{advice}"
            )
        return column

    def refuse(self, rows: Mask, column: str, cause: str) -> None:
        """Raises an InputError for the first row marked true, if there is one."""
        if rows.any():
            self.fail(rows.idxmax(), column, cause)

    def fail(self, row: Any, column: str, cause: str) -> NoReturn:
        value = cell_text(self.cells.at[row, column]).strip()
        raise InputError(f"{self.address(row, column)}: {value[:60]!r} {cause}")

    def address(self, row: object, column: str) -> str:
        """Where a cell is, for a message."""
        return f"{self.name}, row {self.row_number(row)}, column {column!r}"

    def text(self, column: str) -> Strings:
        """Trimmed text; "" where the cell is empty."""
        return as_text(self.cells[column]).str.normalize("NFC").astype(TEXT)

    def names(self, column: str) -> Strings:
        """`text`, with "" also where the cell says NA or the like."""
        if column in self.verbatim:
            return self.ids(column)
        text = self.text(column)
        return text.mask(text.str.lower().isin(UNKNOWN), "")

    def lists(self, column: str) -> Strings:
        """`names`, for a column whose cells may list several, in a form that `lists_in` reads."""
        names, cells = self.names(column), self.cells[column]
        if cells.dtype == object and column not in self.verbatim:
            names = names.where(names == "", as_text(cells.map(as_json)).str.normalize("NFC"))
        return names.str.replace(" +", "|", regex=True) if column.endswith(":token_seq") else names

    def _lowered(self, column: str) -> Strings:
        return as_plain(self.cells[column]).str.lower()

    def is_missing(self, column: str) -> Mask:
        return self._lowered(column).isin(MISSING)

    def refuse_rounded_lists(self, column: str) -> None:
        """Raises an InputError if lists of ids have passed through floating-point numbers."""

        def is_rounded(cell: object) -> bool:
            return isinstance(cell, LIST_TYPES) and any(map(is_inexact, cell))

        self.refuse(self.cells[column].astype(object).map(is_rounded), column, _ROUNDED)

    def ids(self, column: str) -> Strings:
        """The cells as ids: exactly as written in a `verbatim` column, and otherwise `keys`."""
        if column in self.verbatim:
            return self.cells[column].astype(TEXT).fillna("")
        return self.keys(column)

    def keys(self, column: str) -> Strings:
        """Ids tidied for joining tables: trimmed, and without the ".0" of a float column."""
        ids, cells = as_plain(self.cells[column]), self.cells[column]
        if cells.dtype.kind in "iu":
            return ids
        if cells.dtype.kind in "fO" and not isinstance(cells.dtype, pd.StringDtype):
            self.refuse(are_inexact(cells), column, _ROUNDED)
        rounded = ids.str.fullmatch(r"\d[.,]\d+[eE]\+\d+")
        cause = "is an id that a spreadsheet rounded. Export the column as text."
        self.refuse(rounded, column, cause)
        return ids.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)

    def labels(self, column: str, advice: str = "") -> Numbers:
        """1 or 0, and NaN where the cell is empty or says "none"."""
        words = self._lowered(column)
        cause = "is not a label. Use 1/0, yes/no, true/false, fresh/rotten or positive/negative."
        self.refuse(~words.isin(_LABEL_WORDS), column, cause + advice)
        return words.map(LABELS).astype(float)

    def holds_labels(self, column: str) -> bool:
        return bool(self._lowered(column).isin(_LABEL_WORDS).all())

    def _sample(self, column: str) -> Strings:
        """The filled cells among about 2,000 evenly spaced rows; or among all, if none is."""
        for step in (max(len(self.cells) // 2000, 1), 1):
            text = as_plain(self.cells[column].iloc[::step]).str.lower()
            if len(filled := text[~text.isin(MISSING)]):
                break
        return filled

    def holds_dates(self, column: str) -> bool:
        if (cells := self.cells[column]).dtype.kind in "biuf" and not (cells > 1e7).any():
            return False
        filled = self._sample(column)
        return len(filled) > 0 and filled.str.fullmatch(_DATE).mean() > 0.9

    def holds_numbers(self, column: str) -> bool:
        """Whether most cells or most values look like numbers. `numbers` reports the rest."""
        if self.holds_dates(column):
            return False
        if self.cells[column].dtype.kind in "biuf":
            return bool(self.cells[column].notna().any())
        filled = self._sample(column)
        number = f"[-+(]?[$€£]?[\\d.,{_SPACES}]+(e[-+]?\\d+)?[-$€£%)]?"
        is_letter = filled.isin(["t", "f"])  # Alone, or beside "m", an "f" is no flag.
        if is_letter.all():
            return bool((filled == "t").any())
        is_number = filled.str.fullmatch(number) | (filled.isin(LABELS) & ~is_letter)
        # Where most values look like "12 kg", a few bare numbers are enough.
        with_units = filled[filled.str.fullmatch(rf"\W?{number} ?\D{{0,3}}")].nunique()
        return is_number.mean() > (0.1 if with_units > max(filled.nunique() / 2, 10) else 0.5)

    def numbers(self, column: str) -> Numbers:
        """Finite numbers, and NaN where the cell is empty. Labels count as 1 and 0."""
        if self.cells[column].dtype.kind in "biuf":
            values = self.cells[column].astype(float)
        else:
            values = self._parsed_numbers(column)
        self.refuse(values.abs() == np.inf, column, "is not a finite number.")
        return values

    def _parsed_numbers(self, column: str) -> Numbers:
        text = self._lowered(column)
        if text.iloc[:100].isin(_LABEL_WORDS).all() and self.holds_labels(column):
            return self.labels(column)
        if text.str.endswith("-").any():  # Accounting systems write 1.43- for -1.43.
            text = text.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
        text = self._with_decimal_points(text.mask(text.isin(MISSING)), column)
        valid = text.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?").fillna(True)
        self.refuse(~valid, column, "is not a number. Write it without units, or leave it empty.")
        return text.astype("float64[pyarrow]").astype(float)

    def _with_decimal_points(self, text: Strings, column: str) -> Strings:
        """Removes thousands separators, and turns decimal commas into points."""
        point = self._decimal_mark(text, column)
        separators = _THOUSANDS[point]
        if text.str.contains(f"[{separators}]").any():
            grouped = text.str.fullmatch(_GROUPED.format(separators) + f"(?:[{point}]\\d*)?")
            ungrouped = text.str.replace(f"[{separators}]", "", regex=True)
            text = text.mask(grouped.fillna(False), ungrouped)
        return text.str.replace(",", ".") if point == "," else text

    def _decimal_mark(self, text: Strings, column: str) -> str:
        """The decimal mark that the column shows, or else the one that the whole table shows."""
        has_commas = text.str.contains(",", regex=False).any()
        if not has_commas and (
            _shows_decimal(text.iloc[:1000], ".").any() or not text.str.contains(r"\.").any()
        ):
            return "."
        shown = {mark: _shows_decimal(text, mark) for mark in ".,"}
        if all(rows.any() for rows in shown.values()):
            rarer = min(shown.values(), key=lambda rows: rows.sum())
            self.refuse(rarer, column, "has another decimal mark than the rest of its column.")
        marks = [mark for mark, rows in shown.items() if rows.any()]
        marks = marks or self._marks_shown([c for c in self.columns if c not in self.unused])
        if not marks:
            # A column that is not used, such as one of tags, can only confirm what is usual.
            usual = "," if self.delimiter == ";" else "."
            others = self._marks_shown(self.unused)
            is_plain = not has_commas and usual == "." and (self.delimiter == "," or not others)
            if is_plain or others == [usual]:
                return usual
        if len(marks) == 1:
            return marks[0]
        unclear = text.str.fullmatch(r"[-+]?\d{1,3}[.,]\d{3}").fillna(False)
        self.refuse(
            unclear,
            column,
            "could hold a decimal mark or a thousands separator. Save the file with commas "
            "between cells, decimal points and no separators.",
        )
        return "," if text.str.contains(r"\..*\.").any() else "."

    def _marks_shown(self, columns: Sequence[str]) -> list[str]:
        """The decimal marks that any of `columns` has."""
        texts = [as_plain(cells) for name, cells in self.cells.items() if name in columns]
        return [mark for mark in ".," if any(_shows_decimal(text, mark).any() for text in texts)]


def _shows_decimal(text: Strings, mark: str) -> Mask:
    """Marks the numbers in which `mark` cannot be a thousands separator."""
    whole = _GROUPED.format(_THOUSANDS[mark])
    has_mark = text.str.fullmatch(rf"(?:{whole}|[-+]?\d*)[{mark}]\d+(?:e[-+]?\d+)?")
    return (has_mark & ~text.str.fullmatch(_GROUPED.format(mark))).fillna(False)

"""A table as it was read, and its columns as text, ids, numbers or labels."""

import collections
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dmnl_jax.core.errors import InputError, unknown
from dmnl_jax.model.names import LABELS

_TEXT = "string[pyarrow]"
_ERRORS = ["#n/a", "#ref!", "#div/0!", "#value!", "#name?", "#num!", "#null!", "#spill!", "#calc!"]
UNKNOWN = ["na", "n/a", "nan", "null", "<na>", "\\n", *_ERRORS]
# A name may be "none" or a dash, and a number not.
_MISSING = ["", *UNKNOWN, "none", "?", ".", "-", "--", "---", "–", "—", "―"]
_ROUNDED = (
    "is an id too long for a floating-point number, so it was rounded. Keep the column as text, or "
    "as pandas' Int64."
)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_MOST_HEADERS = 3  # beside the first
_SPACES = " '’"
_DATE = (
    r"(\d{4}[-./]\d\d?[-./]\d\d?|\d\d?[-./]\d\d?[-./](\d\d){1,2})\.?([t ].*)?"
    r"|(19[7-9]|20[0-9])\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([.,]0+)?"
)


def plain_name(name: Any) -> str:
    """A header without its case, spaces and underscores."""
    return re.sub(r"[\s_\u200b\ufeff]", "", unicodedata.normalize("NFKC", str(name))).casefold()


def cell_text(cell: Any) -> str:
    if isinstance(cell, list | np.ndarray):
        return "|".join(map(cell_text, cell))
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if pd.isna(cell) else str(cell)


def _as_json(cell: Any) -> Any:
    def names(part: Any) -> list[str]:
        is_list = isinstance(part, list | tuple | np.ndarray)
        return [name for inner in part for name in names(inner)] if is_list else [cell_text(part)]

    is_list = isinstance(cell, list | tuple | np.ndarray)
    return json.dumps(names(cell), ensure_ascii=False) if is_list else cell


def _as_text(column: "pd.Series[Any]") -> "pd.Series[str]":
    if not isinstance(column.dtype, pd.StringDtype):
        column = column if column.dtype.kind in "iu" else column.astype(object).map(cell_text)
    text: pd.Series[str] = column.astype(_TEXT).fillna("").str.strip()  # type: ignore[call-overload]
    return text


def _as_plain(column: "pd.Series[Any]") -> "pd.Series[str]":
    """Text with no-break spaces, full-width digits and the like in their ordinary form."""
    text = _as_text(column)
    if column.dtype.kind not in "iu" and text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFKC").str.replace("−", "-").astype(_TEXT)  # type: ignore[call-overload]
    return text


def _past_exact_floats(column: "pd.Series[Any]") -> "pd.Series[bool]":
    if column.dtype.kind != "f":
        return column.astype(object).map(
            lambda cell: isinstance(cell, float) and abs(cell) >= 2**53
        )
    dtype: Any = getattr(column.dtype, "numpy_dtype", column.dtype)
    return column.astype(float).abs().ge(2 ** (np.finfo(dtype).nmant + 1))


class Table:
    """Cells indexed by the row number that a spreadsheet would show.

    Columns are named by their header. `left_out` counts the rows not used, by reason. `unused` are
    the columns that are known to play no part. `verbatim` are those whose names a program wrote,
    and which are not tidied.
    """

    def __init__(self, name: str, cells: pd.DataFrame, delimiter: str | None) -> None:
        self.name, self.delimiter = name, delimiter
        self._whole: Table | None = None
        self._rows: Any = None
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
        """Surveys write the questions under the names: text, where all later rows have numbers."""
        top = self.cells.iloc[: _MOST_HEADERS + 30]
        text = _as_plain(pd.Series(top.to_numpy(object).ravel())).str.lower()
        is_number = (
            text.str.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?").to_numpy(bool).reshape(top.shape)
        )
        is_text = ~is_number & ~text.isin(_MISSING).to_numpy().reshape(top.shape)
        are_numbers = is_number[_MOST_HEADERS:].any(0) & ~is_text[_MOST_HEADERS:].any(0)
        is_header = ~is_number[:, are_numbers].any(1) & is_text[:, are_numbers].any(1)
        headers = top.index[np.logical_and.accumulate(is_header & (are_numbers.sum() > 1))]
        self.leave_out(self.cells.index.to_series().isin(headers), "a further row of headers")

    def _all_cells_are(self, values: Sequence[str]) -> "pd.Series[bool]":
        rows = self.cells.index
        for position, value in enumerate(values):
            column = self.cells.iloc[:, position]
            rows = rows[_as_text(column if len(rows) == len(column) else column.loc[rows]) == value]
            if rows.empty:
                break
        return pd.Series(self.cells.index.isin(rows), self.cells.index)

    def leave_out(self, rows: "pd.Series[bool]", reason: str) -> None:
        """Drop the rows marked true, and count them."""
        marked = rows.loc[self.cells.index].to_numpy(bool)
        if marked.any():
            self.left_out[reason] += int(marked.sum())
            self.cells = self.cells.loc[~marked]

    def account(self) -> str:
        """How many rows were used, and why the others were not."""
        used, total = len(self.cells), len(self.cells) + self.left_out.total()
        reasons = "".join(f"\n  {count:,} left out: {why}" for why, count in self.left_out.items())
        subject = (
            self.name
            if self._whole is None
            else f"{self._whole.account()}\nWith a row for each item"
        )
        return f"{subject}: used {used:,} of {total:,} rows{reasons}"

    def reshaped(self, cells: pd.DataFrame) -> "Table":
        """A table of `cells`, whose index holds the row of this one that each comes from."""
        table = Table(self.name, cells.reset_index(drop=True), self.delimiter)
        table._whole, table._rows = self, cells.index
        return table

    def row_number(self, row: Any) -> Any:
        """The row of the file."""
        return row if self._rows is None else self._rows[row]

    def find(self, given: str | None, usual: Iterable[str] = ()) -> str | None:
        """The column that the user named, which must exist, or else the first with a usual name."""
        for name in [given] if given else usual:
            matches = [column for column in self.columns if plain_name(column) == plain_name(name)]
            if len(matches) > 1:
                raise InputError(
                    f"{self.name} has {len(matches)} columns named {name!r}. Rename one."
                )
            if matches:
                return matches[0]
        if given:
            self._check_has_header()
            raise InputError(f"{self.name}: {unknown('column', given, self.columns[:40])}")
        return None

    def usual(self, *names: str) -> Sequence[str]:
        """The `names` to look for unasked. A program has named its columns' parts itself."""
        return () if self.verbatim else names

    def add(self, column: str, value: Any) -> None:
        self.cells, self.columns = self.cells.assign(**{column: value}), [*self.columns, column]

    def _check_has_header(self) -> None:
        values = [c for c in self.columns if re.fullmatch(rf"[-+]?[\d.,]+|{_DATE}", c.lower())]
        if self.delimiter and len(values) >= len(self.columns) / 5 > 0:
            raise InputError(
                f"{self.name} seems to have no header: where names are expected, it has "
                f"{values[0]!r}. Add a first row that names the columns."
            )

    def require(
        self, setting: str, given: str | None, usual: Sequence[str], advice: str = ""
    ) -> str:
        if (column := self.find(given, usual)) is None:
            self._check_has_header()
            raise InputError(
                f"{self.name} has no column {' or '.join(map(repr, usual))}. Name its {setting} "
                f"column with --{setting}. Its columns: {', '.join(self.columns[:40])}.{advice}"
            )
        return column

    def refuse(self, rows: "pd.Series[bool]", column: str, cause: str) -> None:
        """Raise for the first row marked true, if there is one."""
        if rows.any():
            self.fail(rows.idxmax(), column, cause)

    def fail(self, row: Any, column: str, cause: str) -> NoReturn:
        value = cell_text(self.cells.at[row, column]).strip()
        place = f"{self.name}, row {self.row_number(row)}, column {column!r}"
        raise InputError(f"{place}: {value[:60]!r} {cause}")

    def text(self, column: str) -> "pd.Series[str]":
        """Trimmed text; "" where the cell is empty."""
        return _as_text(self.cells[column]).str.normalize("NFC").astype(_TEXT)  # type: ignore[call-overload,no-any-return]

    def names(self, column: str) -> "pd.Series[str]":
        """`text`, with "" also where the cell says NA or the like."""
        if column in self.verbatim:
            return self.ids(column)
        text = self.text(column)
        return text.mask(text.str.lower().isin(UNKNOWN), "")

    def lists(self, column: str) -> "pd.Series[str]":
        """`names`, of a column whose cells may hold several, spelled for `lists_in`."""
        names, cells = self.names(column), self.cells[column]
        if cells.dtype == object and column not in self.verbatim:
            is_one = names.str.lower().isin(["", *UNKNOWN])
            names = names.where(is_one, _as_text(cells.map(_as_json)).str.normalize("NFC"))
        return names.str.replace(" +", "|", regex=True) if column.endswith(":token_seq") else names

    def is_missing(self, column: str) -> "pd.Series[bool]":
        return _as_plain(self.cells[column]).str.lower().isin(_MISSING)

    def refuse_rounded_lists(self, column: str) -> None:
        """Raise if lists of ids have passed through floating-point numbers."""

        def is_rounded(cell: Any) -> bool:
            is_list = isinstance(cell, list | tuple | np.ndarray)
            return is_list and any(isinstance(x, float) and abs(x) >= 2**53 for x in cell)

        self.refuse(self.cells[column].astype(object).map(is_rounded), column, _ROUNDED)

    def ids(self, column: str) -> "pd.Series[str]":
        """Text that names a row."""
        if column in self.verbatim:
            return self.cells[column].astype(_TEXT).fillna("")  # type: ignore[call-overload,no-any-return]
        return self.keys(column)

    def keys(self, column: str) -> "pd.Series[str]":
        """Ids as tables are joined by them: trimmed, and without the ".0" of a float column."""
        ids, cells = _as_plain(self.cells[column]), self.cells[column]
        if cells.dtype.kind in "iu":
            return ids
        if cells.dtype.kind in "fO" and not isinstance(cells.dtype, pd.StringDtype):
            self.refuse(_past_exact_floats(cells), column, _ROUNDED)
        rounded = ids.str.fullmatch(r"\d[.,]\d+[eE]\+\d+")
        self.refuse(
            rounded, column, "is an id that a spreadsheet rounded. Export the column as text."
        )
        return ids.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)

    def labels(self, column: str, advice: str = "") -> "pd.Series[float]":
        """1 or 0, and NaN where the cell is empty or says "none"."""
        words = _as_plain(self.cells[column]).str.lower()
        self.refuse(
            ~words.isin([*LABELS, *_MISSING]),
            column,
            "is not a label. Use 1/0, yes/no, true/false, fresh/rotten or positive/negative."
            + advice,
        )
        return words.map(LABELS).astype(float)

    def holds_labels(self, column: str) -> bool:
        return bool(_as_plain(self.cells[column]).str.lower().isin([*LABELS, *_MISSING]).all())

    def _sample(self, column: str) -> "pd.Series[str]":
        """Some of the filled cells."""
        for step in (max(len(self.cells) // 2000, 1), 1):
            text = _as_plain(self.cells[column].iloc[::step]).str.lower()
            if len(filled := text[~text.isin(_MISSING)]):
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
        near = filled[filled.str.fullmatch(rf"\W?{number} ?\D{{0,3}}")].nunique()  # as in 12 kg
        return is_number.mean() > (0.1 if near > max(filled.nunique() / 2, 10) else 0.5)

    def numbers(self, column: str) -> "pd.Series[float]":
        """Finite numbers, and NaN where the cell is empty. Labels count as 1 and 0."""
        if self.cells[column].dtype.kind in "biuf":
            values = self.cells[column].astype(float)
            self.refuse(values.abs() == np.inf, column, "is not a finite number.")
            return values
        text = _as_plain(self.cells[column]).str.lower()
        if text.iloc[:100].isin([*LABELS, *_MISSING]).all() and self.holds_labels(column):
            return self.labels(column)
        if text.str.endswith("-").any():  # Accounting systems write 1.43- for -1.43.
            text = text.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
        text = self._with_decimal_points(text.mask(text.isin(_MISSING)), column)
        valid = text.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?").fillna(True)
        self.refuse(~valid, column, "is not a number. Write it without units, or leave it empty.")
        values = text.astype("float64[pyarrow]").astype(float)
        self.refuse(values.abs() == np.inf, column, "is not a finite number.")
        return values

    def _with_decimal_points(self, text: "pd.Series[str]", column: str) -> "pd.Series[str]":
        """Remove thousands separators, and turn decimal commas into points."""
        if self._decimal_mark(text, column) == ",":
            point, separators = ",", "." + _SPACES
        else:
            point, separators = ".", "," + _SPACES
        if text.str.contains(f"[{separators}]").any():
            grouped = text.str.fullmatch(_GROUPED.format(separators) + f"(?:[{point}]\\d*)?")
            text = text.mask(
                grouped.fillna(False), text.str.replace(f"[{separators}]", "", regex=True)
            )
        return text.str.replace(",", ".") if point == "," else text

    def _decimal_mark(self, text: "pd.Series[str]", column: str) -> str:
        """What the column shows to be its decimal mark; else what the rest of the table does."""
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
            usual, others = "," if self.delimiter == ";" else ".", self._marks_shown(self.unused)
            is_plain = not has_commas and usual == "." and (self.delimiter == "," or not others)
            marks = [usual] * (is_plain or others == [usual])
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
        texts = [_as_plain(cells) for name, cells in self.cells.items() if name in columns]
        return [mark for mark in ".," if any(_shows_decimal(text, mark).any() for text in texts)]


def _shows_decimal(text: "pd.Series[str]", mark: str) -> "pd.Series[bool]":
    """The numbers in which `mark` cannot be a thousands separator."""
    other = ("," if mark == "." else ".") + _SPACES
    has_it = text.str.fullmatch(
        f"(?:{_GROUPED.format(other)}|[-+]?\\d*)[{mark}]\\d+(?:e[-+]?\\d+)?"
    )
    shown: pd.Series[bool] = (has_it & ~text.str.fullmatch(_GROUPED.format(mark))).fillna(False)
    return shown

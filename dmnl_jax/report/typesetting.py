"""Tables as LaTeX and as Markdown."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmnl_jax.assortment.demand import APPROXIMATE
from dmnl_jax.core.errors import InputError, printable, unknown
from dmnl_jax.report.styles import title_of
from dmnl_jax.report.tables import has_myopic_regret

_SYMBOLS = {
    **{"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "α": "alpha", "δ": "delta", "η": "eta"},
    **{"ε": "varepsilon", "θ": "theta", "λ": "lambda", "μ": "mu", "ν": "nu", "ρ": "rho"},
    **{"Λ": "Lambda", "γ": "gamma", "ω": "omega", "\\": "backslash", "~": "sim", "|": "vert"},
}
_BOLD = re.compile(r"\*\*-?\d[^*]*\d\)?\*\*")  # an estimate between double stars
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")  # _ is plain within a word.
_MYOPIC_HEADERS = {
    "regret": "myopic regret",
    "approximate_regret": "approximate myopic regret",
    "gap": "reward below best",
}
_ESCAPES = str.maketrans(
    {symbol: f"$\\{name}$" for symbol, name in _SYMBOLS.items()}
    | {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {mark: f"${mark}$" for mark in "<>[]*"}
    | {"^": r"\^{}", "–": "--", "−": "$-$", "²": "$^2$", "‖": r"$\Vert$"}
)


def with_interval(mean: float, low: float, high: float, digits: int | None = None) -> str:
    """mean ± a margin, or both ends where they differ; by default to two digits of the margin."""
    if np.isnan(mean):
        return ""
    margin = min((side for side in (high - mean, mean - low) if side > 0), default=0)
    if not margin:
        return f"{mean:.4g}" if digits is None else f"{mean:,.{digits}f}"
    digits = int(np.clip(1 - np.floor(np.log10(margin)), 0, 6)) if digits is None else digits
    style = f",.{digits}f"
    if abs((high - mean) - (mean - low)) > 0.5 * 10**-digits:
        return f"{mean:{style}} ({low:{style}} to {high:{style}})"
    return f"{mean:{style}} ± {margin:{style}}"


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        style = ",.0f" if abs(float(value)) >= 1e4 else ".4g"
        return "" if np.isnan(value) else format(value, style)
    return "" if value is None else printable(str(value))


def as_text(table: pd.DataFrame, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """The cells as text, with `x_mean`, `x_ci_low` and `x_ci_high` joined as `x`."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"A table must be a DataFrame, as summarize gives; not {table!r:.40}.")
    table = table.reset_index(drop=not any(table.index.names))
    table = table.rename(columns=lambda name: printable(str(name)))
    cells: dict[str, list[str]] = {}
    for name in table:
        stem = re.sub(r"_(mean|ci_low|ci_high)$", "", str(name))
        mean = next((known for known in (f"{stem}_mean", stem) if known in table), None)
        if mean and f"{stem}_ci_high" in table:
            high = table[f"{stem}_ci_high"]
            low = table.get(f"{stem}_ci_low", 2 * table[mean] - high)
            cells[stem] = list(map(with_interval, table[mean], low, high))
        else:
            texts = map(_cell, table[name])
            cells[str(name)] = list(map(title_of, texts) if str(name).endswith("agent") else texts)
    if columns is None and {"seeds", "regret", "gap", "failed"} <= cells.keys():
        columns = [*list(cells)[: list(cells).index("seeds")], "regret", "gap", "reward"]
        columns += ["failed"] if table["failed"].any() else []
        columns += ["optimum"] if table["optimum"].isin(APPROXIMATE).any() else []
    columns = [columns] if isinstance(columns, str) else columns
    for name in columns or ():
        if name not in cells:
            raise unknown("column", name, cells)
    headers = _MYOPIC_HEADERS if has_myopic_regret(table) else {}
    return pd.DataFrame({headers.get(name, name): cells[name] for name in columns or cells})


def latex_table(table: pd.DataFrame, *, columns: Sequence[str] | None = None) -> str:
    """A `tabular` for LaTeX's booktabs package, from `summarize` or any other DataFrame.

    An estimate and its interval become one column, such as `regret` from `regret_mean`,
    `regret_ci_low` and `regret_ci_high`. A lopsided interval has both its ends. By default a
    summary shows its settings, `regret`, `gap` and `reward`.
    """
    return latex(as_text(table, columns))


def escaped(text: str) -> str:
    return re.sub(r"(^|(?<=\()|(?<= to ))-(?=\d)", "−", text).translate(_ESCAPES)


def latex(cells: pd.DataFrame) -> str:
    def cell(text: str) -> str:
        return rf"\textbf{{{escaped(text[2:-2])}}}" if _BOLD.fullmatch(text) else escaped(text)

    header, *rows = (" & ".join(map(cell, row)) + r" \\" for row in [cells.columns, *cells.values])
    begin = rf"\begin{{tabular}}{{l{'r' * (cells.shape[1] - 1)}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def markdown(cells: pd.DataFrame) -> str:
    def cell(text: str) -> str:
        return text if _BOLD.fullmatch(text) else _MARKUP.sub(r"\\\g<0>", text.replace("\n", " "))

    rows = [list(cells.columns), ["---"] * cells.shape[1], *cells.to_numpy()]
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)

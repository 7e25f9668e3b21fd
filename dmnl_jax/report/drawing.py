"""The parts that all figures share. Figures are built without pyplot, so they need no display."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.core.errors import ResultWarning, printable, unknown
from dmnl_jax.report.styles import Style, title_of
from dmnl_jax.report.typesetting import escaped
from dmnl_jax.stored import files

FORMATS = ("png", "pdf", "svg")
_FEW_POINTS = 12
_REWORDED = {
    "Glyph .* missing from|Matplotlib currently does not support": (
        "The figure's font lacks some letters of a name. Add one that has them to font.family in "
        "Matplotlib's settings."
    ),
    "constrained_layout not applied": "The figure is too small for its labels. Give a larger size.",
}

Band = xr.Dataset | pd.DataFrame  # with `mean`, `ci_low` and `ci_high`


def literal(text: object) -> str:
    """`text`, escaped so that it is not read as mathtext or LaTeX."""
    text = printable(str(text))
    return escaped(text) if matplotlib.rcParams["text.usetex"] else text.replace("$", r"\$")


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Say once what Matplotlib would say of each letter that it lacks, or of a crowded layout."""
    with warnings.catch_warnings(record=True) as caught:
        for start in _REWORDED:
            warnings.filterwarnings("always", start)
        yield
    said = set()
    for warning in caught:
        ours = [text for start, text in _REWORDED.items() if re.match(start, str(warning.message))]
        if not ours:
            warnings.warn(warning.message, stacklevel=3)
        elif ours[0] not in said:
            said.add(ours[0])
            warnings.warn(ours[0], ResultWarning, stacklevel=3)


class _Figure(Figure):
    def savefig(self, *args: Any, **options: Any) -> None:
        """Embed TrueType fonts, since publishers refuse Matplotlib's usual Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}), plain_warnings():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure although pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(count: int, size: tuple[float, float] | None = None) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels: up to three in a row, or else in a grid that is near square."""
    columns = count if count <= 3 else min(math.ceil(count**0.5), 4)
    rows = math.ceil(count / columns)
    size = size or ((7.0, 4.6) if count == 1 else (4.4 * columns, 3.3 * rows + 0.9))
    figure = _Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


def band(
    panel: Axes,
    x: ArrayLike,
    summary: Band,
    label: str,
    style: Style,
    fitted: ArrayLike | None = None,
) -> None:
    """Draw a mean as a line, over its confidence band; or as markers on a `fitted` line."""
    (line,) = panel.plot(x, summary["mean"], label=literal(title_of(label)), **style)
    if np.size(x) <= _FEW_POINTS:
        line.set_markevery(None)
    if fitted is not None:
        panel.plot(x, fitted, color=line.get_color(), linestyle=line.get_linestyle())
        line.set_linestyle("none")
    low, high = summary["ci_low"], summary["ci_high"]
    panel.fill_between(x, low, high, color=style["color"], alpha=0.2, lw=0)


def cells(panel: Axes, values: NDArray[np.float64], scale: Normalize, style: str) -> AxesImage:
    """Draw a heat map, first row at the bottom. The format `style`, unless "", labels each cell."""
    image = panel.imshow(values, origin="lower", aspect="auto", cmap="viridis", norm=scale)
    for (row, column), value in np.ndenumerate(values) if style else ():
        ink = "white" if np.isfinite(value) and scale(value) < 0.55 else "black"
        text = style.format(value) if np.isfinite(value) else "–"
        panel.text(column, row, text, ha="center", va="center", color=ink, size="small")
    panel.grid(False)
    return image


def save(figure: Figure, path: Path) -> None:
    if (ending := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise unknown("figure format", ending, FORMATS)
    with files.replacing(path) as partial:
        figure.savefig(partial, format=ending, dpi=130)

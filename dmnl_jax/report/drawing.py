"""The parts that all figures share. Figures are built without pyplot, so they need no display."""

import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dmnl_jax import storage
from dmnl_jax.errors import unknown
from dmnl_jax.kinds import KINDS

FORMATS = ("png", "pdf", "svg")
# Okabe and Ito's colours, which colour-blind readers tell apart, then a few more.
_PALETTE = (
    *("#0072B2", "#56B4E9", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#777777"),
    *("#000000", "#882255", "#999933", "#332288", "#44AA99"),
)
MAX_LINES = len(_PALETTE)


def literal(text: Any) -> str:
    """A user's name, kept from being read as mathtext."""
    return str(text).replace("$", r"\$")


def colours(labels: Iterable[str]) -> dict[str, str]:
    """A colour for each label. A built-in agent has the same one in every figure."""
    labels = list(labels)
    fixed = {k: colour for k, colour in zip(KINDS["agent"], _PALETTE, strict=False) if k in labels}
    by_contrast = (_PALETTE[0], *_PALETTE[2:], _PALETTE[1])
    spare = [colour for colour in by_contrast if colour not in fixed.values()]
    others = [label for label in labels if label not in fixed]
    return fixed | {label: spare[i % len(spare)] for i, label in enumerate(others)}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure although pyplot was never imported."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else min(math.ceil(count**0.5), 4)
    rows = math.ceil(count / columns)
    size = (7.0, 4.6) if count == 1 else (4.4 * columns, 3.3 * rows + 0.5)
    figure = _Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


def band(panel: Axes, x: Any, summary: xr.Dataset, label: str, colour: str, **style: Any) -> None:
    """A mean as a line, over its confidence band."""
    panel.plot(x, summary["mean"], color=colour, label=literal(label), **style)
    panel.fill_between(x, summary["ci_low"], summary["ci_high"], color=colour, alpha=0.2, lw=0)


def keep_readable(panel: Axes, peaks: dict[str, tuple[float, float]]) -> None:
    """Let agents far above the rest run off the top, and name them with the value they reach.

    `peaks` holds each agent's highest mean and the top of its band.
    """
    means = [mean for mean, _ in peaks.values() if mean > 0]
    if not means:
        return
    limit = 6 * min(mean for mean in means if mean >= max(means) / 200)
    beyond = {label: mean for label, (mean, _) in peaks.items() if mean > limit}
    if beyond:
        top = np.nanmax([peak for label, peak in peaks.items() if label not in beyond])
        panel.set_ylim(0, 1.2 * top)
        names = [f"{literal(label)} reaches {mean:,.4g}" for label, mean in beyond.items()]
        note = "Off the scale: " + "\n".join(names[:4] + ["…"] * (len(names) > 4))
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        panel.text(
            0.98, 0.98, note, transform=panel.transAxes, ha="right", va="top", size=8, bbox=box
        )


def legend(figure: Figure) -> None:
    """One legend under all panels, of the lines that have a label."""
    lines = {
        str(line.get_label()): line
        for panel in figure.axes
        for line in panel.lines
        if not str(line.get_label()).startswith("_child")
    }
    longest = max(map(len, lines), default=1)
    columns = max(1, min(len(lines), int(figure.get_figwidth() * 13 / (longest + 7))))
    figure.legend(
        lines.values(), list(lines), loc="outside lower center", ncols=columns, frameon=False
    )


def save(figure: Figure, path: Path) -> None:
    if (ending := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise unknown("figure format", ending, FORMATS)
    with storage.replacing(path) as partial:
        figure.savefig(partial, format=ending, dpi=130)

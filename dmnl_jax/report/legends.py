"""Legends that hide no curve: under all panels, or in room made for them within one."""

import itertools
import math
import re
import textwrap
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from matplotlib.transforms import Bbox

from dmnl_jax.report.styles import Style

_LONGEST_LINE, _SMALLEST_FONT = 40, 6.0  # letters; points
_UNLABELLED = re.compile(r"_child\d+|_nolegend_")  # Matplotlib's labels for such lines
_TALLEST = 0.4  # as a share of the panel's height
_SLACK = 1.15  # A layout that is applied later may shrink the panel.
_COMPACT = {"handlelength": 2.6, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.25}
_COMPACT |= {"borderpad": 0.1, "borderaxespad": 0.3}


def _labelled(panels: Sequence[Axes]) -> tuple[list[Line2D], list[str]]:
    """The lines that have a label, and those labels. Lines that look the same are listed once."""
    by_look = {
        (str(line.get_label()), str(line.get_color()), str(line.get_marker())): line
        for panel in panels
        for line in panel.lines
        if not _UNLABELLED.fullmatch(str(line.get_label()))
    }
    return list(by_look.values()), [label for label, *_ in by_look]


def below(figure: Figure, title: str | None = None) -> None:
    """One legend under all panels, of the lines that have a label."""
    (lines, names), letters = _labelled(figure.axes), figure.get_figwidth() * 13
    labels = [textwrap.fill(label, max(int(letters) - 10, 10)) for label in names]
    columns = max(1, min(len(lines), int(letters / (max(map(len, names), default=1) + 10))))
    columns = math.ceil(len(lines) / math.ceil(len(lines) / columns)) if lines else 1
    layout: Style = {"loc": "outside lower center", "ncols": columns, "handlelength": 3.5}
    figure.legend(lines, labels, title=title, frameon=False, **layout)


def within(panels: Sequence[Axes], title: str | None, may_raise_top: bool) -> None:
    """One legend at the top left of the first panel, whose y axis grows to clear it."""
    lines, names = _labelled(panels)
    if not lines:
        return
    panel, labels = panels[0], [textwrap.fill(label, _LONGEST_LINE) for label in names]
    figure = panel.get_figure(root=True)
    assert figure is not None
    figure.draw_without_rendering()  # Any layout engine settles the panel's size.
    usual = FontProperties(size=matplotlib.rcParams["legend.fontsize"]).get_size_in_points()
    style = {"loc": "upper left" if may_raise_top else "best", "alignment": "left", **_COMPACT}
    widest = 0.96 if figure.get_layout_engine() else 1 / _SLACK

    def draw(size: float, columns: int) -> Bbox:
        """Replace the panel's legend, and return its box as shares of the panel."""
        layout: Style = {"ncols": columns, "fontsize": size, "title_fontsize": size, **style}
        legend = panel.legend(lines, labels, title=title, frameon=False, **layout)
        legend.set_in_layout(False)
        return legend.get_window_extent().transformed(panel.transAxes.inverted())

    def misfit(choice: tuple[float, int]) -> tuple[float, float]:
        box = draw(*choice)
        return max(box.width, widest), max(box.height, _TALLEST)

    sizes = dict.fromkeys(max(usual * s, min(usual, _SMALLEST_FONT)) for s in (1, 0.85, 0.72, 0.6))
    size, columns = min(itertools.product(sizes, range(1, 4)), key=misfit)
    box = draw(size, columns)
    if may_raise_top:
        _clear(panel, box)


def _clear(panel: Axes, box: Bbox) -> None:
    """Raise the top of the y axis until every curve passes under `box`, a part of the panel."""
    to_panel, across = panel.transData + panel.transAxes.inverted(), np.linspace(0, 1, 50)
    highest = 0.0
    for line in panel.lines:
        points = (line.get_transform() - panel.transAxes).transform(line.get_xydata())
        points = points[np.isfinite(points).all(1)]
        if len(points):
            x, y = points[np.argsort(points[:, 0])].T
            highest = max(highest, np.interp(across * box.x1 * _SLACK, x, y).max())
    room = max(1 - (1 - box.y0) * _SLACK - 0.04, 0.3)
    if highest > room:
        panel.set_ylim(top=to_panel.inverted().transform((0, highest / room))[1])
        if panel.get_yscale() == "log" and panel.get_ylim()[1] > 1000 * panel.get_ylim()[0]:
            panel.yaxis.set_major_locator(LogLocator())

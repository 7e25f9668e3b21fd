"""Where a plot is drawn, and its scales and limits, which leave no curve out of sight."""

import dataclasses
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from dmnl_jax.core.errors import InputError
from dmnl_jax.core.settings import FINITE, POSITIVE, check_option
from dmnl_jax.report import drawing, legends
from dmnl_jax.report.styles import Style, callers_styles, line_styles

Pair = tuple[float, float]

_SMALL_INCHES = 3.0  # A figure that is less tall than this is small.
_PLAIN = "{x:,.10g}"
_WIDEST_LINEAR, _WIDEST_LOG = 6, 1e4  # ratios of the largest value to the smallest


@dataclasses.dataclass(frozen=True)
class PlotOptions:
    """`plot`'s options for the axes and the size. None leaves the choice to the data."""

    xscale: str | None = None
    yscale: str | None = None
    xlim: Pair | None = None
    ylim: Pair | None = None
    size: Pair | None = None
    ax: Axes | Sequence[Axes] | None = None

    def __post_init__(self) -> None:
        for name in ("xscale", "yscale"):
            check_option(name, getattr(self, name), (None, "linear", "log"))
        for name, scale in (("xlim", self.xscale), ("ylim", self.yscale), ("size", "log")):
            if (pair := getattr(self, name)) is None:
                continue
            if np.shape(pair) != (2,):
                raise InputError(f"{name} must be two numbers, not {pair!r}.")
            (POSITIVE if scale == "log" else FINITE).check(name, pair)
            if name != "size" and pair[0] >= pair[1]:
                raise InputError(f"{name} must be a low and a higher number, not {pair!r}.")

        is_axes = self._axes and all(isinstance(x, Axes) for x in self._axes)
        if self.ax is not None and not is_axes:
            raise InputError(f"ax must be Matplotlib's Axes, or several; not {self.ax!r:.60}.")
        if self.ax is not None and self.size is not None:
            raise InputError("With ax, the size is that of your own figure, so leave size out.")

    @property
    def _axes(self) -> list[Axes]:
        return list(np.ravel(np.array(self.ax, object)))

    @property
    def is_small(self) -> bool:
        """Whether the plot is sized for a paper's column, as the caller's own axes may be."""
        return self.ax is not None or (self.size is not None and self.size[1] < _SMALL_INCHES)

    def fonts(self) -> AbstractContextManager[None]:
        """A context in which a small figure of our own has small fonts and thin lines."""
        size = min(matplotlib.rcParams["font.size"], 8)
        small: Any = {"font.size": size, "xtick.labelsize": size, "ytick.labelsize": size}
        small |= {"lines.linewidth": 1.0, "lines.markersize": 4.0}
        return matplotlib.rc_context(small if self.is_small and self.ax is None else {})

    def panels(self, count: int) -> tuple[Figure, list[Axes]]:
        if self.ax is None:
            return drawing.panels(count, self.size)
        if len(self._axes) != count:
            raise InputError(
                f"This plot has {count} panels, and ax has {len(self._axes)}. Pass an Axes for "
                "each, or select one setting first, as in results.sel(num_items=20)."
            )
        return self._axes[0].figure.figure, self._axes  # the root, even from a subfigure

    def styles(self, labels: Iterable[str]) -> dict[str, Style]:
        return line_styles(labels) if self.ax is None else callers_styles(labels)

    def caption(self, figure: Figure, words: str) -> None:
        """Add a caption, unless the figure is the caller's."""
        if self.ax is None:
            size = "small" if self.is_small else 10
            figure.suptitle(drawing.literal(words), size=size, wrap=True)

    def legend(self, figure: Figure, panels: Sequence[Axes], title: str | None = None) -> None:
        if self.ax is not None or (self.is_small and len(panels) == 1):
            legends.within(panels, title, may_raise_top=self.ylim is None)
        else:
            legends.below(figure, title)

    def apply(self, panels: Sequence[Axes], may_be_log: bool) -> None:
        """Set the axes of drawn panels. They turn logarithmic together if any needs it."""
        curves = [_curves_in(panel) for panel in panels]
        far_apart = any(_are_far_apart([curve.max() for curve in drawn]) for drawn in curves)
        for panel, drawn in zip(panels, curves, strict=True):
            if drawn and self._is_log(may_be_log and far_apart):
                _set_log(panel, np.concatenate(drawn))
            if self.xscale is not None and self.xscale != panel.get_xscale():
                if self.xscale == "log" and not panel.dataLim.x0 > 0:
                    raise InputError("xscale 'log' needs numbers above 0 along x.")
                panel.set_xscale(self.xscale)
                panel.autoscale(axis="x")
                if self.xscale == "log":
                    _set_plain_ticks(panel.xaxis, *panel.dataLim.intervalx)
            panel.set_xlim(self.xlim)
            panel.set_ylim(self.ylim)

    def colour_scale(self, values: NDArray[np.float64], may_be_log: bool) -> colors.Normalize:
        """One scale for all heat maps. The options for y apply to it."""
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        low, high = self.ylim or (finite.min(), finite.max())
        if not self._is_log(may_be_log and _are_far_apart([low, high])):
            return colors.Normalize(low, high)
        if threshold := _linear_below(np.array([low, high])):
            return colors.SymLogNorm(threshold, vmin=low, vmax=high)
        return colors.LogNorm(low, high)

    def _is_log(self, by_default: bool) -> bool:
        reaches_zero = self.ylim is not None and self.ylim[0] <= 0
        return self.yscale == "log" or (self.yscale is None and by_default and not reaches_zero)


def _curves_in(panel: Axes) -> list[NDArray[np.float64]]:
    """The y values of each line that is drawn in data coordinates."""
    lines = [line for line in panel.lines if line.get_transform() == panel.transData]
    return [np.asarray(line.get_ydata(), float) for line in lines if np.size(line.get_ydata())]


def _are_far_apart(peaks: Sequence[float]) -> bool:
    sizes = np.abs(peaks)
    return len(sizes) > 1 and bool(sizes.max() > _WIDEST_LINEAR * sizes.min())


def _linear_below(values: NDArray[np.float64]) -> float:
    """Where a log axis must turn linear, to hold values near or below 0; or else 0."""
    top = np.abs(values).max() or 1
    return 0 if values.min() * _WIDEST_LOG >= top else float(10 ** np.ceil(np.log10(top) - 3))


def _set_log(panel: Axes, values: NDArray[np.float64]) -> None:
    low, high = values.min(), values.max()
    if threshold := _linear_below(values):
        panel.set_yscale("symlog", linthresh=threshold)
        panel.set_ylim(min(1.3 * low, 0) - threshold / 5, max(1.3 * high, threshold))
        panel.yaxis.set_major_formatter(_PLAIN)
    else:
        panel.set_yscale("log")
        panel.set_ylim(low / 1.3, high * 1.3)
        _set_plain_ticks(panel.yaxis, low, high)


def _set_plain_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a log axis with several round numbers, as 2,000 and not as 2×10³."""
    steps = (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else MaxNLocator(6))
    axis.set_major_formatter(_PLAIN)
    axis.set_minor_formatter(NullFormatter())

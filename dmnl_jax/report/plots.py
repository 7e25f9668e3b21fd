"""Curves, final values along an axis, and heat maps."""

import itertools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmnl_jax.core.errors import InputError, ResultWarning, unknown
from dmnl_jax.report import drawing
from dmnl_jax.report.drawing import literal
from dmnl_jax.report.labelling import labelled
from dmnl_jax.report.scales import Frame, Pair
from dmnl_jax.report.statistics import (
    agent_axes,
    environment_axes,
    final,
    final_loss,
    is_myopic,
    mean_interval,
    metric_of,
    paired_settings,
)
from dmnl_jax.report.styles import title_of
from dmnl_jax.simulation.trace import Trace, title_of_metric

if TYPE_CHECKING:
    from dmnl_jax.fit.result import Fit

_MAX_PANELS, _MOST_LINES, _FEW_LINES = 16, 16, 8
_AGAINST = {
    "exact": "the exact optimum",
    "enumeration": "the optimum by enumeration",
    "greedy": "the greedy assortment",
}


def plot(
    results: "xr.Dataset | Trace | Fit",
    *,
    metric: str = "regret",
    x: str | None = None,
    y: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    xlim: Pair | None = None,
    ylim: Pair | None = None,
    size: Pair | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw the mean of `metric` over seeds, with 95% bands, as a Matplotlib figure.

    Where there are too many lines to tell apart, each agent's best setting is drawn, or else the
    best few agents. The legend then says so.

    Args:
        results: all of a sweep, a selection from it, or a `Trace`, whose axes are `grid_0`, ….
            Or a `Fit`, whose observed and predicted click rates are drawn.
        metric: any curve of `Trace`, or the name of one of your own.
        x: a swept setting, to draw the final value along it and not a curve over rounds.
        y: a second swept setting, to draw a heat map.
        xscale: "linear" or "log".
        yscale: the same for the metric, which is a heat map's colour. By default regret is
            logarithmic where agents are far apart. A log axis turns linear to reach 0.
        xlim: the lowest and highest x to show.
        ylim: the same for the metric.
        size: the width and height, in inches.
        ax: your own axes to draw on, one for each panel. Fonts, line widths and any cycle of
            colours are then those of your style, and the figure gets no caption.
    """
    with (frame := Frame(xscale, yscale, xlim, ylim, size, ax)).fonts():
        return _plot(results, metric, x, y, frame)


def _plot(results: Any, metric: str, x: str | None, y: str | None, frame: Frame) -> Figure:
    if not isinstance(results, xr.Dataset | Trace):
        # The fit takes long to import, and a sweep should not wait for it.
        from dmnl_jax.fit.result import Fit
        from dmnl_jax.report import fit_figure

        if isinstance(results, Fit):
            return fit_figure.draw(results.rates, frame)
    results = _with_agent_dimension(labelled(results))
    if metric_of(results, metric).isnull().all() and results["finite"].any():
        raise InputError(f"None of these agents records {metric}.")
    for axis in {x, y} & {*paired_settings(results)}:
        results = _along_paired(results, str(axis))
    swept = [*environment_axes(results), *agent_axes(results)]
    for axis in (x, y):
        if axis is not None and axis not in swept:
            raise unknown("swept setting", axis, swept or ["none, since nothing was swept"])
    if y is not None and x in (None, y):
        raise InputError("A heat map needs two different swept settings, x and y.")
    if x is None:
        return _curves(results, metric, frame)
    if y is None:
        return _along(results, metric, x, frame)
    if frame.xscale or frame.xlim:
        raise InputError("A heat map has a cell for each value, so xscale and xlim do not apply.")
    return _heat_map(results, metric, x, y, frame)


def _with_agent_dimension(results: xr.Dataset) -> xr.Dataset:
    if "agent" in results.dims:
        return results
    label = results["agent"].item()
    return results.expand_dims("agent").assign_coords(name=("agent", [label]))


def _along_paired(results: xr.Dataset, setting: str) -> xr.Dataset:
    """With `setting` in the place of the axis that it varies along."""
    values = results[setting]
    firsts = {dim: values.isel({dim: 0}, drop=True) for dim in values.dims}
    values = values.isel({dim: 0 for dim in firsts if (values == firsts[dim]).all()}, drop=True)
    if values.ndim != 1 or len(np.unique(values)) < values.size:
        raise InputError(f"{setting} repeats its values, so it cannot be an axis of the plot.")
    return results.assign_coords({setting: values.variable}).swap_dims({values.dims[0]: setting})


def _shown(value: Any) -> str:
    return literal(f"{value:g}" if isinstance(value, float) else value)


def _label(results: xr.Dataset, metric: str) -> str:
    return literal(title_of_metric(metric, is_myopic(results)))


def _title(where: dict[str, Any]) -> str:
    parts = [f"{literal(name)} = {_shown(value)}" for name, value in where.items()]
    return "\n".join(", ".join(parts[i : i + 2]) for i in range(0, len(parts), 2))


def _configurations(results: xr.Dataset, *skipped: str) -> list[dict[str, Any]]:
    axes = [axis for axis in environment_axes(results) if axis not in skipped]
    values = itertools.product(*(results[axis].to_numpy().tolist() for axis in axes))
    return [dict(zip(axes, combination, strict=True)) for combination in values]


def _figure(
    results: xr.Dataset, metric: str, count: int, frame: Frame, has_bands: bool = True
) -> tuple[Figure, list[Axes]]:
    figure, axes = frame.panels(min(count, _MAX_PANELS) if frame.ax is None else count)
    seeds = results.sizes["seed"]
    notes = [f"Mean of {seeds:,} seeds" if seeds > 1 else "One seed"]
    if metric.endswith("regret"):
        methods = np.unique(results["optimum"])
        notes.append(f"against {' or '.join(_AGAINST[method] for method in methods)}")
    if failed := int((~results["finite"]).sum()):
        notes.append(f"without {failed:,} failed runs")
        if frame.ax is not None:
            warnings.warn(f"The plot leaves out {failed:,} failed runs.", ResultWarning, 5)
    if count > len(axes):
        notes.append(f"first {len(axes)} of {count:,} panels")
    has_bands = has_bands and seeds > 1 and bool(results["finite"].any())
    frame.caption(figure, ", ".join(notes) + "; 95% bands" * has_bands)
    return figure, axes


def _panel_title(panel: Axes, results: xr.Dataset, where: dict[str, Any]) -> None:
    part = results.sel(where)
    paired = {name: part[name].item() for name in paired_settings(results) if not part[name].ndim}
    where = {k: v for k, v in where.items() if not (paired and k.startswith("grid_"))} | paired
    if len(methods := np.unique(part["optimum"])) < len(np.unique(results["optimum"])):
        where["optimum"] = " or ".join(methods)
    if where:
        panel.set_title(_title(where), size="medium")


def _mean_losses(results: xr.Dataset) -> "pd.Series[float]":
    """By each agent's label, over all seeds and panels."""
    losses = final_loss(results)
    return losses.mean(set(losses.dims) - {"agent"}).fillna(np.inf).to_series()


def _best_few(losses: "pd.Series[float]", frame: Frame) -> tuple[list[str], str | None]:
    """The lines that a legend has room for, and its title if there are more."""
    if len(losses) <= (_FEW_LINES if frame.is_small else _MOST_LINES):
        return list(losses.index), None
    best = losses.sort_values(kind="stable").index[: _FEW_LINES - 2 * frame.is_small]
    return list(best), f"The best {len(best)} of {len(losses):,}"


def _curves(results: xr.Dataset, metric: str, frame: Frame) -> Figure:
    configurations = _configurations(results)
    figure, axes = _figure(results, metric, len(configurations), frame)
    losses = _mean_losses(results)
    is_ranked = is_myopic(results) and len(losses) > 1  # The curves of regret do not rank them.
    losses = losses.sort_values(kind="stable") if is_ranked else losses
    # In a crowd, an agent's settings are one family, whether swept or listed one by one.
    crowded = _best_few(losses, frame)[1] is not None
    families = losses.index.str.replace(r" \w+=.*", "", regex=True) if crowded else losses.index
    shown, title = _best_few(losses.groupby(families, sort=False).min(), frame)
    styles = frame.styles(shown)
    for panel, where in zip(axes, configurations, strict=False):
        part = results.sel(where)
        summaries, own_losses = mean_interval(part[metric]), _mean_losses(part)[losses.index]
        for family, rivals in own_losses.groupby(families, sort=False):
            for label in rivals.index:
                summary = summaries.sel(agent=label).dropna("round", subset=["mean"])
                if not len(rounds := summary["round"]):
                    continue
                if (style := styles.get(str(family))) and label == rivals.idxmin():
                    name = f"{family} (best of {len(rivals)})" if len(rivals) > 1 else label
                    drawing.band(panel, rounds, summary, name, style)
                elif not frame.is_small:
                    colour = style["color"] if style else "grey"
                    panel.plot(rounds, summary["mean"], color=colour, lw=0.5, alpha=0.3, zorder=1)
        panel.set(xlabel="Round", ylabel=_label(results, metric))
        panel.set_xlim(0 if panel.get_xscale() == "linear" else None)
        _panel_title(panel, results, where)
    ranked = ("Most reward first" + ", over all panels" * (len(axes) > 1)) * is_ranked
    frame.apply(axes, may_be_log=metric == "regret")
    frame.legend(figure, axes, ". ".join(filter(None, [title, ranked])) or None)
    return figure


def _is_set(value: Any) -> bool:
    return bool(value == value and value != "")


def _members(results: xr.Dataset, *axes: str) -> dict[str, list[int]]:
    """The agents that differ in nothing but `axes`, by the label that they share."""
    others = [axis for axis in agent_axes(results) if axis not in axes]
    members: dict[str, list[int]] = {}
    for index, name in enumerate(results["name"].to_numpy()):
        settings = [(axis, results[axis].to_numpy()[index]) for axis in others]
        label = " ".join([name, *(f"{k}={_shown(v)}" for k, v in settings if _is_set(v))])
        members.setdefault(label, []).append(index)
    return members


def _families(results: xr.Dataset, values: xr.DataArray, *axes: str) -> dict[str, xr.DataArray]:
    """`values` for each agent, with those of `axes` that are its own settings as dimensions."""
    own = [axis for axis in axes if axis in agent_axes(results)]
    families = {}
    for label, indices in _members(results, *axes).items():
        family = values.isel(agent=indices)
        swept = [axis for axis in own if _is_set(family[axis].to_numpy()[0])]
        if len(swept) > 1:
            families[label] = family.set_index(agent=swept).unstack("agent")
        elif swept:
            families[label] = family.swap_dims(agent=swept[0])
        else:
            families[label] = family.isel(agent=0)
    return families


def _along(results: xr.Dataset, metric: str, x: str, frame: Frame) -> Figure:
    configurations = _configurations(results, x)
    figure, axes = _figure(results, metric, len(configurations), frame)
    ticks = list(dict.fromkeys(filter(_is_set, results[x].to_numpy().tolist())))
    numeric = results[x].dtype.kind in "iuf"
    ticks = sorted(ticks) if numeric else ticks
    places = ticks if numeric else list(range(len(ticks)))
    losses, members = _mean_losses(results), _members(results, x)
    shown, title = _best_few(
        pd.Series({k: losses.iloc[v].min() for k, v in members.items()}), frame
    )
    styles = frame.styles(shown)
    for panel, where in zip(axes, configurations, strict=False):
        families = _families(results, final(results.sel(where), metric), x)
        for label in shown:
            summary = mean_interval(families[label])
            if x in summary.dims:
                summary = summary.reindex({x: ticks}).assign_coords({x: places})
                summary = summary.dropna(x, subset=["mean"])
            else:  # An agent without this setting is a level line.
                summary = summary.drop_vars(x).expand_dims({x: places})
            if summary["mean"].notnull().any():
                drawing.band(panel, summary[x], summary, label, styles[label])
        if numeric and min(ticks) > 0 and max(ticks) >= 20 * min(ticks):
            panel.set_xscale("log")
        if len(ticks) <= 8 or not numeric:
            panel.set_xticks(places, map(_shown, ticks))
            panel.minorticks_off()
        panel.set(xlabel=literal(x), ylabel=f"{_label(results, metric)}, final")
        _panel_title(panel, results, where)
    frame.apply(axes, may_be_log=metric == "regret")
    frame.legend(figure, axes, title)
    return figure


def _heat_map(results: xr.Dataset, metric: str, x: str, y: str, frame: Frame) -> Figure:
    maps = [
        (label, where, mean_interval(values)["mean"].transpose(y, x))
        for where in _configurations(results, x, y)
        for label, values in _families(results, final(results.sel(where), metric), x, y).items()
        if x in values.dims and y in values.dims
    ]
    if not maps:
        raise InputError(f"No agent was swept over both {x} and {y}.")
    figure, axes = _figure(results, metric, len(maps), frame, has_bands=False)
    values = np.concatenate([means.to_numpy().ravel() for *_, means in maps[: len(axes)]])
    scale = frame.colour_scale(values, may_be_log=metric == "regret")
    for panel, (label, where, means) in zip(axes, maps, strict=False):
        image = drawing.cells(panel, means.to_numpy(), scale, "{:.3g}" * (max(means.shape) <= 8))
        for name, ticks in ((x, panel.xaxis), (y, panel.yaxis)):
            shown = range(0, means.sizes[name], -(-means.sizes[name] // 8))
            ticks.set_ticks(shown, [_shown(means[name].to_numpy()[i]) for i in shown])
            ticks.set_label_text(literal(name))
        panel.set_title(f"{literal(title_of(label))}\n{_title(where)}".strip(), size="medium")
    axes[0].figure.colorbar(image, ax=axes, label=f"{_label(results, metric)}, final")
    return figure

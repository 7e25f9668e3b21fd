"""Curves, final values along an axis, and heat maps."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmnl_jax.errors import InputError, unknown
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
)
from dmnl_jax.report.styles import MAX_LINES, line_styles, title_of
from dmnl_jax.simulation.trace import Trace, title_of_metric

if TYPE_CHECKING:
    from dmnl_jax.data.fit import Fit

_MAX_PANELS = 16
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
) -> Figure:
    """Draw the mean of `metric` over seeds, with 95% bands, as a Matplotlib figure.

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
    """
    frame = Frame(xscale, yscale, xlim, ylim, size)
    if not isinstance(results, xr.Dataset | Trace):
        # The fit takes long to import, and a sweep should not wait for it.
        from dmnl_jax.data.fit import Fit
        from dmnl_jax.report import fit_figure

        if isinstance(results, Fit):
            return fit_figure.draw(results.rates, frame)
    results = _with_agent_dimension(labelled(results))
    if metric_of(results, metric).isnull().all() and results["finite"].any():
        raise InputError(f"None of these agents records {metric}.")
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
    if xscale or xlim:
        raise InputError("A heat map has a cell for each value, so xscale and xlim do not apply.")
    return _heat_map(results, metric, x, y, frame)


def _with_agent_dimension(results: xr.Dataset) -> xr.Dataset:
    if "agent" in results.dims:
        return results
    label = results["agent"].item()
    return results.expand_dims("agent").assign_coords(name=("agent", [label]))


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
    results: xr.Dataset, metric: str, count: int, frame: Frame
) -> tuple[Figure, list[Axes]]:
    figure, axes = drawing.panels(min(count, _MAX_PANELS), frame.size)
    seeds = results.sizes["seed"]
    notes = [f"Mean of {seeds:,} seeds" if seeds > 1 else "One seed"]
    if metric.endswith("regret"):
        methods = np.unique(results["optimum"])
        notes.append(f"against {' or '.join(_AGAINST[method] for method in methods)}")
    if failed := int((~results["finite"]).sum()):
        notes.append(f"without {failed:,} failed runs")
    if count > _MAX_PANELS:
        notes.append(f"first {_MAX_PANELS} of {count:,} panels")
    figure.suptitle(", ".join(notes), size=10, wrap=True)
    return figure, axes


def _panel_title(panel: Axes, results: xr.Dataset, where: dict[str, Any]) -> None:
    methods = np.unique(results["optimum"].sel(where))
    if len(methods) < len(np.unique(results["optimum"])):
        where = where | {"optimum": " or ".join(methods)}
    panel.set_title(_title(where), size=10)


def _curves(results: xr.Dataset, metric: str, frame: Frame) -> Figure:
    configurations = _configurations(results)
    figure, axes = _figure(results, metric, len(configurations), frame)
    labels, names = (results[coord].to_numpy().tolist() for coord in ("agent", "name"))
    crowded = len(labels) > MAX_LINES
    styles = line_styles(dict.fromkeys(names) if crowded else labels)
    order: Any = range(len(labels))
    if is_myopic(results):  # The legend ranks them, since the curves of regret do not.
        losses = final_loss(results)
        order = np.argsort(losses.mean(set(losses.dims) - {"agent"}).to_numpy(), kind="stable")
    for panel, where in zip(axes, configurations, strict=False):
        part = results.sel(where)
        loss = mean_interval(final_loss(part))["mean"].fillna(np.inf)
        for index in order:
            label, name = labels[index], names[index]
            summary = mean_interval(part[metric].sel(agent=label)).dropna("round", subset=["mean"])
            rounds, rivals = summary["round"], loss[loss["name"] == name]
            if not len(rounds):
                continue
            if crowded and label != rivals.idxmin("agent"):
                panel.plot(rounds, summary["mean"], color=styles[name]["color"], lw=0.5, alpha=0.3)
                continue
            key = name if crowded else label
            shown = f"{name} (best of {len(rivals)})" if crowded and len(rivals) > 1 else key
            drawing.band(panel, rounds, summary, shown, styles[key])
        panel.set(xlabel="Round", ylabel=_label(results, metric), xlim=(0, None))
        _panel_title(panel, results, where)
    ranked = "Most reward first" + ", over all panels" * (len(axes) > 1)
    is_ranked = is_myopic(results) and len(labels) > 1
    return _finished(figure, results, metric, frame, ranked if is_ranked else None)


def _finished(
    figure: Figure, results: xr.Dataset, metric: str, frame: Frame, legend_title: str | None = None
) -> Figure:
    frame.apply(figure.axes, may_be_log=metric == "regret")
    if figure.axes[0].lines and results.sizes["seed"] > 1:
        figure.suptitle(f"{figure.get_suptitle()}; 95% bands", size=10, wrap=True)
    drawing.legend(figure, legend_title)
    return figure


def _is_set(value: Any) -> bool:
    return bool(value == value and value != "")


def _families(results: xr.Dataset, values: xr.DataArray, *axes: str) -> dict[str, xr.DataArray]:
    """`values` for each agent, with those of `axes` that are its own settings as dimensions."""
    own = [axis for axis in axes if axis in agent_axes(results)]
    others = [axis for axis in agent_axes(results) if axis not in own]
    members: dict[str, list[int]] = {}
    for index, name in enumerate(results["name"].to_numpy()):
        settings = [(axis, results[axis].to_numpy()[index]) for axis in others]
        label = " ".join([name, *(f"{k}={_shown(v)}" for k, v in settings if _is_set(v))])
        members.setdefault(label, []).append(index)
    families = {}
    for label, indices in members.items():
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
    for panel, where in zip(axes, configurations, strict=False):
        families = _families(results, final(results.sel(where), metric), x)
        styles = line_styles(families)
        for label, values in families.items():
            summary = mean_interval(values)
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
    return _finished(figure, results, metric, frame)


def _heat_map(results: xr.Dataset, metric: str, x: str, y: str, frame: Frame) -> Figure:
    maps = [
        (label, where, mean_interval(values)["mean"].transpose(y, x))
        for where in _configurations(results, x, y)
        for label, values in _families(results, final(results.sel(where), metric), x, y).items()
        if x in values.dims and y in values.dims
    ]
    if not maps:
        raise InputError(f"No agent was swept over both {x} and {y}.")
    figure, axes = _figure(results, metric, len(maps), frame)
    values = np.concatenate([means.to_numpy().ravel() for *_, means in maps[: len(axes)]])
    scale = frame.colour_scale(values, may_be_log=metric == "regret")
    for panel, (label, where, means) in zip(axes, maps, strict=False):
        image = drawing.cells(panel, means.to_numpy(), scale, "{:.3g}" * (max(means.shape) <= 8))
        for name, ticks in ((x, panel.xaxis), (y, panel.yaxis)):
            shown = range(0, means.sizes[name], -(-means.sizes[name] // 8))
            ticks.set_ticks(shown, [_shown(means[name].to_numpy()[i]) for i in shown])
            ticks.set_label_text(literal(name))
        panel.set_title(f"{literal(title_of(label))}\n{_title(where)}".strip(), size=10)
    figure.colorbar(image, ax=axes, label=f"{_label(results, metric)}, final")
    return figure

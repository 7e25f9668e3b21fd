"""Curves, final values along an axis, and heat maps."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmnl_jax.core.errors import InputError, ResultWarning, unknown
from dmnl_jax.report import drawing, legends, statistics
from dmnl_jax.report.drawing import literal
from dmnl_jax.report.exponents import along_setting, power_laws, values_along
from dmnl_jax.report.labelling import labelled
from dmnl_jax.report.scales import Pair, PlotOptions
from dmnl_jax.report.statistics import agent_axes, final, is_myopic, mean_interval
from dmnl_jax.report.styles import title_of
from dmnl_jax.report.typesetting import with_interval
from dmnl_jax.simulation.trace import TERM, Trace, title_of_metric

if TYPE_CHECKING:
    from dmnl_jax.fit.result import Fit

_Configuration = dict[str, object]  # a value for each of the environment's axes

_MAX_PANELS, _MOST_LINES, _FEW_LINES, _FEW_TICKS = 16, 16, 8, 8
_AGAINST = {
    "exact": "the exact optimum",
    "enumeration": "the optimum by enumeration",
    "greedy": "the greedy assortment",
    "local-search": "the assortment by local search",
}


def plot(
    results: "xr.Dataset | Trace | Fit",
    *,
    metric: str = "regret",
    x: str | None = None,
    y: str | None = None,
    exponents: bool = False,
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
            Or a `Fit`, whose observed and predicted click rates are drawn, and any attributes' λ.
        metric: any curve of `Trace`, or the name of one of your own.
        x: a swept setting, to draw the final value along it and not a curve over rounds.
        y: a second swept setting, to draw a heat map.
        exponents: draw the lines of `fit_exponent` on log axes, along `x` or else the rounds.
        xscale: "linear" or "log".
        yscale: the same for the metric, which is a heat map's colour. By default regret is
            logarithmic where agents are far apart. A log axis turns linear to reach 0.
        xlim: the lowest and highest x to show.
        ylim: the same for the metric.
        size: the width and height, in inches.
        ax: your own axes to draw on, one for each panel. Fonts, line widths and any cycle of
            colours are then those of your style, and the figure gets no caption.
    """
    options = PlotOptions(xscale, yscale, xlim, ylim, size, ax)
    with options.fonts(), drawing.plain_warnings():
        if exponents and (y is not None or "linear" in (xscale, yscale)):
            raise InputError("Exponents are drawn along one setting and on log axes.")
        if exponents:
            return _power_laws(_with_metric(results, metric), metric, x or "round", options)
        return _plot(results, metric, x, y, options)


def _plot(
    results: object, metric: str, x: str | None, y: str | None, options: PlotOptions
) -> Figure:
    if not isinstance(results, xr.Dataset | Trace):
        # The fit takes long to import, and a sweep should not wait for it.
        from dmnl_jax.fit.result import Fit
        from dmnl_jax.report import fit_figure

        if isinstance(results, Fit):
            return fit_figure.draw(results.rates, results.attributes, options)
    results = _with_metric(results, metric)
    for axis in {x, y} & {*statistics.paired_settings(results)}:
        results = statistics.along_paired(results, str(axis))
    swept = [*statistics.environment_axes(results), *agent_axes(results)]
    for axis in (x, y):
        if axis is not None and axis not in swept:
            raise unknown("swept setting", axis, swept or ["none, since nothing was swept"])
    if y is not None and x in (None, y):
        raise InputError("A heat map needs two different swept settings, x and y.")
    if x is None:
        return _curves(results, metric, options)
    if y is None:
        return _along(results, metric, x, options)
    if options.xscale or options.xlim:
        raise InputError("A heat map has a cell for each value, so xscale and xlim do not apply.")
    return _heat_map(results, metric, x, y, options)


def _with_metric(given: object, metric: str) -> xr.Dataset:
    """The results as a dataset, if any of their agents records `metric`."""
    results = labelled(given)
    if statistics.metric_of(results, metric).isnull().all() and results["finite"].any():
        raise InputError(f"None of these agents records {metric}.")
    if TERM in results[metric].dims:  # Each term gets its panels, as a setting's values do.
        results = results.assign(finite=results["finite"].expand_dims({TERM: results[TERM]}, -1))
    return results


def _value_text(value: object) -> str:
    return literal(f"{value:g}" if isinstance(value, float) else value)


def _metric_label(results: xr.Dataset, metric: str) -> str:
    return literal(title_of_metric(metric, is_myopic(results)))


def _settings_text(where: _Configuration) -> str:
    parts = [f"{literal(name)} = {_value_text(value)}" for name, value in where.items()]
    return "\n".join(", ".join(parts[i : i + 2]) for i in range(0, len(parts), 2))


def _configurations(results: xr.Dataset, *skipped: str) -> list[_Configuration]:
    axes = [axis for axis in statistics.environment_axes(results) if axis not in skipped]
    values = itertools.product(*(results[axis].to_numpy().tolist() for axis in axes))
    return [dict(zip(axes, combination, strict=True)) for combination in values]


def _figure(
    results: xr.Dataset, metric: str, count: int, options: PlotOptions, has_bands: bool = True
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, or as many as fit, and a caption that says what it shows."""
    figure, axes = options.panels(min(count, _MAX_PANELS) if options.ax is None else count)
    seeds = results.sizes["seed"]
    notes = [f"Mean of {seeds:,} seeds" if seeds > 1 else "One seed"]
    if metric.endswith("regret"):
        methods = np.unique(results["optimum"])
        notes.append(f"against {' or '.join(_AGAINST[method] for method in methods)}")
    if failed := int((~results["finite"]).sum()) // results["finite"].sizes.get(TERM, 1):
        notes.append(f"without {failed:,} failed runs")
        if options.ax is not None:
            warnings.warn(f"The plot leaves out {failed:,} failed runs.", ResultWarning, 5)
    if count > len(axes):
        notes.append(f"first {len(axes)} of {count:,} panels")
    if has_bands and seeds > 1 and results["finite"].any():
        notes[-1] += "; 95% bands"
    options.caption(figure, ", ".join(notes))
    return figure, axes


def _set_title(panel: Axes, results: xr.Dataset, where: _Configuration) -> None:
    part = results.sel(where)
    paired = {n: part[n].item() for n in statistics.paired_settings(results) if not part[n].ndim}
    where = {k: v for k, v in where.items() if not (paired and k.startswith("grid_"))} | paired
    methods = np.unique(part["optimum"])
    if len(methods) < len(np.unique(results["optimum"])):
        where["optimum"] = " or ".join(methods)
    if where:
        panel.set_title(_settings_text(where), size="medium")


def _mean_losses(results: xr.Dataset) -> "pd.Series[float]":
    """Each agent's final loss by its label, averaged over all seeds and panels."""
    losses = statistics.final_loss(results)
    return losses.mean(set(losses.dims) - {"agent"}).fillna(np.inf).to_series()


def _best_few(losses: "pd.Series[float]", options: PlotOptions) -> tuple[list[str], str | None]:
    """The lines that a legend has room for, and its title if there are more."""
    if len(losses) <= (_FEW_LINES if options.is_small else _MOST_LINES):
        return list(losses.index), None
    count = _FEW_LINES - 2 if options.is_small else _FEW_LINES
    best = losses.sort_values(kind="stable").index[:count]
    return list(best), f"The best {len(best)} of {len(losses):,}"


def _curves(results: xr.Dataset, metric: str, options: PlotOptions) -> Figure:
    configurations = _configurations(results)
    figure, axes = _figure(results, metric, len(configurations), options)
    losses = _mean_losses(results)
    is_ranked = is_myopic(results) and len(losses) > 1  # The curves of regret do not rank them.
    losses = losses.sort_values(kind="stable") if is_ranked else losses
    # With too many lines, all of an agent's settings are one family, whether swept or listed.
    crowded = _best_few(losses, options)[1] is not None
    families = losses.index.str.replace(r" \w+=.*", "", regex=True) if crowded else losses.index
    shown, title = _best_few(losses.groupby(families, sort=False).min(), options)
    styles = options.styles(shown)
    for panel, where in zip(axes, configurations, strict=False):
        part = results.sel(where)
        summaries, own_losses = mean_interval(part[metric]), _mean_losses(part)[losses.index]
        for family, rivals in own_losses.groupby(families, sort=False):
            for label in rivals.index:
                summary = summaries.sel(agent=label).dropna("round", subset=["mean"])
                rounds, style = summary["round"], styles.get(str(family))
                if not len(rounds):
                    continue
                if style and label == rivals.idxmin():
                    name = f"{family} (best of {len(rivals)})" if len(rivals) > 1 else label
                    drawing.band(panel, rounds, summary, name, style)
                elif not options.is_small:
                    colour = style["color"] if style else "grey"
                    panel.plot(rounds, summary["mean"], color=colour, lw=0.5, alpha=0.3, zorder=1)
        panel.set(xlabel="Round", ylabel=_metric_label(results, metric))
        panel.set_xlim(0 if panel.get_xscale() == "linear" else None)
        _set_title(panel, results, where)
    if is_ranked:
        order = "Most reward first, over all panels" if len(axes) > 1 else "Most reward first"
        title = f"{title}. {order}" if title else order
    options.apply(axes, may_be_log=metric == "regret")
    options.legend(figure, axes, title)
    return figure


def _is_set(value: object) -> bool:
    """Whether an agent has this setting. One that does not has NaN or "" for it."""
    return bool(value == value and value != "")


def _members(results: xr.Dataset, *axes: str) -> dict[str, list[int]]:
    """The agents that differ in nothing but `axes`, by the label that they share."""
    others = [axis for axis in agent_axes(results) if axis not in axes]
    members: dict[str, list[int]] = {}
    for index, name in enumerate(results["name"].to_numpy()):
        settings = [(axis, results[axis].to_numpy()[index]) for axis in others]
        label = " ".join([name, *(f"{k}={_value_text(v)}" for k, v in settings if _is_set(v))])
        members.setdefault(label, []).append(index)
    return members


def _families(results: xr.Dataset, values: xr.DataArray, *axes: str) -> dict[str, xr.DataArray]:
    """`values` for each family of `_members`, with the `axes` that it sweeps as dimensions."""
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


def _along(results: xr.Dataset, metric: str, x: str, options: PlotOptions) -> Figure:
    configurations = _configurations(results, x)
    figure, axes = _figure(results, metric, len(configurations), options)
    ticks = list(dict.fromkeys(filter(_is_set, results[x].to_numpy().tolist())))
    numeric = results[x].dtype.kind in "iuf"
    ticks = sorted(ticks) if numeric else ticks
    positions = ticks if numeric else list(range(len(ticks)))
    losses, members = _mean_losses(results), _members(results, x)
    best_losses = pd.Series({label: losses.iloc[rows].min() for label, rows in members.items()})
    shown, title = _best_few(best_losses, options)
    styles = options.styles(shown)
    for panel, where in zip(axes, configurations, strict=False):
        families = _families(results, final(results.sel(where), metric), x)
        for label in shown:
            summary = mean_interval(families[label])
            if x in summary.dims:
                summary = summary.reindex({x: ticks}).assign_coords({x: positions})
                summary = summary.dropna(x, subset=["mean"])
            else:  # An agent without this setting is a horizontal line.
                summary = summary.drop_vars(x).expand_dims({x: positions})
            if summary["mean"].notnull().any():
                drawing.band(panel, summary[x], summary, label, styles[label])
        if numeric and min(ticks) > 0 and max(ticks) >= 20 * min(ticks):
            panel.set_xscale("log")
        if len(ticks) <= _FEW_TICKS or not numeric:
            panel.set_xticks(positions, map(_value_text, ticks))
            panel.minorticks_off()
        panel.set(xlabel=literal(x), ylabel=f"{_metric_label(results, metric)}, final")
        _set_title(panel, results, where)
    options.apply(axes, may_be_log=metric == "regret")
    options.legend(figure, axes, title)
    return figure


def _power_laws(results: xr.Dataset, metric: str, x: str, options: PlotOptions) -> Figure:
    """The means as markers, and each fitted line with its exponent in the panel's legend."""
    results = along_setting(results, x)
    configurations = _configurations(results, x)
    figure, axes = _figure(results, metric, len(configurations), options)
    shown, title = _best_few(_mean_losses(results), options)
    results, styles = results.sel(agent=shown), options.styles(shown)
    laws, means = power_laws(results, x, metric), mean_interval(values_along(results, x, metric))
    for panel, where in zip(axes, configurations, strict=False):
        for label in shown:
            law = laws.sel(where | {"agent": label})
            summary = means.sel(where | {"agent": label}).dropna(x, subset=["mean"]).sortby(x)
            if law["exponent"].isnull():
                panel.plot([], label=literal(f"{title_of(label)}: none"), **styles[label])
                continue
            low, high = float(law["exponent_ci_low"]), float(law["exponent_ci_high"])
            name = f"{label} ({with_interval(float(law['exponent']), low, high)})"
            fitted = law["coefficient"] * summary[x].astype(float) ** law["exponent"]
            drawing.band(panel, summary[x], summary, name, styles[label], fitted)
        final_value = "" if x == "round" else ", final"
        panel.set_xlabel("Round" if x == "round" else literal(x))
        panel.set_ylabel(_metric_label(results, metric) + final_value)
        _set_title(panel, results, where)
    dataclasses.replace(options, xscale="log", yscale="log").apply(axes, may_be_log=True)
    for panel in axes:
        if x != "round" and results.sizes[x] <= _FEW_TICKS:
            panel.set_xticks(results[x])
        legends.within([panel], f"{title}. Exponent" if title else "Exponent", not options.ylim)
    return figure


def _heat_map(results: xr.Dataset, metric: str, x: str, y: str, options: PlotOptions) -> Figure:
    maps = [
        (label, where, mean_interval(values)["mean"].transpose(y, x))
        for where in _configurations(results, x, y)
        for label, values in _families(results, final(results.sel(where), metric), x, y).items()
        if x in values.dims and y in values.dims
    ]
    if not maps:
        raise InputError(f"No agent was swept over both {x} and {y}.")
    figure, axes = _figure(results, metric, len(maps), options, has_bands=False)
    values = np.concatenate([means.to_numpy().ravel() for *_, means in maps[: len(axes)]])
    scale = options.colour_scale(values, may_be_log=metric == "regret")
    for panel, (label, where, means) in zip(axes, maps, strict=False):
        style = "{:.3g}" if max(means.shape) <= 8 else ""
        image = drawing.cells(panel, means.to_numpy(), scale, style)
        for name, ticks in ((x, panel.xaxis), (y, panel.yaxis)):
            shown = range(0, means.sizes[name], math.ceil(means.sizes[name] / 8))
            ticks.set_ticks(shown, [_value_text(means[name].to_numpy()[i]) for i in shown])
            ticks.set_label_text(literal(name))
        title = f"{literal(title_of(label))}\n{_settings_text(where)}"
        panel.set_title(title.strip(), size="medium")
    axes[0].figure.colorbar(image, ax=axes, label=f"{_metric_label(results, metric)}, final")
    return figure

"""A fit's figure: observed click rates beside those that each model predicts."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.predictions import ALIKE, CATEGORIES, POSITION
from dmnl_jax.report.drawing import literal
from dmnl_jax.report.scales import PlotOptions

_LABELS = {
    CATEGORIES: ("Categories in the offer", "Visits with a click"),
    POSITION: ("Position", "Items clicked"),
    ALIKE: ("Offered items of its category", "Items clicked"),
}
_FEWEST = 20  # A rate of fewer cases would only stretch the axis.


def draw(
    rates: pd.DataFrame | None, attributes: pd.DataFrame | None, options: PlotOptions
) -> Figure:
    if rates is None:
        raise InputError(
            "This fit was stored without its click rates. Fit the log again to draw it."
        )
    models = list(rates.columns[list(rates.columns).index("observed") + 1 :])
    groups, styles = rates.groupby("by", sort=False), options.styles(models)
    has_weights = attributes is not None and bool(attributes["estimate"].notna().any())
    figure, panels = options.panels(len(groups) + has_weights)
    if attributes is not None and has_weights:
        _draw_weights(panels.pop(), attributes)
    for panel, (kind, rows) in zip(panels, groups, strict=True):
        rows = rows[rows["count"] >= min(_FEWEST, rows["count"].median())]
        x, marker = rows["value"], "_" if len(rows) == 1 else ""
        for model in models:
            styles[model].update(marker=marker, markersize=20, markevery=None)
            panel.plot(x, rows[model], label=model, **styles[model])
        observed, margin = rows["observed"], 1.96 * rows["std_error"]
        panel.errorbar(x, observed, margin, fmt="none", color="black", lw=1)
        panel.plot(x, observed, "o", color="black", markersize=4, label="observed")
        panel.set(xlabel=_LABELS[str(kind)][0], ylabel=_LABELS[str(kind)][1])
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    options.apply(panels, may_be_log=False)
    options.caption(figure, "Observed click rates with 95% intervals, and each model's prediction")
    options.legend(figure, panels)
    return figure


def _draw_weights(panel: Axes, attributes: pd.DataFrame) -> None:
    estimates, x = attributes["estimate"], range(len(attributes))
    panel.errorbar(x, estimates, attributes["ci_high"] - estimates, fmt="o", color="black")
    panel.axhline(0, color="grey", lw=1)
    notes = attributes["is_nest"].map({True: "\n(substitutes)", False: ""})
    panel.set_xticks(x, attributes["attribute"].map(literal) + notes)
    panel.set(xlim=(-0.5, len(x) - 0.5), xlabel="Attribute", ylabel="λ, beyond substitution")

"""A fit's figure: observed click rates beside those that each model predicts."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.predictions import ALIKE, CATEGORIES, POSITION
from dmnl_jax.report.scales import PlotOptions

_LABELS = {
    CATEGORIES: ("Categories in the offer", "Visits with a click"),
    POSITION: ("Position", "Items clicked"),
    ALIKE: ("Offered items of its category", "Items clicked"),
}
_FEWEST = 20  # A rate of fewer cases would only stretch the axis.


def draw(rates: pd.DataFrame | None, options: PlotOptions) -> Figure:
    if rates is None:
        raise InputError(
            "This fit was stored without its click rates. Fit the log again to draw it."
        )
    models = list(rates.columns[list(rates.columns).index("observed") + 1 :])
    groups, styles = rates.groupby("by", sort=False), options.styles(models)
    figure, panels = options.panels(len(groups))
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

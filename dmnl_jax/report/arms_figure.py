"""An experiment over time: each arm's click rate, and its difference from the baseline so far."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dmnl_jax.report import drawing, legends
from dmnl_jax.report.scales import Frame
from dmnl_jax.report.styles import line_styles

_MOST_PERIODS, _FEWEST_VISITS = 12, 200  # of an arm in a period


def draw(visits: pd.DataFrame, summary: Callable[[pd.DataFrame], pd.DataFrame]) -> Figure:
    """Periods hold equally many visits, so that one wrong time cannot stretch the axis."""
    arms = list(visits["arm"].cat.categories)
    count = int(np.clip(len(visits) // (_FEWEST_VISITS * len(arms)), 1, _MOST_PERIODS))
    ends = np.linspace(0, len(visits), count + 1).astype(int)
    periods = [visits.iloc[start:end] for start, end in itertools.pairwise(ends)]
    times = pd.to_datetime([period["time"].median() for period in periods], unit="s")
    each = pd.concat(map(summary, periods))
    so_far = pd.concat(summary(visits.iloc[:end]) for end in ends[1:])

    figure, (rates, gaps) = drawing.panels(2)
    for arm, style in line_styles(arms).items():
        style |= {"linestyle": "-"}
        drawing.band(rates, times, _band(own := each.loc[[arm]], "click_rate"), arm, style)
        rates.plot(times, own["predicted_click_rate"], color=style["color"], linestyle=":")
        if arm != arms[0]:
            drawing.band(gaps, times, _band(so_far.loc[[arm]], "difference"), arm, style)
    if visits["predicted"].notna().any():
        rates.plot([], [], color="black", linestyle=":", label="predicted")
    gaps.axhline(0, color="black", linewidth=0.8)
    rates.set_ylabel("Click rate in each period")
    gaps.set_ylabel(f"Difference from {drawing.literal(arms[0])} so far")
    for panel in (rates, gaps):
        panel.set_xlabel("Time (UTC)")
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=6, minticks=2))
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    Frame().caption(figure, "95% intervals, clustered by user. Each holds for one planned look.")
    legends.below(figure)
    return figure


def _band(rows: pd.DataFrame, name: str) -> Any:
    columns = {"mean": name, "ci_low": f"{name}_ci_low", "ci_high": f"{name}_ci_high"}
    return xr.Dataset({key: ("time", rows[column].to_numpy()) for key, column in columns.items()})

"""An experiment over time: each arm's click rate, and its difference from the baseline so far."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dmnl_jax.report import drawing, legends
from dmnl_jax.report.scales import PlotOptions
from dmnl_jax.report.styles import line_styles

_FEWEST_PERIODS, _MOST_PERIODS, _LOOKS = 4, 12, 24
_FEWEST_VISITS = 200  # for each arm in a period
_BAND = {"difference": "mean", "difference_ci_low": "ci_low", "difference_ci_high": "ci_high"}


def draw(
    visits: pd.DataFrame, summary: Callable[[pd.DataFrame], pd.DataFrame], fixed_horizon: bool
) -> Figure:
    """Periods hold equally many visits, so that one wrong time cannot stretch the axis."""
    arms = list(visits["arm"].cat.categories)
    count = np.clip(len(visits) // (_FEWEST_VISITS * len(arms)), _FEWEST_PERIODS, _MOST_PERIODS)
    ends = np.unique(np.linspace(0, len(visits), count + 1).astype(int))
    looks = np.unique(np.linspace(0, len(visits), _LOOKS + 1).astype(int))
    periods = [visits.iloc[start:end] for start, end in itertools.pairwise(ends)]
    times = pd.to_datetime([period["time"].median() for period in periods], unit="s")
    looked = pd.to_datetime(visits["time"].to_numpy()[looks[1:] - 1], unit="s")
    each = pd.concat(map(summary, periods))
    so_far = pd.concat(summary(visits.iloc[:end]) for end in looks[1:])

    figure, (rates, gaps) = drawing.panels(2)
    for arm, style in line_styles(arms).items():
        style |= {"linestyle": "-", "markevery": 1}
        own = each.loc[[arm]]
        rates.plot(times, own["click_rate"], label=drawing.literal(arm), **style)
        rates.plot(times, own["predicted_click_rate"], color=style["color"], linestyle=":")
        if arm != arms[0]:
            band = so_far.loc[[arm], list(_BAND)].rename(columns=_BAND)
            drawing.band(gaps, looked, band, arm, style)
    if visits["predicted"].notna().any():
        rates.plot([], [], color="black", linestyle=":", label="predicted")
    gaps.axhline(0, color="black", linewidth=0.8)
    last = so_far.iloc[-len(arms) :].filter(regex="^difference").abs().max().max()
    if last > 0:  # The first bands would dwarf the rest.
        low, high = gaps.get_ylim()
        gaps.set_ylim(max(low, -3 * last), min(high, 3 * last))
    rates.set_ylabel("Click rate in each period")
    gaps.set_ylabel(f"Difference from {drawing.literal(arms[0])} so far")
    for panel in (rates, gaps):
        panel.set_xlabel("Time (UTC)")
        locator = dates.AutoDateLocator(maxticks=6, minticks=2)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
    holds = "for one planned look" if fixed_horizon else "at every look at once"
    caption = f"The band is a 95% interval, clustered by user. It holds {holds}."
    PlotOptions().caption(figure, caption)
    legends.below(figure)
    return figure

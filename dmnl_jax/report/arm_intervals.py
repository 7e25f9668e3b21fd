"""An experiment's means and differences, with intervals that allow for repeated looks.

The errors are clustered by user, with Bell and McCaffrey's correction for leverage. With r the
information so far, an asymptotic confidence sequence (Waudby-Smith and others, 2024) reaches

    √((1 + 1/r)·log((1 + r)/α²))

standard errors each way, in place of 1.96. Student's t then allows for few or unequal users.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

# Each measure's column, and the one of its difference from the baseline.
DIFFERENCES = {
    "click_rate": "difference",
    "revenue": "revenue_difference",
    "diversity": "diversity_difference",
}
_ALPHA = 0.05
# The sequence is narrowest at r = 8, which is set at an error of so many standard deviations of a
# visit: one point, at a click rate of a half.
_BEST_R, _BEST_ERROR = 8, 0.02
_FEW_CLICKS = 30
_BLOCK, _CLEAR_CHANGE = 100, 12.0


class _Estimate(NamedTuple):
    value: float
    error: float
    freedom: float


def periods_of(visits: pd.DataFrame) -> NDArray[np.intp]:
    """A number for each stretch of the `visits` in which the arms had one split of them.

    A user's burst of visits says little of the split, so it counts once in each block.
    """
    codes, times = visits["arm"].cat.codes.to_numpy(), visits["time"].to_numpy()
    seen = pd.DataFrame({"block": np.arange(len(visits)) // _BLOCK, "arm": codes})
    counts = ~seen.assign(cluster=visits["cluster"].to_numpy()).duplicated().to_numpy()
    votes = (codes[:, None] == np.arange(codes.max() + 1)) & counts[:, None]
    starts, stretches = [], [(0, len(visits))]
    while stretches:
        start, end = stretches.pop()
        if cut := _change_in(votes[start:end], times[start:end]):
            starts.append(start + cut)
            stretches += [(start, start + cut), (start + cut, end)]
    return np.searchsorted(np.sort(starts), np.arange(len(visits)), "right")


def _change_in(votes: NDArray[np.bool_], times: NDArray[Any]) -> int:
    """Where the split changes, by the likelihood ratio; or 0 if chance explains the votes."""

    def likelihood(counts: Any) -> Any:
        total = counts.sum(-1)
        return special.xlogy(counts, counts).sum(-1) - special.xlogy(total, total)

    before, whole = votes.cumsum(0)[:-1], votes.sum(0)
    ratios = 2 * (likelihood(before) + likelihood(whole - before) - likelihood(whole))
    if ratios.max(initial=0) < _CLEAR_CHANGE + np.log(len(votes)) + 2 * (len(whole) - 1):
        return 0
    # Of the places that fit about as well, a long pause is where people change things.
    gaps = np.diff(times)
    is_pause = (ratios > ratios.max() - 8) & (gaps > 20 * gaps.mean())
    return int(np.where(is_pause, gaps, 0).argmax() if is_pause.any() else ratios.argmax()) + 1


def summary(visits: pd.DataFrame, fixed_horizon: bool) -> pd.DataFrame:
    """A row for each arm. The first of the arms' categories is the baseline."""
    names = list(visits["arm"].cat.categories)
    arms = visits.groupby("arm", observed=False)
    table = pd.DataFrame({"arm": names, "visits": arms.size(), "users": arms["user"].nunique()})
    alpha = _ALPHA / max(len(names) - 1, 1)
    for measure, difference in DIFFERENCES.items():
        known = visits.dropna(subset=measure)
        own = [known[known["arm"] == name] for name in names]
        means = [_mean(rows, measure) for rows in own]
        gaps = [_Estimate(0 * means[0].value, 0, 1), *(_gap(x, own[0], measure) for x in own[1:])]
        for column, estimates in ((measure, means), (difference, gaps)):
            value, error, freedom = np.array(estimates).T
            value = value.round(12) + 0  # Rounding alone must not part two equal arms.
            reach = error * _multiplier(error, known[measure].std(), freedom, alpha, fixed_horizon)
            ends = np.array([value - reach, value + reach])
            if measure == "click_rate":
                ends = ends.clip(0 if column == measure else -1, 1)
            table[column], table[f"{column}_ci_low"], table[f"{column}_ci_high"] = value, *ends
        if measure == "click_rate":
            table["predicted_click_rate"] = arms["predicted"].mean()
    return table.set_axis(names)


def _multiplier(error: Any, spread: float, freedom: Any, alpha: float, fixed_horizon: bool) -> Any:
    tail: Any = alpha / 2
    if not fixed_horizon:
        r = _BEST_R * (_BEST_ERROR * (spread or 1) / np.where(error > 0, error, spread or 1)) ** 2
        tail = np.maximum(special.ndtr(-np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2))), 1e-30)
    return -special.stdtrit(freedom, tail)


def _pulls(rows: pd.DataFrame, measure: str, weights: Any, means: Any) -> tuple[Any, float]:
    """How far each user moves a mean with these visits' `weights`; and their effective number."""
    shares = weights.groupby(rows["cluster"]).sum()
    pulls = (weights * (rows[measure] - means)).groupby(rows["cluster"]).sum()
    return pulls / np.sqrt(np.maximum(1 - shares, 1e-12)), 1 / (shares**2).sum()


def _mean(rows: pd.DataFrame, measure: str) -> _Estimate:
    mean = rows[measure].mean()
    if rows["cluster"].nunique() < 2:  # One user shows no spread.
        return _Estimate(mean, np.nan, np.nan)
    pulls, users = _pulls(rows, measure, pd.Series(1 / len(rows), rows.index), mean)
    error = max(float(np.linalg.norm(pulls)), 1 / len(rows) if measure == "click_rate" else 0)
    return _Estimate(mean, error, max(users - 1, 1))


def _gap(arm: pd.DataFrame, baseline: pd.DataFrame, measure: str) -> _Estimate:
    """The difference within each period, pooled as a regression with an effect for each would."""
    sizes = [rows.groupby("period").size() for rows in (arm, baseline)]
    information = (1 / (1 / sizes[0] + 1 / sizes[1])).dropna()
    if information.empty:
        return _Estimate(np.nan, np.nan, np.nan)
    sides, means, pulls, users = [], [], [], []
    for rows, size in zip((arm, baseline), sizes, strict=True):
        sides.append(rows := rows[rows["period"].isin(information.index)])
        weights = rows["period"].map(information / information.sum() / size)
        of_periods = rows.groupby("period")[measure].transform("mean")
        own_pulls, own_users = _pulls(rows, measure, weights, of_periods)
        means.append(float(weights @ rows[measure]))
        pulls.append(own_pulls)
        users.append(own_users)
    if min(rows["cluster"].nunique() for rows in sides) < 2:
        return _Estimate(means[0] - means[1], np.nan, np.nan)
    error = float(np.linalg.norm(pulls[0].sub(pulls[1], fill_value=0)))
    clicks = [min(rows["click_rate"].sum(), (1 - rows["click_rate"]).sum()) for rows in sides]
    if min(clicks) < _FEW_CLICKS:  # An arm with no click would seem to be known exactly.
        error = max(error, pd.concat(sides)[measure].std() / information.sum() ** 0.5)
    each = 1 / np.array(users)
    freedom = each.sum() ** 2 / (each**2 / np.maximum(1 / each - 1, 1)).sum()  # Welch's
    return _Estimate(means[0] - means[1], error, freedom)

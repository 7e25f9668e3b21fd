"""An experiment's means and differences, with intervals that allow for repeated looks.

For a mean m = Σ w·y whose weights add up to 1, the errors are clustered by user c, with Bell and
McCaffrey's correction for leverage:

    φ_c   = Σ w·(y - m) / √(1 - Σ w), over the visits of c
    error = √Σ φ_c²

A difference is taken within each period of one split, and the periods are weighted by
1/(1/n₁ + 1/n₂), for the two arms' visits. With r the information so far, an asymptotic confidence
sequence (Waudby-Smith and others, 2024) reaches

    √((1 + 1/r)·log((1 + r)/α²))

standard errors each way, in place of 1.96. α is 0.05 over the number of comparisons. Student's t
then allows for few or unequal users.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

_Floats = NDArray[np.float64]
_Column: TypeAlias = "pd.Series[float]"

# Each measure's column, and the column of its difference from the baseline.
DIFFERENCES = {
    "click_rate": "difference",
    "revenue": "revenue_difference",
    "diversity": "diversity_difference",
}
_ALPHA = 0.05
# The sequence is narrowest at r = 8. That is placed where the error is 0.02 of a visit's standard
# deviation: one percentage point, at a click rate of a half.
_BEST_R, _BEST_ERROR = 8, 0.02
_FEW_CLICKS = 30
_BLOCK, _CLEAR_CHANGE = 100, 12.0


class _ArmEstimate(NamedTuple):
    value: float
    error: float
    freedom: float


def periods_of(visits: pd.DataFrame) -> NDArray[np.intp]:
    """Number the periods in which the arms' split was constant, by binary segmentation.

    A user's burst of visits says little about the split, so it votes once in each block.
    """
    codes, times = visits["arm"].cat.codes.to_numpy(), visits["time"].to_numpy()
    seen = pd.DataFrame({"block": np.arange(len(visits)) // _BLOCK, "arm": codes})
    is_first = ~seen.assign(cluster=visits["cluster"].to_numpy()).duplicated().to_numpy()
    votes = (codes[:, None] == np.arange(codes.max() + 1)) & is_first[:, None]
    starts, stretches = [], [(0, len(visits))]
    while stretches:
        start, end = stretches.pop()
        if cut := _change_in(votes[start:end], times[start:end]):
            starts.append(start + cut)
            stretches += [(start, start + cut), (start + cut, end)]
    return np.searchsorted(np.sort(starts), np.arange(len(visits)), "right")


def _change_in(votes: NDArray[np.bool_], times: _Floats) -> int:
    """The visit at which the split changes, by the likelihood ratio; or 0 if there is none."""

    def likelihood(counts: NDArray[np.intp]) -> _Floats:
        total = counts.sum(-1)
        return np.asarray(special.xlogy(counts, counts).sum(-1) - special.xlogy(total, total))

    before, whole = votes.cumsum(0)[:-1], votes.sum(0)
    ratios = 2 * (likelihood(before) + likelihood(whole - before) - likelihood(whole))
    if ratios.max(initial=0) < _CLEAR_CHANGE + np.log(len(votes)) + 2 * (len(whole) - 1):
        return 0
    # Among the cuts that fit about as well, prefer a long pause: people change things then.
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
        spread = known[measure].std()
        own = [known[known["arm"] == name] for name in names]
        means = [_mean(rows, measure) for rows in own]
        gaps = [_ArmEstimate(0 * means[0].value, 0, 1)]  # NaN if the baseline's mean is unknown
        gaps += [_difference(rows, own[0], measure) for rows in own[1:]]
        for column, estimates in ((measure, means), (difference, gaps)):
            value, error, freedom = np.array(estimates).T
            value = value.round(12) + 0  # So that rounding errors cannot part two equal arms.
            tail = alpha / 2 if fixed_horizon else _sequence_tail(error, spread, alpha)
            margin = error * -special.stdtrit(freedom, tail)
            ends = np.array([value - margin, value + margin])
            if measure == "click_rate":
                ends = ends.clip(0 if column == measure else -1, 1)
            table[column], table[f"{column}_ci_low"], table[f"{column}_ci_high"] = value, *ends
        if measure == "click_rate":
            table["predicted_click_rate"] = arms["predicted"].mean()
    return table.set_axis(names)


def _sequence_tail(error: _Floats, spread: float, alpha: float) -> _Floats:
    """The normal tail probability at the confidence sequence's boundary."""
    r = _BEST_R * (_BEST_ERROR * (spread or 1) / np.where(error > 0, error, spread or 1)) ** 2
    boundary = np.sqrt((1 + 1 / r) * np.log((1 + r) / alpha**2))
    return np.asarray(np.maximum(special.ndtr(-boundary), 1e-30))


def _influences(rows: pd.DataFrame, weights: _Column, residuals: _Column) -> tuple[_Column, float]:
    """Each user's φ, for a mean with these visits' `weights`; and the effective number of users."""
    shares = weights.groupby(rows["cluster"]).sum()
    sums = (weights * residuals).groupby(rows["cluster"]).sum()
    return sums / np.sqrt(np.maximum(1 - shares, 1e-12)), 1 / (shares**2).sum()


def _mean(rows: pd.DataFrame, measure: str) -> _ArmEstimate:
    mean = rows[measure].mean()
    if rows["cluster"].nunique() < 2:  # One user shows no spread.
        return _ArmEstimate(mean, np.nan, np.nan)
    phi, users = _influences(rows, pd.Series(1 / len(rows), rows.index), rows[measure] - mean)
    error = max(float(np.linalg.norm(phi)), 1 / len(rows) if measure == "click_rate" else 0)
    return _ArmEstimate(mean, error, max(users - 1, 1))


def _difference(arm: pd.DataFrame, baseline: pd.DataFrame, measure: str) -> _ArmEstimate:
    """The difference within each period, pooled as a regression with an effect for each would."""
    sizes = [rows.groupby("period").size() for rows in (arm, baseline)]
    information = (1 / (1 / sizes[0] + 1 / sizes[1])).dropna()
    if information.empty:
        return _ArmEstimate(np.nan, np.nan, np.nan)
    sides = [rows[rows["period"].isin(information.index)] for rows in (arm, baseline)]
    means, influences = [], []
    for rows, size in zip(sides, sizes, strict=True):
        weights = rows["period"].map(information / information.sum() / size)
        residuals = rows[measure] - rows.groupby("period")[measure].transform("mean")
        means.append(float(weights @ rows[measure]))
        influences.append(_influences(rows, weights, residuals))
    if min(rows["cluster"].nunique() for rows in sides) < 2:
        return _ArmEstimate(means[0] - means[1], np.nan, np.nan)
    phi, users = zip(*influences, strict=True)
    error = float(np.linalg.norm(phi[0].sub(phi[1], fill_value=0)))
    clicks = [min(rows["click_rate"].sum(), (1 - rows["click_rate"]).sum()) for rows in sides]
    if min(clicks) < _FEW_CLICKS:  # An arm with no click would seem to be known exactly.
        error = max(error, pd.concat(sides)[measure].std() / information.sum() ** 0.5)
    each = 1 / np.array(users)
    freedom = each.sum() ** 2 / (each**2 / np.maximum(1 / each - 1, 1)).sum()  # Welch's
    return _ArmEstimate(means[0] - means[1], error, freedom)

"""`compare_arms`: an experiment's arms from a journal, with intervals clustered by user."""

import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from datetime import date

import numpy as np
import pandas as pd
from scipy import stats

from dmnl_jax.core.errors import InputError, ResultWarning, unknown
from dmnl_jax.core.settings import POSITIVE
from dmnl_jax.logs import journal, journal_visits
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.names import name_of
from dmnl_jax.report.arm_intervals import periods_of, summary
from dmnl_jax.stored.files import path_of
from dmnl_jax.tables.names import listed

Time = str | float | date | np.datetime64 | None

_SIGNIFICANCE = 1e-3
# A user dominates an arm above this share of its visits, and this multiple of its median user's.
_DOMINANT_SHARE, _DOMINANT_TIMES = 0.1, 10


def compare_arms(
    journal: str | os.PathLike[str],
    baseline: str | None = None,
    *,
    plot: str | os.PathLike[str] | None = None,
    fixed_horizon: bool = False,
    split: Mapping[str, float] | None = None,
    exclude: Collection[object] = (),
    since: Time = None,
    until: Time = None,
) -> pd.DataFrame:
    """A row for each arm of the offers in a `LiveAgent`'s journal, with the baseline first.

    The columns are `arm`, `visits` and `users`; the `click_rate`, and the `predicted_click_rate`
    as each offer was made; the `revenue` and the `diversity` of a visit; and the differences from
    the baseline: `difference`, `revenue_difference` and `diversity_difference`. A 95% interval is
    under its estimate's name with `_ci_low` and `_ci_high`.

    The intervals are clustered by user. They hold at every look at once and for all the arms, so a
    test may be watched, and stopped at any time. Arms are compared within the periods of one split.
    What cannot be estimated is NaN, and a warning says why.

    Args:
        journal: its path.
        baseline: the arm that the others are compared with. By default, the first in the journal.
        plot: a .png, .pdf or .svg file, to draw the arms over time in.
        fixed_horizon: give narrower intervals, which hold for one look that was planned in advance.
        split: each arm's intended share of users. If the counts differ, there are no intervals.
        exclude: the ids of users to leave out, such as robots.
        since: the first time to include, such as "2026-03-01". It is in UTC unless it has a zone.
        until: the time at which to stop, which is not included.
    """
    visits, cautions = _visits_in(journal)
    visits = _selected(visits, exclude, since, until, cautions)
    arms = list(visits["arm"].unique())
    baseline = arms[0] if baseline is None else str(baseline)
    if baseline not in arms:
        raise unknown("arm", baseline, arms)
    visits["arm"] = pd.Categorical(visits["arm"], [baseline, *sorted({*arms} - {baseline})])
    visits["period"] = periods_of(visits)
    if (lacking := visits["revenue"].isna()).any():
        if (visits["revenue"] > 0).any():
            names = listed([*map(repr, visits["arm"][lacking].unique())])
            cautions.append(f"Revenue is not compared, since clicks in {names} have none recorded.")
        visits["revenue"] = np.nan
    mismatch = "" if split is None else _mismatch(visits, split)

    def summarise(visits: pd.DataFrame) -> pd.DataFrame:
        table = summary(visits, fixed_horizon)
        if mismatch:
            table[table.filter(like="_ci_").columns] = np.nan
        return table

    table = summarise(visits)
    for caution in filter(None, (*cautions, mismatch, *_cautions(visits, table))):
        warnings.warn(caution, ResultWarning, stacklevel=2)
    if plot is not None:
        from dmnl_jax.report import arms_figure, drawing

        drawing.save(arms_figure.draw(visits, summarise, fixed_horizon), path_of(plot))
    return table


def _visits_in(source: object) -> tuple[pd.DataFrame, list[str]]:
    """A row for each visit that has an arm, and warnings. A guest's visit is its own cluster."""
    if not isinstance(source, str | os.PathLike) or (text := journal.text_of(source)) is None:
        raise InputError(f"There is no live agent's journal with visits at {source!s:.200}.")
    recorded = journal_visits.visits_in(str(source), text, keeps_empty=True)
    rows = [_row(entry) for entry in recorded.entries.values() if entry.arm is not None]
    if not rows:
        raise InputError(f"No visit in {source} has an arm. Give each offer one, with arm=.")
    visits = pd.DataFrame(rows).astype({"predicted": float, "diversity": float, "revenue": float})
    users, cautions = pd.factorize(visits["user"])[0], [*recorded.cautions]
    visits["cluster"] = np.where(users < 0, len(users) + visits.index, users)
    if recent := _awaiting_clicks(visits, recorded.late_clicks):
        caution = f"The last {recent:,} visits are left out, as late clicks are still to come."
        cautions.append(caution)
    return visits.iloc[: len(visits) - recent], cautions


def _awaiting_clicks(visits: pd.DataFrame, late_clicks: list[tuple[float, float]]) -> int:
    """How many of the last visits to leave out, so that few late clicks are still missing."""
    if not late_clicks:
        return 0
    offered, reported = np.array(late_clicks).T
    ages = max(reported.max(), visits["time"].max()) - visits["time"].to_numpy()
    longer = len(offered) - np.sort(reported - offered).searchsorted(1.1 * ages, "right")
    to_come = longer.cumsum() / len(visits)
    return int((to_come > max(2, visits["click_rate"].sum() ** 0.5 / 4)).sum())


def _selected(
    visits: pd.DataFrame, exclude: Collection[object], since: Time, until: Time, cautions: list[str]
) -> pd.DataFrame:
    excluded = {*map(name_of, [exclude] if isinstance(exclude, str) else exclude)}
    if absent := sorted(excluded - {*visits["user"]}):
        cautions.append(f"No visit is by {listed([*map(repr, absent)])}, so none is excluded.")
    start, end = _seconds("since", since, -np.inf), _seconds("until", until, np.inf)
    is_taken = ~visits["user"].isin(excluded) & visits["time"].between(start, end, "left")
    if not is_taken.any():
        first, last = pd.to_datetime(visits["time"].iloc[[0, -1]], unit="s").dt.floor("s")
        raise InputError(f"No visit is selected. The journal goes from {first} to {last}, in UTC.")
    return visits[is_taken].reset_index(drop=True)


def _seconds(name: str, given: Time, default: float) -> float:
    if given is None or isinstance(given, int | float):
        return default if given is None else given
    try:
        return float(pd.to_datetime(given, format="ISO8601", utc=True).timestamp())
    except (ValueError, TypeError, AttributeError):
        message = f"{name} must be a time such as 2026-03-01 09:00, not {given!r}."
        raise InputError(message) from None


def _mismatch(visits: pd.DataFrame, split: Mapping[str, float]) -> str:
    """A warning of a sample ratio mismatch, by a χ² test of the users against `split`; or ""."""
    POSITIVE.check("Each share of the split", [*split.values()])
    shares = pd.Series({str(arm): share for arm, share in split.items()})
    users = visits.groupby(visits["arm"].astype(str))["cluster"].nunique()
    if unnamed := [arm for arm in users.index if arm not in shares]:
        raise InputError(f"split gives no share to {listed([*map(repr, unnamed)])}.")
    users = users.reindex(shares.index, fill_value=0)
    p = stats.chisquare(users, shares / shares.sum() * users.sum()).pvalue
    if not p < _SIGNIFICANCE:
        return ""
    counts = ", ".join(f"{count:,} in {arm!r}" for arm, count in users.items())
    return (
        f"There are no intervals, since the users do not fit the split: {counts} (p = {p:.1g}). "
        "Some visits may be lost or wrongly assigned. If the split changed, select one period."
    )


def _row(entry: Entry) -> dict[str, object]:
    revenues, choice = entry.others.get("revenues"), entry.choice
    known = {x: getattr(entry, x) for x in ("time", "arm", "user", "predicted", "diversity")}
    if choice is None:
        return known | {"click_rate": 0.0, "revenue": 0.0}
    return known | {"click_rate": 1.0, "revenue": revenues[choice] if revenues else None}


def _cautions(visits: pd.DataFrame, table: pd.DataFrame) -> Iterator[str]:
    if len(visits["arm"].cat.categories) == 1:
        yield "The journal has one arm, so there is nothing to compare it with."
    if shared := int((visits.groupby("user")["arm"].nunique() > 1).sum()):
        yield (
            f"{shared:,} of {visits['user'].nunique():,} users were in several arms. The intervals "
            "allow for that, but what one arm showed them may have changed their clicks in "
            "another. Assign each user to one arm."
        )
    if visits["user"].isna().all():
        yield (
            "No visit has a user, so each is taken as another person's. If people come back, the "
            "intervals are too narrow. Give each Context its user_id."
        )
    if (changes := visits["period"].max()) > 0:
        yield (
            f"The split changed {'once' if changes == 1 else f'{changes} times'}, so arms are "
            "compared within its periods. A difference is then not that of the overall rates."
        )
    for arm, own in visits.groupby("arm", observed=True):
        if np.isnan(table["difference"][arm]):
            yield f"Arm {arm!r} never ran beside the baseline, so the two cannot be compared."
        sizes, median = own["user"].value_counts(), own["cluster"].value_counts().median()
        most = max(_DOMINANT_SHARE * len(own), _DOMINANT_TIMES * median)
        for user, size in sizes[sizes > most].items():
            yield (
                f"The user {user!r} has {size / len(own):.0%} of the visits of arm {arm!r}, which "
                "widens its intervals. If that is a robot, exclude it."
            )

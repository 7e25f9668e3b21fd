"""`compare_arms`: an experiment's arms from a journal, with intervals clustered by user."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dmnl_jax.data.log import journal, journal_visits
from dmnl_jax.data.log.journal import Entry
from dmnl_jax.errors import InputError, ResultWarning, unknown

# Each measure's column, and the one of its difference from the baseline.
DIFFERENCES = {
    "click_rate": "difference",
    "revenue": "revenue_difference",
    "diversity": "diversity_difference",
}
_Z = float(special.ndtri(0.975))
_FEW_USERS, _FEW_CLICKS = 30, 10


def compare_arms(
    journal: str | os.PathLike[str],
    baseline: str | None = None,
    *,
    plot: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """A row for each arm of the offers in a `LiveAgent`'s journal, with the baseline first.

    The columns are `arm`, `visits` and `users`; the `click_rate`, and the `predicted_click_rate`
    as each offer was made; the `revenue` and the `diversity` of a visit; and the differences from
    the baseline: `difference`, `revenue_difference` and `diversity_difference`. A 95% interval is
    under its estimate's name with `_ci_low` and `_ci_high`.

    The intervals are clustered by user, and hold for one look at a time that was fixed in advance.
    Stopping as soon as one excludes 0 finds far more than 5% of false differences.

    Args:
        journal: its path.
        baseline: the arm that the others are compared with. By default, the first in the journal.
        plot: a .png, .pdf or .svg file, to draw the arms over time in.
    """
    visits, cautions = _visits_in(journal)
    arms = list(visits["arm"].unique())
    if (baseline := arms[0] if baseline is None else str(baseline)) not in arms:
        raise unknown("arm", baseline, arms)
    visits["arm"] = pd.Categorical(visits["arm"], [baseline, *sorted({*arms} - {baseline})])
    table = summary(visits)
    for caution in (*cautions, *_cautions(visits)):
        warnings.warn(caution, ResultWarning, stacklevel=2)
    if plot is not None:
        from dmnl_jax.report import arms_figure, drawing

        drawing.save(arms_figure.draw(visits, summary), Path(plot))
    return table


def _visits_in(source: Any) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """A guest's visit is a cluster of its own."""
    if not isinstance(source, str | os.PathLike) or (text := journal.text_of(source)) is None:
        raise InputError(f"There is no live agent's journal with visits at {source!s:.200}.")
    entries, _, cautions = journal_visits.visits_in(str(source), text)
    if not (rows := [_row(entry) for entry in entries.values() if entry.arm is not None]):
        raise InputError(f"No visit in {source} has an arm. Give each offer one, with arm=.")
    visits = pd.DataFrame(rows).astype({"predicted": float, "diversity": float})
    users = pd.factorize(visits["user"])[0]
    return visits.assign(cluster=np.where(users < 0, len(users) + visits.index, users)), cautions


def _row(entry: Entry) -> dict[str, Any]:
    revenues = entry.others.get("revenues") or [1.0] * len(entry.features)
    return {
        **{
            name: getattr(entry, name) for name in ("time", "arm", "user", "predicted", "diversity")
        },
        "click_rate": float(entry.choice is not None),
        "revenue": 0.0 if entry.choice is None else revenues[entry.choice],
    }


def summary(visits: pd.DataFrame) -> pd.DataFrame:
    """The first of the arms' categories is the baseline."""
    arms = visits.groupby("arm", observed=False)
    table = pd.DataFrame({"visits": arms.size(), "users": arms["user"].nunique()})
    for measure, difference in DIFFERENCES.items():
        means, errors, errors_of_gaps = _means(visits.dropna(subset=measure), measure)
        for name, values, error in (
            (measure, means, errors),
            (difference, means - means[0], errors_of_gaps),
        ):
            table[name] = values
            table[f"{name}_ci_low"], table[f"{name}_ci_high"] = (
                values - _Z * error,
                values + _Z * error,
            )
        if measure == "click_rate":
            table["predicted_click_rate"] = arms["predicted"].mean()
    table.insert(0, "arm", names := list(table.index))
    return table.set_axis(names)


def _means(visits: pd.DataFrame, measure: str) -> tuple[Any, Any, Any]:
    """Each arm's mean, its standard error, and that of its difference from the first arm's.

    These are the cluster-robust errors of a regression on the arms, with Stata's correction.
    """
    arms = visits.groupby("arm", observed=False)[measure]
    pulls: Any = (visits[measure] - arms.transform("mean")) / arms.transform("size")
    pulls = pulls.groupby([visits["cluster"], visits["arm"]], observed=False).sum().to_numpy()
    pulls = pulls.reshape(-1, count := len(means := arms.mean().to_numpy()))
    correction = (
        len(pulls) / max(len(pulls) - 1, 1) * (len(visits) - 1) / max(len(visits) - count, 1)
    )
    errors, of_gaps = (np.sqrt(correction * (x**2).sum(0)) for x in (pulls, pulls - pulls[:, :1]))
    # One cluster shows no spread.
    is_told = visits.groupby("arm", observed=False)["cluster"].nunique().to_numpy() > 1
    return means, np.where(is_told, errors, np.nan), np.where(is_told & is_told[0], of_gaps, np.nan)


def _cautions(visits: pd.DataFrame) -> Iterator[str]:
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
    for arm, own in visits.groupby("arm", observed=True):
        sizes, clicks = own.groupby("cluster").size(), own["click_rate"].sum()
        if (effective := sizes.sum() ** 2 / (sizes**2).sum()) < _FEW_USERS or clicks < _FEW_CLICKS:
            yield (
                f"Arm {arm!r} has {clicks:,.0f} clicks, and the weight of {effective:,.0f} equally "
                "active users. With so few, its intervals are too narrow."
            )

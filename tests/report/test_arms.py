import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dmnl_jax as dj
from tests.cli.test_commands import dmnl  # noqa: F401

LINE = {
    **{"dmnl_jax_journal": 2, "items": None, "categories": None, "feature_names": None},
    **{"features": [[0.0]], "others": {}, "agent": "a"},
}


def experiment(rng, lift=0.0, users=200, by_user=True):
    """Users' click rates run from almost 0 to almost 1, and some come ten times as often."""
    rates, arms = rng.beta(0.5, 1.5, users), rng.choice(["old", "new"], users)
    user = rng.permutation(np.arange(users).repeat(rng.integers(1, 11, users)))
    arm = arms[user] if by_user else rng.choice(["old", "new", "third"], len(user))
    clicks = rng.random(len(user)) < rates[user] + lift * (arm == "new")
    return pd.DataFrame({"user": user.astype(str), "arm": arm, "click": 1 * clicks})


def journal_of(visits, path):
    lines = (
        LINE
        | {"visit": str(n), "number": n, "time": n, "choice": 0 if click else None}
        | {"user": user, "arm": arm}
        for n, user, arm, click in visits.itertuples()
    )
    path.write_text("\n".join(map(json.dumps, lines)))
    return path


@pytest.mark.slow
def test_of_400_tests_between_equal_arms_about_5_percent_miss_0(rng, tmp_path):
    rows = [
        dj.compare_arms(journal_of(experiment(rng), tmp_path / "visits.jsonl"), "old").loc["new"]
        for _ in range(400)
    ]
    misses = np.mean([row["difference_ci_low"] * row["difference_ci_high"] > 0 for row in rows])
    assert 0.03 <= misses <= 0.08


@pytest.mark.parametrize("by_user", [True, False])
def test_the_intervals_equal_statsmodels_and_find_a_true_lift(rng, tmp_path, by_user):
    visits = experiment(rng, lift=0.1, users=2000, by_user=by_user)
    with warnings.catch_warnings(record=True, action="always") as caught:
        arms = dj.compare_arms(journal_of(visits, tmp_path / "visits.jsonl"), baseline="old")
    assert ["were in several arms" in str(w.message) for w in caught] == [True] * (not by_user)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": visits["user"].astype(int)}}
    fitted = smf.ols("click ~ C(arm, Treatment('old'))", visits).fit(**clustered).conf_int()
    interval = arms.loc["new", ["difference_ci_low", "difference_ci_high"]].astype(float)
    np.testing.assert_allclose(interval, fitted.iloc[1], 1e-9)
    np.testing.assert_allclose(arms.filter(like="click_rate_ci").loc["old"], fitted.iloc[0], 1e-9)
    assert 0 < interval.iloc[0] < 0.1 < interval.iloc[1]


@pytest.mark.slow
def test_a_served_experiment_has_its_revenue_diversity_and_predictions(rng, dmnl, tmp_path):  # noqa: F811
    problem = dj.Problem(dim=1, assortment_size=2, diversity=dj.ExponentialDecay())
    live, rows = dj.LiveAgent(dj.AdaptiveDMNL(), problem, journal=tmp_path / "visits.jsonl"), []
    for number in range(500):
        context = dj.Context(rng.normal(size=(3, 1)), [*"xxy"], revenues=[1, 2, 4], user_id=number)
        arm, shown = [("$a$", [0, 1]), (7, [2, 0]), (None, [0])][number % 3]
        predicted = live.predict(context, shown).sum()
        click = rng.random() < 0.4
        live.report(live.offer(context, shown=shown, arm=arm).ticket, 0 if click else None)
        rows.append((str(arm), click, predicted, click * context.revenues[shown[0]]))
    columns = ["click_rate", "predicted_click_rate", "revenue"]
    expected = pd.DataFrame(rows, columns=["arm", *columns]).groupby("arm").mean().iloc[:2]
    status, out, _ = dmnl("compare visits.jsonl --baseline $a$")
    arms = pd.read_csv(tmp_path / "comparison" / "arms.csv")
    np.testing.assert_allclose(arms[columns], expected, atol=1e-5)
    np.testing.assert_allclose(arms["diversity"], [2 / 3, 1], atol=1e-5)
    assert status == 0 and "one look" in out and (tmp_path / "comparison" / "arms.png").exists()
    assert "Unknown arm 'old'" in dmnl("compare visits.jsonl --baseline old")[2]


def test_few_users_or_none_get_a_warning_and_no_arm_a_refusal(rng, tmp_path):
    visits, path = experiment(rng, users=20), tmp_path / "visits.jsonl"
    with pytest.warns(dj.ResultWarning, match="intervals are too narrow"):
        dj.compare_arms(journal_of(visits, path), plot=tmp_path / "arms.pdf")
    with pytest.warns(dj.ResultWarning) as caught:
        dj.compare_arms(journal_of(visits.assign(user=None), path))
    assert "No visit has a user" in str(caught[0].message)
    with pytest.raises(dj.InputError, match="has an arm"):
        dj.compare_arms(journal_of(visits.assign(arm=None), path))

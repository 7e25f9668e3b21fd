import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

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
        dj.compare_arms(
            journal_of(experiment(rng), tmp_path / "visits.jsonl"), "old", fixed_horizon=True
        ).loc["new"]
        for _ in range(400)
    ]
    misses = np.mean([row["difference_ci_low"] * row["difference_ci_high"] > 0 for row in rows])
    assert 0.03 <= misses <= 0.08


@pytest.mark.parametrize("by_user", [True, False])
def test_the_intervals_equal_statsmodels_and_find_a_true_lift(rng, tmp_path, by_user):
    visits = experiment(rng, lift=0.1, users=2000, by_user=by_user)
    with warnings.catch_warnings(record=True, action="always") as caught:
        arms = dj.compare_arms(
            journal_of(visits, tmp_path / "visits.jsonl"), "old", fixed_horizon=True
        )
    assert ["were in several arms" in str(w.message) for w in caught] == [True] * (not by_user)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": visits["user"].astype(int)}}
    fitted = smf.ols("click ~ C(arm, Treatment('old'))", visits).fit(**clustered).conf_int()
    interval = arms.loc["new", ["difference_ci_low", "difference_ci_high"]].astype(float)
    wider = 1 if by_user else stats.norm.isf(0.0125) / stats.norm.isf(0.025)  # for a third arm
    own = arms.filter(like="click_rate_ci").loc["old"]
    for found, expected in ((interval, fitted.iloc[1]), (own, fitted.iloc[0])):
        assert found.mean() == pytest.approx(expected.mean(), 1e-9)
        assert np.ptp(found) == pytest.approx(wider * np.ptp(expected), 0.005)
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
    assert (
        status == 0 and "however often" in out and (tmp_path / "comparison" / "arms.png").exists()
    )
    assert "Unknown arm 'old'" in dmnl("compare visits.jsonl --baseline old")[2]


def test_the_default_interval_is_the_confidence_sequence(rng, tmp_path):
    visits = experiment(rng, users=4000)
    path = journal_of(visits, tmp_path / "visits.jsonl")
    watched, planned = (
        np.ptp(
            dj.compare_arms(path, "old", fixed_horizon=x).filter(regex="^difference_").loc["new"]
        )
        for x in (False, True)
    )
    error = planned / 2 / 1.96
    r = 8 * (0.02 * visits["click"].std() / error) ** 2
    assert watched / 2 / error == pytest.approx(
        np.sqrt((1 + 1 / r) * np.log((1 + r) / 0.05**2)), 0.005
    )


def test_arms_are_compared_within_the_periods_of_one_split(rng, tmp_path):
    late = np.arange(4000) >= 2000
    arm = np.where(rng.random(4000) < np.where(late, 0.5, 0.1), "new", "old")
    click = 1 * (rng.random(4000) < np.where(late, 0.5, 0.1))
    visits = pd.DataFrame({"user": np.arange(4000).astype(str), "arm": arm, "click": click})
    with pytest.warns(dj.ResultWarning, match="The split changed once"):
        arms = dj.compare_arms(path := journal_of(visits, tmp_path / "visits.jsonl"), "old")
    expected = smf.ols("click ~ late + C(arm, Treatment('old'))", visits.assign(late=late)).fit()
    assert arms["difference"]["new"] == pytest.approx(expected.params.iloc[-1], abs=0.003)
    assert arms["click_rate"].diff()["new"] > 0.15
    first = dj.compare_arms(path, "old", since="1970-01-01 00:00:10", until=2000)
    assert first["visits"].sum() == 1990
    in_turn = journal_of(visits.assign(arm=np.where(late, "new", "old")), path)
    with pytest.warns(dj.ResultWarning) as caught:
        assert np.isnan(dj.compare_arms(in_turn, "old")["difference"]["new"])
    assert "never ran beside" in str(caught[-1].message)


def test_a_robot_is_named_wins_nothing_and_can_be_excluded(rng, tmp_path):
    visits = experiment(rng, users=1000)
    is_robot = rng.random(len(visits)) < 0.4
    clean = dj.compare_arms(journal_of(visits[~is_robot], tmp_path / "clean.jsonl"), "old")
    visits.loc[is_robot] = "bot-1", "new", 0
    with pytest.warns(dj.ResultWarning, match="'bot-1' has .* of arm 'new'"):
        arms = dj.compare_arms(path := journal_of(visits, tmp_path / "visits.jsonl"), "old")
    assert arms["difference"]["new"] < -0.1 and arms["difference_ci_high"]["new"] > 0
    pd.testing.assert_frame_equal(dj.compare_arms(path, "old", exclude=["bot-1"]), clean)


def test_a_split_that_the_users_belie_withholds_the_intervals(rng, dmnl, tmp_path):  # noqa: F811
    path = journal_of(experiment(rng, users=1000), tmp_path / "visits.jsonl")
    assert dj.compare_arms(path, split={"old": 1, "new": 1})["difference_ci_low"].notna().all()
    status, _, errors = dmnl("compare visits.jsonl --split old=0.6,new=0.4")
    assert status == 0 and "do not fit the split" in errors
    assert pd.read_csv("comparison/arms.csv").filter(like="_ci_").isna().all(axis=None)
    assert "no share to 'new'" in dmnl("compare visits.jsonl --split old=1")[2]
    assert "since must be a time" in dmnl("compare visits.jsonl --since 01/02/2026")[2]


def test_an_empty_offer_is_a_visit_and_revenue_needs_every_arm(tmp_path):
    kinds = [
        {"arm": "old", "choice": 0},
        {"arm": "new", "choice": 0, "others": {"revenues": [20.0]}},
        {"arm": "old"},
        {"arm": "new", "features": []},
    ]
    lines = (LINE | {"visit": str(n), "time": n, "user": str(n)} | kinds[n % 4] for n in range(200))
    (path := tmp_path / "visits.jsonl").write_text("\n".join(map(json.dumps, lines)))
    with pytest.warns(dj.ResultWarning, match="Revenue is not compared, since clicks in 'old'"):
        arms = dj.compare_arms(path)
    assert arms["visits"].tolist() == [100, 100] and arms["difference"].tolist() == [0, 0]
    assert arms.filter(like="revenue").isna().all(axis=None)


def test_visits_whose_late_clicks_are_still_to_come_are_left_out(tmp_path):
    """Every other visit is clicked: at once in one arm, and 1,000 s later in the other."""
    lines = []
    for n in range(4000):
        offer = LINE | {"visit": str(n), "number": n, "time": n, "user": str(n), "arm": "on"[n % 2]}
        lines.append(offer | ({"choice": 0} if n % 4 == 0 else {"expired": True}))
        if n % 4 == 1 and n < 3000:
            lines.append(offer | {"late": True, "features": [], "time": n + 1000, "choice": 0})
    (path := tmp_path / "visits.jsonl").write_text("\n".join(map(json.dumps, lines)))
    with pytest.warns(dj.ResultWarning, match="late clicks are still to come"):
        assert abs(dj.compare_arms(path)["difference"]["n"]) < 0.03


def test_no_users_get_a_warning_and_no_arm_a_refusal(rng, tmp_path):
    visits, path = experiment(rng, users=20), tmp_path / "visits.jsonl"
    dj.compare_arms(journal_of(visits, path), plot=tmp_path / "arms.pdf")
    with pytest.warns(dj.ResultWarning) as caught:
        dj.compare_arms(journal_of(visits.assign(user=None), path))
    assert "No visit has a user" in str(caught[0].message)
    with pytest.raises(dj.InputError, match="has an arm"):
        dj.compare_arms(journal_of(visits.assign(arm=None), path))

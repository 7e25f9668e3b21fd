"""With no flags, the model follows what the log shows; or there is no verdict, and a reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import dmnl_jax as dj
from dmnl_jax.sweep import what_if
from tests import samples
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.fit.test_verdicts import assert_no_verdict, pairs

ANSWERS = ["net_diversity_weight", "one_more_category", "dissimilarity"]


def answers(fit):
    return [fit.statistics[name] for name in ANSWERS]


def covers(fit, value, name="net_diversity_weight"):
    return fit.statistics[f"{name}_ci_low"] < value < fit.statistics[f"{name}_ci_high"]


def log_of(rng, utilities, categories, **columns):
    """Plain MNL's choices. An item whose utility is -inf is not shown."""
    visits, size = utilities.shape
    place = (np.c_[utilities, np.zeros(visits)] + rng.gumbel(size=(visits, size + 1))).argmax(1)
    columns |= {"visit": np.arange(visits)[:, None], "category": categories}
    columns |= {"chosen": 1 * (place[:, None] == np.arange(size))}
    cells = {name: np.broadcast_to(x, utilities.shape).ravel() for name, x in columns.items()}
    return pd.DataFrame(cells)[np.isfinite(utilities).ravel()]


DAYS = pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(20), "D")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("date", lambda day, visit: DAYS[day]),
        ("when", lambda day, visit: DAYS[day].strftime("%d.%m.%Y")),
        ("week", lambda day, visit: day),
        ("seen", lambda day, visit: 1_780_000_000 + 432 * visit),
    ],
)
def test_busy_days_with_varied_offers_are_not_taken_for_a_taste(rng, name, times):
    frame = pairs(rng, 20, 200)
    frame[name] = times(frame.pop("who").str[1:].astype(int), frame["visit"])
    fit = dj.fit_log(frame.sample(frac=1, random_state=0))
    assert covers(fit, 0) and "differences within periods" in fit.report
    assert dj.fit_log(frame, pooled=True).statistics["net_diversity_weight_ci_low"] > 1


def test_the_estimate_within_periods_is_near_that_with_an_effect_for_each(rng):
    frame = pairs(rng, 10, 1000, weight=1.0, tailoring=1.0).rename(columns={"who": "period"})
    visits = frame.groupby("visit").agg({"period": "first", "category": "max", "chosen": "max"})
    terms = pd.get_dummies(visits["period"], dtype=float).assign(g=visits["category"] / 2)
    terms["price"] = np.log(np.exp(-frame["price"]).groupby(frame["visit"]).sum())
    expected = sm.Logit(visits["chosen"], terms).fit(disp=0)
    found = dj.fit_log(frame).models.set_index("model")["diversity_weight"]["DMNL, within periods"]
    assert found == pytest.approx(expected.params["g"], abs=expected.bse["g"] / 2)


def test_a_switch_from_one_day_to_the_next_gives_no_verdict_and_no_gain(rng):
    frame = pairs(rng, 2000, 1).drop(columns="who")
    frame["date"] = DAYS[frame.groupby("visit")["category"].transform("max")]
    with pytest.warns(dj.ResultWarning, match="--pooled"):
        assert_no_verdict(fit := dj.fit_log(frame), "from one period to the next")
    assert "No gain is given" in what_if.gains(fit.catalog, None, None)


@pytest.mark.parametrize("categories", [4, 60, None])
def test_offers_that_put_people_off_by_their_size_show_no_dislike(rng, categories):
    size = rng.integers(2, 7, (8000, 1))
    utilities = np.where(np.arange(6) < size, -1 - 0.6 * np.log(size), -np.inf)
    shown = rng.integers(categories, size=(8000, 6)) if categories else np.arange(6)
    frame = log_of(rng, utilities, shown, price=rng.normal(size=(8000, 6)))
    if categories:
        assert covers(dj.fit_log(frame), 0)
        assert not covers(dj.fit_log(frame, pooled=True), 0, "diversity_weight")
    else:
        with pytest.warns(dj.ResultWarning):
            assert_no_verdict(dj.fit_log(frame), "g only counts items")


def test_better_items_in_varied_offers_are_not_taken_for_a_taste(rng):
    quality, is_varied = np.sort(rng.normal(0, 0.5, 1200)), rng.random((5000, 1)) < 0.5
    steps = np.where(rng.random((5000, 4)) < 0.2 + 0.6 * is_varied, 1, 4)
    items = rng.integers(0, 700, (5000, 1)) + 400 * is_varied + steps.cumsum(1)
    frame = log_of(rng, quality[items] - 2, items % 4, sku=items, x=rng.normal(size=(5000, 4)))
    assert covers(fit := dj.fit_log(frame), 0, "one_more_category")
    assert dj.fit_log(frame, item_effects=False).statistics["one_more_category_ci_low"] > 0
    assert fit.predict(frame.drop(columns="sku")).mean() == pytest.approx(
        frame["chosen"].mean(), 0.1
    )


@pytest.mark.parametrize(("size", "fewest", "weight"), [(10, 12, 0.3), (6, 1, 0.8)])
def test_rho_is_estimated_where_a_half_does_not_suit(rng, size, fewest, weight):
    categories = rng.integers(rng.integers(fewest, 13, (8000, 1)), size=(8000, size))
    counts = (np.diff(np.sort(categories)) > 0).sum(1, keepdims=True) + 1
    x = rng.normal(size=categories.shape)
    frame = log_of(rng, x - 5 + weight * (1 - 0.85**counts) / 0.15, categories, x=x)
    found = dj.fit_log(frame).statistics
    assert found["rho"] > 0.5 and found["rho_ci_low"] <= 0.85 <= found["rho_ci_high"]
    assert dj.fit_log(frame, rho=0.5).statistics["rho"] == 0.5


def test_a_clean_log_keeps_the_plain_model(rng):
    frame = samples.visits(rng, 4000, weight=0.8, categories=4)
    plain = dj.fit_log(frame, rho=0.5, item_effects=False, pooled=True)
    frame = frame.assign(
        date=DAYS[frame["visit"] % 20], device=np.where(frame["visit"] % 3, "a", "b")
    )
    assert dj.fit_log(frame.assign(row=frame.index)).statistics == plain.statistics


def test_an_outcome_that_nobody_named_leaves_the_answers_as_they_were(rng):
    frame = samples.visits(rng, 6000, weight=1.5)
    clicked = frame.groupby("visit")["chosen"].transform("max")
    fit = dj.fit_log(frame.assign(dwell=np.exp(2 * clicked + rng.normal(0, 0.7, 6000).repeat(4))))
    np.testing.assert_allclose(answers(fit), answers(dj.fit_log(frame)), rtol=1e-4)
    assert "The answers leave out dwell" in fit.report


@pytest.mark.parametrize("is_text", [False, True])
def test_a_confounder_that_nobody_named_gives_no_verdict_until_it_is_named(rng, is_text):
    level = rng.integers(0, 3, (4000, 1))
    categories = np.c_[0 * level, rng.random((4000, 1)) < special.expit(2 * level - 2)]
    x = rng.normal(size=(4000, 2))
    tier = np.array(["new", "silver", "gold"])[level] if is_text else level
    frame = log_of(rng, x + level - 2, categories, x=x, tier=tier)
    with pytest.warns(dj.ResultWarning, match="--features"):
        assert_no_verdict(fit := dj.fit_log(frame), "The answers depend on 'tier'")
    assert "dissimilarity" not in fit.statistics
    assert covers(dj.fit_log(dj.read_log(frame, features=["x", "tier"])), 0)


def test_blanks_that_nobody_named_cost_no_visits(rng):
    frame = samples.visits(rng, 3000)
    visits = frame.groupby("visit")
    bounced = ~visits["chosen"].transform("any") & (visits["category"].transform("nunique") < 3)
    frame["seconds"] = pd.Series(rng.gamma(2, 10, 3000).repeat(4)).mask(bounced)
    frame["paid"] = frame["price"].where(frame["chosen"] == 1)
    fit = dj.fit_log(frame)
    assert fit.statistics["visits"] == 3000 and covers(fit, 0)
    assert list(fit.coefficients["term"]) == ["intercept", "g", "price", "seconds"]
    assert fit.predict(frame).sum() == pytest.approx(frame["chosen"].sum())
    with pytest.warns(dj.ResultWarning, match="left out for a missing value in 'seconds'"):
        assert dj.read_log(frame, features=["seconds"]).sizes.sum() == (~bounced).sum()


@pytest.mark.parametrize("name", ["g", "intercept", "dissimilarity", "position=2", "self"])
def test_a_feature_may_have_any_name(rng, name):
    frame = samples.visits(rng, 600, decay=0.5)
    fit, expected = dj.fit_log(renamed := frame.rename(columns={"price": name})), dj.fit_log(frame)
    assert fit.coefficients["term"].is_unique and fit.statistics == expected.statistics
    for model in expected.models["model"]:
        np.testing.assert_allclose(
            fit.predict(renamed, model=model), expected.predict(frame, model=model)
        )


def test_each_default_has_a_flag_that_turns_it_off(dmnl, rng):  # noqa: F811
    frame = samples.visits(rng, 1500, decay=0.5, users=50, qualities=rng.normal(size=12))
    frame.rename(columns={"who": "user"}).to_csv("log.csv", index=False)
    taken = ["Taken as the position: 'slot'", "Taken as the user: 'user'", "Items differ beyond"]
    assert dmnl("fit log.csv")[0] == 0
    assert all(words in dj.Fit.load("fit").report for words in taken)
    dmnl("fit log.csv --no-position --no-user --no-item-effects --pooled --rho 0.5")
    assert list(dj.Fit.load("fit").coefficients["term"]) == ["intercept", "g", "price", "slot"]
    assert dmnl("fit log.csv --user user --no-user")[0] == 2

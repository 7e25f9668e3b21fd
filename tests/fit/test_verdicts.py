"""Logs that would mislead a fit. benchmarks/verdicts.py measures how often they do."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dmnl_jax as dj
from dmnl_jax.fit import profiles
from tests import samples
from tests.fit.test_models import BOTH, estimates


def pairs(rng, users, each, weight=0.0, tailoring=2.0):
    """Offers of two like items. Keen users click more, and more often get two categories."""
    keenness = rng.normal(size=users).repeat(each)
    varied = rng.random(users * each) < special.expit(tailoring * keenness)
    price = rng.normal(size=(users * each, 2))
    utilities = np.column_stack(
        [(keenness + weight * varied / 2 - 1.5)[:, None] - price, 0 * keenness]
    )
    choices = (utilities + rng.gumbel(size=utilities.shape)).argmax(1)
    columns = {
        "visit": np.arange(users * each).repeat(2),
        "who": np.char.add("u", np.arange(users).astype(str)).repeat(2 * each),
        "category": np.column_stack([0 * varied, varied]).ravel(),
        "chosen": (choices[:, None] == [0, 1]).ravel().astype(int),
        "price": price.ravel(),
    }
    return pd.DataFrame(columns)


def assert_no_verdict(fit, reason):
    assert not {"net_diversity_weight", "one_more_category"} & fit.statistics.keys()
    assert reason in fit.report.partition("beyond that? This log cannot tell, so there is no")[2]


def by_user(frame, **options):
    return dj.fit_log(dj.read_log(frame, user="who"), **options)


@pytest.mark.parametrize(("each", "weight"), [(5, 0.0), (40, 0.0), (5, 1.0)])
def test_keen_users_who_get_varied_offers_are_not_taken_to_like_diversity(rng, each, weight):
    fit = by_user(pairs(rng, 12_000 // each, each, weight))
    found = fit.statistics
    assert estimates(fit, BOTH).loc["g", "estimate"] > weight + 1
    assert found["net_diversity_weight_ci_low"] < weight < found["net_diversity_weight_ci_high"]
    assert ("beyond that? Yes" in fit.report) == bool(weight)
    assert (found["one_more_category_ci_low"] > 0) == bool(weight)
    assert "Offers look tailored" in fit.report and "All this assumes" in fit.report
    assert dj.load_catalog(fit.catalog).diversity_weight == pytest.approx(weight, abs=0.3)


def test_the_model_within_users_is_that_with_their_mean_g_as_a_feature(rng):
    frame = pairs(rng, 60, 20, tailoring=0)
    g = 0.5 + frame.groupby("visit")["category"].transform("nunique") / 2
    plain = dj.fit_log(frame.assign(mean=g.groupby(frame["who"]).transform("mean")))
    fit = by_user(frame)
    ours = estimates(fit, f"{BOTH}, within users")
    np.testing.assert_allclose(ours["estimate"][1:], estimates(plain, BOTH)["estimate"][1:], 1e-6)
    assert "no clear sign of tailoring" in fit.report


def test_longer_offers_for_keen_users_are_allowed_for(rng):
    frame = samples.visits(rng, 3000, users=100)
    is_cut = (frame["who"] % 2 == 0) & (frame.index % 4 == 3) & (frame["visit"] % 5 > 0)
    assert "allow for too: user's mean log offer size." in by_user(frame[~is_cut]).report


def test_users_whose_offers_never_vary_cannot_show_a_taste(rng):
    with pytest.warns(dj.ResultWarning, match="compare different users"):
        fit = by_user(pairs(rng, 3000, 1))
    assert_no_verdict(fit, "cannot be told from tailoring")


@pytest.mark.parametrize("column", ["user", "Client ID", "uid"])
def test_a_column_of_users_is_used_unasked(rng, column):
    frame = pairs(rng, 200, 5)
    assert dj.fit_log(frame.rename(columns={"who": column})).statistics == by_user(frame).statistics


def test_users_who_never_come_back_change_nothing_unasked(rng):
    frame = pairs(rng, 1000, 1)
    assert (
        dj.fit_log(frame.rename(columns={"who": "user"})).statistics == dj.fit_log(frame).statistics
    )


def test_a_guest_is_many_people(rng):
    frame = pairs(rng, 400, 10)
    is_guest = frame["visit"] >= 400
    with pytest.warns(dj.ResultWarning, match="'guest' has 90% of the visits"):
        fit = by_user(frame.assign(who=frame["who"].mask(is_guest, "guest")))
    apart = by_user(frame.assign(who=frame["who"].mask(is_guest, frame["visit"].astype(str))))
    pd.testing.assert_frame_equal(fit.all_coefficients, apart.all_coefficients)


def test_one_outlying_weight_gets_a_warning(rng):
    frame = samples.visits(rng, 1000).eval("w = 1 + 500 * (visit == 7)")
    with pytest.warns(dj.ResultWarning, match="A few visits carry most of the weight"):
        dj.fit_log(dj.read_log(frame, weight="w"))


def nests_alone(rng, mu, count=2500):
    """No feature tells a nest's items apart, so a nest of n has the odds n^μ."""
    category = rng.integers(0, 3, (count, 4))
    alike = (category[:, :, None] == category[:, None]).sum(2)
    odds = np.column_stack([0.3 * alike ** (mu - 1), np.ones(count)])
    choices = (np.log(odds) + rng.gumbel(size=odds.shape)).argmax(1)
    chosen = choices[:, None] == np.arange(4)
    columns = {"category": category.ravel(), "chosen": chosen.ravel().astype(int)}
    return pd.DataFrame({"visit": np.arange(count).repeat(4), **columns}), alike, chosen


@pytest.mark.slow
@pytest.mark.parametrize("mu", [-0.2, 0.05, 0.2])
def test_the_strongest_substitution_is_found_with_its_profile_interval(rng, mu):
    frame, alike, chosen = nests_alone(rng, mu)
    fit, g = dj.fit_log(frame), 2 - 2 * 0.5 ** (1 / alike).sum(1, keepdims=True)

    def loss(p, mu):
        utilities = p[0] + p[1] * g + (mu - 1) * np.log(alike)
        return np.log1p(np.exp(utilities).sum(1)).sum() - utilities[chosen].sum()

    def profile(mu):
        return optimize.minimize(loss, [0, 0], (mu,), method="Nelder-Mead", tol=1e-6).fun

    found, best = fit.statistics, optimize.minimize_scalar(profile, bounds=(0.01, 1))
    assert "each other? Yes" in fit.report
    assert mu < 0 or "beyond that? This log cannot" in fit.report  # Below 0, it is a taste.
    assert found["dissimilarity"] == pytest.approx(best.x, abs=1e-3)
    assert 2 * (profile(found["dissimilarity_ci_high"]) - best.fun) == pytest.approx(3.84, 0.02)
    env = dj.load_catalog(fit.catalog)
    assert env.users.dissimilarity == pytest.approx(best.x, abs=1e-3)
    assert np.isfinite(dj.simulate(env, dj.Random(), 50, 2).regret).all()


def test_the_bound_for_a_search_holds_closely_on_an_arc_of_normal_tests(rng):
    angles = np.linspace(0, 1.2, 200)
    largest = np.abs(rng.normal(size=(50_000, 2)) @ [np.cos(angles), np.sin(angles)]).max(1)
    assert profiles.p_value(2.2, np.inf, 1.2) == pytest.approx(np.mean(largest > 2.2), rel=0.06)
    assert profiles.p_value(2.2, 9, 0) == pytest.approx(2 * stats.t.sf(2.2, 9))


def test_a_searched_rho_widens_the_interval(rng):
    frame = samples.visits(rng, 1500, size=5, categories=5)
    searched = dj.fit_log(frame, rho="auto").statistics
    given = dj.fit_log(frame, rho=searched["rho"]).statistics
    reach = [
        x["net_diversity_weight_ci_high"] - x["net_diversity_weight"] for x in (searched, given)
    ]
    assert 1.05 < reach[0] / reach[1] < 1.3 and searched["p_value"] > given["p_value"]


def test_one_more_category_is_over_all_visits(rng):
    frame = samples.visits(rng, 3000, mu=0.4, size=2, categories=6)
    found = dj.fit_log(frame).statistics
    repeats = frame.groupby("visit")["category"].nunique() == 1
    most = 2 * np.exp(-1.5) * np.exp(0.8**2 / 2) / 4  # Twice one item's odds bound a visit's gain.
    assert found["repeating_share"] == pytest.approx(repeats.mean())
    assert 0 < found["one_more_category"] < most * repeats.mean()


@pytest.mark.parametrize(
    ("rows", "values"),
    [([5], 999999), ([5], -1e15), ([5, 9, 400], [1e3, 1e4, 1e5]), (range(5, 4000, 25), -999)],
    ids=["high", "low", "in steps", "a code"],
)
def test_outliers_are_named_and_their_visits_left_out(rng, rows, values):
    frame = samples.visits(rng, 1000)
    clean = dj.fit_log(frame[~frame["visit"].isin(frame["visit"][list(rows)])])
    frame.loc[rows, "price"] = values
    with pytest.warns(dj.ResultWarning, match=r"'price' is .* in rows? 6\b"):
        fit = dj.fit_log(frame)
    pd.testing.assert_frame_equal(fit.all_coefficients, clean.all_coefficients)
    assert fit.catalog.identical(clean.catalog)


def test_skewed_and_sparse_columns_are_no_outliers(rng):
    frame = samples.visits(rng, 2000)
    columns = {
        "views": rng.lognormal(0, 2, 8000),
        "rare": rng.random(8000) < 0.01,
        "pack": rng.choice([1, 2, 100], 8000, p=[0.6, 0.35, 0.05]),
    }
    fit = dj.fit_log(frame.assign(**columns))
    assert fit.statistics["visits"] == 2000 and len(fit.coefficients) == 6


def test_a_missing_category_is_named_as_the_cause(rng):
    frame = samples.visits(rng, 300).rename(columns={"category": "genre"})
    report = dj.fit_log(dj.read_log(frame, choices_only=True)).report
    assert "No category was found: name --category" in report and "no maximum" not in report
    with pytest.raises(dj.InputError, match="No category was found: name --category"):
        dj.fit_log(frame)

"""The four models, their errors, and what is said of them."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import dmnl_jax as dj
from dmnl_jax.fit import estimation, nested_logit
from tests import reference, samples

BOTH = "DMNL with nests"


def estimates(fit, model):
    return fit.all_coefficients.query("model == @model").set_index("term")


@pytest.mark.parametrize("has_outside", [True, False])
def test_the_derivatives_equal_autodiff(rng, float64, monkeypatch, has_outside):
    monkeypatch.setattr(nested_logit, "_BLOCK_ROWS", 16)
    sizes, weights, parameters = rng.integers(1, 6, 30), rng.random(30), rng.normal(size=4) / 2
    terms, categories = rng.normal(size=(30, 5, 3)), rng.integers(0, 3, (30, 5))
    shown, choices = np.arange(5) < sizes[:, None], rng.integers(-has_outside, sizes)

    def probabilities(parameters):
        mu = jnp.exp(parameters[-1])
        scaled = jnp.exp(terms @ parameters[:-1] / mu)
        nests = ((categories[:, :, None] == categories[:, None]) * (shown * scaled)[:, None]).sum(2)
        odds = shown * scaled * jnp.where(shown, nests, 1) ** (mu - 1)
        return jnp.column_stack([odds, jnp.ones(30)]) / (has_outside + odds.sum(1, keepdims=True))

    def each(parameters):
        return jnp.log(probabilities(parameters)[np.arange(30), choices])

    data = nested_logit.ChoiceData(terms[shown], sizes, categories[shown], choices, has_outside)
    found = data.derivatives(parameters, weights)
    expected = jax.jit(
        lambda p: (each(p), jax.jacfwd(each)(p), -jax.hessian(lambda q: weights @ each(q))(p))
    )(parameters)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_fullest_model_and_its_clustered_errors_agree_with_scipy(rng):
    frame = samples.visits(rng, 500, weight=0.5, mu=0.6, decay=0.7, size=3, users=40)
    frame["w"] = 1 + frame["visit"] % 3
    fit = dj.fit_log(dj.read_log(frame, position="slot", user="who", weight="w"))
    price, category, chosen = (
        frame[c].to_numpy().reshape(-1, 3) for c in ("price", "category", "chosen")
    )
    weights, g = frame["w"].to_numpy()[::3], np.array([*map(reference.exponential(0.5), category)])
    same = category[:, :, None] == category[:, None]

    def each(p, g=g, same=same):
        scaled = np.exp((p[0] + p[1] * g[:, None] + p[2] * price + [0, p[3], p[4]]) / p[5])
        odds = scaled * (same * scaled[:, None]).sum(2) ** (p[5] - 1)
        return np.log(
            np.where(chosen.any(1), (odds * chosen).sum(1), 1) / (1 + odds.sum(1))
        ), odds.sum(1)

    def slopes(function, p):
        return np.stack(
            [(function(p + step) - function(p - step)) / 2e-4 for step in 1e-4 * np.eye(6)], -1
        )

    best = optimize.minimize(
        lambda p: -weights @ each(p)[0], np.eye(6)[5], method="BFGS", jac="3-point"
    ).x
    scores = slopes(lambda p: weights * each(p)[0], best)
    inverse = np.linalg.inv(-slopes(lambda q: slopes(lambda p: weights @ each(p)[0], q), best))
    totals = pd.DataFrame(scores).groupby(frame["who"].to_numpy()[::3]).sum().to_numpy()
    found = estimates(fit, BOTH)
    assert list(found.index) == [
        "intercept",
        "g",
        "price",
        "position=2",
        "position=3",
        "dissimilarity",
    ]
    np.testing.assert_allclose(found["estimate"], best, atol=1e-4)
    np.testing.assert_allclose(
        found["std_error"], np.diag(inverse @ totals.T @ totals @ inverse) ** 0.5, rtol=1e-3
    )
    assert fit.models["log_likelihood"][3] == pytest.approx(weights @ each(best)[0])

    # Without users the answers are this model's.
    fit = dj.fit_log(dj.read_log(frame, position="slot", weight="w", features=["price"]))
    repeats, utilities = same.sum(2) > 1, best[2] * price + [0, best[3], best[4]]
    apart = np.arange(3) == np.where(repeats, utilities, np.inf).argmin(1)[:, None]
    changed = {"g": 1 + g / 2, "same": same & (apart[:, :, None] == apart[:, None])}
    gains = 1 / (1 + each(best)[1]) - 1 / (1 + each(best, **changed)[1])
    expected = np.average(gains * repeats.any(1), weights=weights)
    assert fit.statistics["repeating_share"] == pytest.approx(
        np.average(repeats.any(1), None, weights)
    )
    assert fit.statistics["one_more_category"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "mu"), [(0.0, 0.6), (0.8, 1.0)], ids=["nested", "dmnl"])
def test_substitution_and_a_taste_are_not_mistaken_for_each_other(weight, mu):
    rng = np.random.default_rng(0)
    fits = [dj.fit_log(samples.visits(rng, 3000, weight, mu)) for _ in range(200)]
    found = pd.DataFrame([fit.statistics for fit in fits])
    taste = np.mean(["beyond that? Yes" in fit.report for fit in fits])
    substitution = np.mean(["each other? Yes" in fit.report for fit in fits])
    covered = [
        ((found[f"{name}_ci_low"] < true) & (true < found[f"{name}_ci_high"])).mean()
        for name, true in (
            ("net_diversity_weight", weight),
            ("dissimilarity", mu),
            ("one_more_category", found["one_more_category"].mean()),
        )
    ]
    print(f"taste {taste}, substitution {substitution}, coverage {covered}")
    false, true = (taste, substitution) if weight == 0 else (substitution, taste)
    assert false <= 0.08 and true > 0.5
    assert all(0.92 <= share <= 0.98 for share in covered)


def test_users_are_held_out_whole_and_widen_the_errors(rng):
    frame = samples.visits(rng, 4000, users=40)
    by_user, naive = (
        dj.fit_log(dj.read_log(frame, user="who")),
        dj.fit_log(frame.drop(columns="who")),
    )
    np.testing.assert_allclose(
        by_user.coefficients["naive_std_error"], naive.coefficients["std_error"]
    )
    assert by_user.coefficients["std_error"][2] > 2 * naive.coefficients["std_error"][2]
    held = frame["who"].isin(np.flatnonzero(np.random.default_rng(0).permutation(40) < 8))
    b, weight, slope = dj.fit_log(frame[~held].drop(columns="who")).coefficients["estimate"]
    losses = []
    for _, rows in frame[held].groupby("visit"):
        odds = np.exp(
            b + weight * reference.exponential(0.5)(rows["category"]) + slope * rows["price"]
        )
        losses.append(np.log1p(odds.sum()) - np.log(odds) @ rows["chosen"])
    assert by_user.statistics["held_out_log_loss"] == pytest.approx(np.mean(losses), rel=1e-5)


def test_where_every_visit_has_a_choice_the_fit_is_a_conditional_logit(rng):
    frame = samples.visits(rng, 600).assign(age=lambda frame: frame["visit"] % 7)
    fit = dj.fit_log(dj.read_log(frame, choices_only=True), item_effects=True)
    rows = frame[frame.groupby("visit")["chosen"].transform("any")]
    z = pd.get_dummies(rows[["price", "item"]], drop_first=True).to_numpy(float).reshape(-1, 4, 12)
    visits = list(zip(z, rows["chosen"].to_numpy().reshape(-1, 4).argmax(1), strict=True))
    expected = reference.penalised_fit(visits, 0.0, np.zeros(12), outside=0.0)
    np.testing.assert_allclose(fit.coefficients["estimate"], expected, atol=1e-5)
    assert (
        "λ cannot be learned" in fit.report
        and "never differ in them, and every visit has a choice: age" in fit.report
    )
    assert list(fit.models["model"]) == ["plain MNL", "nested logit"]
    with pytest.raises(dj.InputError, match="set base_utility"):
        dj.load_catalog(fit.catalog)
    assert dj.load_catalog(fit.catalog, base_utility=-2.0).diversity_weight == 0


@pytest.mark.slow
def test_rho_is_found_by_profile_likelihood(rng):
    frame = samples.visits(rng, 20_000, weight=0.8, rho=0.8, size=5, categories=5)
    found = dj.fit_log(frame, rho="auto")
    low, high = found.statistics["rho_ci_low"], found.statistics["rho_ci_high"]
    assert 0.05 < low <= 0.8 <= high
    best, edge, beyond = (
        dj.fit_log(frame, rho=rho).models["log_likelihood"].iloc[-1]
        for rho in (found.statistics["rho"], low, low - 0.05)
    )
    assert best == pytest.approx(found.models["log_likelihood"].iloc[-1])
    assert 0 <= best - edge <= 1.921 < best - beyond


def test_the_number_of_visits_named_would_tell(rng):
    frame = samples.visits(rng, 800, weight=0.3)
    report = dj.fit_log(frame).report.partition("beyond that? This log cannot tell.")[2]
    needed = int(report.split("about ")[1].split()[0].replace(",", ""))
    copies = pd.concat(
        [frame.assign(visit=frame["visit"] + 1000 * n) for n in range(round(needed / 800))]
    )
    found = estimates(dj.fit_log(copies), BOTH).loc["g"]
    assert abs(found["estimate"]) / found["std_error"] == pytest.approx(1.96 + 0.84, rel=0.15)


@pytest.mark.parametrize(
    ("kept", "options", "message"),
    [
        ("clicked or visit < 20", {}, "Only .* visits lack a choice"),
        ("not clicked or visit < 25", {}, "Only .* visits have a choice"),
        ("visit > 0", {"rho": 0.02}, "g is nearly flat"),
    ],
)
def test_a_log_that_says_little_gets_a_warning(rng, kept, options, message):
    frame = samples.visits(rng, 3000, size=5)
    clicked = frame.groupby("visit")["chosen"].transform("any")
    with pytest.warns(dj.ResultWarning, match=message):
        assert (
            "Warning:"
            in dj.fit_log(frame[frame.assign(clicked=clicked).eval(kept)], **options).report
        )


def test_the_figure_shows_the_logs_own_rates(rng, tmp_path):
    frame = samples.visits(rng, 2000, mu=0.5, decay=0.8)
    dj.fit_log(dj.read_log(frame, position="slot")).save(tmp_path)
    by_count, by_position = dj.plot(dj.Fit.load(tmp_path)).axes
    visits = frame.groupby("visit").agg({"category": "nunique", "chosen": "sum"})
    lines = {line.get_label(): line.get_ydata() for line in by_position.lines}
    np.testing.assert_allclose(lines["observed"], frame.groupby("slot")["chosen"].mean())
    np.testing.assert_allclose(lines["DMNL"], lines["observed"])  # Its score equations say so.
    np.testing.assert_allclose(
        by_count.lines[-1].get_ydata(),
        visits.groupby("category")["chosen"].mean()[-len(by_count.lines[-1].get_ydata()) :],
    )


def test_the_news_clicks_match_xlogit_and_scipy(real_data):
    columns = {"category": "topic", "chosen": "clicked", "position": "slot", "user": "reader"}
    fit = dj.fit_log(
        dj.read_log(
            real_data / "news-clicks" / "log.csv", features=["interest", "topic"], **columns
        )
    )
    found = fit.coefficients.set_index("term").loc[["interest", "position=2", "position=9"]]
    np.testing.assert_allclose(found["estimate"], [0.162246, -0.273926, -1.237352], atol=2e-5)
    np.testing.assert_allclose(found["naive_std_error"], [0.01148, 0.04027, 0.05528], atol=1e-5)
    np.testing.assert_allclose(found["std_error"], [0.0331, 0.0814, 0.1513], atol=1e-4)
    np.testing.assert_allclose(fit.models["log_likelihood"], [-14291.771, -14265.762], atol=1e-3)
    nested = estimates(fit, "nested logit")
    np.testing.assert_allclose(
        nested.loc["dissimilarity", ["estimate", "naive_std_error"]].to_numpy(float),
        [0.8192, 0.0244],
        atol=1e-4,
    )
    assert nested.loc["interest", "estimate"] == pytest.approx(0.16028, abs=1e-5)


@pytest.mark.parametrize("failure", ["overflow", "no information"])
def test_a_trial_step_that_fails_is_shortened(failure):
    def at(guess):
        """Σ -log cosh(w - 1), which Newton's method overshoots from afar."""
        w = guess.parameters
        if w[0] > 2 and failure == "no information":
            raise estimation.NoMaximumError(w)
        value = np.exp(1000.0) if w[0] > 2 else -np.log(np.cosh(w - 1)).sum()
        information = np.diag(np.cosh(w - 1) ** -2) * (value if w[0] > 2 else 1)
        found = {"value": value, "gradient": -np.tanh(w - 1), "information": information}
        return SimpleNamespace(guess=guess, effects_step=lambda step: guess.effects, **found)

    start = estimation.Guess(np.array([-1.0, 0.0]), np.zeros(0))
    found = estimation.maximise(at, np.array([True, False]), start, 1e-8, 0.01)
    assert found.next_guess.parameters[0] == pytest.approx(1)

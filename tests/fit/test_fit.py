import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dmnl_jax as dj
from dmnl_jax.sweep.resolving import resolve
from tests import reference, samples


@pytest.fixture(scope="module")
def log():
    return samples.log(np.random.default_rng(1), 1500, size=2)


@pytest.mark.slow
def test_the_fit_agrees_with_scipy_in_the_users_units(log):
    fit, g = dj.fit_log(log), reference.exponential(0.5)
    visits = [
        (
            np.column_stack([[[1, g(rows["category"])]] * len(rows), rows[["quality", "price"]]]),
            rows["chosen"].to_numpy().argmax() if rows["chosen"].any() else -1,
        )
        for _, rows in log.groupby("visit")
    ]

    def derivatives(w):
        parts = [reference.derivatives(w, z, choice) for z, choice in visits]
        return sum(part[0] for part in parts), sum(part[1] for part in parts)

    expected = optimize.root(derivatives, np.zeros(4), jac=True, tol=1e-12).x
    errors = np.sqrt(np.diag(np.linalg.inv(derivatives(expected)[1])))
    assert list(fit.coefficients["term"]) == ["intercept", "g", "quality", "price"]
    np.testing.assert_allclose(fit.coefficients["estimate"], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.coefficients["std_error"], errors, rtol=1e-6)
    likelihood = sum(
        np.append(z @ expected, 0)[c] - np.log1p(np.exp(z @ expected).sum()) for z, c in visits
    )
    plain = dj.fit_log(log, diversity=False).statistics["log_likelihood"]
    assert fit.statistics["log_likelihood"] == pytest.approx(likelihood)
    assert fit.statistics["p_value"] == pytest.approx(stats.chi2.sf(2 * (likelihood - plain), 1))
    assert fit.statistics["held_out_log_loss"] == pytest.approx(-likelihood / 1500, abs=0.1)


@pytest.mark.slow
def test_the_interval_covers_the_true_weight():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        found = dj.fit_log(samples.log(rng, 1500, size=2)).statistics
        covered.append(found["diversity_weight_ci_low"] < 0.8 < found["diversity_weight_ci_high"])
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.slow
def test_the_fit_becomes_an_environment_with_the_fitted_utilities(log, tmp_path):
    dj.fit_log(log).save(tmp_path)
    fit, env = dj.Fit.load(tmp_path), dj.load_catalog(tmp_path)
    intercept, weight, *slopes = fit.coefficients["estimate"]
    utilities = intercept + log[["quality", "price"]].to_numpy() @ slopes
    np.testing.assert_allclose(env.items.features @ env.relevance_weights, utilities, atol=1e-9)
    assert (env.diversity_weight, env.assortment_size, env.rescale) == (weight, 2, False)
    assert np.linalg.norm(env.items.features, axis=1).max() <= 1 + 1e-9
    assert np.hypot(np.linalg.norm(env.relevance_weights), weight) < env.norm_bound
    ours, at_random = (
        dj.simulate(env, a, 2000, 16).regret[:, -1] for a in (dj.OFUDMNL(), dj.Random())
    )
    assert ours.mean() < 0.2 * at_random.mean()


@pytest.mark.slow
def test_a_fits_weight_stays_on_the_scale_that_it_was_fitted_on(rng, tmp_path):
    fit = dj.fit_log(samples.log(rng, 20_000, size=2), rho=0.4)
    fit.save(tmp_path)
    weight = fit.statistics["diversity_weight"]
    assert f"at K = 2 the same users then have λ = {1.4 * weight:.4g}" in fit.report

    def environment(**diversity):
        table = {"kind": "catalog", "path": ".", "diversity": diversity}
        resolved = resolve({"environment": table}, tmp_path)
        assert resolved.written["environment"]["diversity"]["normalize"] is False
        return resolved.environments[0].instance

    with warnings.catch_warnings(action="error"):
        for given in ({"rho": 0.4}, {}):
            assert environment(**given).diversity == dj.ExponentialDecay(0.4, normalize=False)
    for other in (
        lambda: environment(rho=0.7),
        lambda: dj.load_catalog(tmp_path, diversity=dj.ExponentialDecay(0.4)),
    ):
        with pytest.warns(dj.ResultWarning, match="no longer the fitted users"):
            other()


def test_a_negative_weight_is_reported_and_loads(rng):
    fit = dj.fit_log(samples.log(rng, 20_000, weight=-1.0, size=2))
    assert "λ is negative" in fit.report
    assert dj.load_catalog(fit.catalog).diversity_weight == pytest.approx(-1, abs=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda log: log.assign(category="one"),
            "g never varies.*λ cannot be told from the intercept",
        ),
        (lambda log: log.assign(cents=100 * log["price"] + 3), "collinear: price, cents"),
        (lambda log: log.assign(year=2020), "'year' never varies"),
        (lambda log: log.assign(chosen=1), r"row \d+, column 'chosen'.* two choices"),
        (lambda log: log.assign(chosen=0), "No visit has a choice"),
        (lambda log: log.assign(chosen="maybe"), "row 1, column 'chosen': 'maybe' is not a label"),
        (lambda log: log.assign(item="same"), "offered twice in one visit"),
        (lambda log: log.assign(quality=log["chosen"]), "'quality' predicts choices perfectly"),
        (lambda log: log.drop(columns="visit"), "no column 'visit'.*--visit"),
    ],
)
def test_logs_that_cannot_be_fitted_get_plain_words(log, change, message):
    with pytest.raises(dj.InputError, match=message):
        dj.fit_log(change(log))


def test_a_visit_with_a_missing_value_is_left_out_whole_and_counted():
    rows = [(1, 0, 1.0), (1, 1, np.nan), (10, 0, 2.0), (2, 0, 4.0), (2, 1, 3.0)]
    log = dj.read_log(
        pd.DataFrame(rows, columns=["session", "click", "x"]), visit="session", chosen="click"
    )
    assert (log.features.ravel().tolist(), log.choices.tolist()) == ([4, 3, 2], [1, dj.NO_CHOICE])
    assert "used 3 of 5 rows\n  2 left out" in log.report


def test_the_travel_survey_matches_xlogit(real_data):
    path = real_data / "choices" / "mode-canada.csv"
    with pytest.warns(dj.ResultWarning, match="g only counts items"):
        fit = dj.fit_log(path, item_effects=False)
    plain = dj.fit_log(path, diversity=False, item_effects=False)
    estimates = [1.03687, -1.47163, 0.0231009, 0.00410799, -0.035438, 0.0527502]
    errors = [0.435, 0.236, 0.000799, 0.000310, 0.00171, 0.00268]
    without = [-1.53485, 0.0224391, 0.00406046, -0.0330898, 0.051286]
    np.testing.assert_allclose(fit.coefficients["estimate"], estimates, rtol=5e-4)
    assert [float(f"{error:.3g}") for error in fit.coefficients["std_error"]] == errors
    np.testing.assert_allclose(plain.coefficients["estimate"], without, rtol=5e-4)
    assert fit.statistics["log_likelihood"] == pytest.approx(-3452.865, abs=1e-3)
    assert fit.statistics["mnl_log_likelihood"] == pytest.approx(-3470.962, abs=1e-3)
    assert "net_diversity_weight" not in fit.statistics

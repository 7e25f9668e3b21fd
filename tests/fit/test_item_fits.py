"""`--item-effects`, unshrunk and shrunk."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.fit.estimation import Guess
from dmnl_jax.fit.item_likelihood import ItemPoint, Shrinkage
from dmnl_jax.fit.nested_logit import ChoiceData
from dmnl_jax.sweep import what_if
from dmnl_jax.sweep.resolving import resolve
from tests import samples


def test_a_step_with_shrunk_effects_is_newtons_on_all_parameters(rng, float64):
    terms, categories = rng.normal(size=(40, 4, 2)), np.sort(rng.integers(0, 3, (40, 4)))
    items, choices, weights = rng.integers(0, 6, (40, 4)), rng.integers(-1, 4, 40), rng.random(40)
    guess = Guess(np.array([0.3, -0.5, -0.4]), rng.normal(size=6) / 2)
    shrinkage = Shrinkage(0.7, rng.random(6) / 2, 2)
    noises = [noise.reshape(40, 4) for noise in shrinkage.noises(items.ravel())]

    def loss(x):
        mu, total = jnp.exp(x[2]), x[3:] @ x[3:] / 2 / 0.7**2
        for noise in noises:
            scaled = jnp.exp((terms @ x[:2] + x[3:][items] + noise) / mu)
            nests = ((categories[:, :, None] == categories[:, None]) * scaled[:, None]).sum(2)
            odds = jnp.column_stack([scaled * nests ** (mu - 1), jnp.ones(40)])
            total -= weights @ jnp.log(odds[np.arange(40), choices] / odds.sum(1)) / 2
        return total

    data = ChoiceData(terms.reshape(-1, 2), np.full(40, 4), categories.ravel(), choices, True)
    point, x = ItemPoint(items.ravel(), shrinkage, data, weights, guess), np.append(*guess)
    gradient, hessian = jax.jit(lambda x: (jax.grad(loss)(x), jax.hessian(loss)(x)))(x)
    step = np.linalg.solve(point.information, point.gradient)
    found = np.append(step, point.effects_step(step))
    np.testing.assert_allclose(found, -np.linalg.solve(hessian, gradient), atol=1e-4)
    np.testing.assert_allclose(
        np.linalg.inv(point.information), np.linalg.inv(hessian)[:3, :3], 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"position": "slot"}, {"weight": "w", "position": "slot"}])
def test_few_items_effects_are_those_of_their_indicators(rng, options):
    frame = samples.visits(rng, 1500, 0.5, 0.6, 0.5, qualities=rng.normal(size=12) / 2)
    frame = frame.assign(w=1 + frame["visit"] % 3, copy=frame["item"])
    ours = dj.fit_log(dj.read_log(frame, features=["price"], **options), item_effects=True)
    dense = dj.fit_log(dj.read_log(frame, features=["price", "copy"], **options))
    expected = dense.all_coefficients.replace("^copy", "item", regex=True)
    pd.testing.assert_frame_equal(ours.all_coefficients, expected, atol=1e-7)
    pd.testing.assert_frame_equal(ours.models, dense.models, atol=1e-5)
    np.testing.assert_allclose(
        ours.catalog["relevance_weights"], dense.catalog["relevance_weights"]
    )
    for name in ("one_more_category", "one_more_category_ci_high"):
        assert ours.statistics[name] == pytest.approx(dense.statistics[name], rel=0.01)


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(1)
    qualities = rng.normal(0, 0.8, 900)
    frame = samples.visits(rng, 5000, qualities=qualities)
    return frame, qualities, dj.fit_log(frame, item_effects=True)


def test_many_rare_items_are_shrunk_and_show_no_false_substitution(many):
    frame, qualities, fit = many
    found, table = fit.statistics, fit.item_qualities
    assert found["item_spread"] == pytest.approx(qualities.std(), rel=0.1)
    assert found["dissimilarity_ci_high"] > 1 and "each other? Yes" not in fit.report
    assert found["net_diversity_weight_ci_low"] < 0 < found["net_diversity_weight_ci_high"]
    misses = table["quality"] - qualities[table["item"].str[1:].astype(int)]
    assert (misses / table["std_error"]).std() == pytest.approx(1, abs=0.1)
    assert f"by {found['item_spread']:.2g} in a quality of their own" in fit.report
    assert dj.fit_log(frame).statistics == found
    plain = dj.fit_log(frame, item_effects=False)
    assert found["held_out_log_loss"] < plain.statistics["held_out_log_loss"] - 0.02


@pytest.mark.slow
def test_the_what_ifs_items_keep_their_quality(many, tmp_path):
    frame, qualities, fit = many
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(dj.Fit.load(tmp_path).item_qualities, fit.item_qualities)
    env = dj.load_catalog(tmp_path)
    numbers = [int(name[1:]) for name in fit.catalog["item"].to_numpy()[env.versions[:, 0]]]
    assert env.qualities.std() == pytest.approx(0.8, rel=0.1)
    assert np.corrcoef(env.qualities, qualities[numbers])[0, 1] > 0.5
    environment = {"kind": "catalog", "path": str(tmp_path)}
    content = {"environment": environment, "agents": ["random"], "horizon": 500, "seeds": 16}
    results = dj.run_sweep(content)
    (gains,) = what_if.gains(fit.catalog, resolve(content, tmp_path), results).itertuples()
    assert gains.clicks == pytest.approx(frame["chosen"].sum() / 10, rel=0.02)
    environment["item_quality"] = False
    assert "not those of" in what_if.gains(fit.catalog, resolve(content, tmp_path), results)


def test_rare_items_keep_their_unshrunk_table_but_not_its_bias(rng):
    fit = dj.fit_log(samples.visits(rng, 1200, qualities=np.zeros(240)), item_effects=True)
    assert fit.coefficients["term"].str.startswith("item=").sum() > 150
    assert fit.models["dissimilarity"].iloc[-1] < fit.statistics["dissimilarity"] - 0.05
    assert fit.statistics["dissimilarity_ci_high"] > 1 and fit.statistics["item_spread"] < 0.3
    assert "rest on shrunk effects" in fit.report


def test_an_item_that_is_always_chosen_is_shrunk(rng):
    frame = samples.visits(rng, 600)
    frame.loc[frame.index[frame["chosen"] == 1][:5], "item"] = "hit"
    fit = dj.fit_log(frame, item_effects=True)
    assert "are shrunk" in fit.report
    assert fit.item_qualities.set_index("item")["quality"].idxmax() == "hit"


@pytest.mark.slow
def test_strong_substitution_among_rare_items_is_not_taken_for_a_taste(rng):
    frame = samples.visits(rng, 1500, mu=0.08, qualities=rng.normal(0, 0.8, 510))
    report = dj.fit_log(frame, item_effects=True).report
    assert "each other? Yes" in report and "The true μ may lie below" in report
    assert "beyond that? This log cannot tell" in report

"""Worlds that react: loyalty, stock that runs out, and regret that is myopic."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.cli import terminal
from dmnl_jax.compilation import forms
from dmnl_jax.suite import worlds
from dmnl_jax.suite.playing import Suite
from dmnl_jax.sweep.run import Runner
from tests import plugins, reference
from tests.simulation.test_steps import ITEMS, Shop

LOYAL = dj.Synthetic(
    **{"num_items": 6, "assortment_size": 3, "dim": 2, "num_categories": 3, "norm_bound": 2},
    **{"base_utility": -1.0, "diversity_weight": 0.3, "loyalty": 3.0, "loyalty_memory": 5},
)


def log_determinant(offer):
    return np.linalg.slogdet(np.eye(len(offer.features)) + reference.cosines(offer.features))[1]


def coverage(offer):
    return 2 * (1 - 0.5 ** offer.levels.max(0).sum())


def decay(offer):
    return reference.exponential(0.5)(offer.categories)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "g", "largest"),
    [
        (LOYAL, lambda offer: decay(offer) / 1.75, 1),
        (
            dataclasses.replace(
                LOYAL, true_diversity=dj.LogDeterminant(normalize=False), loyalty_memory=1
            ),
            log_determinant,
            3 * np.log(2),
        ),
        (
            dataclasses.replace(LOYAL, diversity=dj.LevelCoverage(scale=2, normalize=False)),
            coverage,
            2 * (1 - 0.5**3),
        ),
        (
            dj.Catalog(
                *(ITEMS, [1.0, -0.5]),
                **{"num_items": 6, "assortment_size": 3, "loyalty": 1.5, "loyalty_memory": 7.5},
                diversity=dj.ExponentialDecay(normalize=False),
            ),
            decay,
            1.75,
        ),
    ],
    ids=["synthetic", "true g", "levels", "catalog"],
)
def test_loyalty_equals_a_float64_reading(env, g, largest):
    history = jax.device_get(dj.rollout(env, dj.Random(), 80, 3))
    (*theta, weight), recent, rewards, regrets = history.true_weights.astype(float), 1.0, [], []
    for t, offered in enumerate(history.assortment):

        def outcome(items, t=t, recent=recent):
            offer = jax.tree.map(lambda x: x[t, items].astype(float), history.context)
            base = env.base_utility - env.loyalty * (1 - recent)
            return reference.reward(offer.features @ theta + base, g(offer), weight), g(offer)

        reward, diversity = outcome(offered)
        rewards.append(reward)
        regrets.append(max(outcome(s)[0] for s in reference.subsets(range(6), [3])) - reward)
        recent += (diversity / largest - recent) / env.loyalty_memory
    np.testing.assert_allclose(history.reward, rewards, atol=1e-6)
    np.testing.assert_allclose(history.regret, regrets, atol=1e-6)
    assert history.last_truth.loyalty.recent_diversity == pytest.approx(recent, abs=1e-6)
    assert history.regret_is_myopic and recent < 0.995


def test_a_very_long_memory_still_moves():
    env = dataclasses.replace(LOYAL, num_categories=1, loyalty_memory=1e8)
    found = dj.rollout(env, dj.Random(), 20_000).last_truth.loyalty.shortfall
    assert found == pytest.approx((1 - 1 / 1.75) * -np.expm1(20_000 * np.log1p(-1e-8)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["quick", "thorough", "gpu"])
@pytest.mark.parametrize("env", [dataclasses.replace(LOYAL, feedback_delay=2), Shop(delay=2)])
def test_each_setting_of_a_grid_has_its_own_world_in_every_form(env, way):
    radii, seeds = np.array([0.0, 9.0]), range(16)
    with forms.in_form(forms.Form.ACCELERATOR if way == "gpu" else None):
        way = way.replace("gpu", "thorough")
        trace = dj.simulate(env, dj.OFUMNLPlus(radius=radii), 45, seeds, points=7, compile=way)
    for radius, rewards in zip(radii, trace.reward, strict=True):
        alone = dj.rollout(env, dj.OFUMNLPlus(radius=radius), 45, 11)
        np.testing.assert_allclose(rewards[11], alone.reward.cumsum()[trace.rounds - 1], atol=1e-4)
    assert not np.allclose(*trace.reward)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 5])
def test_the_docs_shop_never_sells_more_than_it_has(delay):
    def sales_of(item):
        return lambda turn: (turn.choice >= 0) & (turn.assortment[turn.choice] == item)

    content = {"environment": Shop(delay=delay), "agents": ["adaptive-dmnl", "random"]}
    metrics = {f"item_{item}": sales_of(item) for item in range(6)}
    results = dj.run_sweep(content | {"horizon": 200, "seeds": 20, "metrics": metrics})
    sales = results[list(metrics)].to_dataarray()
    assert results["finite"].all() and (sales.isel(round=-1) == 3).all() and sales.max() == 3


@pytest.mark.slow
def test_late_feedback_comes_with_the_context_that_was_shown():
    @dj.pytree
    class Notes(dj.Random):
        def init(self, problem):
            return problem, jnp.zeros((40, 6), bool), jnp.int32(0)

        def select(self, key, state, context):
            return super().select(key, state[0], context)

        def update(self, state, context, assortment, choice):
            return state[0], state[1].at[state[2]].set(context.available), state[2] + 1

    history = dj.rollout(Shop(delay=6), Notes(), 40)
    assert history.state[2] == 34 and len(np.unique(history.context.available, axis=0)) > 4
    np.testing.assert_array_equal(history.state[1][:34], history.context.available[:34])


@pytest.mark.slow
def test_a_subclass_of_a_built_in_world_can_react_at_random_and_keep_its_drift():
    @dj.pytree
    class Moody(dj.Synthetic):
        def react(self, key, truth, turn):
            return dataclasses.replace(truth, base_utility=jax.random.normal(key))

    settings = {"num_items": 3, "assortment_size": 1, "dim": 2, "drift_period": 10}
    (state, _), moods = dj.reset(env := Moody(**settings)), set()
    plain = dj.reset(dj.Synthetic(**settings))[0].truth
    for round in range(1, 6):
        state, _, turn = dj.step(env, state, [0])
        moods.add(float(state.truth.base_utility))
        np.testing.assert_allclose(turn.true_weights, plain.at(round).weights, atol=1e-6)
    assert len(moods) == 5


@pytest.mark.parametrize(
    ("react", "message"),
    [
        (lambda truth: None, "must be a Truth, not NoneType"),
        (lambda truth: dataclasses.replace(truth, base_utility=1.0), r"base_utility .*None"),
        (lambda truth: dj.Truth(truth.weights[None]), r"weights .*float32\[3\] became"),
    ],
)
def test_a_truth_that_changes_its_form_is_refused(react, message):
    @dj.pytree
    class Careless(plugins.Shelf):
        def react(self, key, truth, turn):
            return react(truth)

    with pytest.raises(dj.InputError, match=f"Careless.react.*{message}"):
        dj.simulate(Careless(), dj.Random(), 5, 1)


@pytest.mark.parametrize("base", [plugins.Shelf, dj.Synthetic])
@pytest.mark.parametrize("method", ["update", "step"])
def test_a_method_that_would_never_be_called_gets_a_warning(base, method):
    def world(*names):
        methods = dict.fromkeys(names, lambda self, key, truth, turn: truth)
        return dj.pytree(type("Mine", (base,), methods))()

    with pytest.warns(dj.ResultWarning, match=rf"Mine.{method} is never called.*react\(self"):
        dj.reset(world(method))
    with warnings.catch_warnings(action="error"):
        dj.reset(world(method, "react"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loyalty": -1}, "loyalty must be"),
        ({"loyalty_memory": 0.5}, "1 or more"),
        ({"diversity": None}, "needs a diversity function"),
        ({"diversity": plugins.Decay()}, "largest_value"),
    ],
)
def test_loyalty_that_cannot_be_is_refused(settings, message):
    with pytest.raises(dj.InputError, match=message):
        dataclasses.replace(LOYAL, **settings)


@pytest.mark.slow
def test_a_g_of_ones_own_can_say_how_large_it_gets():
    @dj.pytree
    class Doubled(plugins.Decay):
        def __call__(self, offer):
            return 2 * super().__call__(offer)

        def largest_value(self, offer):
            return 2.0

    own = dataclasses.replace(LOYAL, diversity=Doubled(), diversity_weight=0.15, relevance_norm=1.7)
    np.testing.assert_allclose(
        *(dj.simulate(e, dj.Random(), 30, 2).reward for e in (own, LOYAL)), 1e-5
    )


@dj.pytree
class Vain:
    """Three items. Offering the best alone is each round's optimum, and drives the users away."""

    @property
    def problem(self):
        return dj.Problem(dim=1, assortment_size=1)

    def init(self, key):
        return dj.Truth(jnp.array([1.0, 0.0]), base_utility=0.0)

    def observe(self, key, truth, round):
        return dj.Context(jnp.array([[1.0], [0.5], [-1.0]]))

    def react(self, key, truth, turn):
        return dataclasses.replace(truth, base_utility=-5.0 * (turn.assortment[0] == 0))


@dj.pytree
class Always(plugins.FirstItems):
    item: float = 0.0

    def select(self, key, state, context):
        return jnp.int32(self.item)[None]


def test_tables_plots_and_tuning_rank_by_reward_and_call_regret_myopic(tmp_path, capsys):
    agents = [{"kind": Always, "item": [0.0, 1.0, 2.0]}]
    content = {"environment": Vain(), "agents": agents, "horizon": 20, "seeds": 2}
    tuned = dj.tune(content, tmp_path)
    assert tuned.spec["agents"][0]["item"] == 1 and "by reward" in tuned.report
    results, summary = (
        dj.load_results(tmp_path / "tuning"),
        pd.read_csv(tmp_path / "tuning/summary.csv"),
    )
    rewards = np.array([1 / (1 + np.exp(-u)) for u in (1, -4, 0.5, -1)])
    rewards = np.array([rewards[0] + 19 * rewards[1], *20 * rewards[2:]])
    assert summary["regret_mean"][0] == 0 and summary["regret_is_myopic"].all()
    assert set(summary["best_agent"]) == {"Always item=1.0"}
    np.testing.assert_allclose(summary["gap_mean"], rewards.max() - rewards, atol=1e-4)

    assert "myopic regret & reward below best" in dj.latex_table(dj.summarize(results))
    terminal.show_summary(summary)
    assert "myopic regret" in capsys.readouterr().out
    figure = dj.plot(results)
    assert [text.get_text()[-3:] for text in figure.legends[0].texts] == ["1.0", "2.0", "0.0"]
    for drawn in (figure, dj.plot(results, x="item"), dj.plot(dj.simulate(Vain(), Always(), 5, 1))):
        assert "myopic regret" in drawn.axes[0].get_ylabel()
    with pytest.warns(dj.ResultWarning, match="myopic"):
        dj.paired_difference(results, "Always item=0.0", "Always item=1.0")


@pytest.mark.slow
def test_an_axis_of_loyalty_marks_the_worlds_that_react_and_leaves_the_others_as_they_were():
    settings = {"num_items": 4, "assortment_size": 2, "dim": 2}
    content = {"agents": ["random"], "horizon": 20, "seeds": 4}
    results = dj.run_sweep(content | {"environment": settings | {"loyalty": [0, 1, 3]}})
    plain = dj.run_sweep(content | {"environment": settings})
    assert results["regret_is_myopic"].to_numpy().tolist() == [False, True, True]
    assert (
        "regret_is_myopic" not in plain and (results["reward"].diff("loyalty")[..., -1] < 0).all()
    )
    xr.testing.assert_equal(results["regret"].sel(loyalty=0, drop=True), plain["regret"])


def test_the_suite_refuses_a_world_that_reacts(tmp_path):
    loyal = {"loyal": worlds.World("Does it plan?", {"loyalty": 2.0})}
    with pytest.raises(dj.InputError, match="'loyal' reacts to offers, so its regret is myopic"):
        Suite(Runner(), loyal, worlds.QUICK, tmp_path, tmp_path)

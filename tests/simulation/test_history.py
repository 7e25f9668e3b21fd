"""`rollout`, users' own metrics, and agents with a random start."""

import dataclasses
import json
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dmnl_jax as dj
from tests import plugins, reference
from tests.simulation.test_simulate import AGENT, ENV

ExposureFairness = runpy.run_path(str(Path(__file__).parents[2] / "scripts/exposure.py"))[
    "ExposureFairness"
]
METRICS = {"fairness": ExposureFairness(4), "clicks": plugins.clicks}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "agent"),
    [
        (ENV, AGENT),
        (
            dataclasses.replace(ENV, feedback_delay=3, switch_every=20, availability=0.4),
            plugins.RandomStart(),
        ),
    ],
    ids=["built in", "own, late and changing"],
)
def test_a_rollout_is_the_run_that_simulate_plays_and_measures(env, agent):
    trace, history = (
        dj.simulate(env, agent, 60, 16, points=60, metrics=METRICS),
        dj.rollout(env, agent, 60, 11),
    )
    np.testing.assert_allclose(history.regret.cumsum(), trace.regret[11], atol=1e-5)
    np.testing.assert_array_equal((history.choice >= 0).cumsum(), trace.metrics["clicks"][11])
    exposure = np.zeros(4)
    features, categories = map(np.asarray, (history.context.features, history.context.categories))
    for t, offer in enumerate(np.asarray(history.assortment)):
        items, places = offer[offer >= 0], np.flatnonzero(offer >= 0)
        np.add.at(exposure, categories[t, items], 1 / np.log2(2 + places))
        if t in (0, 30, 59):
            w = np.asarray(history.truth.at(t + 1).weights)
            g = reference.exponential(0.5, 3)(categories[t, items])
            assert history.reward[t] == pytest.approx(
                reference.reward(features[t, items] @ w[:-1], g, w[-1])
            )
            assert trace.metrics["fairness"][11, t] == pytest.approx(
                stats.entropy(exposure, base=4), abs=1e-5
            )


@pytest.mark.slow
def test_the_last_state_is_that_of_replaying_the_history_and_seeds_can_be_mapped():
    history, state = dj.rollout(ENV, AGENT, 60, 11), AGENT.init(ENV.problem)
    for t in range(60):
        context = jax.tree.map(lambda x, t=t: np.asarray(x)[t], history.context)
        state = AGENT.update(state, context, history.assortment[t], history.choice[t])
    np.testing.assert_allclose(history.state.weights, state.weights, atol=1e-5)
    AGENT.select(jax.random.key(0), history.state, context)
    several = jax.vmap(lambda seed: dj.rollout(ENV, AGENT, 60, seed))(jnp.array([3, 11, 5]))
    np.testing.assert_array_equal(several.assortment[1], history.assortment)


@pytest.mark.slow
def test_fitting_a_rollouts_log_finds_the_true_weights():
    g = dj.ExponentialDecay(normalize=False)
    env = dataclasses.replace(ENV, diversity=g, base_utility=-2.0, position_decay=0.7)
    history = dj.rollout(env, dj.Random(), 20_000)
    found = dj.fit_log(dj.read_log(history.to_log()), rho=0.5).coefficients
    *theta, weight = history.true_weights
    expected = [-2, weight, *theta, *(-0.7 * np.log([2, 3]))]
    assert (abs(found["estimate"] - expected) < 1.96 * found["std_error"]).all()
    assert found["std_error"][1:].max() < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((dj.Synthetic(num_items=1000), AGENT, 10**7), "needs about 24. GB"),
        ((ENV, dj.OFUDMNL(radius=np.ones(2)), 5), "grid of shape"),
        ((ENV, AGENT, 5, [1, 2]), "one whole number"),
        ((ENV, AGENT, 5, -1), "whole numbers from 0"),
    ],
)
def test_a_rollout_that_cannot_be_is_refused(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.rollout(*arguments)


def test_a_failed_rollout_warns_and_keeps_its_rounds():
    with pytest.warns(dj.ResultWarning, match="In round 1 of seed 0, the offer had an item twice"):
        history = dj.rollout(ENV, plugins.FirstItems(stride=0), 3)
    assert not history.finite and not history.assortment.any()


def test_each_seed_has_its_own_start_which_a_live_agent_shares():
    agent = plugins.RandomStart()
    starts = [dj.LiveAgent(agent, ENV.problem, seed=seed).state["taste"] for seed in (0, 1)]
    np.testing.assert_allclose(dj.rollout(ENV, agent, 1, 1).state["taste"], starts[1], rtol=1e-6)
    assert not np.allclose(*starts)


@pytest.mark.slow
def test_a_sweep_stores_plots_and_guards_own_metrics(tmp_path):
    def sweep(metrics, seeds=16):
        content = {"environment": ENV, "agents": [AGENT], "horizon": 60, "points": 60}
        return dj.run_sweep(content | {"seeds": seeds, "metrics": metrics}, tmp_path)

    results = sweep(METRICS | {"clicks": "tests.plugins:clicks"})
    trace = dj.simulate(ENV, AGENT, 60, 16, points=60, metrics=METRICS)
    np.testing.assert_allclose(results["fairness"][0], trace.metrics["fairness"], atol=1e-6)
    for source in (results, trace):
        line = dj.plot(source, metric="clicks").axes[0].lines[0].get_ydata()
        np.testing.assert_allclose(line, trace.metrics["clicks"].mean(0))
        assert dj.summarize(source)["clicks"][0] == pytest.approx(line[-1])
    sweep(METRICS, seeds=32)
    assert json.loads((tmp_path / "run.json").read_text())["runs_computed"] == 16
    with pytest.raises(dj.InputError, match="num_categories was 4 and is now 5"):
        sweep(METRICS | {"fairness": ExposureFairness(5)}, 32)
    with pytest.raises(dj.InputError, match="no longer computes"):
        sweep(METRICS | {"clicks": lambda turn: turn.choice < 0}, 32)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([plugins.clicks], "must be a dict"),
        ({"regret": plugins.clicks}, "needs a new name"),
        ({"fair": ExposureFairness}, "or an instance"),
        ({"each": lambda turn: turn.probabilities}, r"one number, not shape \(3,\)"),
    ],
)
def test_a_metric_that_cannot_be_recorded_is_refused(metrics, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(ENV, AGENT, 5, 2, metrics=metrics)

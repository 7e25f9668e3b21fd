import dataclasses
import functools
import warnings

import chex
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.compilation import programs
from dmnl_jax.live import saving
from tests import plugins, reference, samples

PROBLEM = dj.Problem(dim=2, assortment_size=3, diversity=dj.ExponentialDecay(0.6), horizon=500)
AGENT = dj.OFUDMNL(regularization=2, step_size=1, radius=0.3, intercept=False)
CONTEXT = dj.Context(np.eye(5, 2), np.arange(5), available=[True] * 4 + [False])


def serve(agent, seed, visits=30):
    rng, offers = np.random.default_rng(seed), []
    for count in rng.integers(1, 17, visits):
        context = dj.Context(rng.uniform(-0.7, 0.7, (count, 2)), rng.choice(["a", "b", "c"], count))
        offers.append(agent.select(context))
        assert len(reference.members(offers[-1])) == min(count, 3) and offers[-1].max() < count
        agent.update(context, offers[-1], rng.integers(-1, min(count, 3)))
    return offers


@pytest.mark.slow
@pytest.mark.parametrize("settings", [AGENT, dj.TSMNL(), dj.AdaptiveDMNL(memory=50)])
def test_a_loaded_agent_goes_on_exactly_without_compiling_again(tmp_path, settings):
    agent = dj.LiveAgent(settings, PROBLEM, seed=5)
    serve(agent, 0, visits=1)
    before = programs.entries.cache_info().misses
    serve(agent, 1, visits=5)
    agent.save(tmp_path / "agent.npz")
    loaded = dj.LiveAgent.load(tmp_path / "agent.npz")
    np.testing.assert_array_equal(serve(loaded, 2), serve(agent, 2))
    chex.assert_trees_all_equal(loaded.state, agent.state)
    assert programs.entries.cache_info().misses == before


def test_a_warm_start_equals_numpy_on_the_logs_visits(rng):
    frame = samples.log(rng, 50).eval("price = price / 100")
    agent, learner = dj.LiveAgent(AGENT, PROBLEM), reference.MirrorDescent(3, 2, 1)
    with pytest.warns(dj.ResultWarning, match="in the order of their ids"):
        agent.warm_start(frame.sample(frac=1, random_state=0))
    for _, rows in frame.groupby("visit"):
        g = reference.exponential(0.6, 3)(rows["category"])
        choice = rows["chosen"].to_numpy().argmax() if rows["chosen"].any() else -1
        learner.update(reference.augmented(rows[["quality", "price"]].to_numpy(), g), choice)
    np.testing.assert_allclose(agent.state.weights, learner.w, atol=1e-5)


@pytest.mark.parametrize(
    ("context", "assortment", "choice", "message"),
    [
        (dj.Context(np.ones((5, 3))), [0, 1, 2], 0, r"shape \[N, 2\]"),
        (dj.Context(np.full((5, 2), np.nan)), [0, 1, 2], 0, "features must be finite"),
        (dj.Context(np.ones((5, 2))), [0, 1, 2], 0, "give Context.categories"),
        (dj.Context(np.full((5, 2), 1e30)), [0, 1, 2], 0, r"below 1e\+18"),
        (CONTEXT, [0, 1, 2, 3], 0, "at most 3 item indices"),
        (CONTEXT, [0, 1, 1], 0, "distinct"),
        (CONTEXT, [0, 1, 4], 0, "available"),
        (CONTEXT, [0, 1, 5], 0, "available"),
        (CONTEXT, [0, 1, 2], 3, "choice must be"),
        (CONTEXT, [0, 1, -1], 2, "choice must be"),
        (CONTEXT, [0, 1, 2], -2, "choice must be"),
        (CONTEXT, [0, 1, 2], 0.5, "choice must be"),
    ],
)
def test_bad_input_raises_before_the_state_changes(context, assortment, choice, message):
    agent = dj.LiveAgent(AGENT, PROBLEM)
    before = agent.state
    with pytest.raises(dj.InputError, match=message):
        agent.update(context, assortment, choice)
    chex.assert_trees_all_equal(agent.state, before)


def test_a_full_history_is_refused():
    agent = dj.LiveAgent(dj.UCBMNL(), dataclasses.replace(PROBLEM, horizon=1))
    agent.update(CONTEXT, [0], 0)
    with pytest.raises(dj.InputError, match="history is full"):
        agent.update(CONTEXT, [0], 0)


def test_a_file_holds_no_code_and_names_what_it_needs(tmp_path):
    path, own = tmp_path / "agent.npz", plugins.Replica(radius=0.4)
    dj.LiveAgent(own, PROBLEM).save(path)
    with pytest.raises(dj.InputError, match="pass agent="):
        dj.LiveAgent.load(path)
    with pytest.raises(dj.InputError, match="needs the agent that it was saved with"):
        dj.LiveAgent.load(path, agent=plugins.Replica(radius=0.5))
    assert dj.LiveAgent.load(path, agent=own).state.round == 1
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(dj.InputError, match="damaged"):
        dj.LiveAgent.load(path)


def test_an_agent_that_keeps_offering_at_random_warns_once_even_across_restarts(tmp_path):
    def never_clicked(agent, visits):
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(visits):
                agent.update(CONTEXT, agent.select(CONTEXT), dj.NO_CHOICE)
        return [str(warning.message) for warning in caught]

    agent = dj.LiveAgent(AGENT, PROBLEM)
    assert not never_clicked(agent, 400)
    agent.save(tmp_path / "agent.npz")
    (message,) = never_clicked(dj.LiveAgent.load(tmp_path / "agent.npz"), 200)
    assert "at random in 500 of its last 500" in message and "Use AdaptiveDMNL" in message
    assert not never_clicked(dj.LiveAgent(dj.AdaptiveDMNL(memory=50), PROBLEM), 600)


def test_an_own_function_loads_on_another_python_but_a_changed_one_not_on_this(
    tmp_path, monkeypatch
):
    def agent(scale):
        return dj.OFUDMNL(radius=functools.partial(plugins.shrinking, scale=scale))

    dj.LiveAgent(agent(1), PROBLEM).save(path := tmp_path / "agent.npz")
    with warnings.catch_warnings(action="error"):
        dj.LiveAgent.load(path, agent=agent(1))
    with pytest.raises(dj.InputError, match="needs the agent that it was saved with"):
        dj.LiveAgent.load(path, agent=agent(2))
    monkeypatch.setattr(saving, "PYTHON", "3.99")
    with pytest.warns(dj.ResultWarning, match="matched by name alone"):
        dj.LiveAgent.load(path, agent=agent(2))


def test_an_update_that_waits_for_the_next_visit_is_never_lost_or_seen_late(rng):
    problem = dj.Problem(dim=3, assortment_size=2, diversity=dj.ExponentialDecay())
    settings = dj.OFUDMNL(regularization=0.5, exploration=None, intercept=False)
    watched, unwatched = dj.LiveAgent(settings, problem), dj.LiveAgent(settings, problem)
    learner, g = reference.MirrorDescent(4, 0.5, 1), reference.exponential(0.5, 2)
    for visit in range(40):
        items = 20 if visit % 7 == 0 else 6  # These are padded to two sizes.
        context = dj.Context(rng.uniform(-0.5, 0.5, (items, 3)), rng.integers(0, 3, items))
        offer, choice = watched.select(context), visit % 3 - 1
        np.testing.assert_array_equal(unwatched.select(context), offer)
        for _ in range(1 + (visit % 5 == 0)):
            for agent in (watched, unwatched):
                agent.update(context, offer, choice)
            z = reference.augmented(context.features[offer], g(context.categories[offer]))
            learner.update(z, choice)
        np.testing.assert_allclose(watched.state.weights, learner.w, atol=2e-5)
    np.testing.assert_array_equal(unwatched.state.weights, watched.state.weights)

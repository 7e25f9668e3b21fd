import contextlib
import functools
import warnings

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dmnl_jax as dj

SMALL = {"num_items": 6, "assortment_size": 3, "dim": 2}
RICH = {"availability": 0.8, "category_cap": 1, "revenue_spread": 0.5, "loyalty": 1.0}
RICH |= {"num_ids": 9, "user_dim": 2, "num_users": 4}


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, RICH], ids=["plain", "rich"])
def test_it_passes_gymnasiums_check_and_an_episode_is_a_rollout(settings):
    world = dj.Synthetic(**SMALL, **settings)
    with warnings.catch_warnings(action="error", category=UserWarning):
        check_env(env := dj.as_gymnasium(world, horizon=30))
    history = jax.device_get(dj.rollout(world, dj.Random(), 30, seed=9))
    observation, _ = env.reset(seed=9)
    for t in range(30):
        np.testing.assert_allclose(observation["features"], history.context.features[t], atol=1e-6)
        observation, reward, ended, truncated, info = env.step(np.asarray(history.assortment[t]))
        assert (info["choice"], ended, truncated) == (history.choice[t], False, t == 29)
        assert info["regret"] == pytest.approx(history.regret[t], abs=1e-6)
        assert info["expected_reward"] == pytest.approx(history.reward[t], abs=1e-6)
        item = history.assortment[t, info["choice"]]
        earns = history.context.revenues[t, item] if settings else 1
        assert reward == pytest.approx(earns * (info["choice"] >= 0))


def test_any_action_in_the_space_is_played_as_far_as_it_is_allowed():
    env = dj.as_gymnasium(dj.Synthetic(**SMALL, **RICH), 50)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 1, 2])
    observation, _ = env.reset(seed=2**40)
    env.action_space.seed(0)
    for _ in range(50):
        action, kept = env.action_space.sample(), {}
        for item in action[(action >= 0) & (observation["available"][action] == 1)]:
            kept.setdefault(observation["categories"][item], item)
        observation, *_, info = env.step(action)
        assert [item for item in info["assortment"] if item >= 0] == list(kept.values())
    for action in ([0, 1, 6], [0.0, 1.0, 2.0], [0]):
        with pytest.raises(dj.InputError, match="An action must be in"):
            env.step(action)
    with pytest.warns(dj.ResultWarning, match="feedback is late"):
        dj.as_gymnasium(dj.Synthetic(**SMALL, feedback_delay=1), 5)


def test_scores_offer_the_best_items_that_the_rules_allow():
    world = dj.Synthetic(**SMALL, **RICH)
    env = gymnasium.make(dj.as_gymnasium(world, 9, actions="scores").spec, render_mode="ansi")
    observation, _ = env.reset(seed=1)
    env.action_space.seed(0)
    for _ in range(9):
        scores, by_category = env.action_space.sample(), {}
        for item in np.argsort(-scores):
            if observation["available"][item]:
                by_category.setdefault(observation["categories"][item], item)
        observation, *_, info = env.step(scores)
        assert [x for x in info["assortment"] if x >= 0] == list(by_category.values())[:3]
    assert env.render().startswith("Round 9: offered")
    with pytest.raises(dj.InputError, match="a score for each item"):
        env.step(np.full(6, np.nan))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Of forking, and of the workers' errors.
def test_forked_workers_name_spawn_and_spawned_ones_play():
    makers = [functools.partial(dj.as_gymnasium, dj.Synthetic(**SMALL), 5)] * 2
    with pytest.raises(dj.InputError, match="spawn"):
        gymnasium.vector.AsyncVectorEnv(makers, context="fork").reset(seed=0)
    with contextlib.closing(gymnasium.vector.AsyncVectorEnv(makers, context="spawn")) as envs:
        assert envs.reset(seed=0)[1]["seed"].tolist() == [0, 1]

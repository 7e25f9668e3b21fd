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

import dataclasses

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.arrays import draws
from tests import plugins, reference

ENV = dj.Synthetic(num_items=6, assortment_size=2, dim=2, num_categories=3)


@pytest.mark.slow
@pytest.mark.parametrize(("delay", "batch"), [(3, 1), (0, 4), (2, 5)])
def test_late_feedback_equals_a_numpy_loop_with_a_queue(delay, batch):
    env = dataclasses.replace(ENV, feedback_delay=delay, feedback_batch=batch)
    agent = dj.OFUMNLPlus(regularization=0.5, radius=np.array([0.1, 0.2]))
    trace = dj.simulate(env, agent, 30, 4, points=30)
    key, g = jax.random.key(3), reference.exponential(0.5, 2)
    truth = env.init(draws.round_keys(key, 0, 1)[0])
    weights, learner = np.asarray(truth.weights, float), reference.MirrorDescent(2, 0.5, 1)

    @jax.jit
    def drawn(round):
        keys = draws.round_keys(key, round, 3)
        return env.observe(keys[0], truth, round), draws.uniform(keys[2], 0)

    queue, errors = [], []
    for round in range(1, 31):
        context, noise = jax.device_get(drawn(round))
        offered = np.argsort(-learner.upper_bounds(context.features, 0.2), kind="stable")[:2]
        x, categories = context.features[offered], context.categories[offered]
        chances = reference.chances(x @ weights[:2], categories, weights[2] * g(categories))
        choice = np.searchsorted(chances.cumsum(), noise)
        queue.append((x, choice if choice < 2 else -1))
        while round % batch == 0 and len(queue) > delay:
            learner.update(*queue.pop(0))
        errors.append(np.linalg.norm(learner.w - weights[:2]))
    np.testing.assert_allclose(trace.parameter_error[1, 3], errors, atol=2e-5)


def test_an_own_agent_that_breaks_the_cap_fails_its_run():
    env = dataclasses.replace(ENV, category_cap=1, fixed_categories=True, feedback_delay=2)
    with pytest.warns(dj.ResultWarning, match="past the cap"):
        trace = dj.simulate(env, plugins.FirstItems(), 5, 16)
    keys = draws.round_keys(draws.seed_key(np.arange(16)), 0, 1)[0]
    categories = np.asarray(env.init(keys).extra["categories"])
    np.testing.assert_array_equal(trace.finite, categories[0] != categories[1])

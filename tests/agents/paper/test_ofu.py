import dataclasses
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from tests import reference

N, K, D, RADIUS, NU, BOUND, V0 = 7, 3, 3, 0.3, 1.0, 0.8, 1.5
SETTINGS = {"regularization": 0.7, "step_size": 1.3, "radius": RADIUS}
PROBLEM = dj.Problem(
    dim=D,
    assortment_size=K,
    diversity=dj.ExponentialDecay(0.6),
    norm_bound=BOUND,
    outside_weight=V0,
)
G = reference.exponential(0.6, K)
AGENTS = {
    "greedy": dj.OFUDMNL(**SETTINGS, exploration=NU, rule="greedy"),
    "exact": dj.OFUDMNL(**SETTINGS, exploration=None, rule="exact"),
    "full": dj.OFUDMNLFull(**SETTINGS),
    "plus": dj.OFUMNLPlus(**SETTINGS),
    "dr": dj.OFUMNLDR(**SETTINGS, diversity_reward=0.15),
}


def expected_offer(name, learner, x, categories, revenues, items):
    def value(s):
        g, earned = G(categories[s]), None if revenues is None else revenues[s]
        if name == "exact":
            weight = max(learner.upper_bounds(np.eye(D + 1)[-1:], RADIUS)[0], 0)
            utilities = learner.upper_bounds(reference.augmented(x[s], 0), RADIUS)
            return reference.reward(utilities, g, weight, earned, V0)
        z = x[s] if name in ("plus", "dr") else reference.augmented(x[s], g)
        reward = reference.reward(learner.upper_bounds(z, RADIUS), 0, 0, earned, V0)
        return reward + 0.15 * g * (name == "dr")

    if name in ("greedy", "dr"):
        return reference.greedy(value, items, K, stop_early=revenues is not None)
    sizes = [min(K, len(items))] if revenues is None else range(1, K + 1)
    return max(reference.subsets(items, sizes), key=value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "with_revenues", "x64"),
    [*itertools.product(AGENTS, [False, True], [False]), ("greedy", False, True)],
)
def test_each_agent_agrees_step_by_step_with_numpy(rng, name, with_revenues, x64):
    agent, learns = AGENTS[name], name not in ("plus", "dr")
    learner = reference.MirrorDescent(D + learns, 0.7, 1.3, BOUND, V0)
    tolerance, explored, short = 1e-11 if x64 else 2e-5, 0, 0
    with jax.enable_x64(x64):
        state = agent.init(PROBLEM)
        for round in range(80):
            x, categories = rng.uniform(-0.57, 0.57, (N, D)), rng.integers(0, 4, N)
            revenues = rng.lognormal(size=N) if with_revenues else None
            available = (rng.random(N) < 0.7) | (np.arange(N) == 3)
            context = dj.Context(x, categories, revenues=revenues, available=available)
            assortment = np.asarray(agent.select(jax.random.key(round), state, context))
            offered, items = reference.members(assortment), np.flatnonzero(available).tolist()
            exploring = name == "greedy" and learner.explores(RADIUS, NU)
            assert name != "greedy" or agent.explores(state, context) == exploring
            if exploring:
                assert set(offered) <= set(items) and len(offered) == min(K, len(items))
            else:
                expected = expected_offer(name, learner, x, categories, revenues, items)
                order = list if name in ("greedy", "dr") else sorted
                assert order(offered) == order(expected)
            explored, short = explored + exploring, short + (len(offered) < K)

            z = reference.augmented(x[offered], G(categories[offered]))
            odds = np.append(V0, np.exp(z @ [1.0, -1.0, 0.5, 1.0]))
            choice = rng.choice(len(odds), p=odds / odds.sum()) - 1
            state = agent.update(state, context, assortment, choice)
            learner.update(z if learns else z[:, :-1], choice)
            np.testing.assert_allclose(state.weights, learner.w, atol=tolerance)
            np.testing.assert_allclose(state.hessian, learner.hessian, atol=tolerance)
    assert learner.projections >= 10
    assert name != "greedy" or 0 < explored < 70
    assert short or not with_revenues


def test_the_theory_preset_has_the_published_constants():
    agent, problem = dj.OFUDMNL(preset="theory"), dj.Synthetic().problem
    state = agent.init(problem)
    eta = np.log(6) / 2 + 2
    ridge, log = 84 * np.sqrt(2) * 6 * eta, np.log(2 * np.sqrt(3))
    squared = 4 * ridge + 2 * eta * (
        (3 * np.log(7) + 3) * (17 * ridge / 16 + 2 * np.sqrt(ridge) * log + 16 * log**2)
        + 2
        + 7 * np.sqrt(6) / 6 * eta * 6 * np.log(1 + 1 / ridge)
    )
    np.testing.assert_allclose(state.hessian, ridge * np.eye(6), rtol=1e-6)
    assert agent.current_radius(state) == pytest.approx(np.sqrt(squared), rel=1e-6)

    # The test flips where ν = ω/2 = 0.25 says that it should.
    agent, threshold = dj.OFUDMNL(preset="theory", radius=1.0), ridge**-0.5 / 0.25
    context = dj.Context(np.zeros((5, 5)), np.arange(5))
    for factor, expected in ((0.99, True), (1.01, False)):
        weights = jnp.zeros(6).at[-1].set(factor * threshold)
        assert agent.explores(dataclasses.replace(state, weights=weights), context) == expected


def test_by_default_the_exact_rule_goes_without_the_exploration_test():
    plain = dj.Context(np.ones((N, D)), np.arange(N))
    priced, state = dataclasses.replace(plain, revenues=np.ones(N)), dj.OFUDMNL().init(PROBLEM)
    assert dj.OFUDMNL().explores(state, plain) and not dj.OFUDMNL().explores(state, priced)
    for settings in ({"exploration": 1.0}, {"rule": "greedy"}, {"preset": "theory"}):
        assert dj.OFUDMNL(**settings).explores(state, priced)


def test_an_item_index_passed_as_the_choice_is_refused():
    agent, context = dj.OFUDMNL(), dj.Context(np.ones((N, D)), list("abcabca"))
    assert context.categories.tolist() == [0, 1, 2, 0, 1, 2, 0]
    with pytest.raises(dj.InputError, match="choice must be a filled place"):
        agent.update(agent.init(PROBLEM), context, np.array([6, 5, 4]), 5)


def test_a_radius_schedule_is_called_with_the_round():
    agent, context = dj.OFUDMNL(radius=lambda t: 1 / t), dj.Context(np.ones((N, D)), np.arange(N))
    state = agent.update(agent.init(PROBLEM), context, jnp.arange(K), dj.NO_CHOICE)
    assert agent.current_radius(state) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("agent", [dj.OFUDMNL(exploration=None), dj.TSMNL(), dj.Random()])
def test_steps_work_under_vmap(rng, agent):
    problem = dataclasses.replace(PROBLEM, horizon=5)

    def step(key, x):
        context, state = dj.Context(x, jnp.arange(N) % 3), agent.init(problem)
        assortment = agent.select(key, state, context)
        return assortment, agent.update(state, context, assortment, 1)

    keys, features = jax.random.split(jax.random.key(0), 3), rng.normal(size=(3, N, D))
    last = jax.tree.map(lambda leaf: leaf[2], jax.jit(jax.vmap(step))(keys, features))
    chex.assert_trees_all_close(last, jax.jit(step)(keys[2], features[2]), atol=1e-5)

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from tests import reference
from tests.terms.test_agents import ENV, G, H, K

STEPS = {"genre_at_least_2": 0.6, "genre_at_least_3": -0.9}
SHAPE = {"diversity": dj.ByAttribute(genre=dj.LearnedShape()), "diversity_weight": STEPS}


def gain_of_both(genres, brands):
    return G(genres) - G(brands)


def gain_of_shape(genres, brands):
    return [0, 0.6, -0.3][len(set(genres)) - 1]


def brute_force(env, history, gain):
    """Each round's regret, after checking that its offer keeps the caps."""
    context, regrets = jax.device_get(history.context), []
    for round, offer in enumerate(np.asarray(history.assortment)):
        columns = {name: values[round] for name, values in context.attributes.items()}
        utilities = context.features[round] @ np.asarray(history.truth.relevance_weights) - 1
        revenues = None if context.revenues is None else context.revenues[round]

        def reward(items, columns=columns, utilities=utilities, revenues=revenues):
            if not all(reference.keeps_cap(columns[n], items, x) for n, x in env.caps.items()):
                return -np.inf
            g = gain(columns["genre"][items], columns["brand"][items])
            earned = None if revenues is None else revenues[items]
            return reference.reward(utilities[items], g, 1, earned)

        sets = reference.subsets(range(env.num_items), range(1, K + 1))
        regrets.append(max(map(reward, sets)) - reward(reference.members(offer)))
    return regrets


@pytest.mark.parametrize(
    ("settings", "gain", "agent", "optimum"),
    [
        ({"caps": {"brand": 2}}, gain_of_both, dj.AdaptiveDMNL(), "enumeration"),
        ({"caps": {"brand": 1, "genre": 2}}, gain_of_both, dj.Random(), "enumeration"),
        (SHAPE | {"caps": {"genre": 2}, "revenue_spread": 0.5}, gain_of_shape, dj.MMR(), "exact"),
        (SHAPE | {"caps": {"brand": 1}}, gain_of_shape, dj.OFUMNLPlus(), "enumeration"),
    ],
    ids=["two attributes", "two caps", "one count", "a cap on another attribute"],
)
def test_regret_equals_a_brute_force(settings, gain, agent, optimum):
    env = dataclasses.replace(ENV, **settings)
    history = dj.rollout(env, agent, 40)
    assert history.optimum == optimum
    np.testing.assert_allclose(history.regret, brute_force(env, history, gain), atol=1e-6)


@pytest.mark.slow
def test_a_loop_of_ones_own_has_the_same_regret_under_vmap():
    def first_regret(seed, env):
        state, _ = dj.reset(env, seed)
        _, _, turn = dj.step(env, state, jnp.array([0, -1, -1]))
        return turn.regret, turn.diversity

    regrets, g = jax.jit(jax.vmap(first_regret, (0, None)))(jnp.arange(2), ENV)
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(g)) == {"brand": [1, 1], "genre": [1, 1]}
    for seed, regret in enumerate(regrets):
        state, context = dj.reset(ENV, seed)
        utilities = context.features @ state.truth.relevance_weights - 1
        arguments = utilities, context, ENV.diversity, state.truth.diversity_weight
        best = dj.best_assortment(*arguments, K)
        rewards = [dj.expected_reward(*arguments, offer) for offer in (best, [0, -1, -1])]
        assert float(regret) == pytest.approx(float(rewards[0] - rewards[1]), abs=1e-6)


@pytest.mark.slow
def test_an_approximate_optimum_is_named_and_regret_below_zero_is_said(optimised):
    large = dataclasses.replace(ENV, num_items=60)
    assert dj.simulate(large, dj.Random(), 5, 1).optimum == "local-search"
    torn = dataclasses.replace(ENV, num_items=12, diversity_weight={"genre": 2.0, "brand": -2.0})
    with pytest.warns(dj.ResultWarning, match="regret fell below 0"):
        dj.simulate(torn, dj.AdaptiveDMNL(), 5000, 2, optimum="greedy", compile="thorough")


def test_an_attribute_keeps_its_draws_when_another_is_added():
    fewer = dj.Synthetic(num_items=7, dim=3, assortment_size=K, attributes={"genre": 4})
    (_, one), (_, two) = dj.reset(fewer), dj.reset(ENV)
    assert np.array_equal(one.attributes["genre"], two.attributes["genre"])
    assert np.array_equal(one.features, two.features)


@dj.pytree
class Shelf:
    """Its weights are in another order than g's terms."""

    problem = dj.Problem(dim=1, assortment_size=2, diversity=dj.ByAttribute(genre=H, brand=H))

    def init(self, key):
        return dj.Truth([0.0, 2.0, -1.0], terms=("genre", "brand"))

    def observe(self, key, truth, round):
        return dj.Context(jnp.zeros((2, 1)), attributes={"genre": [0, 1], "brand": [0, 0]})


def test_an_environment_of_ones_own_pairs_weights_by_name():
    trace = dj.simulate(Shelf(), dj.Random(), 1, 1)
    assert trace.reward.item() == pytest.approx(reference.reward([0, 0], 2 * 1.6 - 1, 1))

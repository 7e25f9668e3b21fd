import dataclasses

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from tests import reference

FLAT = dj.Synthetic(num_items=6, assortment_size=2, dim=3, item_spread=0.5, num_ids=9)
SHAPES = {
    "product": lambda p, centre: p.prod(1),
    "peak": lambda p, centre: 1 - np.linalg.norm(p - centre, axis=1),
    "waves": lambda p, c: (np.cos(2 * (p - c)[:, 0]) + np.sin(2 * (p - c)[:, 1])) / 2**0.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("curve", SHAPES)
def test_regret_under_a_curve_and_qualities_equals_enumeration(curve):
    env = dataclasses.replace(FLAT, curvature=-1.5, curve=curve)
    history, g = dj.rollout(env, dj.Random(), 15), reference.exponential(0.5, 2)
    weights, hidden = np.asarray(history.truth.weights, float), history.truth.hidden_relevance
    directions, centre = np.asarray(hidden.second.directions), np.asarray(hidden.second.centre)
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), 1, rtol=1e-6)
    for round in range(15):
        context = jax.tree.map(lambda x, round=round: np.asarray(x[round]), history.context)
        x, bent = context.features, SHAPES[curve](3**0.5 * context.features @ directions.T, centre)
        utilities = x @ weights[:-1] + np.asarray(hidden.first(context)) - 1.5 * bent
        *rewards, earned = (
            reference.reward(utilities[items], g(context.categories[items]), weights[-1])
            for items in [
                *reference.subsets(range(6), [1, 2]),
                np.asarray(history.assortment[round]),
            ]
        )
        assert history.regret[round] == pytest.approx(max(rewards) - earned, abs=1e-5)


def test_a_curve_leaves_the_other_draws_as_they_were():
    key, curved = jax.random.key(3), dataclasses.replace(FLAT, curvature=1.0)
    truths = [env.init(key) for env in (FLAT, curved)]
    flat, bent = (env.observe(key, t, 1) for env, t in zip((FLAT, curved), truths, strict=True))
    np.testing.assert_array_equal(flat.features, bent.features)
    np.testing.assert_array_equal(truths[0].weights, truths[1].weights)
    qualities = truths[0].hidden_relevance(flat), truths[1].hidden_relevance.first(bent)
    np.testing.assert_array_equal(*qualities)
    with pytest.raises(dj.InputError, match="set curvature too"):
        dj.Synthetic(curve="peak")

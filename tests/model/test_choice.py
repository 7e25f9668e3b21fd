import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dmnl_jax as dj
from dmnl_jax.model import choice
from tests import reference


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [dj.NO_CHOICE, 0, 2])
def test_gradient_and_hessian_equal_autodiff(rng, float64, chosen):
    weights, filled = jnp.array(rng.normal(size=5)), np.array([True, True, True, False])
    seen = choice.Observation(jnp.array(rng.normal(size=(4, 5))), filled, chosen)
    gradient, hessian = choice.derivatives(weights, seen, 2.5)

    def loss(weights):
        return -dj.log_likelihood(seen.utilities(weights), chosen, outside_weight=2.5)

    np.testing.assert_allclose(gradient, jax.grad(loss)(weights), atol=1e-12)
    np.testing.assert_allclose(hessian, jax.hessian(loss)(weights), atol=1e-12)
    odds = np.append(np.exp(seen.features[:3] @ weights), 2.5)
    assert loss(weights) == pytest.approx(-np.log(odds[chosen] / odds.sum()))


def test_large_utilities_are_stable():
    np.testing.assert_allclose(
        dj.choice_probabilities(jnp.array([1000.0, 999.0, -1000.0])),
        [np.e / (1 + np.e), 1 / (1 + np.e), 0],
        rtol=1e-6,
    )
    np.testing.assert_array_equal(dj.choice_probabilities(jnp.array([-1000.0, -jnp.inf])), [0, 0])
    assert dj.log_likelihood([1000.0, 0.0], 1) == -1000
    assert np.isnan(dj.log_likelihood([1.0, 0.0], 2))


def test_sampled_choices_follow_the_probabilities(rng):
    features, categories = rng.normal(size=(6, 2)), np.array([0, 0, 1, 1, 2, 2])
    problem = dj.Problem(
        dim=2, assortment_size=4, diversity=dj.ExponentialDecay(0.5), outside_weight=3.0
    )
    given = (dj.Truth(jnp.array([0.6, -0.4, 0.7])), dj.Context(features, categories))
    choices = jax.vmap(
        lambda key: dj.sample_choice(key, problem, *given, jnp.array([4, -1, 0, 1]))
    )(jax.random.split(jax.random.key(0), 100_000))
    outside = 3 * np.exp(-0.7 * reference.exponential(0.5, 4)([2, 0, 0]))
    odds = np.append(outside, np.exp(features[[4, 0, 1]] @ [0.6, -0.4]))
    places, counts = np.unique(choices, return_counts=True)
    assert list(places) == [dj.NO_CHOICE, 0, 2, 3]
    assert stats.chisquare(counts, odds / odds.sum() * len(choices)).pvalue > 1e-3

import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.model.weights import WeightLayout


@pytest.mark.parametrize("has_base", [False, True])
@pytest.mark.parametrize("has_diversity", [False, True])
def test_weights_times_regressors_is_the_utility(has_base, has_diversity, rng):
    layout, x, theta = WeightLayout(3, has_base, has_diversity), rng.random((4, 3)), rng.random(3)
    weights = layout.join(-2.0, jnp.asarray(theta), 0.7)
    expected = -2.0 * has_base + x @ theta + 0.7 * 0.4 * has_diversity
    np.testing.assert_allclose(layout.regressors(x, 0.4) @ weights, expected, atol=1e-6)
    np.testing.assert_allclose(weights[layout.relevance], theta, atol=1e-6)
    assert len(weights) == layout.size


@pytest.mark.parametrize(
    "agent", [dj.OFUDMNL(intercept=True), dj.AdaptiveDMNL(), dj.CertifiedDMNL()]
)
def test_a_state_names_the_estimate_of_lambda(agent):
    history = dj.rollout(dj.Synthetic(num_items=5, assortment_size=2, dim=2), agent, 10)
    assert history.state.diversity_weight == history.state.weights[-1] != 0
    assert history.truth.diversity_weight == 0.5

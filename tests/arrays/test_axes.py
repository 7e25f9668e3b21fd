import jax.numpy as jnp
import numpy as np
import pytest

from dmnl_jax.arrays import axes


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 12, 13, 24, 25, 97, 700])
def test_reductions_equal_numpy_at_every_length(rng, length):
    scores = rng.integers(0, 9, (length, 6)).astype(np.float32)
    scores[:, 0] = -np.inf
    index, best = axes.argmax(scores)
    np.testing.assert_array_equal(index, [-1, *scores.argmax(0)[1:]])
    np.testing.assert_array_equal(best, scores.max(0))
    np.testing.assert_array_equal(axes.largest(jnp.array(scores)), scores.max(0))
    values = scores[:, 1:]
    np.testing.assert_array_equal(axes.dot(values, values + 1), (values * (values + 1)).sum(0))
    np.testing.assert_array_equal(axes.running_total(jnp.array(values)), values.cumsum(0))


@pytest.mark.parametrize("length", [24, 25, 32, 97, 193, 5000])
@pytest.mark.parametrize("runs", [(), (1,), (3,)])
def test_the_first_largest_score_wins_from_any_index_and_nan_never(rng, length, runs):
    def found(scores):
        return [np.unique(x).item() for x in axes.argmax(np.tile(scores, (*runs, 1)).T)]

    assert found(np.full(length, -np.inf)) == found(np.full(length, np.nan)) == [-1, -np.inf]
    for index in [0, length - 1, *rng.integers(length, size=20)]:
        scores = rng.choice([-np.inf, np.nan, -3.0, 1.0], length)
        scores[index:][rng.random(length - index) < 0.2] = scores[index] = 2.0
        assert found(scores) == [index, 2.0]

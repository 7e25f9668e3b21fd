import jax
import numpy as np
import pytest

from dmnl_jax.arrays import linalg, projection
from tests import reference


def matrices(rng, dim, count):
    factors = rng.normal(size=(count, dim, dim)) * rng.lognormal(0, 1, (count, dim, 1))
    return factors @ factors.swapaxes(1, 2) + np.eye(dim)


@pytest.mark.parametrize("dim", [1, 6, 30])
def test_sweeps_equal_lapack(rng, float64, dim):
    stack, noise = matrices(rng, dim, 4), rng.normal(size=(4, dim))
    np.testing.assert_allclose(linalg.inverse(stack.T).T, np.linalg.inv(stack), atol=1e-10)
    expected = np.einsum("rij,rj->ri", np.linalg.cholesky(stack), noise)
    np.testing.assert_allclose(jax.jit(linalg.correlate)(stack.T, noise.T).T, expected, atol=1e-9)


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 1e-4), (True, 1e-10)])
def test_the_projection_is_in_the_metric(rng, x64, tolerance):
    metrics, starts = matrices(rng, 6, 200), rng.uniform(-0.4, 0.4, (200, 6))
    gradients = rng.normal(size=(200, 6)) * rng.lognormal(1, 2, (200, 1))
    points = starts - np.linalg.solve(metrics, gradients[..., None])[..., 0]
    expected = np.array(
        [reference.project(*pair, 1.5) for pair in zip(points, metrics, strict=True)]
    )
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    assert 20 < (lengths > 1.5).sum() < 180
    assert np.abs(expected - points * np.minimum(1, 1.5 / lengths)).max() > 0.1
    with jax.enable_x64(x64):
        found = jax.jit(projection.projected_step)(starts.T, gradients.T, metrics.T, 1.5)
    np.testing.assert_allclose(np.asarray(found).T, expected, atol=tolerance)


def test_tiny_steps_on_the_edge_of_the_ball_leave_its_optimum_where_it_is():
    """At the optimum the gradient points straight in, whatever the metric."""
    optimum, metric = np.array([0.6, 0.8]), np.diag([1e6, 1e8])

    def step(_, point):
        return projection.projected_step(point, -optimum, metric, 1.0)

    np.testing.assert_allclose(jax.lax.fori_loop(0, 100_000, step, optimum), optimum, atol=1e-3)

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.arrays import draws
from tests import reference

N, K, D = 7, 3, 3
PROBLEM = dj.Problem(dim=D, assortment_size=K, horizon=60, outside_weight=2.0)


@pytest.mark.slow
@pytest.mark.parametrize("with_revenues", [False, True])
@pytest.mark.parametrize("kind", [dj.UCBMNL, dj.TSMNL])
def test_each_agent_agrees_step_by_step_with_numpy_and_scipy(rng, kind, with_revenues):
    agent = kind(regularization=1.0, radius=0.7, tolerance=1e-4)
    state, theta, gram, history = agent.init(PROBLEM), np.zeros(D), np.eye(D), []
    for round in range(60):
        x, key = rng.uniform(-0.57, 0.57, (N, D)), jax.random.key(round)
        revenues = rng.lognormal(size=N) if with_revenues else np.ones(N)
        context = dj.Context(x, revenues=revenues if with_revenues else None)
        covariance = np.linalg.inv(gram)
        if kind is dj.UCBMNL:
            utilities = x @ theta + 0.7 * np.sqrt(np.diag(x @ covariance @ x.T))
        else:
            noise = np.asarray(draws.normal(key, 0, (D,)))
            utilities = x @ (theta + 0.7 * np.linalg.cholesky(covariance) @ noise)
        sets = reference.subsets(range(N), range(1, K + 1))
        rewards = [reference.reward(utilities[s], 0, 0, revenues[s], 2.0) for s in sets]
        assortment = np.asarray(agent.select(key, state, context))
        offered = reference.members(assortment)
        assert sorted(offered) == sets[np.argmax(rewards)]

        choice = int(rng.integers(-1, len(offered)))
        state = agent.update(state, context, assortment, choice)
        history.append((x[offered], choice))
        theta = reference.penalised_fit(history, 1.0, theta, 2.0)
        gram += x[offered].T @ x[offered]
        np.testing.assert_allclose(state.weights, theta, atol=1e-4)
        np.testing.assert_allclose(state.gram, gram, rtol=1e-5, atol=1e-5)


def feed(agent, problem, features, choices):
    state = agent.init(problem)
    for x, choice in zip(features, choices, strict=True):
        state = agent.update(state, dj.Context(x), jnp.arange(K), choice)
        yield np.asarray(state.weights)


def test_the_fit_converges_on_large_nearly_separable_features(rng):
    features = 10 * rng.normal(size=(30, N, D))
    choices = features[:, :K, 0].argmax(1)
    choices[-1] = features[-1, :K, 0].argmin()
    *_, found = feed(dj.UCBMNL(regularization=0.1), PROBLEM, features, choices)
    expected = reference.penalised_fit(
        list(zip(features[:, :K], choices, strict=True)), 0.1, found, 2.0
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_refitting_less_often_holds_the_estimate_between_fits(rng):
    data = rng.normal(size=(6, N, D)), rng.integers(-1, K, 6)
    each, third = (list(feed(dj.UCBMNL(refit_every=n), PROBLEM, *data)) for n in (1, 3))
    np.testing.assert_array_equal(third[2], third[4])
    np.testing.assert_allclose(third[5], each[5], atol=1e-3)
    assert np.abs(third[4] - each[4]).max() > 0.01


def test_a_round_past_the_horizon_is_not_dropped_silently(rng):
    problem = dataclasses.replace(PROBLEM, horizon=2)
    weights = list(feed(dj.UCBMNL(), problem, rng.normal(size=(3, N, D)), [0, 1, 2]))
    assert np.isfinite(weights[1]).all() and np.isnan(weights[2]).all()


def test_the_theory_radius():
    agent = dj.TSMNL(preset="theory")
    state = dataclasses.replace(agent.init(PROBLEM), round=jnp.int32(50))
    kappa = np.exp(-1) / (2 + K * np.e) ** 2
    expected = np.sqrt(2 * D * np.log(1 + 50 / D) + 2 * np.log(50)) / (2 * kappa)
    assert agent.current_radius(state) == pytest.approx(expected, rel=1e-6)

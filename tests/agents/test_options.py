"""What every agent offers beyond the paper: a cap on categories, and a learned base rate."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import dmnl_jax as dj
from dmnl_jax.agents.protocol import first_state
from dmnl_jax.stored.kinds import KINDS
from tests import reference

N, K, D, BOUND = 7, 3, 2, 0.4
PROBLEM = dj.Problem(
    dim=D, assortment_size=K, diversity=dj.ExponentialDecay(), norm_bound=BOUND, horizon=40
)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS["agent"])
def test_every_agent_keeps_the_cap_and_fills_what_it_can(rng, kind):
    # Noise can make λ negative, and then a short offer is right.
    agent = KINDS["agent"][kind](**{"exploration": 0.0} if kind == "neural-dmnl" else {})
    ids, sizes = None, {"category_cap": 2, "assortment_size": 4}
    if kind.startswith("epoch"):
        ids, sizes["num_ids"] = np.arange(N), N
    problem = dataclasses.replace(PROBLEM, **sizes)
    state = first_state(agent, problem, jax.random.key(0))
    for round in range(20):
        categories = rng.choice(3, N, p=[0.8, 0.1, 0.1])
        context = dj.Context(rng.normal(size=(N, D)), categories, ids=ids)
        offered = reference.members(agent.select(jax.random.key(round), state, context))
        assert reference.keeps_cap(categories, offered, 2)
        assert len(offered) == min(4, np.minimum(np.bincount(categories), 2).sum())


def visits(rng):
    for _ in range(40):
        context = dj.Context(rng.uniform(-0.7, 0.7, (N, D)), rng.integers(0, 4, N))
        yield context, int(context.features[:K, 0].argmax()) if rng.random() < 0.3 else -1


def test_mirror_descent_keeps_the_intercept_out_of_the_ball(rng, float64):
    agent = dj.OFUDMNL(intercept=True, regularization=0.5, radius=0.3, exploration=None)
    state, w, hessian = agent.init(PROBLEM), np.zeros(D + 2), np.diag([1 / 9, 0.5, 0.5, 0.5])
    ball, g = np.diag([0.0, 1, 1, 1]), reference.exponential(0.5, K)
    for context, choice in visits(rng):

        def z(s, context=context):
            return np.c_[np.ones(len(s)), context.features[s], [g(context.categories[s])] * len(s)]

        def optimistic(s, w=w, hessian=hessian):
            return np.exp(
                z(s) @ w + 0.3 * np.diag(z(s) @ np.linalg.solve(hessian, z(s).T)) ** 0.5
            ).sum()

        offered = agent.select(jax.random.key(0), state, context)
        assert offered.tolist() == reference.greedy(optimistic, range(N), K)
        gradient, curvature = reference.derivatives(w, z([0, 1, 2]), choice)

        def at(shift, w=w, metric=hessian + curvature, gradient=gradient):
            return np.linalg.solve(metric + shift * ball, metric @ w - gradient)

        def excess(shift):
            return np.linalg.norm(at(shift)[1:]) - BOUND

        w = at(optimize.brentq(excess, 0, 1e9, xtol=1e-14) if excess(0) > 0 else 0)
        hessian = hessian + reference.derivatives(w, z([0, 1, 2]), choice)[1]
        state = agent.update(state, context, np.arange(K), choice)
        np.testing.assert_allclose(state.weights, w, atol=1e-10)
    assert w[0] < -1 and np.linalg.norm(w[1:]) == pytest.approx(BOUND, rel=0.1)
    marginal = np.linalg.inv(np.linalg.inv(hessian)[1:, 1:])[-1, -1] ** -0.5
    assert [agent.covers(state, w[1:] + np.array([0, 0, f * marginal])) for f in (0.29, 0.31)] == [
        1,
        0,
    ]


def test_the_likelihood_fit_has_a_weak_penalty_on_the_intercept(rng):
    agent, history = dj.TSMNL(intercept=True, regularization=2, tolerance=1e-4), []
    state = agent.init(PROBLEM)
    for context, choice in visits(rng):
        state = agent.update(state, context, np.arange(K), choice)
        history.append((np.c_[np.ones(K), context.features[:K]], choice))
    expected = reference.penalised_fit(history, np.array([1 / 9, 2, 2]), np.zeros(3))
    np.testing.assert_allclose(state.weights, expected, atol=1e-4)
    assert len(reference.members(agent.select(jax.random.key(0), state, context))) == K


@pytest.mark.slow
def test_an_intercept_is_not_recorded_as_theta_or_lambda():
    env = dj.Synthetic(num_items=N, assortment_size=K, dim=D, base_utility=-3, norm_bound=2)
    trace = dj.simulate(env, dj.OFUMNLPlus(intercept=True), 4000, 8, points=1)
    assert np.isnan(trace.diversity_weight_estimate).all() and trace.parameter_error.mean() < 0.3

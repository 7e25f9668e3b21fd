"""With many features, estimators update a factor of the inverse, and still meet their equations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.test_util import check_grads

import dmnl_jax as dj
from dmnl_jax.arrays import linalg
from dmnl_jax.arrays.low_rank import Factor, LowRank
from dmnl_jax.compilation import forms
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.stored.states import named_leaves, with_leaves
from tests import plugins, reference

D, K, G = 50, 3, dj.ExponentialDecay()
ENV = dj.Synthetic(num_items=7, assortment_size=K, dim=D, base_utility=-1.0, availability=0.5)
PROBLEM = dj.Problem(dim=D, assortment_size=K, diversity=G)


def embeddings(rng, *shape):
    """Strongly correlated, far from centred, and singular."""
    dim = shape[-1]
    mixing = rng.normal(size=(dim - 5, dim)) / np.arange(1, dim - 4)[:, None]
    x = (rng.normal(size=(*shape[:-1], dim - 5)) + 0.5) @ mixing
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def learned(agent, state, contexts, choices, seen=lambda state, context: state.weights):
    def learn(state, visit):
        after = agent.update(state, visit[0], jnp.arange(state.problem.assortment_size), visit[1])
        return after, seen(after, visit[0])

    return jax.lax.scan(learn, state, (contexts, choices))


def visits(x, categories, **columns):
    return evolve(dj.Context(x[0]), features=x, categories=categories, **columns)


@pytest.mark.slow
@pytest.mark.parametrize(("regularization", "bound"), [(0.5, 0.3), (40.0, 0.03)])
def test_the_weights_equal_float64_where_the_projection_binds(rng, regularization, bound):
    x, categories = embeddings(rng, 400, 5, 150), rng.integers(3, size=(400, 5))
    choices = np.where(rng.random(400) < 0.2, -1, x[..., 0].argmax(1))
    agent, reading = (
        dj.OFUDMNL(regularization=regularization),
        reference.MirrorDescent(151, regularization, 1, bound),
    )
    start = agent.init(dj.Problem(dim=150, assortment_size=5, diversity=G, norm_bound=bound))
    last, found = learned(agent, start, visits(x, categories), choices)
    for t in range(400):
        g = reference.exponential(0.5, 5)(categories[t])
        reading.update(reference.augmented(x[t], g), choices[t])
        assert np.linalg.norm(found[t] - reading.w) < 1e-4 * bound
    assert start.factor is not None and reading.projections > 200
    np.testing.assert_allclose(last.hessian, reading.hessian, atol=1e-3)


@pytest.mark.slow
def test_a_gain_of_either_sign_changes_the_inverse_exactly(rng, float64):
    rows, weights = rng.normal(size=(4, D, 2)), np.array([[3, 0], [0.5, 9], [1e4, 1], [-0.004, 2]])
    matrix = np.stack([np.eye(D) + np.cov(rng.normal(size=(D, 9))) for _ in range(2)], -1)
    gained = linalg.factored(matrix, Factor.of(matrix)) + LowRank(
        jnp.array(weights), jnp.array(rows)
    )
    expected = np.linalg.inv(matrix.T + np.einsum("kr,kir,kjr->rij", weights, rows, rows)).T
    inverse, x = linalg.inverse(gained), rng.normal(size=(3, D - 2, 2))
    norms = np.einsum("nir,ijr,njr->nr", x, expected[1:-1, 1:-1], x)
    np.testing.assert_allclose(linalg.squared_norms(x, inverse[1:-1, 1:-1]), norms)
    np.testing.assert_allclose(inverse[-1, :-1], expected[-1, :-1], atol=1e-12)
    np.testing.assert_allclose(linalg.variances(inverse), np.einsum("iir->ir", expected))
    after = gained.factor_for(linalg.dense(gained))
    np.testing.assert_allclose(after.dense(), expected, atol=1e-10)


def test_a_factor_that_has_gone_wrong_mends_itself(rng, float64):
    matrix, nothing = 0.01 * np.eye(D) + np.cov(embeddings(rng, 99, D).T), np.zeros((1, D))

    def next_round(_, factor):
        before = linalg.factored(matrix, factor)
        return linalg.next_factor(before, LowRank(jnp.ones(1), nothing), matrix)

    factor = jax.lax.fori_loop(0, 30 * D, next_round, Factor.of_diagonal(jnp.diag(matrix)))
    np.testing.assert_allclose(factor.dense() @ matrix, np.eye(D), atol=1e-6)


@pytest.fixture
def by_sweeps(monkeypatch):
    """Calls a function with every matrix taken for a small one."""

    def call(function):
        with monkeypatch.context() as patch, forms.in_form(forms.Form.QUICK):
            patch.setattr(forms, "MANY_FEATURES", 10**6)
            return function()

    return call


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [
        dj.OFUDMNL(intercept=True, regularization=0.3, exploration=None),
        dj.OFUMNLPlus(),
        dj.CertifiedDMNL(intercept=True),
        dj.LSBGreedy(regularization=0.3),
        dj.UCBMNL(),
        dj.TSMNL(),
        plugins.Replica(regularization=0.01, exploration=None),
    ],
    ids=lambda agent: type(agent).__name__,
)
def test_each_agent_plays_as_it_does_by_sweeps(agent, by_sweeps):
    def play():
        return jax.jit(lambda seed: dj.rollout(ENV, agent, 60, seed))(1)

    found, expected = play(), by_sweeps(play)
    assert getattr(expected.state, "factor", None) is None and found.finite
    np.testing.assert_array_equal(found.assortment, expected.assortment)
    for name in ("weights", "level", "gram", "covariance"):
        pair = (getattr(history.state, name, 0) for history in (found, expected))
        np.testing.assert_allclose(*pair, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["raw units", "one-hot", "outlier", "memory and ids"])
def test_the_adaptive_estimator_stays_near_one_that_inverts_in_every_round(rng, case):
    x = embeddings(rng, 600, 12, D) * 10 ** rng.uniform(-4, 5, D)
    x = np.eye(D)[rng.geometric(0.1, (600, 12)) % D] if case == "one-hot" else x
    x[0, 0, 3] *= 1e7 if case == "outlier" else 1
    ids = rng.random((600, 12)).argsort(1) if (has_ids := "ids" in case) else None
    contexts = visits(x, rng.integers(3, size=(600, 12)), ids=ids)
    choices = np.where(rng.random(600) < 0.6, -1, x[:, :K, 1].argmax(1))
    agent = dj.AdaptiveDMNL(memory=300 if has_ids else None)
    start = agent.init(dataclasses.replace(PROBLEM, num_ids=12 if has_ids else None))

    def bounds(state, context):
        return [agent.upper_bounds(state, context, radius) for radius in (0.0, 1.0)]

    (mean, high), (exact, exact_high) = (
        learned(agent, state, contexts, choices, bounds)[1]
        for state in (start, evolve(start, factor=None))
    )
    errors = exact_high - exact
    assert (
        np.abs((high - mean) / errors - 1).max() < 0.1
        and np.abs((mean - exact) / errors).max() < 0.25
    )


@pytest.mark.slow
def test_a_draw_has_the_beliefs_spread(rng):
    agent, contexts = dj.AdaptiveDMNL(), visits(embeddings(rng, 99, K, D), np.zeros((99, K), int))
    state, _ = learned(agent, agent.init(PROBLEM), contexts, rng.integers(-1, K, 99))
    context, keys = (
        jax.tree.map(lambda x: x[0], contexts),
        jax.random.split(jax.random.key(0), 4000),
    )
    found, expected = (
        np.cov(np.c_[jax.vmap(agent.draw, (0, None, None))(keys, each, context)].T)
        for each in (state, evolve(state, factor=None))
    )
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("bound", [50.0, 0.05])
def test_gradients_pass_through_an_update(rng, float64, bound):
    def weights(x):
        agent = dj.OFUDMNL(regularization=2.0)
        start = agent.init(dataclasses.replace(PROBLEM, norm_bound=bound))
        return learned(agent, start, visits(x, np.ones((3, K), int)), np.array([1, -1, 0]))[1]

    check_grads(jax.jit(weights), [embeddings(rng, 3, K, D)], 1, ["rev"], 1e-6, 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [dj.AdaptiveDMNL(), dj.OFUMNLPlus(regularization=0.1)])
def test_lone_runs_batches_and_a_gpus_form_agree(agent):
    def regret(seeds):
        return dj.simulate(ENV, agent, 40, seeds, points=3).regret

    alone, batch = regret(3), jax.jit(regret)(np.arange(3))
    with forms.in_form(forms.Form.ACCELERATOR):
        np.testing.assert_allclose([batch, jax.jit(regret)(np.arange(3))], [alone] * 2, atol=1e-4)


@pytest.mark.slow
def test_a_sweep_resumes_to_the_same_bits(tmp_path):
    def interrupt(step, done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    content = {"environment": ENV, "agents": ["adaptive-dmnl"], "horizon": 3000, "seeds": 2}
    with pytest.raises(KeyboardInterrupt):
        dj.run_sweep(content, tmp_path, checkpoint_seconds=1e-4, progress=interrupt)
    assert list(tmp_path.glob("store/checkpoint-*"))
    xr.testing.assert_identical(dj.run_sweep(content, tmp_path), dj.run_sweep(content))


@pytest.mark.slow
@pytest.mark.parametrize("agent", [dj.LSBGreedy(), dj.CertifiedDMNL(), dj.OFUDMNL()])
def test_a_state_stored_without_a_factor_gets_one_also_in_a_stack(rng, agent):
    contexts = visits(embeddings(rng, 20, K, D), np.zeros((20, K), int))
    state, _ = learned(agent, agent.init(PROBLEM), contexts, np.zeros(20, int), lambda *_: 0)
    stack = jax.tree.map(lambda x: jnp.stack([x, x]), state)
    older = {name: x for name, x in named_leaves({"a": stack}).items() if "factor" not in name}
    restored = jax.tree.map(lambda x: x[1], with_leaves({"a": stack}, older, "A file")["a"])
    np.testing.assert_allclose(restored.factor.dense(), state.factor.dense(), atol=1e-5)

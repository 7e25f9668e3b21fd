"""The public parts under `grad`, `vmap` and `shard_map`."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import dmnl_jax as dj
from tests import reference

ROOT = Path(__file__).parents[1]
N, K, D = 5, 3, 2
OFFERS = np.array([[0, 1, 2], [4, 2, -1], [3, 0, 1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [("inside", 50.0), ("projected", 0.1), ("intercept", 0.1), ("adaptive", 1), ("refitted", 1)],
)
def test_gradients_through_update_equal_finite_differences(rng, float64, name, bound):
    categories = rng.integers(0, 3, N)

    def learned(features, setting, bound, rho):
        agent = {
            "adaptive": lambda: dj.AdaptiveDMNL(memory=20 * setting),
            "refitted": lambda: dj.UCBMNL(regularization=setting, tolerance=1e-12),
            "intercept": lambda: dj.OFUDMNL(regularization=setting, intercept=True),
        }.get(name, lambda: dj.OFUDMNL(regularization=setting, step_size=2 * setting))()
        g = dj.ExponentialDecay(rho)
        problem = dj.Problem(dim=D, assortment_size=K, diversity=g, norm_bound=bound, horizon=3)

        def learn(state, visit):
            return agent.update(state, dj.Context(visit[0], categories), *visit[1:]), None

        state, _ = jax.lax.scan(
            learn, agent.init(problem), (features, OFFERS, np.array([1, -1, 0]))
        )
        return state.weights, state.hessian

    given = (rng.normal(size=(3, N, D)), 0.7, float(bound), 0.6)
    learned = jax.jit(learned)
    length = np.linalg.norm(learned(*given)[0][name == "intercept" :])
    assert (length == pytest.approx(bound)) == (bound == 0.1)
    check_grads(learned, given, order=1, modes=["rev"], eps=1e-6, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("run", [dj.simulate, dj.rollout])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_differentiating_a_simulation_is_refused(run, wrap):
    env = dj.Synthetic(num_items=3, assortment_size=1, dim=1)
    with pytest.raises(dj.InputError, match="cannot be differentiated"):
        jax.grad(wrap(lambda radius: run(env, dj.OFUMNLPlus(radius=radius), 2, 1).regret.sum()))(
            0.3
        )


def test_the_parts_take_one_run_or_a_batch_and_equal_numpy(rng):
    x, u, choices = rng.normal(size=(4, N, D)), rng.normal(size=(4, N)), np.array([0, -1, 4, 2])
    roots, problem = rng.normal(size=(4, D, D)), dj.Problem(dim=D, assortment_size=K)
    covariances = roots @ roots.swapaxes(1, 2)

    def parts(x, u, choice, covariance):
        context = dj.Context(x)

        def unlike_the_first(assortment):
            return (assortment[0] >= 0) * -3 * dj.similarities(context, assortment[0])

        return (
            dj.choice_probabilities(u, outside_weight=2.0),
            dj.log_likelihood(u, choice, outside_weight=2.0),
            dj.confidence_widths(x, covariance),
            dj.greedy_with_bonus(u, unlike_the_first, context, problem),
        )

    given = (x, u, choices, covariances)
    odds = np.c_[np.exp(u), [2] * 4]
    chances = odds / odds.sum(1, keepdims=True)
    offers = [
        reference.greedy(
            lambda s, u=u, c=c: u[s[-1]] - 3 * c[s[0], s[-1]] * (len(s) > 1), range(N), K
        )
        for u, c in zip(u, map(reference.cosines, x), strict=True)
    ]
    widths = np.einsum("rnd,rde,rne->rn", x, covariances, x) ** 0.5
    expected = chances[:, :-1], np.log(chances[range(4), choices]), widths, offers
    last = jax.jit(parts)(*(np.moveaxis(array, 0, -1) for array in given))
    for mapped, batch, right in zip(jax.jit(jax.vmap(parts))(*given), last, expected, strict=True):
        np.testing.assert_allclose(mapped, right, rtol=1e-4)
        np.testing.assert_allclose(np.moveaxis(batch, -1, 0), right, rtol=1e-4)


def test_mirror_descents_bounds_leave_out_diversity(rng):
    estimator, context = (
        dj.MirrorDescent(regularization=0.5),
        dj.Context(rng.normal(size=(N, D)), np.arange(N)),
    )
    state = estimator.init(dj.Problem(dim=D, assortment_size=K, diversity=dj.ExponentialDecay()))
    reading = reference.MirrorDescent(D + 1, 0.5, 1)
    reading.update(reference.augmented(context.features[:K], 1), 2)
    found = estimator.upper_bounds(estimator.update(state, context, OFFERS[0], 2), context, 0.3)
    expected = reading.upper_bounds(reference.augmented(context.features, 0), 0.3)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def sharded_steps_equal_mapped_ones(kind, revenues, shared_state):
    mesh = jax.make_mesh((2,), ("runs",), axis_types=(jax.sharding.AxisType.Auto,))
    g = dj.LogDeterminant() if kind == "DPP" else dj.ExponentialDecay()
    env = dj.Synthetic(num_items=N, assortment_size=2, dim=13 if kind == "DPP" else D, diversity=g)
    env, agent = dataclasses.replace(env, revenue_spread=revenues), getattr(dj, kind)()
    state = agent.init(dataclasses.replace(env.problem, horizon=2))

    def step(key, state):
        truth = env.init(key)
        offer = agent.select(key, state, context := env.observe(key, truth, 1))
        choice = dj.sample_choice(key, env.problem, truth, context, offer)
        return offer, agent.update(state, context, offer, choice)

    keys, each = jax.random.split(jax.random.key(0), 4), jax.P("runs")
    mapped = jax.vmap(step, (0, None if shared_state else 0))
    state = state if shared_state else jax.tree.map(lambda x: jnp.stack([x] * 4), state)
    specs = {"in_specs": (each, jax.P() if shared_state else each), "out_specs": each}
    found = jax.jit(jax.shard_map(mapped, mesh=mesh, **specs))(keys, state)
    for pair in zip(*map(jax.tree.leaves, (found, jax.jit(mapped)(keys, state))), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-5)


@pytest.mark.slow
def test_select_and_update_can_be_sharded_over_devices():
    program = """
from tests.test_transformations import sharded_steps_equal_mapped_ones as check
for case in [("OFUDMNL", None, False), ("OFUDMNLFull", None, True), ("TSMNL", 0.5, True),
             ("AdaptiveDMNL", None, True), ("DPP", None, True), ("LSBGreedy", None, False)]:
    check(*case)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment, cwd=ROOT)

"""The public parts under `grad`, `vmap`, sharding and `jax_debug_nans`."""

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
from dmnl_jax.agents.protocol import first_state
from dmnl_jax.arrays import control_flow
from tests import reference

ROOT = Path(__file__).parents[2]
N, K, D = 5, 3, 2
SIZES = {"num_items": N, "assortment_size": 2, "dim": D, "num_categories": 3}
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


def assert_gradient_equals_differences(function, *values):
    """Steps are so small that no offer or choice changes."""
    compiled, gradient = jax.jit(function), jax.jit(jax.grad(function))(np.array(values))
    steps = 1e-6 * np.eye(len(values))
    expected = [(compiled(values + step) - compiled(values - step)) / 2e-6 for step in steps]
    assert np.abs(expected).min() > 1e-4
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def world_of(values, **settings):
    weight, base, rho = values
    settings |= {"diversity_weight": weight, "base_utility": base}
    return dj.Synthetic(**SIZES | settings, diversity=dj.ExponentialDecay(rho, normalize=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "settings"),
    [
        (0.4, {"position_decay": 0.5, "loyalty": 2.0}),
        (-0.4, {"revenue_spread": 0.5, "availability": 0.8, "users": dj.NestedLogit()}),
    ],
)
def test_gradients_through_reset_and_step_equal_finite_differences(float64, weight, settings):
    def outcome(values):
        def one_round(state, _):
            offer = dj.Random().select(state.select_key, env.problem, state.context)
            state, _, turn = dj.step(env, state, offer)
            return state, turn.reward + 2 * turn.regret

        start, _ = dj.reset(env := world_of(values, **settings), 0)
        return jax.lax.scan(one_round, start, length=4)[1].sum()

    assert_gradient_equals_differences(outcome, weight, -0.5, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["simulate", "rollout"])
def test_gradients_through_a_run_equal_finite_differences(float64, run):
    def outcome(values):
        env, agent = world_of(values, feedback_delay=1), dj.OFUMNLPlus()
        if run == "rollout":
            return dj.rollout(env, agent, 7).regret.sum()
        return dj.simulate(env, agent, 7, 1, points=2).regret.sum()

    assert_gradient_equals_differences(outcome, 0.4, -0.5, 0.6)


@pytest.mark.slow
def test_the_gradient_of_an_estimate_by_an_agents_setting_is_exact(float64, every_platform):
    def error(values):
        agent = dj.OFUMNLPlus(regularization=values[0])
        return dj.simulate(dj.Synthetic(**SIZES), agent, 6, 1, points=1).parameter_error.sum()

    assert_gradient_equals_differences(error, 2.0)


@pytest.mark.parametrize("run", [dj.simulate, dj.rollout])
@pytest.mark.parametrize(
    ("wrap", "differentiate"),
    [(lambda f: f, jax.grad), (jax.jit, jax.grad), (jax.jit, jax.jacfwd)],
    ids=["bare", "jit", "forward"],
)
def test_the_gradient_of_regret_by_an_agents_setting_is_refused(run, wrap, differentiate):
    def regret(radius):
        env = dj.Synthetic(num_items=3, assortment_size=1, dim=1)
        return run(env, dj.OFUMNLPlus(radius=radius), 2, 1).regret.sum()

    with pytest.raises(dj.InputError, match="cannot be differentiated"):
        jax.jit(differentiate(wrap(regret))).lower(0.3)


def test_gradients_by_the_users_settings_are_right_where_a_place_is_empty(float64):
    context = dj.Context(np.zeros((3, 1)), np.array([0, 0, 1]))

    def chance(values):
        offer = context.take(jnp.array([0, 1, 2, -1]))
        g = dj.PolynomialDecay(values[0], normalize=False)(offer)
        utilities = jnp.array([0.3, -0.2, 0.1, -jnp.inf]) + g
        return dj.NestedLogit(values[1]).probabilities(utilities, offer).sum()

    assert_gradient_equals_differences(chance, 0.4, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent", [dj.CertifiedDMNL(), dj.NeuralDMNL(width=2, history=2, replays=2)]
)
def test_gradients_through_an_update_that_takes_a_root_of_0_are_right(rng, float64, agent):
    context = dj.Context(rng.normal(size=(N, D)) / 2, np.arange(N) % 3)

    def learned(values):
        g = dj.ExponentialDecay()
        problem = dj.Problem(dim=D, assortment_size=K, diversity=g, outside_weight=values[0])
        state = first_state(agent, problem, jax.random.key(0))
        for offer in OFFERS[:2]:
            state = agent.update(state, context, offer, 0)
        is_neural = isinstance(agent, dj.NeuralDMNL)
        return (agent.utilities(state, context) if is_neural else state.weights).sum()

    assert_gradient_equals_differences(learned, 2.0)


def test_a_gradient_over_vmap_passes_a_barrier_whatever_axis_is_mapped(rng):
    x, weights = rng.normal(size=(2, 3, 3))

    def loss(x):
        kept = jax.vmap(jax.jit(lambda column: control_flow.materialize(column**2)), 1, 1)(x)
        return (kept * weights).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(x), 2 * x * weights, rtol=1e-5)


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


def sharded_runs_equal_plain_ones():
    env, agent, each = dj.Synthetic(**SIZES, feedback_delay=1), dj.OFUMNLPlus(), jax.P("runs")
    mesh, expected = jax.make_mesh((2,), ("runs",)), dj.simulate(env, agent, 5, 4, points=5).regret

    def simulated(seeds):
        return dj.simulate(env, agent, 5, seeds, points=2).regret[:, -1]

    def first_regret(seed):
        (state, context), belief = dj.reset(env, seed), agent.init(env.problem)
        turn = dj.step(env, state, offer := agent.select(state.select_key, belief, context))[2]
        return turn.regret, agent.update(belief, context, offer, turn.choice).weights

    def rolled_out(seeds):
        return jax.vmap(lambda seed: dj.rollout(env, agent, 5, seed).regret.sum())(seeds)

    seeds = jax.device_put(jnp.arange(4), jax.NamedSharding(mesh, each))
    found = [jax.jit(simulated)(seeds), jax.jit(rolled_out)(seeds)]
    assert all(regrets.sharding.spec == each for regrets in found)
    with jax.set_mesh(mesh):
        found += [jax.jit(jax.shard_map(rolled_out, in_specs=each, out_specs=each))(seeds)]
        found += [simulated(seeds)]
        first, _ = jax.jit(jax.vmap(first_regret))(seeds)
    np.testing.assert_allclose(found, [expected[:, -1]] * 4, atol=1e-6)
    np.testing.assert_allclose(first, expected[:, 0], atol=1e-6)


@pytest.mark.slow
def test_steps_and_runs_can_be_sharded_over_devices():
    program = """
import tests.conftest
from tests.simulation.test_transformations import sharded_runs_equal_plain_ones
from tests.simulation.test_transformations import sharded_steps_equal_mapped_ones as check
sharded_runs_equal_plain_ones()
for case in [("OFUDMNL", None, False), ("OFUDMNLFull", None, True), ("TSMNL", 0.5, True),
             ("AdaptiveDMNL", 0.5, True), ("DPP", None, True), ("LSBGreedy", None, False)]:
    check(*case)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment, cwd=ROOT)


@pytest.mark.slow
def test_a_healthy_run_does_not_trip_the_check_for_nan(request):
    env, agent = dj.Synthetic(**SIZES), dj.Random()
    request.addfinalizer(lambda: jax.config.update("jax_debug_nans", False))
    jax.config.update("jax_debug_nans", True)  # Unlike the context, this reaches our threads.
    plain = dj.simulate(env, agent, 5, 1)
    mapped = jax.vmap(lambda seed: dj.simulate(env, agent, 5, seed[None]))(jnp.arange(2))
    np.testing.assert_allclose(mapped.regret[0], plain.regret, atol=1e-6)
    assert np.isnan(plain.parameter_error).all() and np.isnan(mapped.within_radius).all()
    assert mapped.within_radius.shape == mapped.regret.shape

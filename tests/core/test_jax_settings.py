"""The library inside a program that has set JAX up in its own way."""

import contextlib
import dataclasses
import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.checks.device_check import environment_for
from dmnl_jax.simulation import loop
from dmnl_jax.stored.kinds import KINDS
from tests import plugins

ENV = dj.Synthetic(num_items=4, assortment_size=2, dim=2)
CONTEXT = dj.Context(np.sin(np.arange(8, dtype=np.float32)).reshape(4, 2), np.arange(4) % 3)
SEEN = []


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def assert_simulate_equals_rollout(agent):
    trace, history = dj.simulate(ENV, agent, 20, [3], points=1), dj.rollout(ENV, agent, 20, 3)
    np.testing.assert_allclose(trace.regret[0, -1], history.regret.sum(), rtol=1e-4)
    return float(history.regret.sum())


@pytest.mark.slow
def test_a_users_draws_follow_the_threefry_that_is_set(tmp_path):
    content = {"environment": ENV, "agents": [plugins.Shuffles()], "horizon": 20, "seeds": 1}
    usual = assert_simulate_equals_rollout(plugins.Shuffles())
    dj.run_sweep(content, tmp_path)
    with jax.threefry_partitionable(False):
        assert assert_simulate_equals_rollout(plugins.Shuffles()) != usual
        with pytest.warns(dj.ResultWarning, match="no longer computes"):
            dj.run_sweep(content | {"seeds": 2}, tmp_path)


@pytest.mark.slow
def test_a_users_agent_is_compiled_with_the_precision_that_is_set():
    agent = plugins.TellsPrecision()
    with pytest.warns(dj.ResultWarning, match="an item twice"):
        usual = dj.simulate(ENV, agent, 5, 1).finite
    with jax.default_matmul_precision("highest"):
        precise, live = dj.simulate(ENV, agent, 5, 1).finite, dj.LiveAgent(agent, ENV.problem)
    assert precise.all() and not usual.any()
    offers = []
    server = threading.Thread(target=lambda: offers.append(live.select(CONTEXT).tolist()))
    server.start(), server.join()
    assert offers == [[0, 1]]


@pytest.mark.slow
def test_the_default_device_is_used():
    program = """
import jax, dmnl_jax as dj
from dmnl_jax.simulation.jobs import Job
used, program = set(), Job.program
Job.program = lambda job, device: used.add(device) or program(job, device)
env = dj.Synthetic(num_items=3, assortment_size=1, dim=1)
with jax.default_device(last := jax.devices()[-1]):
    trace, live = dj.simulate(env, dj.Random(), 5, 12), dj.LiveAgent(dj.OFUMNLPlus(), env.problem)
assert used == trace.regret.devices() == {last}, used
live.update(dj.Context([[1.0]], [0]), [0], 0)
assert live.state.weights.devices() == {last}
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)


@pytest.mark.parametrize("kind", KINDS["agent"])
def test_built_in_parts_trace_under_strict_promotion(kind):
    agent = KINDS["agent"][kind]()
    env = environment_for(agent, num_items=4, assortment_size=2, dim=2, drift_period=100.0)

    def one_round(key):
        state = agent.init(*[dataclasses.replace(env.problem, horizon=2), key][: 1 + takes_key])
        context = env.observe(key, truth := env.init(key).at(jnp.int32(1)), jnp.int32(1))
        offer = agent.select(key, state, context)
        choice = dj.sample_choice(key, env.problem, truth, context, offer)
        return agent.update(state, context, offer, choice), env.diversity(context.take(offer))

    takes_key = kind == "neural-dmnl"
    with strict():
        assert jax.eval_shape(one_round, jax.random.key(0))[1].shape == ()


@pytest.mark.slow
def test_whole_runs_and_the_public_parts_work_under_strict_promotion():
    env = dataclasses.replace(ENV, users=dj.MixedLogit(), feedback_delay=1, position_decay=0.3)
    env = dataclasses.replace(env, fixed_items=True, item_spread=0.5)
    utilities, g, problem = jnp.array([0.1, 0.4, -1, 0]), dj.LogDeterminant(), ENV.problem

    def parts():
        offer = dj.best_assortment(utilities, CONTEXT, ENV.diversity, 0.5, 2)
        gains = dj.marginal_diversity(CONTEXT, problem)
        return [
            dj.greedy_with_bonus(utilities, gains, CONTEXT, problem),
            dj.greedy_assortment(utilities, CONTEXT, g, 0.5, 2),
            dj.expected_reward(utilities, CONTEXT, g, 0.5, dj.best_first(offer, utilities)),
            dj.log_likelihood(utilities, jnp.int32(1)),
            dj.choice_probabilities(utilities),
            dj.confidence_widths(CONTEXT.features, jnp.eye(2)),
            dj.similarities(CONTEXT, 1),
            gains.after(jnp.int32(0)).values(),
        ]

    def everything():
        live = dj.LiveAgent(dj.AdaptiveDMNL(), problem)
        live.report(live.offer(CONTEXT).ticket, None)
        trace = dj.simulate(env, dj.NeuralDMNL(), 9, 2, metrics={"clicks": plugins.clicks})
        found = dj.check_diversity(g, CONTEXT, 2)
        return jax.jit(parts)(), trace.regret, live.learned().weights.to_numpy(), found.monotone

    with strict():
        found = everything()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def test_a_users_own_code_stays_as_strict_as_they_asked():
    @dj.pytree
    class Sloppy(plugins.FirstItems):
        def update(self, state, context, assortment, choice):
            return state | {"last": (context.features + context.features[0]).sum()}

    with strict(), pytest.raises(ValueError, match="rank_promotion"):
        dj.simulate(ENV, Sloppy(), 2, 1)


@pytest.mark.slow
def test_a_key_in_a_state_may_be_of_any_generator(tmp_path, request):
    request.addfinalizer(lambda: jax.config.update("jax_default_prng_impl", "threefry2x32"))
    jax.config.update("jax_default_prng_impl", "rbg")
    for agent in (plugins.KeepsKeys(own=False), plugins.KeepsKeys()):
        assert dj.simulate(ENV, agent, 5, 2).finite.all()
        live = dj.LiveAgent(agent, ENV.problem)
        live.save(tmp_path / "agent.npz", overwrite=True)
        assert dj.LiveAgent.load(tmp_path / "agent.npz", agent=agent).state == live.state


def test_checks_for_debugging_do_not_trip_on_our_own_code():
    with jax.debug_nans(True), jax.debug_key_reuse(True):
        assert dj.simulate(ENV, plugins.Shuffles(), 20, 1).finite.all()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["quick", "thorough"])
def test_an_agent_may_use_references(way):
    @dj.pytree
    class Writes(plugins.FirstItems):
        def select(self, key, state, context):
            offer = jax.new_ref(state["places"])
            offer[1] = 3
            return offer[...]

    found, expected = (
        dj.simulate(ENV, agent, 5, 1, compile=way) for agent in (Writes(), plugins.FirstItems(3))
    )
    np.testing.assert_allclose(found.regret, expected.regret, atol=1e-6)
    assert dj.LiveAgent(Writes(), ENV.problem).select(CONTEXT).tolist() == [0, 3]


@pytest.mark.slow
def test_with_jit_off_a_users_agent_sees_plain_arrays_and_runs_the_same():
    @dj.pytree
    class Watched(plugins.FirstItems):
        def update(self, state, context, assortment, choice):
            SEEN.extend([] if isinstance(choice, jax.core.Tracer) else [int(choice)])
            return state

    history = dj.rollout(ENV, Watched(), 5, 1)
    with jax.disable_jit():
        trace = dj.simulate(ENV, Watched(), 5, [1])
    assert history.choice.tolist() == SEEN
    np.testing.assert_allclose(trace.regret[0], history.regret.cumsum(), atol=1e-6)


@pytest.mark.slow
def test_with_jit_off_a_run_goes_on_from_chunk_to_chunk(monkeypatch):
    calls, resumed = [], loop._resumed
    monkeypatch.setattr(loop, "_resumed", lambda *given: calls.append(1) or resumed(*given))
    agent, horizon = plugins.FirstItems(), 40
    with jax.disable_jit():
        trace = dj.simulate(ENV, agent, horizon, [1])
    assert len(calls) > 1
    expected = dj.rollout(ENV, agent, horizon, 1).regret.cumsum()
    np.testing.assert_allclose(trace.regret[0], expected, atol=1e-5)

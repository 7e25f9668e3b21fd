"""A user's `vmap` of our steps runs batched code, and nobody can tell but by its speed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.arrays import vmap_rule

SIZES = {"num_items": 6, "assortment_size": 3, "dim": 2}
ENV = dj.Synthetic(**SIZES)
RICH = dj.Synthetic(
    **SIZES, item_spread=0.7, num_ids=9, user_dim=2, num_users=4, revenue_spread=0.5, loyalty=1.0
)
SEEDS = np.arange(8)


@pytest.fixture
def batched_calls(monkeypatch):
    """The type of each result that came from batched code."""
    jax.clear_caches()
    seen, as_mapped = set(), vmap_rule._as_mapped
    monkeypatch.setattr(vmap_rule, "_as_mapped", lambda *x: seen.add(type(x[0])) or as_mapped(*x))
    return seen


def play(env, agent, seed, rounds=6):
    def one_round(carry, _):
        world, state = carry
        offer = agent.select(world.select_key, state, world.context)
        after, _, turn = dj.step(env, world, offer)
        return (after, agent.update(state, world.context, offer, turn.choice)), turn.regret

    (_, state), regrets = jax.lax.scan(
        one_round, (dj.reset(env, seed)[0], agent.init(env.problem)), length=rounds
    )
    return regrets.sum(), state


@pytest.mark.slow
@pytest.mark.parametrize(("env", "agent"), [(ENV, dj.OFUDMNL()), (RICH, dj.AdaptiveDMNL())])
def test_a_mapped_loop_is_batched_and_has_the_regrets_of_simulate(env, agent, batched_calls):
    regrets, state = jax.jit(jax.vmap(play, (None, None, 0)))(env, agent, SEEDS)
    assert {type(state), tuple} < batched_calls  # update, step and select
    expected = dj.simulate(env, agent, 6, SEEDS, points=1).regret[:, 0]
    np.testing.assert_allclose(regrets, expected, atol=1e-5)


@pytest.mark.slow
def test_mapped_settings_and_their_gradients_are_those_of_single_runs(batched_calls):
    def estimate(ridge, seed):
        return play(ENV, dj.OFUMNLPlus(regularization=ridge), seed, 3)[1].weights[0]

    ridges = np.linspace(1, 4, 8, dtype=np.float32)
    alone = jax.jit(jax.value_and_grad(estimate))
    values, slopes = np.transpose([alone(*run) for run in zip(ridges, SEEDS, strict=True)])
    mapped = jax.vmap(estimate)
    np.testing.assert_allclose(jax.jit(mapped)(ridges, SEEDS), values, atol=1e-6)
    found = jax.jit(jax.grad(lambda ridges: mapped(ridges, SEEDS).sum()))(ridges)
    np.testing.assert_allclose(found, slopes, atol=1e-6)
    assert batched_calls and np.count_nonzero(slopes) == 8


@pytest.mark.slow
def test_what_a_plain_vmap_leaves_unmapped_stays_so(batched_calls):
    world, _ = dj.reset(ENV, 3)
    offers = np.array([np.roll(np.arange(6), n)[:3] for n in SEEDS])
    after, _, turns = jax.vmap(dj.step, (None, None, 0), (None, None, 0))(ENV, world, offers)
    alone = [dj.step(ENV, world, offer) for offer in offers]
    assert batched_calls == {tuple}
    np.testing.assert_allclose(after.context.features, alone[0][1].features, atol=1e-6)
    np.testing.assert_allclose(turns.regret, [turn.regret for *_, turn in alone], atol=1e-6)


@pytest.mark.slow
def test_runs_in_different_rounds_are_not_taken_for_a_batch(batched_calls):
    def next_features(round):
        world = dataclasses.replace(dj.reset(ENV)[0], round=round)
        world, _, _ = dj.step(ENV, world, jnp.arange(3))
        return world.context.features

    found = jax.jit(jax.vmap(next_features))(SEEDS + 1)
    assert not batched_calls
    np.testing.assert_allclose(found, [next_features(jnp.int32(n + 1)) for n in SEEDS], atol=1e-6)


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_either_kind_of_key_gives_the_offers_of_single_calls(make_key, batched_calls):
    def select(key):
        return dj.Random().select(key, ENV.problem, dj.Context(np.eye(6, 2), np.arange(6)))

    keys = jax.random.split(make_key(0), 8)
    np.testing.assert_array_equal(jax.vmap(select)(keys), [*map(select, keys)])
    assert batched_calls

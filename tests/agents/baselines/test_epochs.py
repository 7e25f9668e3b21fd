import dataclasses

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.arrays import draws
from tests import reference

N, K, T, V0 = 6, 3, 400, 2.0
PROBLEM = dj.Problem(dim=1, assortment_size=K, outside_weight=V0, horizon=T, num_ids=N)


def ucb(alpha):
    def bonus(means, epochs, epoch, z):
        c = alpha * np.log(np.sqrt(N) * epoch + 1) / epochs
        return np.sqrt(means * c) + c

    return bonus


def ts(alpha, beta, horizon=None):
    def bonus(means, epochs, epoch, z):
        slack = beta * np.sqrt(np.log((horizon or epoch) * K)) / epochs
        return z * (alpha * np.sqrt(means * (means + 1) / epochs) + slack)

    return bonus


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "bonus", "ceiling"),
    [
        (dj.EpochUCB(), ucb(0.3), 100),
        (dj.EpochUCB(preset="theory", radius=0.5), ucb(0.5), 1),
        (dj.EpochTS(), ts(0.5, 0.5), 100),
        (dj.EpochTS(preset="theory"), ts(50**0.5, 75, T), 1),
    ],
)
def test_it_agrees_step_by_step_with_numpy(rng, float64, agent, bonus, ceiling):
    odds, revenues = rng.uniform(0.2, 2.5, N), rng.uniform(0.6, 1, N)
    state, epochs, choices, epoch, held, seen = (
        agent.init(PROBLEM),
        np.zeros(N),
        np.zeros(N),
        1,
        [],
        set(),
    )
    for key in jax.random.split(jax.random.key(0), T):
        ids = rng.permutation(N)
        context = dj.Context(np.zeros((N, 1)), revenues=revenues[ids], ids=ids)
        offered = ids[
            reference.members(assortment := np.asarray(agent.select(key, state, context)))
        ]
        if len(held):
            np.testing.assert_array_equal(offered, held)
        else:
            z, means = np.max(draws.normal(key, 0, (K,))), choices / epochs.clip(1)
            hopeful = np.clip(means + bonus(means, epochs.clip(1), epoch, z), 1e-9, ceiling)
            v = np.where(epochs > 0, hopeful, ceiling)
            values = {
                frozenset(s): v[s] @ revenues[s] / (1 + v[s].sum())
                for s in reference.subsets(range(N), range(1, K + 1))
            }
            assert values[frozenset(offered)] == pytest.approx(max(values.values()), rel=1e-9)
        choice = (
            rng.choice(
                len(offered) + 1, p=np.append(V0, odds[offered]) / (V0 + odds[offered].sum())
            )
            - 1
        )
        state, held = (
            agent.update(state, context, assortment, choice),
            offered if choice >= 0 else [],
        )
        epochs[offered] += choice < 0
        choices[offered[choice]] += choice >= 0
        epoch, seen = epoch + (choice < 0), seen | {frozenset(offered)}
    assert len(seen) > 1 and state.epoch == epoch


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_on_the_textbook_instance_the_defaults_learn_and_the_theory_does_not():
    def regret(agent):
        return np.asarray(dj.simulate(dj.Textbook(), agent, 10_000, 32, points=1).regret).mean()

    # banditpylib's UCB has 640 here, and the random agent 524.
    assert regret(dj.EpochUCB(preset="theory")) == pytest.approx(640, rel=0.03)
    assert (
        max(regret(agent) for agent in (dj.EpochUCB(), dj.EpochTS(), dj.AdaptiveDMNL())) < 0.2 * 524
    )


FIXED = dj.Synthetic(fixed_items=True, item_spread=0.5)


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        (dj.Synthetic(fixed_items=True), "the items have no ids"),
        (dj.Synthetic(num_ids=21), "not every item is sure to be there"),
        (dataclasses.replace(FIXED, availability=0.9), "not every item is sure to be there"),
        (dj.Synthetic(item_lifetime=100), "items leave"),
        (dataclasses.replace(FIXED, feedback_delay=1), "feedback is late"),
        (dataclasses.replace(FIXED, feedback_batch=2), "feedback is late"),
    ],
)
def test_it_refuses_worlds_that_it_cannot_play(env, reason):
    with pytest.raises(dj.InputError, match=f"EpochTS cannot play here: {reason}"):
        dj.simulate(env, dj.EpochTS(), 10, 1)

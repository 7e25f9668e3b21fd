"""`reset`, `step` and `optimal_assortment`."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dmnl_jax as dj
from tests import plugins, reference
from tests.simulation.test_safeguards import Table
from tests.test_docs import defined_in

play, Shop = defined_in("model.md", "play"), defined_in("reactive.md", "Shop")

SIZES = {"num_items": 5, "assortment_size": 2}
ENV = dj.Synthetic(**SIZES, dim=2, num_categories=3)
ITEMS = dj.Context(np.sin(np.arange(18)).reshape(9, 2) / 2, np.arange(9) % 3)


def synthetic(**settings):
    return dataclasses.replace(ENV, **settings)


WORLDS = {
    "paper": (ENV, dj.OFUDMNL()),
    "nested": (synthetic(users=dj.NestedLogit(), category_cap=1, switch_every=7), dj.Random()),
    "mixed": (synthetic(users=dj.MixedLogit(), availability=0.6, visitor_dim=1), dj.Random()),
    "own users": (synthetic(users=plugins.Cascade(), revenue_spread=0.5), dj.Random()),
    "position": (synthetic(position_decay=0.7, drift_period=20, curvature=1.0), dj.TSMNL()),
    "dislike": (
        synthetic(diversity_weight=-0.9, true_diversity=dj.LogDeterminant(), contexts="elliptical"),
        dj.Random(),
    ),
    "late, loyal": (
        synthetic(loyalty=3.0, feedback_delay=3, feedback_batch=2, item_spread=1, item_lifetime=9),
        dj.AdaptiveDMNL(),
    ),
    "catalog": (
        dj.Catalog(ITEMS, [1.0, -0.5], **SIZES, qualities=np.cos(np.arange(9)), loyalty=2.0),
        dj.Random(),
    ),
    "lower bound": (dj.LowerBound(assortment_size=2), dj.Random()),
    "textbook": (dj.Textbook(), dj.EpochTS()),
    "own world": (plugins.Shelf(noise=0.3), plugins.Shuffles()),
    "late stock": (Shop(delay=4), dj.OFUMNLPlus(regularization=0.1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_the_docs_loop_over_step_equals_rollout(name):
    turns, history = play(*WORLDS[name], 30, 7), dj.rollout(*WORLDS[name], 30, 7)
    turns = jax.tree.map(lambda *rounds: np.stack(rounds), *turns)
    np.testing.assert_array_equal(turns.assortment, history.assortment)
    np.testing.assert_array_equal(turns.choice, history.choice)
    np.testing.assert_allclose(turns.context.features, history.context.features, atol=1e-6)
    np.testing.assert_allclose(turns.regret, history.regret, atol=1e-6)
    assert turns.allowed.all() and history.regret.sum() > 0 and len(set(turns.choice)) > 1


@pytest.mark.slow
def test_under_jit_vmap_and_scan_it_gives_the_runs_of_simulate():
    agent = plugins.RandomStart()

    def run(seed, loyalty):
        def one_round(state, _):
            offer = agent.select(state.select_key, belief, state.context)
            state, _, turn = dj.step(env, state, offer)
            return state, turn.regret

        start, _ = dj.reset(env := synthetic(loyalty=loyalty), seed)
        belief = agent.init(env.problem, start.init_key)
        return jax.lax.scan(one_round, start, length=20)[1].cumsum()

    seeds, loyalty = jnp.array([4, 9, 2]), jnp.array([0.5, 4.0])
    found = jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))(seeds, loyalty)
    expected = dj.simulate(synthetic(loyalty=np.array(loyalty)), agent, 20, seeds).regret
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_key_is_as_good_as_a_seed():
    def features(seed):
        return np.asarray(dj.reset(ENV, seed)[1].features)

    for same in (jax.random.key(2**31 + 5), jax.random.PRNGKey(2**31 + 5), np.uint32(2**31 + 5)):
        np.testing.assert_array_equal(features(same), features(2**31 + 5))
    others = [
        *jax.random.split(jax.random.key(5)),
        *(jax.random.key(n, impl="rbg") for n in (5, 6)),
    ]
    assert len({features(seed).tobytes() for seed in [5, *others]}) == 5


@pytest.mark.slow
@pytest.mark.parametrize("weight", [-0.9, 0.9])
def test_the_optimal_assortment_equals_enumeration_and_has_no_regret(weight):
    env = synthetic(diversity_weight=weight, revenue_spread=0.9, loyalty=4.0, loyalty_memory=2)
    (state, context), g = dj.reset(env, 1), reference.exponential(0.5, 2)
    for _ in range(6):
        truth, (x, categories, revenues) = state.truth, map(np.asarray, jax.tree.leaves(context))
        u = x @ np.asarray(truth.weights[:-1]) + float(truth.base_utility)
        rewards = {
            s: reference.reward(u[[*s]], g(categories[[*s]]), weight, revenues[[*s]])
            for size in (1, 2)
            for s in itertools.combinations(range(5), size)
        }
        best = dj.optimal_assortment(env, state)
        assert sorted(reference.members(best)) == [*max(rewards, key=rewards.get)]
        state, context, turn = dj.step(env, state, best)
        assert (turn.reward, turn.regret) == pytest.approx((max(rewards.values()), 0), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "offer",
    [[1, 1], [0, 6], [0, -2], [0, 3], [1, 5], np.array([0, 2**32 - 1], np.uint32)],
    ids=["twice", "too high", "too low", "cap", "sold out", "unsigned"],
)
def test_an_offer_that_is_not_allowed_is_refused_or_marked(offer):
    @dj.pytree
    class Capped(Shop):
        @property
        def problem(self):
            return dataclasses.replace(super().problem, category_cap=1)

    state, _ = dj.reset(env := Capped())
    extra = state.truth.extra | {"stock": jnp.array([1, 1, 1, 1, 1, 0])}
    state = dataclasses.replace(state, truth=dataclasses.replace(state.truth, extra=extra))
    state, *_ = dj.step(env, state, [-1, -1])
    with pytest.raises(dj.InputError, match=r"distinct items|In round 2, the offer"):
        dj.step(env, state, offer)
    after, _, turn = jax.jit(dj.step)(env, state, jnp.asarray(offer))
    assert (
        not turn.allowed
        and turn.choice == dj.NO_CHOICE
        and np.isnan([turn.reward, turn.regret]).all()
    )
    assert after.truth.extra["stock"].sum() == 5 and dj.step(env, after, [0, 1])[2].regret >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda state: dj.step(ENV, state, [0]), "must be 2 whole numbers"),
        (lambda state: dj.step(ENV, state, [0.0, 1.0]), "distinct items"),
        (lambda state: jax.jit(dj.step)(ENV, state, jnp.ones(2)), "must be 2 whole numbers"),
        (lambda state: dj.step(ENV, (state, state.context), [0, 1]), "not tuple"),
        (lambda state: dj.reset(synthetic(base_utility=np.ones(2))), "grid of shape"),
        (lambda state: dj.reset(ENV, [1, 2]), "one whole number"),
        (lambda state: dj.reset(ENV, 1.5), "whole number"),
        (lambda state: jax.jit(dj.reset)(ENV, 1.5), "whole number"),
        (lambda state: dj.reset(ENV, jax.random.split(state.key)), "one key, not 2"),
        (lambda state: dj.reset(dj.Synthetic), "must be an instance"),
        (
            lambda state: dj.step(
                ENV, jax.vmap(dj.reset, (None, 0))(ENV, jnp.arange(3))[0], [0, 1]
            ),
            "holds 3 runs",
        ),
    ],
)
def test_a_call_that_cannot_work_is_refused(call, message):
    with pytest.raises(dj.InputError, match=message):
        call(dj.reset(ENV)[0])


def test_a_round_that_would_fail_a_simulation_warns_and_has_no_regret_to_sum():
    state, _ = dj.reset(env := Table(breaks_at=1.0))
    with pytest.warns(dj.ResultWarning, match="In round 1, the environment gave a feature"):
        assert np.isnan(dj.step(env, state, [0, 1, 2])[2].regret)

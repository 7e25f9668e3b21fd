"""An offer's size, pins and given list; predictions; and new settings for a saved agent."""

import dataclasses
import itertools

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.agents.adaptive.state import with_full_hessian
from dmnl_jax.assortment.requests import requesting
from tests import plugins, reference

SHOP = dj.Problem(dim=2, assortment_size=3, diversity=dj.ExponentialDecay(0.6), horizon=400)


def reward(rows, utilities, weight, g, context):
    odds = np.exp(utilities[rows] + weight * g(context.categories[rows]))
    revenues = 1 if context.revenues is None else context.revenues[rows]
    return (odds * revenues).sum() / (1 + odds.sum())


@pytest.mark.slow
@pytest.mark.parametrize("cap", [None, 2])
@pytest.mark.parametrize("has_revenues", [False, True])
def test_the_best_list_with_pins_equals_enumeration(rng, cap, has_revenues):
    problem = dataclasses.replace(SHOP, assortment_size=5, category_cap=cap)
    best_list, g = jax.jit(dj.best_list), reference.exponential(0.6, 5)
    for _ in range(60):
        revenues = rng.uniform(0.1, 3, 9) if has_revenues else None
        context = dj.Context(np.zeros((9, 2)), rng.integers(0, 4, 9), revenues=revenues)
        utilities, weight, size = rng.normal(-1, 1.5, 9), rng.normal(1, 4), rng.integers(2, 6)
        pins = rng.permutation(9)[: rng.integers(0, 3)].tolist()
        request = requesting(problem, np.array(pins + [-1] * (5 - len(pins))), size)
        found = reference.members(best_list(utilities, weight, context, request))
        sets = [
            list(rows)
            for count in range(1, size + 1)
            for rows in itertools.combinations(range(9), count)
            if {*pins} <= {*rows} and np.bincount(context.categories[[*rows]]).max() <= (cap or 9)
        ]
        assert sorted(found) in sets
        best = max(reward(rows, utilities, weight, g, context) for rows in sets)
        assert reward(list(found), utilities, weight, g, context) == pytest.approx(best, rel=1e-5)


def visit(rng, problem, user=None):
    """Twelve items of lasting quality, which its features and users' tastes do not explain."""
    more = {"user_features": [user % 5]} if problem.user_dim else {}
    ids = rng.permutation(12)[:8]
    x = rng.uniform(-0.7, 0.7, (8, problem.dim))
    return dj.Context(x, ids % 4, ids=[f"sku-{n}" for n in ids], user_id=user, **more)


def serve(agent, rng, visits):
    """Returns the predicted chance of any click, and whether there was one, for each visit."""
    found = []
    for user in rng.integers(0, 10, visits):
        context = visit(rng, agent.problem, user)
        offer = agent.offer(context)
        rows, quality = offer.assortment[: len(offer.ids)], [int(id[4:]) / 8 for id in offer.ids]
        utilities = context.features[rows, 0] + quality - 0.7 * np.arange(len(rows)) + user / 8
        utilities += 0.5 * len(set(context.categories[rows])) - 4
        place = np.argmax(np.append(utilities, 0) + rng.gumbel(size=len(rows) + 1))
        found.append([agent.predict(context, offer.assortment).sum(), place < len(rows)])
        agent.report(offer.ticket, [*offer.ids, None][place])
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "g"),
    [
        (dj.AdaptiveDMNL(radius=0, diversity_radius=0), dj.ExponentialDecay()),
        (dj.AdaptiveDMNL(), dj.LogDeterminant(similarity="category")),
        (dj.MMR(relevance=0.1), dj.ExponentialDecay()),
    ],
    ids=["exact", "greedy", "bonus"],
)
def test_pins_lead_the_list_and_count_in_its_diversity(agent, g):
    live = dj.LiveAgent(agent, dj.Problem(dim=1, assortment_size=4, diversity=g))
    ids, categories = ["a", "b", "c", "d", "e"], ["tea", "tea", "ale", "ale", "jam"]
    context = dj.Context(np.zeros((5, 1)), categories, ids=ids)
    for pins in (["a"], ["d"], ["e", "b"]):
        offer = live.offer(context, size=3, pinned=pins)
        assert offer.ids[: len(pins)] == pins and offer.assortment[3] == -1
        assert {categories[ids.index(id)] for id in offer.ids} == {"tea", "ale", "jam"}


@pytest.mark.parametrize("agent", [dj.Random(), dj.OFUMNLPlus(), plugins.Replica()])
def test_any_agent_keeps_to_the_size_the_pins_and_the_cap(rng, agent):
    live = dj.LiveAgent(agent, dataclasses.replace(SHOP, category_cap=1))
    for size in (1, 2, 3, 2):
        context = dj.Context(rng.uniform(-0.5, 0.5, (9, 2)), np.arange(9) % 3)
        rows = reference.members(live.offer(context, size=size, pinned=[4]).assortment)
        assert rows[0] == 4 and len(rows) <= size and len({row % 3 for row in rows}) == len(rows)


def test_a_list_that_was_shown_is_learned_as_an_update_is(rng):
    shown, told = (dj.LiveAgent(dj.AdaptiveDMNL(), SHOP) for _ in range(2))
    context = visit(rng, SHOP)
    offer = shown.offer(context, shown=context.ids[[5, 1]], arm="old")
    shown.report(offer.ticket, context.ids[1])
    told.update(context, [5, 1], 1)
    assert offer.assortment.tolist() == [5, 1, -1]
    chex.assert_trees_all_equal(shown.state, told.state)
    assert shown.health() == dj.Health(1, 0, None, 1.0, 0.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 4}, "only 3"),
        ({"size": 0}, "size must be"),
        ({"size": 1, "pinned": ["a", "c"]}, "has 1 positions"),
        ({"pinned": "a"}, "list of items"),
        ({"pinned": ["a", "a"]}, "twice"),
        ({"pinned": ["a", "b"]}, "category_cap"),
        ({"pinned": ["d"]}, "no available candidate"),
        ({"shown": [0]}, "no available candidate"),
        ({"shown": ["a", "c"], "pinned": ["c"]}, "must start with"),
        ({"arm": ["new"]}, "arm must be"),
    ],
)
def test_an_option_that_cannot_be_met_is_refused(options, message):
    live = dj.LiveAgent(dj.Random(), dataclasses.replace(SHOP, category_cap=1))
    context = dj.Context(np.eye(4, 2), [*"xxyz"], ids=[*"abcd"], available=[1, 1, 1, 0])
    with pytest.raises(dj.InputError, match=message):
        live.offer(context, **options)
    assert live.health().offers_open == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent", [dj.OFUDMNL(intercept=True), dj.UCBMNL(intercept=False), dj.CertifiedDMNL()]
)
def test_a_prediction_is_the_choice_model_at_the_estimate(rng, agent):
    serve(live := dj.LiveAgent(agent, dataclasses.replace(SHOP, outside_weight=2.0)), rng, 30)
    context, w = visit(rng, SHOP), np.asarray(live.state.weights, float)
    g = reference.exponential(0.6, 3)(context.categories[[4, 2]])
    z = context.features[[4, 2]]
    odds = np.exp(z @ w if len(w) == 2 else w[0] + reference.augmented(z, g) @ w[1:])
    np.testing.assert_allclose(
        live.predict(context, [4, 2, -1]), [*odds / (2 + odds.sum()), 0], 1e-5
    )
    np.testing.assert_array_equal(
        live.predict(context, context.ids[[4, 2]]), live.predict(context, [4, 2])
    )


def test_an_agent_without_a_choice_model_predicts_nothing(rng):
    with pytest.raises(dj.InputError, match="LSBGreedy has no estimate"):
        dj.LiveAgent(dj.LSBGreedy(), SHOP).predict(visit(rng, SHOP), [0])


WITH_USERS = dataclasses.replace(SHOP, num_ids=12, num_users=10, user_dim=1)


@pytest.mark.slow
def test_predictions_match_the_clicks_and_remember_no_name(rng):
    live = dj.LiveAgent(dj.AdaptiveDMNL(), WITH_USERS)
    predicted, clicked = serve(live, rng, 2500)[500:].T
    for half in (predicted < np.median(predicted), predicted > np.median(predicted)):
        assert predicted[half].mean() == pytest.approx(clicked[half].mean(), abs=0.04)
    before, context = live.learned().items, visit(rng, WITH_USERS, 3)
    first, second = (live.predict(context, rows) for rows in ([0, 1], [1, 0]))
    assert first[0] > 1.5 * second[1]
    live.predict(dj.Context(np.eye(2), [0, 1], ids=["new", "other"], user_id="nobody"), [0, 1])
    pd.testing.assert_frame_equal(live.learned().items, before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "problem", "sizes"),
    [
        (dj.AdaptiveDMNL(memory=200), WITH_USERS, (3, 5)),
        (dj.AdaptiveDMNL(), WITH_USERS, (3, 2)),
        (
            dj.AdaptiveDMNL(),
            dataclasses.replace(SHOP, num_ids=12, diversity=dj.LogDeterminant()),
            (1, 2),
        ),
        (dj.AdaptiveDMNL(), dataclasses.replace(SHOP, dim=60), (3, 1)),
        (dj.OFUDMNL(intercept=True), SHOP, (3, 4)),
        (dj.TSMNL(), SHOP, (3, 4)),
    ],
    ids=["larger", "smaller", "from one", "many features", "OFU-DMNL", "TS-MNL"],
)
def test_a_new_k_and_larger_tables_change_no_prediction(rng, tmp_path, agent, problem, sizes):
    before = dj.LiveAgent(agent, dataclasses.replace(problem, assortment_size=sizes[0]))
    serve(before, rng, 150)
    before.save(path := tmp_path / "agent.npz")
    larger = {name: 2 * x for name in ("num_ids", "num_users") if (x := getattr(problem, name))}
    problem = dataclasses.replace(problem, assortment_size=sizes[1], horizon=800, **larger)
    settings = dj.AdaptiveDMNL(radius=0.5) if isinstance(agent, dj.AdaptiveDMNL) else agent
    dj.LiveAgent.load(path, agent=settings, problem=problem).save(path)
    after, shared = dj.LiveAgent.load(path), range(min(sizes))
    for user in range(10):
        context = visit(rng, problem, user)
        np.testing.assert_allclose(*(x.predict(context, shared) for x in (after, before)), 2e-3)
    assert (after.offer(context).assortment >= 0).sum() == sizes[1]
    assert np.isfinite(serve(after, rng, 20)).all()


@pytest.mark.slow
def test_under_a_new_k_the_hessian_is_that_of_the_same_visits_under_that_k(rng, tmp_path):
    """With lists that both can take, and so much data that the priors hardly matter."""
    x, categories = rng.normal(size=(2, 9000)), rng.integers(0, 3, 9000)
    log = pd.DataFrame({"visit": np.arange(9000) // 3, "position": np.arange(9000) % 3})
    drawn = np.pad(x[0].reshape(-1, 3) - [1, 2, 2], ((0, 0), (0, 1))) + rng.gumbel(size=(3000, 4))
    clicks = (drawn.argmax(1)[:, None] == np.arange(3)).ravel()
    log = log.assign(a=x[0], b=x[1], category=categories, chosen=clicks.astype(int))
    wider = dataclasses.replace(SHOP, assortment_size=5)
    agents = [dj.LiveAgent(dj.AdaptiveDMNL(), problem) for problem in (SHOP, wider)]
    for agent in agents:
        agent.warm_start(log)
    agents[0].save(tmp_path / "agent.npz")
    agents[0] = dj.LiveAgent.load(tmp_path / "agent.npz", problem=wider)
    found, expected = (np.asarray(with_full_hessian(agent.state).hessian) for agent in agents)
    scales = np.outer(*[np.diag(expected) ** -0.5] * 2)
    np.testing.assert_allclose(found * scales, expected * scales, atol=0.02)


def test_offers_that_are_open_outlast_a_smaller_k(rng, tmp_path):
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), SHOP, journal=(journal := tmp_path / "visits.jsonl"))
    offers = [agent.offer(visit(rng, SHOP)) for _ in range(2)]
    agent.save(tmp_path / "agent.npz")
    offers.append(agent.offer(visit(rng, SHOP)))
    problem = dataclasses.replace(SHOP, assortment_size=2)
    agent = dj.LiveAgent.load(tmp_path / "agent.npz", problem=problem)
    for offer, place in zip(offers, (0, 2, 1), strict=True):
        agent.report(offer.ticket, offer.ids[place])
    assert agent.health().visits_learned == 2 and dj.read_log(journal).choices.tolist() == [0, 2, 1]


@pytest.mark.parametrize(
    ("agent", "settings", "changes", "message"),
    [
        (dj.AdaptiveDMNL(), None, {"dim": 3}, "one feature: dim was 2 and is now 3"),
        (dj.AdaptiveDMNL(), None, {"diversity": dj.ExponentialDecay()}, "λ belongs to one g"),
        (dj.AdaptiveDMNL(), None, {"num_ids": 5}, "can only grow"),
        (dj.AdaptiveDMNL(), dj.AdaptiveDMNL(position_effects=False), {}, "what the state holds"),
        (dj.OFUDMNL(), dj.OFUDMNL(regularization=7), {}, "how it starts"),
        (dj.OFUDMNL(), dj.AdaptiveDMNL(), {}, "what the state holds"),
        (dj.UCBMNL(), None, {"assortment_size": 2}, "its history needs"),
        (dj.LSBGreedy(), None, {"assortment_size": 4}, "normalize=False"),
    ],
)
def test_what_cannot_carry_over_is_refused(tmp_path, agent, settings, changes, message):
    dj.LiveAgent(agent, SHOP).save(path := tmp_path / "agent.npz")
    with pytest.raises(dj.InputError, match=message):
        dj.LiveAgent.load(path, agent=settings, problem=dataclasses.replace(SHOP, **changes))

"""The optimum among users other than the paper's, against all ordered sets of at most K."""

import dataclasses

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.assortment import ranking
from dmnl_jax.assortment.exhaustive import Family
from dmnl_jax.assortment.uniform import uniform
from tests import plugins, reference
from tests.assortment.test_rules import COUNT, each_run, instances

SIZE = 4


def demand_with(rng, traits, cap, num_items=6):
    demand = instances(rng, num_items, SIZE, 4, "revenues" in traits, with_gaps=True)
    available = demand.context.available | (np.arange(COUNT) % 5 > 1)
    changes = {"context": dataclasses.replace(demand.context, available=available)}
    problem = dataclasses.replace(demand.problem, category_cap=cap)
    if "any sign" in traits:
        weights = demand.diversity_weight * rng.choice([-1, 1], COUNT)
        changes |= {"diversity_weight": weights, "monotone": False}
    if "wavy" in traits or "no g" in traits:
        problem = dataclasses.replace(
            problem, diversity=plugins.Wavy() if "wavy" in traits else None
        )
    if "position" in traits:
        changes["position_decay"] = rng.uniform(0, 2, COUNT)
    if "nested" in traits:
        changes["users"] = dj.NestedLogit(rng.uniform(0.05, 1, COUNT))
    return dataclasses.replace(demand, problem=problem, **changes)


def reward(one, items):
    categories, diversity = one.context.categories[items], one.problem.diversity
    if isinstance(diversity, dj.ExponentialDecay):
        g = reference.exponential(diversity.rho, SIZE)(categories)
    else:
        g = 0 if diversity is None else np.sin(2 * len(set(categories)))
    chances = reference.chances(
        one.utilities[items],
        categories,
        one.diversity_weight * g,
        one.problem.outside_weight,
        one.position_decay or 0,
        one.users.dissimilarity if one.users else 1,
    )
    return chances.sum() if one.context.revenues is None else chances @ one.context.revenues[items]


def answers(demand, method):
    for one, found in zip(each_run(demand), np.asarray(demand.search(method)).T, strict=True):
        offered, items = reference.members(found), np.flatnonzero(one.context.mask).tolist()
        assert set(offered) <= set(items)
        assert reference.keeps_cap(one.context.categories, offered, one.problem.category_cap)
        yield one, offered, items


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "traits", "cap"),
    [
        ("exact", "position", None),
        ("exact", "position", 2),
        ("exact", "position, no g", 2),
        ("exact", "", 1),
        ("exact", "revenues", 2),
        ("exact", "revenues, no g", 1),
        ("exact", "any sign", None),
        ("exact", "any sign, wavy", 2),
        ("exact", "any sign, wavy, revenues", 2),
        ("exact", "any sign, nested", None),
        ("exact", "any sign, nested, wavy", 2),
        ("enumeration", "any sign, wavy", 2),
        ("enumeration", "any sign, position", None),
        ("enumeration", "any sign, nested, revenues", None),
        ("enumeration", "nested, position, revenues", 2),
    ],
)
def test_the_optimum_equals_enumeration_over_ordered_sets(rng, float64, method, traits, cap):
    demand = demand_with(rng, traits, cap)
    assert demand.has_exact_rule == (method == "exact" or "wavy" in traits)
    for one, offered, items in answers(demand, method):
        lists = reference.ordered_sets(items, SIZE, one.context.categories, cap)
        if "position" not in traits:  # The reading is then symmetric in the items.
            lists = [s for s in lists if s == sorted(s)]
        assert reward(one, offered) == pytest.approx(max(reward(one, s) for s in lists), abs=1e-12)


@pytest.mark.parametrize("traits", ["any sign", "any sign, nested, position, revenues"])
def test_greedy_keeps_the_cap_and_stops_when_nothing_helps(rng, float64, traits):
    stopped = 0
    for one, offered, items in answers(demand_with(rng, traits, 2), "greedy"):
        for step in range(min(len(offered) + 1, SIZE)):
            longer = [[*offered[:step], i] for i in items if i not in offered[:step]]
            allowed = [s for s in longer if reference.keeps_cap(one.context.categories, s, 2)]
            best = max((reward(one, s) for s in allowed), default=0)
            if step < len(offered):
                assert reward(one, offered[: step + 1]) == pytest.approx(best, abs=1e-12)
            else:
                assert best <= reward(one, offered) + 1e-12
                stopped += bool(allowed)
    assert stopped > 5


@pytest.mark.parametrize("num_items", [1, 29, 600])
def test_items_are_grouped_by_category_and_then_by_falling_score(rng, num_items):
    scores = rng.choice([-np.inf, 0, 1, 2.5], (num_items, 3))
    categories = rng.integers(-2, 3, (num_items, 3))
    found = jax.jit(ranking.by_category)(scores, categories)
    np.testing.assert_array_equal(found, np.lexsort((-scores, categories), axis=0))


def test_a_family_lists_each_ordered_set_once():
    family = Family(5, 3, partial=True, ordered=True)
    listed = [reference.members(s) for s in np.asarray(family.members(np.arange(family.count)))]
    assert listed == reference.ordered_sets(range(5), 3)[1:]


def test_a_negative_weight_gives_the_same_set_under_jit():
    context = dj.Context(np.zeros((4, 1)), [0, 0, 1, 2])

    def best(weight):
        return dj.best_assortment([0.0, -1, 0.1, -0.5], context, dj.ExponentialDecay(), weight, 3)

    assert best(-3.0).tolist() == jax.jit(best)(-3.0).tolist() == [0, 1, -1]


def test_a_random_offer_under_a_cap_is_as_full_as_can_be_and_fair():
    context = dj.Context(np.zeros((6, 1)), [0, 0, 0, 0, 1, 1], available=[1, 1, 1, 1, 1, 0])
    keys = jax.random.split(jax.random.key(0), 4000)
    offers = np.asarray(
        jax.vmap(
            lambda key: uniform(key, context, dj.Problem(dim=1, assortment_size=4, category_cap=2))
        )(keys)
    )
    assert (offers[:, 3] == -1).all()
    shares = np.bincount(offers[:, :3].ravel(), minlength=6) / 4000
    np.testing.assert_allclose(shares, [0.5, 0.5, 0.5, 0.5, 1, 0], atol=0.03)

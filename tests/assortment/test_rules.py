import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dmnl_jax as dj
from dmnl_jax.assortment.demand import Demand
from dmnl_jax.assortment.uniform import uniform
from tests import reference

COUNT = 120


def instances(rng, num_items, size, num_categories, with_revenues, with_gaps):
    """Random rounds on a last axis; a third have tied utilities and a quarter have λ = 0."""
    shape, number = (num_items, COUNT), np.arange(COUNT)
    utilities = np.where(number % 3 == 0, rng.integers(0, 2, shape), rng.normal(size=shape))
    revenues = np.where(number % 2 == 0, rng.integers(0, 3, shape), rng.lognormal(size=shape))
    revenues[:, 0], revenues[:, 1] = 0, 2
    context = dj.Context(
        np.zeros((num_items, 1, COUNT)),
        rng.integers(0, num_categories, shape),
        revenues=revenues if with_revenues else None,
        available=rng.random(shape) < 0.6 if with_gaps else None,
    )
    weights = np.where(number % 4 == 0, 0, rng.uniform(0, 4, COUNT))
    diversity = dj.ExponentialDecay(rng.uniform(0.1, 0.95, COUNT))
    outside = rng.lognormal(size=COUNT)
    problem = dj.Problem(dim=1, assortment_size=size, diversity=diversity, outside_weight=outside)
    return Demand(utilities, context, problem, weights, monotone=True)


def reward_of(one, size, items):
    g = reference.exponential(one.problem.diversity.rho, size)(one.context.categories[items])
    revenues = None if one.context.revenues is None else one.context.revenues[items]
    weight, outside = one.diversity_weight, one.problem.outside_weight
    return reference.reward(one.utilities[items], g, weight, revenues, outside)


def each_run(demand):
    for number in range(COUNT):
        yield jax.tree.map(lambda x, number=number: x[..., number] if np.ndim(x) else x, demand)


def each_answer(demand, method, size):
    for one, found in zip(each_run(demand), np.asarray(demand.search(method)).T, strict=True):
        items = np.flatnonzero(one.context.mask).tolist()
        offered = reference.members(found)
        assert set(offered) <= set(items)
        yield offered, items, functools.partial(reward_of, one, size)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "enumeration"])
@pytest.mark.parametrize(
    ("num_items", "size", "num_categories", "with_revenues", "with_gaps"),
    [
        (8, 4, 5, False, False),
        (11, 4, 2, False, False),
        (6, 1, 3, False, False),
        (5, 5, 3, False, False),
        (7, 4, 4, False, True),
        (8, 4, 4, True, False),
        (7, 4, 6, True, True),
    ],
)
def test_the_optimum_equals_enumeration(
    rng, float64, method, num_items, size, num_categories, with_revenues, with_gaps
):
    demand = instances(rng, num_items, size, num_categories, with_revenues, with_gaps)
    for offered, items, reward in each_answer(demand, method, size):
        best = max(map(reward, reference.subsets(items, range(size + 1))))
        assert reward(offered) == pytest.approx(best, abs=1e-12)
        assert with_revenues or len(offered) == min(size, len(items))


@pytest.mark.slow
@pytest.mark.parametrize("with_revenues", [False, True])
def test_greedy_adds_the_best_item_each_step(rng, float64, with_revenues):
    for offered, items, reward in each_answer(
        instances(rng, 9, 4, 4, with_revenues, True), "greedy", 4
    ):
        for step in range(min(len(offered) + 1, 4, len(items))):
            best = max(reward([*offered[:step], i]) for i in items if i not in offered[:step])
            if step < len(offered):
                assert reward(offered[: step + 1]) == pytest.approx(best, abs=1e-12)
            else:
                assert with_revenues and best <= reward(offered) + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scale", [10, 100])
def test_the_revenue_solver_holds_in_float32_at_large_utilities(rng, scale, sign):
    demand = instances(rng, 7, 4, 4, True, True)
    demand = dataclasses.replace(
        demand,
        utilities=scale * demand.utilities,
        diversity_weight=sign * scale / 4 * demand.diversity_weight,
        monotone=sign > 0,
    )
    for offered, items, reward in each_answer(demand, "exact", 4):
        best = max(map(reward, reference.subsets(items, range(5))))
        assert reward(offered) == pytest.approx(best, rel=1e-5, abs=1e-12)


@pytest.mark.slow
def test_the_instance_where_greedy_loses():
    given = (
        np.log([1.01, 1, 0.5, 0.49]),
        dj.Context(np.zeros((4, 1)), [0, 0, 1, 2]),
        dj.ExponentialDecay(0.9),
        0.85,
    )
    best, greedy = dj.best_assortment(*given, 3), dj.greedy_assortment(*given, 3)
    assert (sorted(best), sorted(greedy)) == ([0, 2, 3], [0, 1, 2])
    g = reference.exponential(0.9, 3)
    rewards = [
        reference.reward(given[0][s], g(given[1].categories[s]), 0.85)
        for s in map(np.array, (best, greedy))
    ]
    found = [float(dj.expected_reward(*given, s)) for s in (best, greedy)]
    assert found == pytest.approx(rewards, abs=1e-6) and rewards[0] > rewards[1]


def coverage(offer):
    return jnp.where(offer.available[:, None], offer.levels, 0).max(0).mean()


def greedy_ratio(utilities, levels, weight, size):
    given = (utilities, dj.Context(jnp.zeros((len(levels), 1)), levels=levels), coverage, weight)
    greedy, best = dj.greedy_assortment(*given, size), dj.best_assortment(*given, size)
    return dj.expected_reward(*given, greedy) / dj.expected_reward(*given, best)


def test_greedy_reaches_theorem_1s_ratio_under_assumption_1(rng):
    weights = rng.random(3000)
    utilities = (
        rng.uniform(-1, 1, (3000, 7)) * np.sqrt(1 - weights**2)[:, None] * rng.random((3000, 1))
    )
    levels = (rng.random((3000, 7, 6)) < 0.4).astype(float)
    ratios = jax.jit(jax.vmap(functools.partial(greedy_ratio, size=2)))(utilities, levels, weights)
    assert 0.88134 <= ratios.min() < 0.999 and ratios.max() <= 1 + 1e-6


def test_theorem_1_fails_outside_assumption_1():
    levels = np.array([[1.0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]])
    assert greedy_ratio(np.full(3, -6.0), levels, 4.0, 2) == pytest.approx(0.425, abs=1e-3)


def test_random_sets_are_uniform_over_the_available_items():
    context = dj.Context(np.zeros((6, 1)), available=[True, False, True, True, False, True])
    keys = jax.random.split(jax.random.key(0), 6000)
    sets = np.sort(
        jax.vmap(lambda key: uniform(key, context, dj.Problem(dim=1, assortment_size=2)))(keys)
    )
    found, counts = np.unique(sets, axis=0, return_counts=True)
    assert found.tolist() == reference.subsets([0, 2, 3, 5], [2])
    assert stats.chisquare(counts).pvalue > 1e-3

import dataclasses

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from dmnl_jax.arrays import draws
from dmnl_jax.simulation import plans
from dmnl_jax.simulation.footprint import Footprint
from dmnl_jax.simulation.preflight import Preflight
from dmnl_jax.simulation.resources import Resources
from tests import plugins, reference

ENV = dj.Synthetic(num_items=8, assortment_size=3, dim=3, num_categories=4)
AGENT = dj.OFUDMNL(regularization=0.5, step_size=1, radius=0.2, exploration=0.5)
AGENTS = [
    dj.OFUDMNL(),
    dj.OFUDMNLFull(),
    dj.OFUMNLPlus(),
    dj.OFUMNLDR(),
    dj.UCBMNL(),
    dj.TSMNL(),
    dj.Random(),
]


def name_of(instance):
    return type(instance).__name__


def final(trace):
    return np.asarray(trace.regret)[..., -1]


@pytest.mark.slow
@pytest.mark.usefixtures("compiled_as_for_users")
@pytest.mark.parametrize("way", ["quick", "thorough"])
def test_a_batched_run_equals_a_numpy_loop_on_the_same_draws(way):
    trace = dj.simulate(ENV, AGENT, 60, 16, points=60, compile=way)
    key, g = jax.random.key(11), reference.exponential(0.5, 3)
    truth = ENV.init(draws.round_keys(key, 0, 1)[0])
    weights, learner = np.asarray(truth.weights, float), reference.MirrorDescent(4, 0.5, 1)

    @jax.jit
    def drawn(round):
        keys = draws.round_keys(key, round, 3)
        context = ENV.observe(keys[0], truth, round)
        return context, draws.distinct(keys[1], 0, 3, 8), draws.uniform(keys[2], 0)

    rows = []
    for round in range(1, 61):
        context, at_random, noise = jax.tree.map(np.asarray, drawn(round))

        def z(s, context=context):
            return reference.augmented(context.features[s], g(context.categories[s]))

        exploring = learner.explores(0.2, 0.5)
        offered = reference.greedy(
            lambda s: np.exp(learner.upper_bounds(z(s), 0.2)).sum(), range(8), 3
        )
        offered = at_random if exploring else offered
        best = max(reference.reward(z(s) @ weights, 0, 0) for s in reference.subsets(range(8), [3]))
        odds = np.exp(z(offered) @ weights)
        choice = np.searchsorted(odds.cumsum() / (1 + odds.sum()), noise)
        learner.update(z(offered), choice if choice < 3 else -1)
        error = learner.w - weights
        reward = odds.sum() / (1 + odds.sum())
        covered = error @ learner.hessian @ error <= 0.2**2
        rows.append(
            (best, reward, exploring, z(offered)[0, -1], learner.w[-1], error @ error, covered)
        )

    best, reward, explored, diversity, estimate, squared_error, covered = np.array(rows).T
    expected = {
        "regret": (best - reward).cumsum(),
        "approximate_regret": (0.88134 * best - reward).cumsum(),
        "reward": reward.cumsum(),
        "exploration_rounds": explored.cumsum(),
        "diversity": diversity,
        "diversity_weight_estimate": estimate,
        "parameter_error": np.sqrt(squared_error),
        "within_radius": covered,
    }
    assert learner.projections > 0 and 0 < explored.sum() < 60
    for name, curve in expected.items():
        np.testing.assert_allclose(getattr(trace, name)[11], curve, atol=2e-5, err_msg=name)


@pytest.mark.slow
def test_a_run_depends_on_its_seed_and_the_round_alone():
    many = dj.simulate(ENV, AGENT, 60, 16, points=6)
    np.testing.assert_array_equal(many.rounds, [10, 20, 30, 40, 50, 60])
    alone = dj.simulate(ENV, AGENT, 30, [13], points=3)
    np.testing.assert_allclose(alone.regret[0], many.regret[13, :3], atol=1e-5)
    other = dj.simulate(ENV, dj.Random(), 60, 16, points=6)
    np.testing.assert_allclose(other.regret + other.reward, many.regret + many.reward, rtol=1e-6)


@pytest.mark.slow
def test_a_grid_equals_separate_runs_and_vmap():
    weights, radii = np.array([0.2, 0.7]), np.array([0.1, 0.2, 0.3, 0.4])

    def run(weight, radius):
        env = dataclasses.replace(ENV, diversity_weight=weight)
        return dj.simulate(env, dataclasses.replace(AGENT, radius=radius), 60, 16, points=6)

    grid = run(weights[:, None], radii)
    assert grid.regret.shape == (2, 4, 16, 6)
    np.testing.assert_allclose(grid.regret[1, 2], run(0.7, 0.3).regret, atol=1e-5)
    mapped = jax.jit(jax.vmap(lambda radius: run(0.2, radius).regret))(radii)
    np.testing.assert_allclose(grid.regret[0], mapped, atol=1e-5)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("seed", range(5))
def test_packing_places_each_run_once_beside_its_world(backend, seed):
    rng = np.random.default_rng(seed)
    worlds = rng.integers(0, [1, 7, 97, 1009, 40_000][seed], [1, 61, 1999, 1009, 50_000][seed])
    preflight = Preflight("exact", True, 20, 5, Footprint(480, 800, 100, 10_000))
    plan = plans.pack(worlds, preflight, Resources(backend, 3, 10**8))
    np.testing.assert_array_equal(np.sort(plan[plan >= 0]), np.arange(len(worlds)))
    assert all((np.ptp(worlds[plans.filled(places)], axis=0) == 0).all() for places in plan)
    assert plan[0].size <= (128 if backend == "cpu" else 10_000)
    assert backend == "cpu" or seed < 4 or plan[0].size > 5000


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_reference_setting():
    def regret(agent):
        return final(dj.simulate(dj.Synthetic(), agent, 10_000, 256)).mean()

    given = dj.OFUDMNL(regularization=6, step_size=1, radius=0.3, exploration=0.25)
    assert regret(given) == pytest.approx(9.4, abs=1)
    assert regret(dj.Random()) == pytest.approx(221, abs=5)
    with pytest.warns(dj.ResultWarning, match="explored in most rounds.*radius is too large"):
        assert regret(dj.OFUDMNL(preset="theory")) == pytest.approx(221, abs=5)
    assert regret(dj.OFUDMNL()) < min(9, regret(dj.OFUMNLPlus()) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("num_items", "size", "dim", "categories"), [(9, 2, 4, 3), (12, 4, 2, 7)])
def test_default_agents_learn_on_shapes_they_were_not_tuned_on(
    request, num_items, size, dim, categories
):
    env = dj.Synthetic(
        num_items=num_items, assortment_size=size, dim=dim, num_categories=categories
    )
    regret, dear = {}, (dj.OFUDMNLFull, dj.UCBMNL, dj.TSMNL)
    for agent in sorted(AGENTS, key=lambda agent: isinstance(agent, dear)):
        if isinstance(agent, dear):
            request.getfixturevalue("optimised")
        regret[name_of(agent)] = final(dj.simulate(env, agent, 2000, 32)).mean()
    at_random = regret.pop("Random")
    assert max(regret.values()) < 0.6 * at_random
    assert regret["OFUDMNL"] < 1.3 * regret["OFUDMNLFull"]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_with_revenues_regret_flattens_and_beats_plain_mnl():
    env = dj.Synthetic(revenue_spread=0.5)
    half, total = dj.simulate(env, dj.OFUDMNL(), 10_000, 64, points=2).regret.mean(0)
    assert total - half < half / 2
    assert total < final(dj.simulate(env, dj.OFUMNLPlus(), 10_000, 64)).mean()


@pytest.mark.slow
def test_plain_mnl_with_gaps_in_float64(float64):
    env = dataclasses.replace(
        ENV, diversity=None, diversity_weight=0, outside_weight=3, norm_bound=2, availability=0.4
    )
    trace = dj.simulate(env, dj.OFUMNLPlus(), 2000, 8, points=2)
    assert trace.regret.dtype == np.float64 and trace.finite.all()
    assert np.isnan(trace.diversity_weight_estimate).all() and trace.regret.min() > 0
    assert np.diff(trace.regret).mean() < trace.regret[:, 0].mean() / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diversity", "agent", "optimum"),
    [
        (plugins.Decay(), AGENT, "enumeration"),
        (lambda offer: plugins.Decay()(offer), AGENT, "enumeration"),
        (plugins.CountDecay(), AGENT, "exact"),
        (plugins.Decay(), plugins.Replica(**vars(AGENT)), "enumeration"),
    ],
)
def test_users_own_parts_equal_the_built_in_ones(diversity, agent, optimum):
    trace = dj.simulate(dataclasses.replace(ENV, diversity=diversity), agent, 60, 16, points=6)
    expected = dj.simulate(ENV, AGENT, 60, 16, points=6)
    assert trace.optimum == optimum
    np.testing.assert_allclose(trace.regret, expected.regret, atol=2e-5)
    np.testing.assert_array_equal(trace.exploration_rounds, expected.exploration_rounds)


def test_regret_is_against_greedy_where_enumeration_is_not_affordable():
    env = dj.Synthetic(num_items=30, diversity=dj.LevelCoverage(num_levels=2))
    assert dj.simulate(env, dj.Random(), 5, 2).optimum == "greedy"
    with pytest.raises(dj.InputError, match="counts categories"):
        dj.simulate(env, dj.Random(), 5, 2, optimum="exact")


@pytest.mark.slow
def test_a_users_environment_keeps_its_table_whole_and_sweeps_its_settings():
    shelf = plugins.Shelf(np.array([[-2.0, 0], [0, 0], [2, 0]]), noise=np.array([0.0, 0.5]))
    trace = dj.simulate(shelf, plugins.FirstItems(), 10, 3)
    gap = reference.reward([0, 1], 1, 0.5) - reference.reward([-1, 0], 2 / 3, 0.5)
    np.testing.assert_allclose(final(trace)[0], 10 * gap, rtol=1e-5)
    assert len(set(final(trace)[1])) == 3
    assert final(dj.simulate(shelf, AGENT, 500, 3))[0].max() < 50 * gap


@pytest.mark.parametrize("stride", [0, 7])
def test_an_invalid_offer_fails_its_run(stride):
    with pytest.warns(dj.ResultWarning, match="2 of 2 runs .* invalid"):
        trace = dj.simulate(ENV, plugins.FirstItems(stride), 5, 2)
    assert not trace.finite.any() and np.isnan(trace.regret).all()


@pytest.mark.slow
def test_long_sums_do_not_drift():
    trace = dj.simulate(plugins.Shelf(), plugins.FirstItems(), 200_000, 1, points=200_000 // 100)
    first = float(dj.simulate(plugins.Shelf(), plugins.FirstItems(), 1, 1).regret[0, 0])
    assert final(trace) == pytest.approx(200_000 * first, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dj.OFUDMNL, dj.AdaptiveDMNL])
def test_kept_states_are_those_of_rollouts_in_the_grids_shape(kind):
    env, radii = dataclasses.replace(ENV, num_ids=9), np.array([0.1, 1.0])
    seeds = [5, 2, 9, 1]  # As many as there are weights, so that no shape gives an axis away.

    def kept(radius):
        return dj.simulate(env, kind(radius=radius), 20, seeds, points=[3], keep_state=True)

    expected = dj.rollout(env, kind(radius=1.0), 20, seed=9).state
    for trace in (kept(radii), jax.jit(kept)(radii)):
        found = jax.tree.leaves(jax.tree.map(lambda x: x[1, 2], trace.state))
        for ours, theirs in zip(found, jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4)
        last = trace.diversity_weight_estimate[..., -1]
        np.testing.assert_array_equal(trace.state.diversity_weight, last)
    assert dj.simulate(env, kind(), 20, seeds).state is None


def test_the_truths_of_several_runs_are_not_read_along_the_wrong_axis():
    truths = jax.vmap(lambda seed: dj.reset(ENV, seed)[0].truth)(np.arange(4))
    with pytest.raises(dj.InputError, match="several runs"):
        _ = truths.diversity_weight

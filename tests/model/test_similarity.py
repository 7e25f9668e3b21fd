import itertools

import jax
import numpy as np
import pytest

import dmnl_jax as dj
from tests import reference

N, K = 9, 4
G = dj.LogDeterminant(0.2)


def context_of(rng):
    """With a zero vector, a copy, and more dimensions than a sum unrolls."""
    embeddings = rng.normal(size=(N, 14)) * rng.lognormal(0, 3, (N, 1))
    embeddings[0], embeddings[1] = 0, 5 * embeddings[2]
    return dj.Context(rng.normal(size=(N, 2)), embeddings=embeddings)


def expected(context, items):
    return reference.log_determinant(context.embeddings[items], 0.2) / (K * np.log(6))


def test_g_and_its_steps_equal_lapack(rng):
    problem = dj.Problem(dim=2, assortment_size=K, diversity=G)

    @jax.jit
    def found(context, assortment):
        gains = dj.marginal_diversity(context, problem)
        for item in assortment[:-1]:
            gains = gains.after(item)
        return G(context.take(assortment)), gains.values()

    for _ in range(30):
        context, assortment = (
            context_of(rng),
            np.where(rng.random(K) < 0.8, rng.permutation(5)[:K], -1),
        )
        g, gains = found(context, assortment)
        assert g == pytest.approx(expected(context, assortment[assortment >= 0]), abs=1e-5)
        held = [item for item in assortment[:-1] if item >= 0]
        for item in set(range(N)) - set(held):
            gain = expected(context, [*held, item]) - expected(context, held)
            assert gains[item] == pytest.approx(gain, abs=1e-5)


def test_steps_by_category_equal_lapack_also_for_a_third_and_fourth_of_a_kind():
    categories, order = np.array([0, 0, 1, 0, 0, 1]), [0, 2, 1, 3, 5, 4]
    g = dj.LogDeterminant(0.3, similarity="category", normalize=False)
    context = dj.Context(np.ones((6, 2)), categories)
    gains = dj.marginal_diversity(context, dj.Problem(dim=2, assortment_size=6, diversity=g))
    matrix, so_far = np.eye(6) + (categories[order, None] == categories[order]) / 0.3, 0.0
    for count, item in enumerate(order, 1):
        so_far, gains = so_far + gains.values()[item], gains.after(item)
        assert so_far == pytest.approx(np.linalg.slogdet(matrix[:count, :count])[1], abs=1e-5)


def test_it_is_monotone_and_submodular(rng):
    check = dj.check_diversity(G, context_of(rng), K)
    assert check.monotone and check.submodular


def test_greedy_and_the_optimum_equal_numpy(rng):
    for _ in range(15):
        context, utilities = context_of(rng), rng.normal(size=N) / 3

        def value(s, context=context, utilities=utilities):
            return reference.reward(utilities[list(s)], expected(context, list(s)), 3.0)

        built = dj.greedy_assortment(utilities, context, G, 3.0, K)
        assert built.tolist() == reference.greedy(value, range(N), K)
        best = max(itertools.combinations(range(N), K), key=value)
        assert dj.best_assortment(utilities, context, G, 3.0, K).tolist() == list(best)


@pytest.mark.slow
def test_a_catalog_with_embeddings_and_no_categories_can_be_played_and_served(rng, tmp_path):
    env = dj.Catalog(
        context := context_of(rng), np.ones(2), num_items=N, assortment_size=K, diversity=G
    )
    trace = dj.simulate(env, dj.Random(), 500, 4, points=1)
    mean = np.mean([expected(context, s) for s in reference.subsets(range(N), [K])])
    assert trace.diversity.mean() == pytest.approx(mean, abs=0.01)
    live = dj.LiveAgent(dj.MMR(relevance=0.01), env.problem)
    live.save(tmp_path / "mmr.npz")
    assert not {1, 2} <= set(dj.LiveAgent.load(tmp_path / "mmr.npz").select(context))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_dear_optimum_is_announced_before_anything_is_compiled(tmp_path):
    env, spec = dj.Synthetic(diversity=G), {"environment": {"diversity": "log-determinant"}}
    with pytest.raises(dj.ResultWarning, match=r"enumeration\) will dominate the run time"):
        dj.simulate(env, dj.OFUDMNL(), 10, 1)
    with pytest.raises(dj.ResultWarning, match="will dominate the run time"):
        dj.run_sweep(spec, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert dj.simulate(env, dj.Random(), 10, 1, optimum="greedy").optimum == "greedy"

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import dmnl_jax as dj
from dmnl_jax.arrays import draws
from dmnl_jax.environments.protocol import demand_in
from tests import plugins, reference

BASE, WEIGHT, OUTSIDE, DECAY = -0.7, -0.6, 1.5, 0.8
ENV = dj.Synthetic(
    num_items=7,
    assortment_size=4,
    dim=3,
    num_categories=3,
    base_utility=BASE,
    diversity_weight=WEIGHT,
    relevance_norm=2.5,
    norm_bound=3,
    outside_weight=OUTSIDE,
    position_decay=DECAY,
    true_diversity=dj.PolynomialDecay(0.3, normalize=False),
)


def expected_chances(users, truth, context, items):
    x, categories = np.asarray(context.features)[items], np.asarray(context.categories)[items]
    theta, shift = np.asarray(truth.weights[:-1]), BASE + WEIGHT * len(set(categories)) ** 0.3

    def chances(theta, dissimilarity=1):
        return reference.chances(x @ theta, categories, shift, OUTSIDE, DECAY, dissimilarity)

    if isinstance(users, dj.MixedLogit):
        return np.mean([chances(theta + taste) for taste in np.asarray(truth.users.tastes)], 0)
    if isinstance(users, plugins.Cascade):
        places = np.arange(len(items))
        takes = special.expit(x @ theta + shift - DECAY * np.log(places + 1) - np.log(OUTSIDE))
        return np.array([takes[k] * 0.7**k * np.prod(1 - takes[:k]) for k in places])
    return chances(theta, 1 if users is None else users.dissimilarity)


@pytest.mark.slow
@pytest.mark.parametrize(
    "users",
    [None, dj.NestedLogit(0.3), dj.MixedLogit(num_types=4, spread=2), plugins.Cascade(0.7)],
    ids=lambda users: type(users).__name__,
)
def test_probabilities_equal_numpy_and_choices_follow_them(rng, float64, users):
    env = dataclasses.replace(ENV, users=users)
    truth = jax.jit(env.init)(jax.random.key(3))
    assert np.linalg.norm(truth.weights[:-1]) == pytest.approx(2.5)
    outcome = jax.jit(lambda context, offer: demand_in(env.problem, truth, context).outcome(offer))
    for length in [0, 1, 2, 4, 4, 4, 3]:
        context = dj.Context(rng.uniform(-0.6, 0.6, (7, 3)), rng.integers(0, 3, 7))
        items = rng.permutation(7)[:length]
        offer = np.append(items, [-1] * (4 - length)).astype(int)
        expected = np.append(expected_chances(users, truth, context, items), [0] * (4 - length))
        np.testing.assert_allclose(outcome(context, offer)[0], expected, atol=1e-14)

    keys = jax.random.split(jax.random.key(0), 40_000)
    chosen = jax.vmap(lambda key: dj.sample_choice(key, env.problem, truth, context, offer))(keys)
    counts = np.bincount(np.asarray(chosen) + 1)
    assert (
        stats.chisquare(counts, 40_000 * np.append(1 - expected.sum(), expected[:3])).pvalue > 1e-3
    )


def test_nested_logit_stays_finite_near_its_limit():
    offer = dj.Context(np.zeros((3, 1)), [0, 0, 1])
    found = dj.NestedLogit(1e-4).probabilities(jnp.array([90.0, 89, 90]), offer)
    np.testing.assert_allclose(found, [0.5, 0, 0.5], atol=1e-6)


def test_the_types_of_mixed_logit_surround_theta_at_their_spread():
    tastes = dj.MixedLogit(num_types=2000, spread=1.5).draw(jax.random.key(0), 4).tastes
    np.testing.assert_allclose(np.mean(tastes, 0), 0, atol=1e-5)
    assert np.sqrt(np.square(tastes).sum(1).mean()) == pytest.approx(1.5, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "optimum"),
    [(dj.MixedLogit(num_types=2), "enumeration"), (plugins.Cascade(0.7), "enumeration")],
    ids=["mixed", "cascade"],
)
def test_a_simulations_regret_equals_numpy_on_the_same_draws(users, optimum):
    env = dataclasses.replace(ENV, users=users, num_items=5, assortment_size=3, switch_every=2)
    trace = dj.simulate(env, plugins.FirstItems(), 4, 4)
    key, regret = jax.random.key(2), []
    truth = jax.jit(env.init)(draws.round_keys(key, 0, 1)[0])

    @jax.jit
    def drawn(round):
        return truth.at(round), env.observe(draws.round_keys(key, round, 3)[0], truth, round)

    for round in range(1, 5):
        given = jax.device_get(drawn(round))
        lists = reference.ordered_sets(range(5), 3)[1:]
        best = max(expected_chances(users, *given, s).sum() for s in lists)
        regret.append(best - expected_chances(users, *given, [0, 1, 2]).sum())
    assert trace.optimum == optimum
    np.testing.assert_allclose(trace.regret[2], np.cumsum(regret), atol=1e-5)


@dj.pytree
class Odds:
    extra: int = 0

    def probabilities(self, utilities, offer):
        return jnp.append(100 * jnp.exp(utilities), jnp.zeros(self.extra))


def test_numbers_that_are_not_probabilities_do_not_pass():
    env = dj.Synthetic(num_items=2, assortment_size=1, dim=1, users=Odds())
    with pytest.warns(dj.ResultWarning, match="2 of 2 runs"):
        assert not dj.simulate(env, dj.Random(), 3, 2).finite.any()
    with pytest.raises(dj.InputError, match="one number for each of the 1 places"):
        dj.simulate(dataclasses.replace(env, users=Odds(extra=1)), dj.Random(), 3, 2)

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dmnl_jax as dj
from tests import reference

SIZES = {"num_items": 5, "assortment_size": 3, "dim": 2, "num_categories": 3}


def rounds_of(env, count):
    """The contexts of rounds 1 to `count`, and each item's hidden relevance."""
    truth, keys = env.init(jax.random.key(1)), jax.random.split(jax.random.key(2), count)

    def one(key, round):
        context = env.observe(key, truth, round)
        return context, truth.hidden_relevance(context)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(one))(keys, jnp.arange(1, count + 1)))


def test_an_item_of_a_pool_stays_itself_and_its_successor_is_new():
    env = dj.Synthetic(
        **SIZES,
        item_spread=0.8,
        num_ids=40,
        item_lifetime=100,
        revenue_spread=0.5,
        contexts="uniform",
    )
    context, qualities = rounds_of(env, 4000)
    assert (np.diff(np.sort(context.ids), axis=1) > 0).all() and env.problem.num_ids == 40
    assert stats.chisquare(np.bincount(context.ids.ravel(), minlength=40)).pvalue > 1e-3
    facts = np.dstack([context.features, context.categories, context.revenues, qualities])
    items = np.dstack([context.ids, context.generations]).reshape(-1, 2)
    distinct, first, which = np.unique(items, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(
        (each := facts.reshape(-1, 5)[first])[which], facts.reshape(-1, 5)
    )
    assert stats.kstest(each[:, -1], stats.norm(0, 0.8).cdf).pvalue > 1e-3
    assert stats.kstest(each[:, 0], stats.uniform(-(0.5**0.5), 2**0.5).cdf).pvalue > 1e-3
    follows = distinct[1:, 0] == distinct[:-1, 0]
    together = np.corrcoef(np.c_[each[1:][follows], each[:-1][follows]].T)
    assert np.abs(together - np.eye(10)).max() < 0.1


def test_items_stay_for_their_lifetime_and_leave_at_different_times():
    env = dj.Synthetic(num_items=200, item_spread=1.0, item_lifetime=50, fixed_categories=True)
    context, _ = rounds_of(env, 151)
    assert not context.generations[0].any() and (context.categories == context.categories[0]).all()
    leaves = np.nonzero(np.diff(context.generations, axis=0).T)[1].reshape(200, 3)
    assert (np.diff(leaves) == 50).all() and stats.chisquare(
        np.bincount(leaves[:, 0] // 10)
    ).pvalue > 1e-3


def test_fixed_items_gain_ids_and_keep_their_draws():
    plain = dj.Synthetic(**SIZES, fixed_items=True)
    context, qualities = rounds_of(dataclasses.replace(plain, item_spread=0.5), 3)
    before = plain.observe(jax.random.key(0), plain.init(jax.random.key(1)), 1)
    assert before.ids is None and plain.problem.num_ids is None
    np.testing.assert_allclose(context.features[2], before.features, atol=1e-7)
    assert (context.ids == np.arange(5)).all() and (qualities == qualities[0]).all()


@dj.pytree
class Curved:
    height: jax.Array

    def __call__(self, context):
        return self.height * context.features[:, 0] * context.features[:, 1]


@dj.pytree
class Own:
    """`hidden` makes the hidden relevance from a key."""

    hidden: object = lambda key: Curved(jax.random.uniform(key, minval=1, maxval=3))
    ids: object = None
    num_ids: int | None = None

    @property
    def problem(self):
        return dj.Problem(
            dim=2, assortment_size=3, diversity=dj.ExponentialDecay(), num_ids=self.num_ids
        )

    def init(self, key):
        return dj.Truth(jnp.array([0.3, 0.3, 0.5]), hidden_relevance=self.hidden(key))

    def observe(self, key, truth, round):
        ids = None if self.ids is None else self.ids(round)
        count = 5 if ids is None else len(ids)
        return dj.Context(jax.random.normal(key, (count, 2)), jnp.arange(count) % 3, ids=ids)


def table(rng=np.random.default_rng(0)):  # noqa: B008
    items = dj.Context(rng.uniform(-0.5, 0.5, (12, 2)), np.arange(12) % 3)
    return dj.Catalog(
        items, [3.0, 4], qualities=10 * rng.normal(size=12), num_items=5, assortment_size=3
    )


POOL = dj.Synthetic(**SIZES, item_spread=1.0, num_ids=9, item_lifetime=7, base_utility=-1.0)
ENVIRONMENTS = {
    "leaders": POOL,
    "position and cap": dataclasses.replace(POOL, position_decay=0.7, category_cap=2),
    "dislike and revenues": dataclasses.replace(POOL, diversity_weight=-0.8, revenue_spread=0.9),
    "nested": dataclasses.replace(POOL, users=dj.NestedLogit(0.4)),
    "catalog": table(),
    "own": Own(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_regret_with_hidden_relevance_equals_enumeration(name):
    env = ENVIRONMENTS[name]
    history = dj.rollout(env, dj.Random(), 25, seed=3)
    assert history.optimum == "exact"
    theta, weight = np.split(np.asarray(history.true_weights, float), [2])
    users = {"decay": 0.7 * ("position" in name), "dissimilarity": 0.4 if name == "nested" else 1}
    for t in range(25):
        context = jax.tree.map(lambda column, t=t: np.asarray(column[t]), history.context)
        hidden = np.asarray(history.truth.hidden_relevance(context))
        if name == "catalog":  # θ* is scaled from a length of 5 to ½, and qualities with it.
            np.testing.assert_array_equal(
                context.features, np.float32(env.items.features[context.ids])
            )
            hidden = env.qualities[context.ids] / 10
        u, kinds = context.features @ theta + hidden, context.categories
        revenues = np.ones(5) if context.revenues is None else context.revenues

        def reward(s, u=u, kinds=kinds, revenues=revenues):
            shift = getattr(env, "base_utility", 0) + weight * reference.exponential(0.5, 3)(
                kinds[s]
            )
            return reference.chances(u[s], kinds[s], shift, **users) @ revenues[s]

        best = max(
            map(reward, reference.ordered_sets(range(5), 3, kinds, env.problem.category_cap)[1:])
        )
        offered = reference.members(np.asarray(history.assortment[t]))
        assert history.regret[t] == pytest.approx(best - reward(offered), abs=2e-6) and hidden.any()


@pytest.mark.slow
def test_a_log_names_each_item_once_and_a_rollout_is_the_simulation():
    history = dj.rollout(POOL, dj.AdaptiveDMNL(), 200, seed=3)
    log = history.to_log()
    assert (log.groupby("item")["x0"].nunique() == 1).all()
    assert log["item"].nunique() > 100
    trace = dj.simulate(POOL, dj.AdaptiveDMNL(radius=np.array([0.8, 0.1])), 200, 32, points=1)
    assert trace.regret[0, 3, 0] == pytest.approx(float(history.regret.sum()), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dj.Synthetic(item_spread=1.0), "set fixed_items, num_ids or item_lifetime"),
        (lambda: dj.Synthetic(num_ids=19), "at least num_items"),
        (lambda: dj.Synthetic(num_ids=21, fixed_items=True), "For a pool of 21"),
        (lambda: dj.Synthetic(item_lifetime=0.5), "item_lifetime must be a whole number"),
        (lambda: dataclasses.replace(table(), qualities=[1.0]), r"shape \(12,\)"),
        (lambda: dj.Context(np.eye(2), ids=[0.5, 1]), "ids must be a whole number"),
        (lambda: dj.Context(np.eye(2), generations=[0, 1]), "they need ids"),
        (lambda: Own(lambda key: jnp.ones(5)), "must be a function of a Context"),
        (lambda: Own(lambda key: lambda context: 1.0), r"must have shape \(5,\)"),
        (lambda: Own(lambda key: dj.ItemQuality(jnp.ones(5))), "give Context.ids"),
        (lambda: Own(lambda key: lambda context: jax.random.normal(key, 5)), "captures arrays"),
        (lambda: Own(num_ids=5), "each Context needs ids"),
        (lambda: Own(ids=lambda round: jnp.arange(5)), "the Problem needs num_ids"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(make(), dj.Random(), 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "wrong"), [(5, 1), (5, 80), (70, 1), (70, 80), (70, -1)])
def test_a_wrong_id_fails_its_run(count, wrong):
    env = Own(
        ids=lambda round: jnp.arange(count).at[0].set(jnp.where(round == 4, wrong, 0)), num_ids=80
    )
    with pytest.warns(dj.ResultWarning, match="In round 4 of seed 0, the environment gave an id"):
        dj.simulate(env, dj.Random(), 9, 1)


@pytest.mark.parametrize("indicators", [True, False])
def test_the_textbook_instance(indicators):
    odds, revenues = np.linspace(0.05, 0.5, 8), np.linspace(1, 0.65, 8)
    rewards = [
        reference.reward(np.log(odds[s]), 0, 0, revenues[s])
        for s in reference.subsets(range(8), (1, 2, 3))
    ]
    trace = dj.simulate(dj.Textbook(indicators=indicators), dj.Random(), 500, 16, points=1)
    np.testing.assert_allclose(trace.regret + trace.reward, 500 * max(rewards), rtol=1e-5)
    assert trace.reward.mean() / 500 == pytest.approx(np.mean(rewards[-56:]), rel=0.01)

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dmnl_jax as dj
from dmnl_jax.simulation import executor
from tests import reference

SIZES = {"num_items": 6, "assortment_size": 3, "dim": 2, "num_categories": 3}
WITH_USERS = SIZES | {"base_utility": -1.0, "relevance_norm": 1.0, "user_dim": 2, "num_users": 9}
SPREADS = {"base_spread": 0.5, "relevance_spread": 1.0, "diversity_spread": 2.0}
G = reference.exponential(0.5, 3)


def own_truths(history):
    return jax.vmap(history.truth.for_user)(history.context)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{}, {"revenue_spread": 0.8, "category_cap": 2}, {"position_decay": 0.7}]
)
def test_regret_is_against_each_users_own_best_set_by_enumeration(more):
    env = dj.Synthetic(**WITH_USERS | SPREADS | more)
    history = dj.rollout(env, dj.Random(), 30, 3)
    truths, context = own_truths(history), jax.tree.map(np.asarray, history.context)
    assert (truths.weights[:, -1] < 0).any() and (truths.weights[:, -1] > 0).any()
    assert history.optimum == ("enumeration" if "position_decay" in more else "exact")
    for t, (w, base) in enumerate(
        zip(np.asarray(truths.weights), truths.base_utility, strict=True)
    ):
        utilities, categories = context.features[t] @ w[:-1] + float(base), context.categories[t]
        revenues = np.ones(6) if context.revenues is None else context.revenues[t]

        def reward(items, w=w, u=utilities, c=categories, r=revenues):
            items, decay = list(items), more.get("position_decay", 0)
            return (
                reference.chances(u[items], c[items], w[-1] * G(c[items]), decay=decay) @ r[items]
            )

        best = max(
            map(reward, reference.ordered_sets(range(6), 3, categories, more.get("category_cap")))
        )
        expected = best - reward(reference.members(history.assortment[t]))
        assert history.regret[t] == pytest.approx(expected, abs=1e-5)
    trace = dj.simulate(env, dj.Random(), 30, [3])
    np.testing.assert_allclose(trace.regret[0], history.regret.cumsum(), atol=1e-4)


@pytest.mark.parametrize("skew", [0.0, 0.7, 1.0, 3.0])
def test_users_come_as_often_as_their_rank_says(skew):
    env = dj.Synthetic(**SIZES, num_users=12, activity_skew=skew)
    counts = np.bincount(dj.rollout(env, dj.Random(), 30_000).context.user_id, minlength=12)
    edges = np.arange(13) + 0.5
    shares = np.abs(np.diff(np.log(edges) if skew == 1 else edges ** (1 - skew)))
    assert stats.chisquare(counts, 30_000 * shares / shares.sum()).pvalue > 1e-3


@pytest.mark.slow
def test_weights_have_their_spreads_and_the_share_that_features_explain():
    users = {"num_users": 10**6, "activity_skew": 0.0, "feature_share": 0.3}
    history = dj.rollout(dj.Synthetic(**WITH_USERS | SPREADS | users), dj.Random(), 8000)
    truths, v = own_truths(history), np.asarray(history.context.user_features)
    g = np.mean([G(row[:3]) for row in np.asarray(history.context.categories)])
    own = np.c_[truths.base_utility + truths.weights[:, -1] * g, truths.weights]
    np.testing.assert_allclose(own.std(0), [0.5, 1, 1, 2], rtol=0.05)
    np.testing.assert_allclose(
        own.mean(0), np.append(-1 + 0.5 * g, history.true_weights), atol=0.07
    )
    residuals = np.linalg.lstsq(np.c_[v, np.ones(len(v))], own)[1]
    np.testing.assert_allclose(1 - residuals / len(v) / own.var(0), 0.3, atol=0.04)


@pytest.mark.slow
def test_users_leave_a_seeds_items_alone_and_keep_their_own_features():
    plain, personal = (
        dj.rollout(dj.Synthetic(**settings), dj.Random(), 50, 1)
        for settings in (WITH_USERS | {"user_dim": 0, "num_users": None}, WITH_USERS | SPREADS)
    )
    np.testing.assert_array_equal(plain.context.features, personal.context.features)
    np.testing.assert_array_equal(plain.true_weights, personal.true_weights)
    seen = pd.DataFrame(np.c_[personal.context.user_features, own_truths(personal).weights])
    assert (seen.groupby(np.asarray(personal.context.user_id)).nunique() == 1).all(axis=None)


@pytest.mark.slow
def test_each_user_has_their_own_loyalty():
    env = dj.Synthetic(**WITH_USERS, loyalty=3.0, loyalty_memory=4)
    history, recent = dj.rollout(env, dj.Random(), 60, 2), np.ones(9)
    w, context = np.asarray(history.true_weights), jax.tree.map(np.asarray, history.context)
    for t, (user, offer) in enumerate(
        zip(context.user_id, np.asarray(history.assortment), strict=True)
    ):
        g, utilities = (
            G(categories := context.categories[t, offer]),
            context.features[t, offer] @ w[:-1],
        )
        shift = -1 - 3 * (1 - recent[user]) + w[-1] * g
        expected = reference.chances(utilities, categories, shift)
        np.testing.assert_allclose(history.probabilities[t], expected, atol=1e-5)
        recent[user] += (g - recent[user]) / 4
    np.testing.assert_allclose(history.last_truth.loyalty.recent_diversity, recent, atol=1e-5)
    trace = dj.simulate(env, dj.Random(), 60, [2, 3])
    np.testing.assert_allclose(trace.reward[0], history.reward.cumsum(), atol=1e-4)


@dj.pytree
class Shop:
    """Every third user is a guest. The others like the first feature as much as their id."""

    last_id: int = 2

    @property
    def problem(self):
        return dj.Problem(dim=2, assortment_size=2, num_users=3)

    def init(self, key):
        return dj.Truth([0.0, 0.0, 0.0], user_weights=lambda c: jnp.eye(4)[1] * c.user_id)

    def observe(self, key, truth, round):
        user = jnp.array([-1, 1, self.last_id])[round % 3]
        return dj.Context(jax.random.normal(key, (4, 2)), user_id=user)


@pytest.mark.slow
def test_an_environment_of_ones_own_has_users_and_guests():
    state, context = dj.reset(Shop())
    turn = dj.step(Shop(), state, np.array([0, 1]))[2]
    assert context.user_id == turn.offer.user_id == 1 and turn.true_weights.tolist() == [1, 0, 0]
    assert dj.simulate(Shop(), dj.AdaptiveDMNL(), 9, 2).finite.all()
    with pytest.warns(dj.ResultWarning, match="round 2 .* user_id outside"):
        dj.simulate(Shop(3), dj.Random(), 9, 2)


def test_a_context_takes_a_user_in_any_usual_form():
    def context(**user):
        return dj.Context(np.zeros((3, 1)), **user)

    row = {"age": 31, "member": True, "income": None}
    for given in (row, pd.Series(row), pd.DataFrame([row]), [*row.values()]):
        np.testing.assert_array_equal(context(user_features=given).user_features, [31, 1, np.nan])
    ids = [17, 17.0, np.int64(17), "ann", 2**70, None, np.nan, pd.NA, ""]
    assert [context(user_id=id).user_id for id in ids] == [17] * 3 + ["ann", str(2**70)] + [
        None
    ] * 4
    for user, words in [
        ({"user_features": np.zeros((3, 2))}, "one user"),
        ({"user_features": [1, "tall"]}, "not 'tall'"),
        ({"user_features": [np.inf]}, "finite"),
        ({"user_id": [1, 2, 3]}, "one user"),
        ({"user_id": ["a"]}, "one whole number or name"),
    ]:
        with pytest.raises(dj.InputError, match=words):
            context(**user)
    with pytest.raises(dj.InputError, match="needs user_dim or num_users"):
        dataclasses.replace(dj.Synthetic(), relevance_spread=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [0.0, 100.0], ids=["in slices", "at once"])
def test_a_large_table_is_updated_in_place_to_the_same_result(seconds, monkeypatch):
    env = dj.Synthetic(**WITH_USERS | SPREADS | {"num_users": 200_000, "activity_skew": 2.0})
    monkeypatch.setattr(executor, "BYTES_PER_SECOND", np.inf)
    monkeypatch.setattr(executor.run_locally, "__defaults__", (seconds,))
    trace = dj.simulate(env, dj.AdaptiveDMNL(), 30, 1)
    expected = dj.rollout(env, dj.AdaptiveDMNL(), 30, 0).regret.cumsum()
    np.testing.assert_allclose(trace.regret[0], expected, atol=1e-4)

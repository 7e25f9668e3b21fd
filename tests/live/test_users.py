import functools

import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj

G = dj.ExponentialDecay()
POSITION_EFFECTS = np.array([0, -0.7, -0.9, -1.3])
PROBLEM = dj.Problem(dim=2, assortment_size=2, diversity=G, user_dim=2, num_users=4)
X = np.array([[0.1, 0.5], [0.4, -0.2], [-0.3, 0.0]])


def promoted_first(rng, visits=20_000):
    """`promo` does nothing, but the old ranker put promoted items first."""
    quality, promo = rng.normal(size=(visits, 4)), -np.sort(-1.0 * (rng.random((visits, 4)) < 0.3))
    utilities = np.c_[-2.5 + 0.3 * quality + POSITION_EFFECTS, np.zeros(visits)]
    chosen = (utilities + rng.gumbel(size=utilities.shape)).argmax(1)[:, None] == np.arange(4)
    columns = {"chosen": chosen * 1, "quality": quality, "promo": promo}
    columns |= {"visit": np.indices(promo.shape)[0], "slot": 10 * np.indices(promo.shape)[1]}
    log = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    return (
        log.assign(category=rng.choice(list("abc"), len(log)))
        .sample(frac=1, random_state=0)
        .sort_values("visit")
    )


@pytest.mark.slow
def test_a_warm_start_tells_positions_from_features(rng, optimised):
    log, problem = promoted_first(rng), dj.Problem(dim=2, assortment_size=4, diversity=G)

    def learned(log, **settings):
        live = dj.LiveAgent(dj.AdaptiveDMNL(**settings), problem)
        live.warm_start(log)
        assert live.state.hessian.shape == (4, 4)
        return live.learned()

    found = learned(log)
    np.testing.assert_allclose(found.weights["estimate"][:2], [0.3, 0], atol=0.1)
    np.testing.assert_allclose(found.places["estimate"], POSITION_EFFECTS, atol=0.15)
    fit = dj.fit_log(dj.read_log(log, position="slot")).coefficients.set_index("term")
    errors = fit["std_error"][["quality", "promo"]]
    np.testing.assert_allclose(found.weights["standard_error"][:2], errors, rtol=0.1)
    assert learned(log, position_effects=False).weights["estimate"]["promo"] > 0.4
    # The order of a log without positions is not the order shown.
    assert not learned(log.drop(columns="slot")).places["estimate"].any()
    # With one row left of each visit, its position still says where it was.
    alone = log[log["slot"] == 10 * (log["visit"] % 4)]
    np.testing.assert_allclose(learned(alone).places["estimate"], POSITION_EFFECTS, atol=0.3)


@functools.cache
def history():
    spreads = {"relevance_spread": 1.5, "diversity_spread": 2.0, "base_utility": -1.5}
    sizes = {"num_items": 6, "assortment_size": 3, "dim": 2, "num_categories": 2}
    env = dj.Synthetic(**sizes, **spreads, user_dim=2, num_users=200, activity_skew=0.3)
    return env.problem, dj.rollout(env, dj.Random(), 40_000, 5)


@pytest.mark.slow
def test_learned_tells_how_users_differ_within_its_errors(optimised):
    problem, run = history()
    log = run.to_log().rename(columns={"user_v0": "age", "user_v1": "income"})
    log = log.eval("age = 40 + 10 * age").assign(user="u" + log["user"].astype(str))
    live = dj.LiveAgent(dj.AdaptiveDMNL(), problem)
    live.warm_start(dj.read_log(log, user="user", user_features=["age", "income"], features=["x*"]))
    learned, tastes = live.learned(), run.truth.user_weights

    def distances(table, truth):
        return ((table["estimate"] - truth) / table["standard_error"]).to_numpy()

    effects = learned.user_features.drop("base", level="weight")
    assert effects.index[0] == ("age", "x0")
    assert (
        np.abs(distances(effects, (tastes.feature_effects[:, 1:] / np.c_[[10, 1]]).ravel())).max()
        < 3
    )
    spreads = learned.user_spreads.drop("base", level="weight")
    np.testing.assert_allclose(spreads["estimate"], np.tile([1.5, 1.5, 2], 2) / 2**0.5, rtol=0.3)
    assert np.abs(distances(spreads, np.tile([1.5, 1.5, 2], 2) / 2**0.5)).max() < 3.5

    each = []
    for user, visit in zip(*np.unique(run.context.user_id, return_index=True), strict=True):
        context = dj.Context(X, user_id=user, user_features=run.context.user_features[visit])
        if user % 4 == 0:
            each.append(
                distances(live.learned(f"u{user}").weights, run.truth.for_user(context).weights)
            )
    assert 0.8 < np.std(each) < 1.25
    new, guest = (live.learned(user, {"income": 1, "age": 30}).weights for user in ("new", None))
    np.testing.assert_allclose(new["estimate"], guest["estimate"])
    assert (new["standard_error"] > 2 * guest["standard_error"]).all()

    by_default = dj.LiveAgent(dj.AdaptiveDMNL(), problem)
    by_default.warm_start(log.drop(columns="item"))
    np.testing.assert_allclose(by_default.state.weights, live.state.weights, atol=1e-4)


def serve(live, users):
    for number, user in enumerate(users):
        features = {"age": 20 + number, "new": None if number % 3 else 1}
        features = dict(reversed(features.items())) if number % 2 else features
        context = dj.Context(
            X[:2] * (1 + number % 4),
            list("ab"),
            user_id=user,
            user_features=features if user else None,
        )
        live.report(live.offer(context).ticket, number % 3 if number % 3 < 1 else None)


def test_the_least_recently_seen_user_is_forgotten():
    live = dj.LiveAgent(dj.AdaptiveDMNL(), PROBLEM)
    serve(live, ["ann", "bo", 17, None, "cy", "ann", 17.0, "di"])

    def is_known(user):
        known, stranger = (live.learned(each, [25, 1]).weights for each in (user, "stranger"))
        return not known.equals(stranger)

    assert [*map(is_known, ["ann", "bo", "17", "cy", "di"])] == [True, False, True, True, True]
    with pytest.raises(dj.InputError, match=r"user features are age, new.* unknown: height"):
        live.offer(dj.Context(X, list("aab"), user_features={"age": 1, "height": 2}))
    with pytest.raises(dj.InputError, match="same weights for every user"):
        dj.LiveAgent(dj.OFUDMNL(), PROBLEM).learned("ann")


@pytest.mark.slow
def test_a_journal_and_a_saved_agent_keep_users_and_guests(tmp_path):
    live = dj.LiveAgent(dj.AdaptiveDMNL(), PROBLEM, journal=tmp_path / "visits.jsonl")
    users = [None, "ann", "bo", None, "ann", 3, "cy", "di", "ed", "ann"]
    serve(live, users)
    live.save(tmp_path / "agent.npz")
    serve(live, users)
    expected = live.learned("ann")
    del live
    log = dj.read_log(tmp_path / "visits.jsonl")
    assert [log.user_names[n] for n in log.users[log.order]] == [str(u or "") for u in users] * 2
    assert sorted(log.user_feature_names) == ["age", "new"] and log.feature_names == ("x0", "x1")
    warm = dj.LiveAgent(dj.AdaptiveDMNL(), PROBLEM)
    warm.warm_start(tmp_path / "visits.jsonl")
    for other in (warm, dj.LiveAgent.load(tmp_path / "agent.npz")):
        found = other.learned("ann")
        np.testing.assert_allclose(
            found.weights["estimate"], expected.weights["estimate"], atol=1e-3
        )
        np.testing.assert_allclose(found.places, expected.places, atol=1e-3)
        assert set(found.user_features.index) == set(expected.user_features.index)


def test_a_logs_guests_are_kept_and_counted(rng):
    log = promoted_first(rng, 10).eval("who = visit % 5").astype({"who": object})
    log.loc[log["who"] == 0, "who"] = None
    read = dj.read_log(log, position="slot", user="who")
    assert "2 of 10 visits have no user" in read.report and len(set(read.users)) == 4 + 2
    with pytest.warns(dj.ResultWarning, match="10 of 10 visits have no user"):
        dj.read_log(log.assign(who=""), position="slot", user="who")

"""What real traffic does to an agent, through `select`, `update` and `warm_start` alone."""

import copy
import functools
import os
import pickle
import signal
import uuid
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.compilation import compiler, forms


def choices(rng, utilities):
    """The position chosen in each row, or -1."""
    padded = np.pad(utilities, ((0, 0), (1, 0)))
    return np.argmax(padded + rng.gumbel(size=padded.shape), 1) - 1


def log_of(rng, utilities, **features):
    visits, size = utilities.shape
    chosen = (choices(rng, utilities)[:, None] == np.arange(size)).ravel().astype(int)
    roles = {
        "visit": np.arange(visits).repeat(size),
        "item": [*"wxyz"[:size]] * visits,
        "chosen": chosen,
    }
    return pd.DataFrame(roles | {name: x.ravel() for name, x in features.items()})


def started_from(log, dim=1, size=3, memory=None, **more):
    agent = dj.LiveAgent(
        dj.AdaptiveDMNL(memory=memory), dj.Problem(dim=dim, assortment_size=size, **more)
    )
    agent.warm_start(log)
    return agent


@pytest.mark.slow
@pytest.mark.parametrize("memory", [100, 500])
def test_with_a_memory_it_tries_again_what_it_found_poor(rng, memory):
    problem = dj.Problem(dim=6, assortment_size=2, diversity=dj.ExponentialDecay())
    agent, context = (
        dj.LiveAgent(dj.AdaptiveDMNL(memory=memory), problem),
        dj.Context(np.eye(6), np.arange(6)),
    )
    before, clicks = np.array([-1, -1, -2, -2, -3, -3.0]), []
    for visit in range(4000):
        offer = agent.select(context)
        clicks.append(choices(rng, (before if visit < 1500 else before[::-1])[None, offer])[0])
        agent.update(context, offer, clicks[-1])
    assert (
        np.mean(np.array(clicks[-1000:]) >= 0) > 0.33
    )  # The best is 0.42, and the old two give 0.09.


@pytest.mark.parametrize("wild", [999_999, -1e12, 5000])
@pytest.mark.parametrize("visit", [0, 3, 40])
def test_one_outlier_does_no_lasting_harm(rng, visit, wild):
    price = rng.uniform(10, 90, (1500, 3))
    log = log_of(rng, 1 - 0.05 * price, price=price)
    log.loc[3 * visit, "price"] = wild
    assert started_from(log).state.weights[0] == pytest.approx(-0.05, rel=0.15)


def test_an_outlier_in_a_late_or_rare_feature_does_no_lasting_harm(rng):
    price = rng.uniform(10, 90, (7000, 3)) * (np.arange(7000) >= 5000)[:, None]
    flag = (rng.random((7000, 3)) < 0.02) * 1.0
    log = log_of(rng, -0.05 * price + flag, price=price, flag=flag)
    log.loc[3 * 5000, "price"] = log.loc[np.flatnonzero(flag)[0], "flag"] = 999_999
    np.testing.assert_allclose(started_from(log, dim=2).state.weights[:2], [-0.05, 1], rtol=0.3)


@pytest.mark.slow
def test_an_outlier_does_not_spoil_its_items_quality(rng):
    price = rng.uniform(10, 90, (1500, 3))
    log = log_of(rng, 1 - 0.05 * price + [1, 0, -1], price=price)
    log.loc[0, "price"] = 999_999
    weights, items, *_ = vars(started_from(log, num_ids=3).learned()).values()
    assert weights.loc["price", "estimate"] == pytest.approx(-0.05, rel=0.15)
    np.testing.assert_allclose(items["quality"][[*"wxy"]].diff()[1:], -1, atol=0.3)


def test_a_feature_that_moves_in_steps_is_no_outlier(rng):
    day = (np.arange(3500) // 500)[:, None].repeat(3, 1) * 1.0
    log = log_of(rng, 0.1 * day - 1, age=day)
    evidence = started_from(log, num_ids=3).learned().items["evidence"].sum()
    assert evidence == pytest.approx(log["chosen"].sum(), rel=0.05)


def test_the_papers_agents_warn_of_an_outlier():
    agent = dj.LiveAgent(dj.OFUMNLPlus(), dj.Problem(dim=1, assortment_size=1))
    with pytest.warns(dj.ResultWarning, match="has met 999999"):
        agent.select(dj.Context([[0.5], [999_999]]))


@pytest.mark.parametrize("ids", ["text", "uuid", "hash", "two columns", "shuffled, with times"])
def test_a_warm_start_follows_time(rng, ids):
    quality = rng.normal(size=(2000, 3))
    log = log_of(rng, -1 + quality * np.repeat([1, -1], 1000)[:, None], quality=quality)
    names = {
        "text": [f"s{visit}" for visit in range(2000)],
        "uuid": [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(2000)],
        "hash": rng.integers(0, 2**59, 2000),
    }
    log["visit"] = np.repeat(names.get(ids, rng.permutation(2000)), 3)
    if "times" in ids:
        times = pd.date_range("2025-01-01", periods=2000, freq="h").astype(str).repeat(3)
        log = log.assign(time=times).sample(frac=1, random_state=0)
    if ids == "two columns":
        log = dj.read_log(log.assign(user=log["visit"] % 7), visit=["user", "visit"])
    assert started_from(log, memory=200).state.weights[0] == pytest.approx(-1, abs=0.35)


def test_features_are_matched_by_name_even_after_a_restart(rng, tmp_path):
    quality, price = rng.normal(size=(2, 500, 3))
    log = log_of(rng, quality - price - 1, quality=quality, price=price)
    started_from(log, dim=2).save(tmp_path / "agent.npz")
    agent = dj.LiveAgent.load(tmp_path / "agent.npz")
    frame = pd.DataFrame({"Price": [-2.0] * 3 + [2] * 3, "quality": [2.0] * 3 + [-2] * 3})
    for features in (frame, frame.iloc[:, ::-1], frame.to_numpy()[:, ::-1]):
        assert set(agent.select(dj.Context(features))) == {0, 1, 2}
    later = log.eval("visit = visit + 500")  # Under the same ids, the visits would be left out.
    agent.warm_start(later[["price", "quality", "visit", "item", "chosen"]])
    np.testing.assert_allclose(agent.state.weights[:2], [1, -1], atol=0.25)
    with pytest.raises(dj.InputError, match="missing: price; unknown: cost"):
        agent.select(dj.Context(frame.rename(columns={"Price": "cost"})))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("agent", "kind", "count"),
    [
        (dj.OFUMNLPlus(intercept=True), "collinear", 600_000),
        (dj.OFUDMNL(intercept=True), 2, 2_000_000),
        (dj.LSBGreedy(), "collinear", 300_000),
        (dj.AdaptiveDMNL(), 3, 2_000_000),
    ],
    ids=["OFU-MNL+", "OFU-DMNL", "LSBGreedy", "AdaptiveDMNL"],
)
def test_a_long_run_stays_positive_definite_in_float32(rng, agent, kind, count):
    """The features are collinear, or one-hot among so many."""
    if kind != "collinear":
        x = np.eye(kind)[rng.integers(0, kind, (4096, 3))]
    else:
        x = rng.uniform(1, 5, (4096, 3, 1)) * [1, 1.9]
    x, taken = jnp.asarray(x), jnp.asarray(choices(rng, x[..., 0] / 4 - 1))

    def visit(number, state):
        context = dj.Context(x[number % 4096], jnp.arange(3))
        return agent.update(state, context, jnp.arange(3), taken[number % 4096])

    start = agent.init(
        dj.Problem(dim=x.shape[2], assortment_size=3, diversity=dj.ExponentialDecay())
    )
    play = functools.partial(jax.lax.fori_loop, 0, count, visit)
    state = compiler.Target(jax.devices()[0], forms.Form.CPU).compile(play, start)(
        jax.tree.leaves(start)
    )
    matrix = np.asarray(state.gram if isinstance(agent, dj.LSBGreedy) else state.hessian, float)
    if isinstance(agent, dj.AdaptiveDMNL):  # It keeps its prior and its ridge apart.
        matrix += np.diag(
            1e-4 * np.diag(matrix) + [1 / 9, *np.asarray(state.variance) * 3 / 0.16, 2]
        )
    assert np.isfinite(getattr(state, "weights", 0)).all() and np.linalg.eigvalsh(matrix).min() > 0


def used():
    agent = dj.LiveAgent(dj.OFUMNLPlus(), dj.Problem(dim=1, assortment_size=1))
    agent.update(context := dj.Context([[0.5], [0.1]]), agent.select(context), 0)
    return agent


def test_a_used_agent_can_be_copied_and_pickled():
    agent = used()
    for twin in (copy.copy(agent), copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        twin.update(dj.Context([[0.5]]), [0], 0)
        assert (twin.state.round, agent.state.round) == (3, 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_forked_worker_is_told_and_does_not_hang():
    agent = used()
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if not child:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(20)
        try:
            agent.select(dj.Context(np.zeros((3000, 1))))
        except dj.InputError as error:
            os._exit(0 if "forked" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0

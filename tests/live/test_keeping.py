"""Interrupts, late clicks, replicas and changes of scale lose nothing; and files are private."""

import dataclasses
import errno
import gc
import json
import os
import shutil
import signal
import stat
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.live import journal, saving
from tests.live import traffic
from tests.live.helpers import counting, learned, loaded, serve, table_of
from tests.live.traffic import Counts, candidates

pytestmark = [
    pytest.mark.filterwarnings("error::dmnl_jax.ResultWarning"),
    pytest.mark.usefixtures("in_a_folder"),
]


def lines_in(name="visits.jsonl"):
    return [*map(json.loads, Path(name).read_text().splitlines())]


def clicks_in(name="visits.jsonl"):
    log = dj.read_log(name)
    return log.choices[log.order].tolist()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="It needs a timer's signal.")
def test_after_interrupts_each_visit_is_learned_once_and_is_in_the_journal_once(rng):
    own = Counts(2**14)  # Too long to be packed with the small arrays.
    agent, visit = dj.LiveAgent(own, traffic.PROBLEM, journal="visits.jsonl"), 0
    serve(agent, [0])
    agent.save("agent.npz")
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(1000):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-5, 1e-3))
                while True:
                    visit += 1
                    if visit % 5 == 0:
                        agent.update(candidates(visit), [0, 1], 0)
                    elif visit % 97 == 0:
                        agent.save("agent.npz")
                    else:
                        serve(agent, [visit])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        assert signal.signal(signal.SIGALRM, before) is signal.default_int_handler
    del agent
    gc.collect()  # The interrupts' tracebacks hold it.
    times = dj.LiveAgent.load("agent.npz", agent=own, wait=1e-9).state["times"]
    written = sorted(int(line["features"][0][0]) for line in lines_in())
    assert np.repeat(np.arange(own.size), times).tolist() == written == sorted({*written})
    assert len(written) > 500


def test_the_journal_is_synced_before_a_save_and_soon_after_a_visit(monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(journal, "_SYNC_SECONDS", 0.0)
    serve(agent := counting(), range(2))
    monkeypatch.setattr(
        os, "fsync", lambda file: (synced.append(os.fstat(file).st_ino), fsync(file))
    )
    agent.save("agent.npz")
    of_journal, of_agent = (Path(name).stat().st_ino for name in ("visits.jsonl", "agent.npz"))
    assert synced.index(of_journal) < synced.index(of_agent)
    synced.clear()
    serve(agent, [2])
    for _ in range(600):
        if of_journal not in synced:
            time.sleep(0.1)
    assert of_journal in synced


@pytest.mark.parametrize("kept", [0, 3])
def test_a_journal_that_has_shrunk_is_named_and_leftovers_are_cleared(kept):
    serve(agent := counting(), range(6))
    agent.save("agent.npz")
    del agent
    whole = Path("visits.jsonl").read_text().splitlines(keepends=True)
    Path("visits.jsonl").write_text("".join(whole[:kept]))
    Path(".agent.npz.0123456789ab.partial").touch()
    with pytest.warns(dj.ResultWarning, match="is shorter than it was"):
        assert learned(loaded()) == [*range(6)]
    assert not [*Path().glob("*.partial")]


def shop(rng, size):
    """Items of unequal quality, and a function that serves a visit."""
    quality, ids = rng.normal(size=size) - 1.5, [f"i{n}" for n in range(size)]

    def visit(agent, x, **user):
        offer = agent.offer(dj.Context(x[:, None], ids=ids, **user))
        utilities = np.append(quality[offer.assortment[offer.assortment >= 0]], 0)
        agent.report(offer.ticket, [*offer.ids, None][np.argmax(rng.gumbel(utilities))])

    return quality, visit


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [5e3, 1e12])
def test_items_and_users_outlast_an_outlier_in_a_new_feature(rng, outlier, optimised):
    problem = dj.Problem(dim=1, assortment_size=3, num_ids=12, num_users=5, user_dim=1)
    agent, (quality, visit) = dj.LiveAgent(dj.AdaptiveDMNL(), problem), shop(rng, 12)
    for number in range(1500):
        visit(agent, np.zeros(12), user_id=number % 5)
    before = agent.learned().items
    for number in range(100):
        x = rng.normal(size=12) * np.where((np.arange(12) == 0) & (number == 0), outlier, 1)
        spend = outlier if number == 1 else rng.uniform(0, 100)
        with warnings.catch_warnings(action="ignore"):  # The larger overflows in one update.
            visit(agent, x, user_id=number % 5, user_features=[spend])
            agent.health()
    assert agent.state.items.rescaled_in > 0 and agent.state.variance[0] < 5
    after = agent.learned().items.loc[before.index]
    assert (after["evidence"] > 0.99 * before["evidence"]).all()
    for user in range(5):
        context = dj.Context(np.zeros((12, 1)), ids=[f"i{n}" for n in range(12)], user_id=user)
        odds = np.exp(quality[best := np.argsort(quality)[-3:]])
        np.testing.assert_allclose(agent.predict(context, best), odds / (1 + odds.sum()), atol=0.12)


@pytest.mark.slow
def test_a_restart_does_not_take_the_offered_items_for_a_new_scale(rng):
    problem = dj.Problem(dim=1, assortment_size=3, num_ids=40)
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), problem, journal="running/visits.jsonl")
    price = np.append(rng.random(39), 50)
    context = dj.Context(price[:, None], ids=[f"i{n}" for n in range(40)])
    for number in range(140):
        if number == 60:
            agent.save("running/agent.npz")
        agent.report(
            agent.offer(context, shown=["i0", "i1", "i2"]).ticket, "i0" if number % 3 else None
        )
    shutil.copytree("running", "killed")
    state = dj.LiveAgent.load("killed/agent.npz").state
    assert state.items.rescaled_in == 0 and state.hessian[0, 0] > 0.5 * agent.state.hessian[0, 0]


def test_a_warm_start_after_the_last_save_is_found_by_load():
    serve(agent := counting(), range(3))
    agent.save("agent.npz")
    serve(agent, [3])
    agent.warm_start(table_of([4, 5]))
    serve(agent, [6])
    del agent
    assert learned(loaded()) == [*range(7)] and learned(loaded(journal=None)) == [0, 1, 2]


def test_a_warm_start_whose_snapshot_cannot_be_written_changes_nothing(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    serve(agent := counting(), range(3))
    agent.save("agent.npz")
    before = agent.health()
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(saving, "write", full)
        agent.warm_start(table_of([4, 5]))
    assert agent.health() == before and learned(agent) == [0, 1, 2]
    agent.warm_start(table_of([4, 5]))
    assert learned(agent) == [0, 1, 2, 4, 5]


def test_replicas_learn_each_others_visits_once():
    serve(agent := counting(), range(2))
    agent.save("agent.npz")
    first, second = (loaded(journal=name) for name in ("a.jsonl", "b.jsonl"))
    serve(first, [2, 3])
    serve(second, [4, 5])
    first.save("first.npz")
    del first
    first = dj.LiveAgent.load("first.npz", agent=Counts())
    first.warm_start("b.jsonl")
    for name in ("visits.jsonl", "a.jsonl", "b.jsonl"):
        with pytest.warns(dj.ResultWarning, match="has learned 2 of this log's 2"):
            first.warm_start(name)
    assert learned(first) == [*range(6)]


def test_journals_may_be_joined_in_any_order():
    agent, slow = counting(), []
    for part in range(3):
        for ticket in slow:
            agent.report(ticket, None)
        serve(agent, range(20 * part, 20 * part + 10))
        slow = [agent.offer(candidates(20 * part + n)).ticket for n in range(10, 15) if part < 2]
        serve(agent, range(20 * part + 15, 20 * part + 20))
        Path("visits.jsonl").rename(f"{part}.jsonl")
    for order in ("012", "210", "102"):
        Path("all.jsonl").write_text("".join(Path(f"{n}.jsonl").read_text() for n in order))
        assert len(clicks_in("all.jsonl")) == 55


def test_a_log_that_has_gained_a_late_click_is_not_learned_again():
    (agent := counting(None)).warm_start(table_of(range(3)).assign(chosen=0))
    with pytest.warns(dj.ResultWarning, match="has learned 3 of this log's 4"):
        agent.warm_start(table_of(range(4)))
    assert learned(agent) == [*range(4)]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_waiting_offers_are_saved_exactly_and_at_about_their_own_size(rng, kind):
    agent = dj.LiveAgent(
        dj.Random(), dj.Problem(dim=200, assortment_size=3), journal="visits.jsonl"
    )
    features = rng.normal(size=(40, 17, 200)).astype(kind)
    frames = (pd.DataFrame(x).add_prefix("embedding_") for x in features)
    tickets = [agent.offer(dj.Context(frame), shown=[16, 2]).ticket for frame in frames]
    agent.save("agent.npz")
    assert Path("agent.npz").stat().st_size < 1.1 * features.nbytes
    del agent
    agent = dj.LiveAgent.load("agent.npz")
    for ticket in tickets:
        agent.report(ticket, 1)
    np.testing.assert_array_equal([line["features"] for line in lines_in()], features[:, [16, 2]])
    assert lines_in()[-1]["feature_names"][-1] == "embedding_199"


def test_an_empty_offer_outlasts_a_restart():
    (agent := counting()).save("agent.npz")
    ticket = agent.offer(candidates(1), shown=[]).ticket
    del agent
    (agent := loaded()).report(ticket, None)
    assert agent.health().visits_learned == 1 and learned(agent) == []


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes.")
def test_files_with_ids_are_private_and_another_agents_is_not_replaced(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    serve(agent := counting("~/visits.jsonl"), range(2))
    agent.save("~/agent.npz")
    agent.warm_start(table_of([5]))
    Path("visits.jsonl").rename("old.jsonl")
    serve(agent, [3])
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path().iterdir()} == {0o600}
    assert len(dj.read_log("~/old.jsonl").sizes) == 2
    Path("agent.npz").chmod(0o640)
    agent.save("agent.npz")
    assert stat.S_IMODE(Path("agent.npz").stat().st_mode) == 0o640
    for name in ("agent.npz", "old.jsonl"):
        with pytest.raises(dj.InputError, match="overwrite=True"):
            counting(None).save(name)
    assert learned(dj.LiveAgent.load("~/agent.npz", agent=Counts(), journal=None)) == [0, 1, 3, 5]
    counting(None).save("agent.npz", overwrite=True)
    assert learned(loaded()) == []


@pytest.mark.parametrize("cause", ["wait", "max_open", "restart", "rotation"])
def test_a_late_click_is_the_visits_choice(clock, cause):
    agent = counting(max_open=1 if cause == "max_open" else 100)
    agent.save("agent.npz")
    with warnings.catch_warnings(action="ignore"):  # of a full queue
        tickets = [agent.offer(candidates(visit)).ticket for visit in range(4)]
    clock.now += 601
    assert agent.health().offers_open == 0
    if cause == "restart":
        del agent
        agent = loaded()
    elif cause == "rotation":
        Path("visits.jsonl").rename("old.jsonl")
    agent.report(tickets[0], "b")
    agent.report(tickets[1], None)
    refused = {"repeated": (tickets[0], "a"), "unknown": (tickets[2][:-1] + "x", "a")}
    refused |= {} if cause == "rotation" else {"not offered": (tickets[2], "c")}
    for reason, report in refused.items():
        with pytest.raises(dj.ReportError) as refusal:
            agent.report(*report)
        assert refusal.value.reason == reason
    serve(agent, [5, 7])
    assert agent.health().late_report_share == 0.5 and learned(agent) == [0, 1, 2, 3, 5, 7]
    names = ["visits.jsonl", "old.jsonl"] if cause == "rotation" else ["visits.jsonl"]
    Path("all.jsonl").write_text("".join(Path(name).read_text() for name in names))
    assert clicks_in("all.jsonl") == [1, -1, -1, -1, 0, 0]
    (fresh := counting(None)).warm_start("all.jsonl")
    assert fresh.state["choice"][0] == 1


def test_without_a_journal_a_late_click_is_refused_and_counted(clock):
    ticket = (agent := counting(None)).offer(candidates(0)).ticket
    clock.now += 601
    with pytest.raises(dj.ReportError, match="has expired"):
        agent.report(ticket, "a")
    assert agent.health().late_report_share == 1


def test_names_survive_replace_and_categories_match_as_in_a_table():
    problem = dj.Problem(dim=2, assortment_size=2, user_dim=2, diversity=dj.ExponentialDecay())
    agent = dj.LiveAgent(dj.Random(), problem, journal="visits.jsonl")
    frame, user = pd.DataFrame({"price": [40.0, 9], "stars": [3.0, 4]}), {"age": 30, "new": 1}
    agent.update(dj.Context(frame, ["tea", "ale"], user_features=user), [0, 1], 0)
    turned = dj.Context(frame.iloc[:, ::-1], ["Tea", "tea."], user_features={"new": 1, "age": 30})
    for changes in ({"available": [True, True]}, {"features": turned.features + 0}):
        agent.report(
            agent.offer(dataclasses.replace(turned, **changes), shown=[0, 1], arm="a").ticket, 0
        )
    agent.update(dataclasses.replace(turned, features=frame, categories=[7, 8]), [0, 1], 0)
    lines = lines_in()
    assert all(x["features"] == [[40, 3], [9, 4]] and x["user_features"] == [30, 1] for x in lines)
    assert [line["categories"] for line in lines[1:]] == [["Tea", "Tea"]] * 2 + [["7", "8"]]
    assert lines[1]["diversity"] == pytest.approx(2 / 3, abs=1e-5)


@pytest.mark.parametrize("field", ["user_id", "ids", "categories", "features", "arm"])
def test_a_name_that_cannot_be_written_is_refused_at_the_call(field):
    half, given = "ann\ud83d", {"features": np.ones((2, 1)), "ids": ["a", "b"]}
    wrong = {"user_id": half, "ids": ["a", half], "categories": ["a", half]}
    wrong["features"] = pd.DataFrame(np.ones((2, 1)), columns=pd.Index([half], object))
    serve(agent := counting(), [1])
    with pytest.raises(dj.InputError, match="cannot be written"):
        context = dj.Context(**given | ({field: wrong[field]} if field in wrong else {}))
        agent.offer(context, arm=half if field == "arm" else None)
    assert agent.health().offers_open == 0
    Path("old.jsonl").write_text(json.dumps(lines_in()[0] | {"user": half}))
    assert list(dj.read_log("old.jsonl").user_names) == ["ann?"]


@pytest.mark.parametrize("kind", [dj.OFUDMNL, dj.CertifiedDMNL])
@pytest.mark.parametrize(("given", "count"), [({}, 3), ({"intercept": False}, 2)])
def test_a_live_agent_learns_an_intercept_unless_told_not_to(kind, given, count):
    problem = dj.Synthetic(dim=1, assortment_size=2).problem
    (agent := dj.LiveAgent(kind(**given), problem)).save("agent.npz")
    agents = [agent, dj.LiveAgent.load("agent.npz"), dj.LiveAgent.load("agent.npz", agent=kind())]
    assert [len(each.state.weights) for each in agents] == [count] * 3


def test_a_simulated_agent_is_certified_whatever_the_base_utility():
    shape = {"num_items": 4, "assortment_size": 2, "dim": 2, "relevance_norm": 1.0, "norm_bound": 5}
    agent, rare = dj.CertifiedDMNL(), dj.Synthetic(base_utility=-3.0, **shape)
    low, high = agent.diversity_interval(dj.rollout(rare, agent, 3000).state)
    assert low < 0.5 < high
    assert len(dj.rollout(dj.Synthetic(**shape), agent, 3).state.weights) == 3
    assert len(dj.OFUDMNL().init(rare.problem).weights) == 3

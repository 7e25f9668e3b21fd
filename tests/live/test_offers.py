import copy
import json
import os
import pickle
import random
import re
import subprocess
import sys
import time

import chex
import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.live.names import IdMap
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.live import traffic
from tests.live.traffic import Counts, candidates

# docs/live.md has the command that raises these.
VISITS, KILLS = (
    int(os.environ.get("DMNL_TEST_VISITS", 3000)),
    int(os.environ.get("DMNL_TEST_KILLS", 2)),
)
SHOP = dj.Problem(dim=2, assortment_size=3, diversity=dj.ExponentialDecay(), num_ids=12)
QUALITY = dict(
    zip(
        ["007", "7", "a|b", "x, y", "thé", '12" pizza', "NA", "z"],
        np.linspace(1.5, -1.5, 8),
        strict=True,
    )
)


def counting(**options):
    return dj.LiveAgent(Counts(), traffic.PROBLEM, **options)


def test_it_learns_in_the_order_offered_as_soon_as_it_can(clock):
    agent, tickets = counting(wait=10), []
    for visit in range(4):
        tickets.append(agent.offer(candidates(visit)).ticket)
        clock.now += 1
    for visit, learned in ((3, 0), (0, 1), (2, 1)):
        agent.report(tickets[visit], "b")
        assert agent.state["updates"] == learned
    clock.now += 7
    assert agent.state["turn"][:4].tolist() == [0, 1, 2, 3]
    assert agent.state["choice"][:4].tolist() == [1, dj.NO_CHOICE, 1, 1]


def test_a_report_that_does_not_count_says_why_and_changes_nothing(clock, tmp_path):
    agent = counting(wait=10, journal=tmp_path / "visits.jsonl")
    expired = agent.offer(candidates(0)).ticket
    clock.now += 10
    waiting, done = (agent.offer(candidates(visit)).ticket for visit in (1, 2))
    agent.report(done, None)
    agent.save(tmp_path / "agent.npz")
    before, written = agent.state, (tmp_path / "visits.jsonl").read_text()
    for agent in (agent, dj.LiveAgent.load(tmp_path / "agent.npz", agent=Counts())):  # noqa: B020
        for ticket, choice, reason in [
            (expired, "c", "not offered"),
            (done, "a", "repeated"),
            *((ticket, "a", "unknown") for ticket in ("f00", 3, None, [])),
            *((waiting, choice, "not offered") for choice in ("c", 0, True, ["a"], "")),
        ]:
            with pytest.raises(dj.ReportError) as caught:
                agent.report(ticket, choice)
            assert pickle.loads(pickle.dumps(caught.value)).reason == reason
        chex.assert_trees_all_equal(agent.state, before)
    assert (tmp_path / "visits.jsonl").read_text() == written
    agent.report(waiting, "a")
    assert agent.state["times"][:4].tolist() == [1, 1, 1, 0]


def test_without_ids_a_choice_is_a_position():
    agent = counting()
    offer = agent.offer(dj.Context(np.ones((3, 1))))
    for wrong in (2, "0", 0.5, True):
        with pytest.raises(dj.ReportError, match="a position below 2"):
            agent.report(offer.ticket, wrong)
    agent.report(offer.ticket, np.int64(1))
    assert offer.ids is None and agent.state["choice"][1] == 1


def test_beyond_the_limit_the_oldest_offer_closes_with_a_warning():
    agent = counting(max_open=2)
    first = [agent.offer(candidates(visit)).ticket for visit in range(2)]
    with pytest.warns(dj.ResultWarning, match="has 2 open offers"):
        agent.offer(candidates(2))
    agent.report(first[1], "a")
    assert agent.state["choice"][:2].tolist() == [dj.NO_CHOICE, 0]


def check_each_once(agent, journal, acknowledged):
    """Returns how many visits the agent knows."""
    state, log = {name: np.asarray(x) for name, x in agent.state.items()}, dj.read_log(journal)
    logged = log.features[::2, 0].astype(int)
    np.testing.assert_array_equal(
        np.bincount(logged, minlength=len(state["times"])), state["times"]
    )
    assert state["times"].max() == 1 and "repeat" not in log.report
    late = re.findall(r'"visit":"(\w+)"[^\n]*"late":true', journal.read_text())
    is_late = np.isin(log.visit_names, late)
    expected = np.where(is_late, dj.NO_CHOICE, log.choices)
    assert state["times"][acknowledged].all() and (state["choice"][logged] == expected).all()
    answers = pd.Series(log.choices, logged)[acknowledged]
    assert answers.tolist() == [*map(traffic.answer, acknowledged)]
    assert (
        np.delete(state["choice"] + state["times"], acknowledged) > 0
    ).sum() <= 8 * KILLS  # Killed on the way back.
    assert (np.diff(state["turn"][logged[log.order]]) == 1).all()
    return len(logged)


@pytest.mark.slow
def test_eight_threads_with_shuffled_and_missing_reports(tmp_path):
    journal, acknowledged = tmp_path / "visits.jsonl", []
    agent = dj.LiveAgent(Counts(VISITS), traffic.PROBLEM, journal=journal, wait=1)
    traffic.serve(agent, range(VISITS), acknowledged.append)
    time.sleep(1.1)
    assert (
        check_each_once(agent, journal, acknowledged) == VISITS and len(acknowledged) > VISITS / 2
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torn or damaged lines")
def test_a_killed_process_loses_no_acknowledged_visit(tmp_path):
    saved, journal, size, acknowledged = (
        tmp_path / "agent.npz",
        tmp_path / "visits.jsonl",
        2 * VISITS + 2000 * KILLS,
        [],
    )
    dj.LiveAgent(Counts(size), traffic.PROBLEM, journal=journal, wait=0.5).save(saved)
    for kill in range(KILLS):
        line = [
            sys.executable,
            traffic.__file__,
            saved,
            max(acknowledged, default=-1000) + 1000,
            size,
        ]
        with subprocess.Popen(map(str, line), stdout=subprocess.PIPE) as process:
            for _ in range(random.Random(kill).randrange(VISITS // KILLS // 3, VISITS // KILLS)):
                acknowledged.append(int(process.stdout.readline()))
            with pytest.raises(dj.InputError, match="Another process is writing"):
                counting(journal=journal)
            process.kill()
            acknowledged += map(int, process.stdout.read().split())
    check_each_once(dj.LiveAgent.load(saved, agent=Counts(size), wait=1e-6), journal, acknowledged)


def shop(agent, rng, visits):
    """Users who like stars, dislike price, and know each item's quality."""
    for _ in range(visits):
        names = rng.permutation(list(QUALITY))[:5]
        frame = pd.DataFrame({"stars": rng.uniform(1, 5, 5), "price": rng.uniform(10, 90, 5)})
        offer = agent.offer(
            dj.Context(frame, [["tea", "ale, dark"][len(n) % 2] for n in names], ids=names)
        )
        shown = frame.to_numpy()[offer.assortment[offer.assortment >= 0]]
        utilities = np.append(shown @ [0.5, -0.02] - 2 + [QUALITY[name] for name in offer.ids], 0)
        agent.report(
            offer.ticket, [*offer.ids, None][np.argmax(utilities + rng.gumbel(size=len(utilities)))]
        )


@pytest.mark.slow
def test_a_journal_is_fitted_and_warm_starts_with_no_flags(rng, dmnl, tmp_path):  # noqa: F811
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), SHOP, journal=(journal := tmp_path / "visits.jsonl"))
    shop(agent, rng, 2000)
    with journal.open("ab") as file:
        file.write(journal.read_bytes()[:70])
    status, out, _ = dmnl("fit visits.jsonl")
    assert status == 0 and "used 2,000 of 2,001 rows\n  1 left out: a torn line" in out
    fresh = dj.LiveAgent(dj.AdaptiveDMNL(), SHOP, journal=journal)
    fresh.warm_start(journal)
    for weights, items, spread, *_ in (vars(each.learned()).values() for each in (agent, fresh)):
        assert list(weights.index) == ["stars", "price", "diversity"] and set(items.index) == {
            *QUALITY
        }
        assert (abs(weights["estimate"] - [0.5, -0.02, 0]) < 3 * weights["standard_error"]).all()
        assert (
            abs(items["quality"] - pd.Series(QUALITY))[items.index] < 2 * items["standard_error"]
        ).all()
        assert items.index[0] == "007" and spread == pytest.approx(1, abs=0.4)
    shop(fresh, rng, 1)
    with pytest.warns(dj.ResultWarning, match="torn or damaged lines before its end.*: 1"):
        assert "used 2,001 of 2,002 rows" in dj.read_log(journal).report


def test_a_journal_never_joins_another_kind_of_file_and_a_newer_one_is_refused(tmp_path):
    (path := tmp_path / "log.csv").write_text("visit,item\n")
    with pytest.raises(dj.InputError, match="is not a journal"):
        counting(journal=path)
    path.write_text(json.dumps({"dmnl_jax_journal": 4}))
    with pytest.raises(dj.InputError, match=r"version 4.*Upgrade"):
        dj.read_log(path)


def test_the_least_recently_seen_name_is_evicted_and_leaves_nothing_behind():
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), dj.Problem(dim=1, assortment_size=1, num_ids=3))

    def seen(*names):
        return dj.Context(np.zeros((len(names), 1)), ids=names)

    for _ in range(20):
        agent.update(seen("star", 17), [0], 0)
    late = agent.offer(seen("star"))
    for names in (["dull"], ["17"], ["new"]):
        agent.select(seen(*names))
    agent.report(late.ticket, "star")
    items = agent.learned().items
    assert set(items.index) == {"dull", "17", "new"} and items.loc["new", "quality"] == 0
    for wrong, message in ((seen(*"abcd"), "num_ids is 3"), (seen("a", "a"), "'a' is there twice")):
        with pytest.raises(dj.InputError, match=message):
            agent.offer(wrong)
    pd.testing.assert_frame_equal(agent.learned().items, items)


def test_names_are_evicted_as_from_a_plain_list_of_the_latest(rng):
    id_map, latest = IdMap(200), []
    for visit in range(600):
        names = [f"n{n}" for n in rng.permutation(rng.integers(20, 400))[:20]]
        ordered = sorted(names, key=lambda name: name not in latest)  # Known names come first.
        latest = [*(name for name in latest if name not in names), *ordered][-200:]
        ids = id_map.add(names)[0]
        assert id_map.oldest_first[0] == latest and len({*id_map.ids.values()}) == len(latest)
        assert ids.tolist() == [id_map.ids[name] for name in names]
        if visit % 100 == 0:
            id_map.restore(*id_map.oldest_first)


@pytest.mark.parametrize("how", ["copy", "pickle", "save"])
def test_a_used_agent_is_copied_whole(rng, tmp_path, how):
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), SHOP)
    shop(agent, rng, 20)
    waiting, held = (
        agent.offer(dj.Context(np.eye(20, 2)[:9], np.arange(9), ids=range(100, 109))),
        agent.state,
    )
    agent.save(tmp_path / "agent.npz")
    twin = {
        "copy": lambda: copy.deepcopy(agent),
        "pickle": lambda: pickle.loads(pickle.dumps(agent)),
        "save": lambda: dj.LiveAgent.load(tmp_path / "agent.npz"),
    }[how]()
    for each in (agent, twin):
        chex.assert_trees_all_equal(each.state, held)
        each.report(waiting.ticket, waiting.ids[1])
        shop(each, np.random.default_rng(1), 20)
    chex.assert_trees_all_equal(agent.state, twin.state)
    pd.testing.assert_frame_equal(agent.learned().items, twin.learned().items)


def test_an_update_that_overflows_leaves_no_trace():
    agent = dj.LiveAgent(
        dj.AdaptiveDMNL(),
        dj.Problem(dim=1, assortment_size=2, num_ids=4, diversity=lambda o: 1 / o.features[0, 0]),
    )
    agent.update(dj.Context([[1.0], [2]], ids=["a", "b"]), [0, 1], 0)
    before = agent.learned()
    with pytest.raises(dj.InputError, match="overflowed"):
        agent.update(dj.Context([[0.0], [2]], ids=["a", "b"]), [0, 1], 0)
    pd.testing.assert_frame_equal(before.weights, agent.learned().weights)
    pd.testing.assert_frame_equal(before.items, agent.learned().items)


def test_a_report_that_overflows_is_left_out_with_a_warning():
    problem = dj.Problem(dim=1, assortment_size=1, diversity=lambda o: 1 / o.features[0, 0])
    agent = dj.LiveAgent(dj.OFUDMNL(), problem)
    offer = agent.offer(dj.Context([[0.0]]))
    agent.report(offer.ticket, 0)
    with pytest.warns(dj.ResultWarning, match=f"{offer.ticket} is left out"):
        agent.offer(dj.Context([[1.0]]))
    assert agent.state.round == 1

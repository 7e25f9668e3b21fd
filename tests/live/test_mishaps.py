"""Wrong clocks, full disks, moved files and second agents lose no visit and bias no rate."""

import errno
import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.live.helpers import counting, learned, loaded, serve, table_of
from tests.live.traffic import Counts, candidates

STORED = Path(__file__).parents[1] / "stored"

pytestmark = pytest.mark.usefixtures("in_a_folder")


def logged(path="visits.jsonl"):
    log = dj.read_log(path)
    return log.features[::2, 0][log.order].astype(int).tolist(), np.mean(log.choices >= 0)


@pytest.mark.parametrize("error", [3e7, -3e7])
@pytest.mark.parametrize("restarts", [False, True])
def test_an_offer_under_a_wrong_clock_holds_up_no_other_and_expires_none(clock, error, restarts):
    agent = counting(wait=100)
    waiting = agent.offer(candidates(0)).ticket
    clock.error = error
    agent.offer(candidates(1))
    clock.error = 0
    agent.report(waiting, "b")
    if restarts:
        agent.save("agent.npz")
        agent = loaded()
    serve(agent, range(2, 30), clock)
    clock.now += 101
    assert learned(agent) == logged()[0] == [*range(30)] and agent.state["choice"][0] == 1


def test_a_running_agents_journal_has_the_true_click_rate(clock):
    serve(agent := counting(wait=200), range(40), clock)
    with warnings.catch_warnings(action="ignore"):
        assert logged() == (learned(agent), 0.5)
    with pytest.warns(dj.ResultWarning, match="last 10 visits .* still open"):
        dj.read_log("visits.jsonl")


def test_a_rotated_journal_has_the_true_click_rate_in_each_part_and_in_all(clock):
    serve(agent := counting(wait=200), range(60), clock)
    Path("visits.jsonl").rename("first.jsonl")
    serve(agent, range(60, 120), clock)
    clock.now += 200
    assert learned(agent) == [*range(120)]
    parts = [Path(name).read_text() for name in ("first.jsonl", "visits.jsonl")]
    Path("all.jsonl").write_text("".join(parts))
    with warnings.catch_warnings(action="ignore"):
        assert logged("first.jsonl")[1] == logged()[1] == 0.5
    assert logged("all.jsonl") == ([*range(120)], 0.5)


@pytest.mark.parametrize("successor", [loaded, counting])
def test_a_killed_agents_journal_has_the_true_click_rate(clock, successor):
    (agent := counting(wait=1000)).save("agent.npz")
    serve(agent, range(40), clock)
    del agent
    clock.now += 1000
    serve(agent := successor(), [40, 41])
    assert logged() == ([*range(42)], 0.5)
    assert learned(agent) == ([*range(42)] if successor is loaded else [40, 41])


def test_a_click_counts_on_an_offer_from_between_the_last_save_and_a_kill():
    (agent := counting()).save("agent.npz")
    ticket = agent.offer(candidates(5)).ticket
    del agent
    (agent := loaded()).report(ticket, "b")
    assert agent.state["choice"][5] == 1


def test_the_open_offers_stay_few_in_their_file(monkeypatch):
    monkeypatch.setattr("dmnl_jax.live.open_offers._SPARE_LINES", 10)
    (agent := counting()).save("agent.npz")
    ticket = agent.offer(candidates(0)).ticket
    serve(agent, range(1, 100))
    assert len(Path("visits.jsonl.open").read_text().splitlines()) < 20
    del agent
    (agent := loaded()).report(ticket, None)
    assert learned(agent) == [*range(100)]


def test_an_old_journal_that_ends_in_clicks_alone_gets_a_warning():
    line = json.loads((STORED / "live-2" / "visits.jsonl").read_text().splitlines()[0])
    visits = [(n, n % 2 == 0 and n < 40) for n in range(60)]
    lines = [
        line | {"visit": f"v{n}", "time": n, "choice": None if gone else 0, "expired": gone}
        for n, gone in visits
    ]
    Path("old.jsonl").write_text("\n".join(map(json.dumps, lines)))
    with pytest.warns(dj.ResultWarning, match="None of the last 21 visits"):
        assert len(dj.read_log("old.jsonl").sizes) == 60


@pytest.mark.parametrize("later", [0, 5])
@pytest.mark.parametrize("with_its_other_files", [False, True])
def test_load_names_the_visits_that_a_moved_journal_took(later, with_its_other_files):
    serve(agent := counting(), range(10))
    ticket = agent.offer(candidates(10)).ticket
    agent.save("agent.npz")
    agent.report(ticket, "a")
    serve(agent, range(11, 30))
    Path("visits.jsonl").rename("moved.jsonl")
    if with_its_other_files:
        Path("visits.jsonl.open").unlink(missing_ok=True)
    serve(agent, range(30, 30 + later))
    del agent
    is_told = later or not with_its_other_files
    with pytest.warns(dj.ResultWarning, match="lacks 20 visits" if is_told else "are missing"):
        agent = loaded()
    if is_told:
        assert learned(agent) == [*range(10), *range(30, 30 + later)]
        with pytest.warns(dj.ResultWarning, match="has learned 10 of this log's 30 visits"):
            agent.warm_start("moved.jsonl")
        assert learned(agent) == [*range(30 + later)]


@pytest.mark.parametrize("later", [0, 5])
def test_a_journal_may_be_moved_aside_at_a_save(later):
    serve(agent := counting(), range(10))
    agent.save("agent.npz")
    Path("visits.jsonl").rename("moved.jsonl")
    serve(agent, range(10, 10 + later))
    del agent
    with warnings.catch_warnings(action="error"):
        assert learned(loaded()) == [*range(10 + later)]


@pytest.mark.parametrize("room", [0, 40, -1])
@pytest.mark.parametrize("call", ["update", "report", "save"])
def test_on_a_full_disk_nothing_counts_and_the_error_names_the_file(call, room):
    resource = pytest.importorskip("resource")
    serve(agent := counting(), range(4))
    if call == "report":
        ticket = agent.offer(candidates(4)).ticket
    act = {
        "update": lambda: agent.update(candidates(4), [0, 1], 0),
        "report": lambda: agent.report(ticket, "a"),
        "save": lambda: agent.save("agent.npz"),
    }[call]
    written, limits = Path("visits.jsonl").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    room = len(written.splitlines()[-1]) - 3 if room < 0 else room  # About all but the line's end.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(written) + room, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            act()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert learned(agent) == [*range(4)] and Path("visits.jsonl").read_bytes() == written
    assert ("agent.npz" if call == "save" else "visits.jsonl") in str(caught.value)
    act()
    assert learned(agent) == logged()[0] == [*range(4 + (call != "save"))]


def test_an_update_that_overflows_leaves_no_line():
    problem = dj.Problem(dim=1, assortment_size=1, diversity=lambda o: 1 / o.features[0, 0])
    agent = dj.LiveAgent(dj.OFUDMNL(), problem, journal="visits.jsonl")
    with pytest.raises(dj.InputError, match="overflowed"):
        agent.update(dj.Context([[0.0]]), [0], 0)
    assert not Path("visits.jsonl").read_bytes()


def test_a_second_agent_is_refused_and_a_successor_takes_over():
    first, second = counting(), counting()
    with pytest.raises(dj.InputError, match="Another agent"):
        serve(second, [9])
    serve(first, range(3))
    first.save("agent.npz")
    stale = loaded()
    serve(first, [3])
    successor = loaded()
    serve(successor, [4])
    for other in (first, stale):
        with pytest.raises(dj.InputError, match="Another agent"):
            serve(other, [9])
    assert learned(successor) == logged()[0] == [*range(5)]
    del first, second, stale, other
    successor = counting()  # It is made while the one before still has this name.
    serve(successor, [5])


def test_a_look_at_a_running_agents_file_does_not_disturb_it(clock):
    (agent := counting(wait=10)).offer(candidates(0))
    agent.save("agent.npz")
    clock.now += 11
    assert learned(loaded()) == [0]
    serve(agent, [1])
    assert logged()[0] == [0, 1] and "repeat" not in dj.read_log("visits.jsonl").report


def test_load_leaves_out_the_visits_of_an_agent_that_came_between():
    (agent := counting()).save("agent.npz")
    serve(agent, range(3))
    del agent
    serve(counting(), range(3, 9))
    with pytest.warns(dj.ResultWarning, match="6 visits of another agent"):
        assert learned(loaded()) == [0, 1, 2]


def test_without_locks_it_says_so_and_goes_on(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.warns(dj.ResultWarning, match="has no locks"):
        serve(counting(), range(3))
    assert logged()[0] == [0, 1, 2]


def test_items_names_come_through_the_journal_as_they_were_served():
    ids = ["pad", "pad ", "17", "17.0", "NA", "none", "1.5E+10", "ａ", "a", "A", "", "-1"]
    categories = ["NA", "EU", "eu", "EU ", "null", "-", "", "1", "1.0", "x.", "x", "y"]
    features = pd.DataFrame({"available": [0.0, 1] * 6, "category": 20220408.0 + np.arange(12)})
    problem = dj.Problem(dim=2, assortment_size=12, num_ids=12)
    agent = dj.LiveAgent(dj.Random(), problem, journal="visits.jsonl")
    for place in range(10):
        agent.update(dj.Context(features, categories, ids=ids), range(12), place)
    log = dj.read_log("visits.jsonl")
    assert list(log.items) == ids * 10 and log.choices[log.order].tolist() == [*range(10)]
    spelled = [{"eu": "EU", "EU ": "EU", "x.": "x"}.get(name, name) for name in categories]
    assert [log.category_names[code] for code in log.categories] == spelled * 10
    assert log.feature_names == ("available", "category")


def test_users_names_come_through_the_journal_as_they_were_served():
    agent, users = counting(), ["ann", "ann ", "17", "17.0", "NA"]
    for user in users:
        agent.update(dj.Context(np.ones((2, 1)), user_id=user), [0, 1], 0)
    log = dj.read_log("visits.jsonl")
    assert list(log.user_names[log.users[log.order]]) == users


def test_a_whole_number_is_one_name_whatever_stands_beside_it():
    agent = counting()
    offer = agent.offer(dj.Context(np.ones((2, 1)), [17, 17.0], ids=[17.0, "b"]))
    agent.report(offer.ticket, 17)
    assert list(dj.read_log("visits.jsonl").items) == ["17", "b"]


@pytest.mark.parametrize(
    "categories",
    [
        ["tea|hot", "tea|iced", "tea", "jam, red"],
        ["tea, hot", "tea; iced", "tea", "jam"],
        ['["tea", "hot"]', "['tea']", "tea", "jam"],
    ],
)
def test_a_list_of_categories_has_one_meaning(categories):
    problem = dj.Problem(dim=1, assortment_size=4, category_cap=1)
    agent = dj.LiveAgent(dj.Random(), problem, journal="visits.jsonl")
    context = dj.Context(np.ones((4, 1)), categories)
    assert (agent.select(context) >= 0).sum() == 2
    agent.update(context, range(4), 0)
    table = pd.DataFrame({"visit": 1, "category": categories, "chosen": [1, 0, 0, 0], "x": 1})
    logs = dj.read_log("visits.jsonl"), dj.read_log(table)
    assert len({(log.category_names, tuple(log.categories)) for log in logs}) == 1


def test_no_visit_of_a_log_counts_twice():
    (agent := counting(None)).warm_start(table_of(range(20)))
    agent.save("agent.npz")
    table_of(range(30)).iloc[:, ::-1].to_csv("longer.csv", index=False)
    with pytest.warns(dj.ResultWarning, match="has learned 20 of this log's 30 visits"):
        (agent := loaded()).warm_start("longer.csv")
    with pytest.warns(dj.ResultWarning, match="has learned 30 of this log's 30 visits"):
        agent.warm_start(dj.read_log("longer.csv"))
    assert learned(agent) == [*range(30)]


def test_another_log_may_have_the_same_ids_and_some_visits_alike():
    (agent := counting(None)).warm_start(table_of([0, 1, 2]))
    agent.warm_start(table_of([0, 1, 3]))
    assert learned(agent) == [0, 0, 1, 1, 2, 3]


def test_no_visit_of_the_agents_own_journal_counts_twice():
    serve(agent := counting(), range(5))
    with pytest.warns(dj.ResultWarning, match="has learned 5 of this log's 5"):
        agent.warm_start("visits.jsonl")
    assert learned(agent) == [*range(5)]


def chosen(rng, utilities):
    drawn = np.pad(utilities, ((0, 0), (0, 1))) + rng.gumbel(size=(len(utilities), 4))
    return (drawn.argmax(1)[:, None] == np.arange(3)).ravel().astype(int)


@pytest.mark.slow
def test_an_offer_takes_the_text_that_the_warm_start_took(rng):
    colour, sale = rng.choice(["blue", "green", "red"], 4500), rng.choice(["yes", "no"], 4500)
    utilities = -2 + 1.0 * (colour == "red") - (colour == "green") + 0.7 * (sale == "yes")
    log = pd.DataFrame({"visit": np.arange(4500) // 3, "colour": colour, "sale": sale})
    log["chosen"] = chosen(rng, utilities.reshape(-1, 3))
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), dj.Problem(dim=3, assortment_size=3))
    agent.warm_start(dj.read_log(log, features=["colour", "sale"]))
    agent.save("agent.npz")
    frame = pd.DataFrame(
        {"sale": ["no", "no", "no", "yes"], "Colour": ["green", "Red", "blue", "red"]}
    )
    for each in (agent, dj.LiveAgent.load("agent.npz")):
        assert each.offer(dj.Context(frame)).assortment.tolist() == [3, 1, 2]
        with pytest.warns(dj.ResultWarning, match="had no pink, so that counts as 'blue'"):
            each.offer(dj.Context(frame.assign(Colour="pink")))
    for wrong, message in (({"sale": "some"}, "is not a number"), ({"Colour": None}, "is missing")):
        with pytest.raises(dj.InputError, match=message):
            agent.offer(dj.Context(frame.assign(**wrong)))


@pytest.mark.slow
def test_a_column_of_positions_is_no_feature(rng):
    x, place = rng.normal(size=(2, 300)), np.arange(300) % 3 + 1
    log = pd.DataFrame({"visit": np.arange(300) // 3, "place": place, "a": x[0], "b": x[1]})
    log["chosen"] = chosen(rng, x[0].reshape(-1, 3))
    for dim, names in ((2, ["a", "b"]), (3, ["place", "a", "b"])):
        agent = dj.LiveAgent(dj.AdaptiveDMNL(), dj.Problem(dim=dim, assortment_size=3))
        with warnings.catch_warnings(action="ignore"):
            agent.warm_start(log)
        assert list(agent.learned().weights.index) == [*names, "diversity"]


@pytest.fixture
def best_first_journal(rng, in_a_folder):
    """40 candidates a visit, of which the best are shown first. Only the position counts."""
    agent = dj.LiveAgent(Counts(), dj.Problem(dim=1, assortment_size=3), journal="visits.jsonl")
    places = np.tile([0.0, -1, -2], (1500, 1))
    for choice in chosen(rng, places - 1).reshape(-1, 3):
        x, ids = -np.sort(-rng.random((40, 1)), 0), rng.permutation(80)[:40]
        x[:3] = -np.sort(-rng.random((3, 1)), 0)
        context = dj.Context(x, ids % 3, ids=ids)
        agent.update(context, [0, 1, 2], choice.argmax() if choice.any() else -1)


@pytest.mark.slow
@pytest.mark.usefixtures("best_first_journal")
def test_a_fit_of_a_journal_has_the_order_shown_and_the_number_of_candidates(dmnl):  # noqa: F811
    assert dmnl("fit visits.jsonl")[0] == 0
    x0 = pd.read_csv("fit/coefficients.csv").set_index("term").loc["x0"]
    assert abs(x0["estimate"]) < 3 * x0["std_error"]
    assert dj.load_catalog("fit").num_items == 40
    run = "run --catalog fit --agents random --horizon 50 --seeds 2"
    assert "With 40 candidates a visit, as in the journal" in dmnl(run)[1]
    assert (
        "With 9 candidates a visit. The journal had 40" in dmnl(f"{run} --num-items 9 --out b")[1]
    )


def test_a_what_if_states_the_number_of_candidates_that_it_assumes(dmnl):  # noqa: F811
    out = dmnl(f"run --catalog {STORED / 'fit-3'} --agents random --horizon 50 --seeds 2")[1]
    assert "With 20 candidates a visit. The log does not say" in out and "--num-items" in out


@pytest.mark.slow
@pytest.mark.parametrize("release", ["live-2", "live-3"])
def test_an_old_journal_is_continued_through_two_kills(release):
    shutil.copytree(STORED / release, ".", dirs_exist_ok=True)
    first = json.loads(Path("visits.jsonl").read_text().splitlines()[0])
    frame = pd.DataFrame(first["features"], columns=first["feature_names"])
    context, rounds = dj.Context(frame, first["categories"], ids=first["items"]), []
    for _ in range(3):
        with warnings.catch_warnings(action="error"):
            agent = dj.LiveAgent.load("agent.npz", wait=1e-6)
        rounds.append(int(agent.state.round) - len(dj.read_log("visits.jsonl").sizes))
        agent.update(context, [0], 0)
        agent.offer(context)
        del agent
    assert rounds == [1, 1, 1]


@pytest.mark.parametrize(
    ("field", "value", "lost"),
    [("choice", 1.0, 0), ("time", "n/a", 1), ("time", None, 1), ("choice", 9, 1), ("items", [], 1)],
)
def test_a_line_that_another_program_rewrote_is_read_or_counted(tmp_path, field, value, lost):
    live = dj.LiveAgent(dj.Random(), dj.Problem(dim=1, assortment_size=2), journal=tmp_path / "j")
    for _ in range(40):
        live.update(dj.Context(np.eye(2, 1), ids=["a", "b"]), [0, 1], 1)
    lines = [json.loads(line) for line in (tmp_path / "j").read_text().splitlines()]
    lines[3][field] = value
    (tmp_path / "copy").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = dj.read_log(tmp_path / "copy")
    assert list(log.choices) == [1] * (40 - lost)
    assert sum("damaged lines" in str(each.message) for each in caught) == lost

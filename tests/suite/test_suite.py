import itertools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dmnl_jax as dj
from dmnl_jax.stored import kinds
from dmnl_jax.stored.migrations import key_of
from dmnl_jax.suite import entrants, outputs, worlds
from dmnl_jax.suite.playing import Suite, WorldRegrets
from dmnl_jax.suite.scores import mean_scores, scores_of, standings
from dmnl_jax.sweep.run import Runner
from tests import plugins
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.simulation.test_python_agent import LinUCB
from tests.sweep.common import snapshot, written

SMALL = {"num_items": 5, "assortment_size": 2, "dim": 2}


def test_a_change_to_the_worlds_or_settings_needs_a_new_version():
    def without(tables, *later):
        return {kind: table for kind, table in tables.items() if not kind.startswith(later)}

    parts, later = worlds.by_part(worlds.WORLDS), ("certified", "neural")
    # New agents join a version, since they change no other agent's score.
    newest = ("ts-dmnl", "cascade-lsb", "c2ucb")
    known = without(entrants.CANDIDATES, *newest)
    picked = {part: without(each, *newest) for part, each in entrants.CHOSEN.items()}
    tables = known, picked[1], picked[2]
    first = {name: world[:3] for name, world in parts[1].items()}
    settings = [without(each, "epoch", *later) for each in tables[:2]]
    assert key_of([first, worlds.FULL, worlds.QUICK, *settings]) == "1e8f80b9ca21a5ea20e67fdb"
    candidates, *chosen = (without(each, *later) for each in tables)
    second = [parts[1] | parts[2], candidates, dict(enumerate(chosen, 1))]
    assert key_of(second) == "d79e3444dbbd4bb51e849af6"
    chosen = {part: picked[part] for part in (1, 2, 3)}
    third = [parts[1] | parts[2] | parts[3], known, chosen]
    assert key_of(third) == "ac15ed1868ad1b86c829f947"
    chosen = {part: picked[part] for part in (1, 2, 3, 4)}
    fourth = [parts[1] | parts[2] | parts[3] | parts[4], known, chosen]
    assert key_of(fourth) == "e848040c9ac9bec301f08266"
    content = [worlds.WORLDS, known, picked]
    assert {worlds.VERSION: key_of(content)} == {5: "e4a0d25a5b6000c4742aa070"}


def test_every_tuned_agent_has_twelve_candidates_and_one_of_them_is_chosen(tmp_path):
    suite = Suite(Runner(), worlds.WORLDS, worlds.FULL, tmp_path, tmp_path)
    everyone = entrants.tables(None, {}, False, False, 1)
    assert {table["kind"] for table in everyone} == set(kinds.KINDS["agent"])
    for kind, part in itertools.product([*entrants.CANDIDATES, entrants.CROSSED], entrants.CHOSEN):
        candidates, (chosen,) = (
            suite.variants(entrants.tables([kind], {}, False, tune, part)[:1])
            for tune in (True, False)
        )
        assert len(candidates) == 12 and chosen.key in [each.key for each in candidates]


def test_every_world_has_a_true_optimum(tmp_path):
    suite = Suite(Runner(), worlds.WORLDS, worlds.FULL, tmp_path, tmp_path)
    for world in worlds.WORLDS.values():
        spec = suite._spec(world, [{"kind": "random"}], 1)
        assert spec.preflight(spec.agents[0], spec.environments[0]).optimum != "greedy"


def test_shares_have_paired_intervals_and_a_failure_costs_the_score(rng):
    luck = rng.lognormal(0, 0.5, 400)
    values = np.array([0.1, 0.2, 0.01, 1])[:, None] * luck * rng.lognormal(0, 0.1, (4, 400))
    values[2, 7] = np.nan
    regrets = xr.DataArray(values, {"agent": ["a", "b", "c", "random"], "seed": range(400)})
    played = {
        "one": WorldRegrets(regrets, "exact", {}),
        "two": WorldRegrets(regrets[[1, 3]], "exact", {"a": "It needs categories."}),
    }
    scores = scores_of(played)
    row = scores.iloc[1]
    for name, numerator in (("regret_share", values[1]), ("gap", values[1] - values[0])):
        pair = (numerator, values[3])
        expected = stats.bootstrap(pair, lambda x, y: x.mean() / y.mean(), paired=True, rng=rng)
        assert row[name] == pytest.approx(numerator.mean() / values[3].mean())
        found = row[f"{name}_ci_low"], row[f"{name}_ci_high"]
        assert found == pytest.approx(expected.confidence_interval, abs=3e-4)
    assert row["best_agent"] == "a" and list(standings(scores).index) == ["b", "random", "a", "c"]
    (table,) = outputs.details(scores)
    assert table["one"][1].startswith("**0.10") and table["one"][2] == "failed"
    assert table["two"][1] == "–"


@pytest.mark.slow
def test_the_command_tunes_scores_and_resumes(dmnl, tmp_path, monkeypatch):  # noqa: F811
    few = {
        "liked": worlds.World("", SMALL),
        "plain": worlds.World("", SMALL | {"diversity": "off"}),
    }
    monkeypatch.setattr(worlds, "WORLDS", few)
    monkeypatch.setattr(worlds, "QUICK", worlds.Size("quick", 300, 16, 8))
    agents = [{"kind": "ofu-dmnl", "name": "mine", "radius": [0.1, 50.0]}]
    written(tmp_path / "agents.toml", {"agents": agents})
    line = "suite agents.toml --quick --agents mine,tests.plugins:FirstItems"
    status, out, _ = dmnl(line)
    scores = pd.read_csv(tmp_path / "suite" / "scores.csv").set_index(["world", "agent"])
    assert status == 0 and "FirstItems" in out
    mine = scores.loc["liked", "mine"]
    ours, chance = (
        dj.simulate(dj.Synthetic(**SMALL), agent, 300, 16).regret[:, -1].mean()
        for agent in (dj.OFUDMNL(radius=0.1), dj.Random())
    )
    assert mine["regret_share"] == pytest.approx(float(ours / chance), rel=1e-3)
    assert mine["settings"] == "kind=ofu-dmnl radius=0.1"
    assert "learns λ" in scores.loc[("plain", "mine"), "cannot_play"]
    for name in ("scores.md", "scores.tex"):
        assert f"{mine['regret_share']:.3f}" in (tmp_path / "suite" / name).read_text()
    assert (tmp_path / "suite" / "scores.png").exists() and dmnl(line)[:2] == (0, out)
    records = [json.loads(path.read_text()) for path in tmp_path.rglob("run.json")]
    assert len(records) == 4 and not any(record["runs_computed"] for record in records)

    # A later part joins the folder, with a tuning and a horizon of its own.
    later = worlds.World("", SMALL | {"num_ids": 9, "item_spread": 1.0}, part=2, length=2)
    monkeypatch.setattr(worlds, "WORLDS", few | {"pool": later})
    assert "T = 300 to 600" in dmnl(line)[1]
    computed = {
        path.parts[-4:-1]: json.loads(path.read_text())["runs_computed"]
        for path in tmp_path.rglob("run.json")
    }
    assert {place for place, runs in computed.items() if runs} == {
        ("quick-2", stage, "pool") for stage in ("tuning", "scoring")
    }


def test_the_mean_score_has_the_bootstraps_interval_although_worlds_share_seeds(rng):
    luck = rng.lognormal(0, 0.5, 400)
    values = np.array([0.1, 1, 0.3, 1])[:, None] * rng.lognormal(0, 0.1, (4, 400))
    values[::2] *= luck
    coords = {"agent": ["a", "random"], "seed": range(400)}
    played = {n: WorldRegrets(xr.DataArray(values[n : n + 2], coords), "exact", {}) for n in (0, 2)}

    def mean(*rows):
        return (rows[0].mean() / rows[1].mean() + rows[2].mean() / rows[3].mean()) / 2

    found = mean_scores(played).loc["a"]
    expected = stats.bootstrap(values, mean, paired=True, n_resamples=3000, rng=rng)
    assert found["mean"] == pytest.approx(mean(*values))
    assert [*found[1:]] == pytest.approx(expected.confidence_interval, abs=1e-3)


class NeedsCategories(LinUCB):
    def __init__(self, problem, rng, radius=0.3):
        if problem.diversity is None:
            raise dj.InputError("It needs a g.")
        super().__init__(problem, rng, radius)


def test_from_python_it_scores_any_agents_in_our_worlds_and_ones_own(tmp_path, monkeypatch, dmnl):  # noqa: F811
    monkeypatch.setattr(worlds, "QUICK", worlds.Size("quick", 60, 4, 2))
    mine = {"mine": dj.Synthetic(**SMALL), "plain": SMALL | {"diversity": "off"}}
    agents = [{"kind": NeedsCategories, "radius": [0.3, 99.0]}, dj.C2UCB()]
    found = dj.run_suite(agents, worlds=["paper", mine], quick=True, out=tmp_path / "suite")
    scores = found.scores.set_index(["world", "agent"])
    ours, chance = (
        float(dj.simulate(mine["mine"], a, 60, 4).regret[:, -1].mean())
        for a in (dj.C2UCB(), dj.Random())
    )
    assert scores.loc[("mine", "c2ucb"), "regret_share"] == pytest.approx(ours / chance, rel=1e-3)
    assert scores.loc[("plain", "NeedsCategories"), "cannot_play"] == "It needs a g."
    assert found.summary.set_index("agent")["worlds"].to_dict() == {
        "c2ucb": 3,
        "NeedsCategories": 2,
    }
    assert found.summary["mean"][0] == pytest.approx(scores["regret_share"][:, "c2ucb"].mean())
    assert found.scores.columns.equals(pd.read_csv(tmp_path / "suite" / "scores.csv").columns)

    written(tmp_path / "mine.toml", {"worlds": {"mine": SMALL}, "agents": [{"kind": "c2ucb"}]})
    assert dmnl("suite mine.toml --quick --worlds mine --out again")[0] == 0
    again = pd.read_csv(tmp_path / "again" / "scores.csv")
    assert again["regret_share"].tolist() == pytest.approx([ours / chance, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"worlds": ["papr"]}, "Did you mean 'paper'"),
        ({"worlds": []}, "worlds is empty"),
        ({"worlds": [dj.Synthetic()]}, "needs a name"),
        ({"worlds": {"Paper": {}}}, "is taken"),
        ({"worlds": {"../up": {}}}, "letters, digits"),
        ({"worlds": {"mine": {"dim": [2, 3]}}}, "has a list of settings"),
        ({"worlds": {"mine": {"loyalty": 1.0}}}, "reacts to offers"),
        ({"worlds": {"mine": SMALL | {"num_items": 2}}}, "no regret to compare with"),
        ({"agents": [dj.MMR(), dj.MMR(relevance=0.1)]}, "Two agents are called 'mmr'"),
        ({"agents": {"random": dj.MMR()}}, "Two agents are called 'random'"),
    ],
)
def test_bad_worlds_and_agents_are_refused(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.run_suite(**{"agents": [plugins.FirstItems()]} | options, quick=True)


def test_a_kind_has_its_tuned_settings_under_any_name():
    def table(agents):
        return entrants.tables(*entrants.named(agents), quick=True, tune=False, part=1)[0]

    assert table({"baseline": "ofu-dmnl"}) == table(["ofu-dmnl"]) | {"name": "baseline"}


def test_no_command_writes_over_a_sweep(dmnl, tmp_path):  # noqa: F811
    dj.run_sweep({"horizon": 10, "seeds": 2, "agents": ["random"]}, tmp_path / "sweep")
    before = snapshot(tmp_path)
    for command in ("suite", "reproduce"):
        status, _, errors = dmnl(f"{command} --quick --out sweep")
        assert status == 2 and "holds a sweep" in errors and snapshot(tmp_path) == before

"""Editing an agent in a folder, tuning for each value of an axis, and lists of points."""

import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from tests.sweep.common import ENVIRONMENT, computed, spec
from tests.sweep.test_folders import TINY, by_global, interrupt


def with_radii(*radii, **changes):
    agents = [{"kind": "ofu-dmnl", "radius": list(radii)}, {"kind": "ofu-dmnl", "name": "fixed"}]
    return spec(agents=agents, **changes)


@pytest.mark.slow
@pytest.mark.parametrize("compile", ["quick", "thorough"])
def test_a_changed_setting_replaces_only_its_own_runs_in_a_shared_batch(tmp_path, compile):
    first = dj.run_sweep(with_radii(0.1, 3.0), tmp_path, compile=compile)
    with pytest.warns(dj.ResultWarning, match="ofu-dmnl are replaced: radius was 0.1 .*earlier-1"):
        second = dj.run_sweep(with_radii(9.0, 3.0), tmp_path, compile=compile)
    assert computed(tmp_path) == 31
    xr.testing.assert_equal(second.isel(agent=[1, 2]), first.isel(agent=[1, 2]))
    alone = dj.simulate(dj.Synthetic(**ENVIRONMENT), dj.OFUDMNL(radius=9.0), 100, 31, points=5)
    assert np.isclose(second["regret"][0], alone.regret, atol=1e-4).all(-1).mean() > 0.9
    xr.testing.assert_equal(dj.run_sweep(with_radii(9.0, 3.0), tmp_path), second)
    assert computed(tmp_path) == 0 and not (tmp_path / "earlier-2").exists()
    xr.testing.assert_equal(dj.run_sweep(with_radii(0.1, 3.0), tmp_path / "earlier-1"), first)
    assert computed(tmp_path / "earlier-1") == 0


@pytest.mark.slow
def test_an_unfinished_batch_goes_on_without_the_runs_that_were_replaced(tmp_path):
    size, way = {"horizon": 40_000, "seeds": 16}, {"compile": "thorough"}
    expected = dj.run_sweep(with_radii(0.1, 3.0, **size), **way)
    with pytest.raises(KeyboardInterrupt):
        options = {"progress": interrupt, "checkpoint_seconds": 0.001, **way}
        dj.run_sweep(with_radii(0.1, 3.0, **size), tmp_path, **options)
    assert any(tmp_path.glob("store/checkpoint-*"))
    with pytest.warns(dj.ResultWarning, match="replaced"):
        found = dj.run_sweep(with_radii(3.0, **size), tmp_path, **way)
    xr.testing.assert_equal(found["regret"][0], expected["regret"][1])


def test_an_edit_replaces_an_agents_runs_of_every_command_and_no_others(tmp_path, monkeypatch):
    def content(item, seeds):
        edited = by_global(item, monkeypatch)
        return edited | {"seeds": seeds, "agents": [*edited["agents"], "random"]}

    dj.run_sweep(content(0, 2), tmp_path)
    first = dj.run_sweep(content(0, 6), tmp_path)
    with pytest.warns(dj.ResultWarning, match="Picks are replaced: its code no longer"):
        second = dj.run_sweep(content(2, 6), tmp_path)
    assert computed(tmp_path) == 6 and (second["reward"][0] > first["reward"][0]).all()
    xr.testing.assert_equal(second["reward"][1], first["reward"][1])


def test_a_python_agents_edit_is_seen_even_if_no_replayed_round_shows_it(tmp_path):
    def run(last_round, comment):
        source = f'''
class Late:
    def __init__(self, problem, rng): self.round = 0
    def select(self, context):
        """{comment}"""
        return [int(self.round > {last_round})]
    def update(self, *seen): self.round += 1
'''
        exec(source, names := {})
        dj.run_sweep(TINY | {"agents": [names["Late"]]}, tmp_path)
        return computed(tmp_path)

    assert (run(100, "First."), run(100, "Second.")) == (6, 0)
    with pytest.warns(dj.ResultWarning, match="Late are replaced"):
        assert run(200, "Second.") == 6


@pytest.mark.slow
def test_tuning_per_axis_picks_each_values_winner_and_its_spec_reruns_that(tmp_path):
    rewards = [0.0, 0.3]
    agents = [{"kind": "ofu-mnl-dr", "diversity_reward": rewards}, "random"]
    environment = {"diversity_weight": [0.0, 0.99], "outside_weight": [1.0, 2.0]}
    content = spec(environment, agents=agents, horizon=600, points=[10, 100, 500])
    tuned = dj.tune(content, tmp_path, per=["diversity_weight"], tuning_horizon=400)
    means = tuned.trials["regret"].sel(round=400).mean(["seed", "outside_weight"])[:2]
    best = [rewards[index] for index in means.argmin("agent").to_numpy()]
    assert best == rewards and "for diversity_weight = 0.99: best of 2" in tuned.report
    assert tuned.results["agent"].to_numpy().tolist() == ["ofu-mnl-dr", "random"]
    every = dj.run_sweep(content)["regret"]
    for index in (0, 1):
        np.testing.assert_allclose(tuned.results["regret"][0, index], every[index, index], 1e-4)
    xr.testing.assert_equal(dj.run_sweep(tmp_path / "tuned.toml", tmp_path), tuned.results)
    assert computed(tmp_path) == 0
    with pytest.raises(dj.InputError, match="swept setting 'dim'"):
        dj.tune(content, per="dim")


@pytest.mark.parametrize(
    ("wheres", "words"),
    [
        ([{"dim": 2}], "0 tables for the environment with {'dim': 3"),
        ([{"dim": 2}, {"dim": 3}, {"dim": 3}], "2 tables"),
        ([{"dims": 2}], "axis in where"),
        ([{"dim": 2}, {}], "Two agents are called"),
    ],
)
def test_each_environment_needs_one_table_of_each_name(wheres, words):
    agents = [{"kind": "random", "where": where} for where in wheres]
    with pytest.raises(dj.InputError, match=words):
        dj.run_sweep(spec({"dim": [2, 3]}, agents=agents))


def test_listed_points_are_those_rounds_of_the_full_curve_and_each_horizon():
    env, options = dj.Synthetic(**ENVIRONMENT), {"horizon": [20, 50], "agents": ["random"]}
    full = dj.simulate(env, dj.Random(), 50, 31, points=50).regret
    trace = dj.simulate(env, dj.Random(), 50, 31, points=np.array([30.0, 1, 3, 3]))
    assert trace.rounds.tolist() == [1, 3, 30, 50]
    np.testing.assert_array_equal(trace.regret, full[:, trace.rounds - 1])
    short = dj.run_sweep(spec(points=[1, 3, 30], **options))["regret"].sel(horizon=20)
    np.testing.assert_array_equal(short.dropna("round")[0], full[:, np.array([0, 2, 19])])
    for points in ([], [0, 5], [51], [1.5], [[1]], ["1"], [np.nan]):
        with pytest.raises(dj.InputError, match="points must be"):
            dj.simulate(env, dj.Random(), 50, 1, points=points)


@pytest.mark.parametrize("dimension", ["agent", "seed", "round"])
def test_results_without_a_dimension_are_refused_in_words(dimension):
    results = dj.run_sweep(spec(agents=["random"], horizon=10))
    with pytest.raises(dj.InputError, match=f"no dimension '{dimension}'"):
        dj.summarize(results.isel({dimension: -1}, drop=True))
    assert len(dj.summarize(results.isel({dimension: [-1]}))) == 1


@pytest.mark.parametrize(
    ("other", "dimension", "words"),
    [
        ({}, "seed", "seed 0 twice"),
        ({}, "agent", "agent 'random' twice"),
        ({"seeds": [40], "environment": {"dim": 2}}, "seed", "environments have different"),
        ({"seeds": [40], "agents": [{"kind": "mmr", "name": "random"}]}, "seed", "agents have"),
    ],
)
def test_results_joined_by_hand_are_refused_if_they_cannot_be_pooled(other, dimension, words):
    content = spec(agents=["random"], horizon=10)
    first, more = dj.run_sweep(content), dj.run_sweep(content | {"seeds": [50]})
    joined = xr.concat([first, dj.run_sweep(content | other)], dimension, data_vars="minimal")
    for report in (dj.summarize, dj.plot, dj.fit_exponent):
        with pytest.raises(dj.InputError, match=words):
            report(joined)
    assert dj.summarize(xr.concat([first, more], "seed", data_vars="minimal"))["seeds"][0] == 32

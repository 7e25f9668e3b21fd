"""A sweep that is split over a job array, and joined again."""

import os
import shutil
import signal

import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from tests import plugins
from tests.cli.test_commands import dmnl  # noqa: F401
from tests.sweep.common import computed, forked, snapshot, spec, written
from tests.sweep.test_folders import TINY, by_global, constant, picking
from tests.sweep.test_processes import wait_for_new_work


def in_shards(content, folder, count):
    parts = [folder / str(number) for number in range(count)]
    for number, part in enumerate(parts):
        dj.run_sweep(content, part, shard=f"{number}/{count}")
    return parts


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_three_shards_with_one_killed_merge_to_the_same_bits(tmp_path):
    agents = [{"kind": "ofu-dmnl", "radius": [0.1, 0.3]}, "random"]
    content = spec({"diversity_weight": [0.3, 0.6]}, horizon=8000, seeds=200, agents=agents)
    expected, killed = dj.run_sweep(content, tmp_path / "whole"), tmp_path / "1"
    arguments = ("run", written(tmp_path / "spec.toml", content), "--out", killed, "--shard", "1/3")
    process = forked(*arguments, "--checkpoint-seconds", 0.01, errors=tmp_path / "errors")
    wait_for_new_work(process, killed, tmp_path / "errors")
    os.kill(process.pid, signal.SIGKILL)
    process.join()
    with pytest.raises(dj.InputError, match="not finished"):
        dj.merge_results([killed], tmp_path / "early")
    first, second, third = in_shards(content, tmp_path, 3)
    assert {computed(first), computed(third)} <= {399, 402}
    for name, parts in {"a": [third, first, second], "b": [second, third, first]}.items():
        xr.testing.assert_identical(dj.merge_results(parts, tmp_path / name), expected)
    for name in ("summary.csv", "runs.csv"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    xr.testing.assert_identical(dj.run_sweep(content, tmp_path / "a"), expected)
    assert computed(tmp_path / "a") == 0


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [[4, 3], [*range(7)]])
def test_a_merged_folder_has_failures_and_terms_and_can_be_extended(tmp_path, seeds):
    g = {"kind": "by-attribute", "genre": "exponential", "brand": "exponential"}
    environment = {"attributes": {"genre": 3, "brand": 2}, "diversity": g, "dim": [2, 3]}
    environment["diversity_weight"] = {"genre": 0.3, "brand": 0.2}
    agents = [{"kind": plugins.FirstItems, "blow_up": [0.0, 1e30]}]
    content = spec(environment, horizon=10, seeds=seeds, points=[1, 5], agents=agents)
    with pytest.warns(dj.ResultWarning, match="non-finite"):
        expected, parts = dj.run_sweep(content), in_shards(content, tmp_path, 3)
        before = snapshot(parts[0])
        xr.testing.assert_identical(dj.merge_results(parts, tmp_path / "all"), expected)
        dj.run_sweep(content | {"seeds": [*seeds, 99]}, tmp_path / "all")
    assert computed(tmp_path / "all") == 4 and snapshot(parts[0]) == before
    assert np.ptp([computed(part) for part in parts]) <= 2


def test_a_shard_counts_its_failures_among_its_own_runs(tmp_path):
    agents = [{"kind": plugins.FirstItems, "blow_up": [0.0, 1e30]}]
    content = spec(horizon=10, seeds=6, agents=agents)
    with pytest.warns(dj.ResultWarning, match="of 12 runs turned non-finite"):
        failed = ~dj.run_sweep(content)["finite"].sel(seed=[1, 4])
    with pytest.warns(dj.ResultWarning, match=f"{failed.sum().item()} of 4 runs turned"):
        dj.run_sweep(content, tmp_path, shard="1/3")


def test_parts_that_do_not_belong_together_are_named(tmp_path, monkeypatch):
    content = by_global(0, monkeypatch)
    first, second, third = in_shards(content, tmp_path, 3)
    shutil.copytree(second, copy := tmp_path / "copy")
    dj.run_sweep(content | {"horizon": 7}, longer := tmp_path / "longer", shard="2/3")
    dj.run_sweep(content, halves := tmp_path / "halves", shard="1/2")
    dj.run_sweep(by_global(2, monkeypatch), edited := tmp_path / "edited", shard="2/3")
    for parts, words in [
        ([first, third], "missing 1/3"),
        ([first, second, copy], "1/3 is in .* and .*copy; missing 2/3"),
        ([first, second, longer], "horizon was 6 and is now 7"),
        ([first, halves], "shards was 3 and is now 2"),
        ([first, second, edited], "the code in the runs of Picks differs"),
        ([first, tmp_path], "not the folder of a sweep"),
        (first, "must be a list"),
    ]:
        with pytest.raises(dj.InputError, match=words):
            dj.merge_results(parts, tmp_path / "all")
    assert not (tmp_path / "all").exists()
    with pytest.raises(dj.InputError, match="not an empty folder"):
        dj.merge_results([first, second, third], first)


def test_a_shard_is_never_taken_for_the_whole(tmp_path):
    content = picking(constant)
    part = dj.run_sweep(content, tmp_path, shard="0/2")
    for call in (lambda: dj.summarize(part), lambda: dj.load_results(tmp_path)):
        with pytest.raises(dj.InputError, match="one shard"):
            call()
    for shard, words in [
        ("1/2", "shard was '0/2'"),
        (None, "shard was '0/2'"),
        ("2/2", "from 0 to n - 1"),
        (1, "such as 0/8"),
        ("0/7", "6 runs, too few"),
    ]:
        with pytest.raises(dj.InputError, match=words):
            dj.run_sweep(content, tmp_path, shard=shard)


@pytest.mark.slow
def test_the_commands_split_and_merge(dmnl, tmp_path):  # noqa: F811
    run = f"run --agents random --horizon {TINY['horizon']} --seeds 5"
    assert "Runs: 3 " in dmnl(f"{run} --shard 0/2 --out p/0 --dry-run")[1]
    for number in (0, 1):
        assert "dmnl merge" in dmnl(f"{run} --shard {number}/2 --out p/{number}")[1]
    assert dmnl("merge p/1 p/0 --out all")[0] == 0 and (tmp_path / "all" / "regret.png").exists()
    assert "Computed 0 of 5" in dmnl(f"{run} --out all")[1]

import errno
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.simulation import executor, faults
from dmnl_jax.stored import files
from dmnl_jax.sweep.store import OUTPUTS, locked
from tests import plugins, samples
from tests.sweep.common import ENVIRONMENT, assert_same_runs, computed, snapshot, spec


@pytest.mark.slow
def test_a_sweep_equals_simulate_and_writes_its_five_files(tmp_path):
    agents = [{"kind": "ofu-dmnl", "name": "=$mine_$", "radius": [0.1, 0.3]}, "random"]
    results = dj.run_sweep(
        spec({"diversity_weight": [0.3, 0.6]}, agents=agents, horizon=[50, 100]), tmp_path
    )
    env = dj.Synthetic(**ENVIRONMENT, diversity_weight=0.6)
    trace = jax.device_get(dj.simulate(env, dj.OFUDMNL(radius=0.3), 50, 31, points=5))
    one = results.sel(agent="=$mine_$ radius=0.3", diversity_weight=0.6, horizon=50)
    np.testing.assert_allclose(
        one["regret"].sel(round=np.asarray(trace.rounds)), trace.regret, atol=1e-5
    )
    assert {path.name for path in tmp_path.iterdir()} == {*OUTPUTS, "store"}
    with xr.open_dataset(tmp_path / "results.nc") as stored:
        xr.testing.assert_equal(stored, results)

    summary, runs = (pd.read_csv(tmp_path / name) for name in ("summary.csv", "runs.csv"))
    assert list(summary)[:6] == [
        "agent",
        "diversity_weight",
        "horizon",
        "radius",
        "seeds",
        "regret_mean",
    ]
    assert (len(summary), len(runs), set(runs["agent"])) == (12, 12 * 31, {"'=$mine_$", "random"})
    where = "radius == 0.3 and diversity_weight == 0.6 and horizon == 50"
    np.testing.assert_allclose(runs.query(where)["regret"], trace.regret[:, -1], atol=1e-5)
    row = summary.query(where).iloc[0]
    assert row["regret_mean"] == pytest.approx(trace.regret[:, -1].mean(), abs=1e-5)
    assert row["diversity"] == pytest.approx(trace.diversity.mean(), abs=1e-5)
    assert row["exploration_share"] == pytest.approx(trace.exploration_rounds[:, -1].mean() / 50)


@pytest.mark.slow
def test_a_grid_of_100_real_configurations_compiles_once_per_agent():
    values = np.linspace(0.1, 0.9, 5).tolist()
    agents = [{"kind": kind, "radius": values[:4]} for kind in ("ofu-mnl-plus", "ofu-mnl-dr")]
    content = spec(
        {"diversity_weight": values, "diversity": {"rho": values}}, agents=agents, seeds=7
    )
    compilations = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        results = dj.run_sweep(content)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert results["finite"].sum() == 2 * 100 * 7 and len(compilations) == 2


@pytest.mark.slow
def test_batch_size_changes_no_draw():
    assert_same_runs(dj.run_sweep(spec(), memory=2e5), dj.run_sweep(spec()))


@pytest.mark.slow
def test_more_seeds_and_values_compute_only_what_is_missing(tmp_path):
    first = dj.run_sweep(spec(), tmp_path)
    xr.testing.assert_identical(
        dj.run_sweep(spec({"norm_bound": 1}), tmp_path).drop_attrs(), first.drop_attrs()
    )
    assert computed(tmp_path) == 0
    wider = dj.run_sweep(
        spec({"diversity_weight": [0.2, 0.5]}, seeds=list(range(45))[::-1]), tmp_path
    )
    assert computed(tmp_path) == 90 - 31 and wider["finite"].all()
    kept = wider.sel(diversity_weight=0.5, seed=first["seed"], drop=True)
    xr.testing.assert_equal(kept, first)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (spec(horizon=200), "horizon was 100 and is now 200"),
        (spec({"dim": 4}), "dim was 3 and is now 4"),
        (spec(seeds=20), "11 of its seeds"),
        (spec(points=4), "points was 5"),
        (spec(agents=["random"]), "its agent ofu-dmnl is not in this one"),
    ],
)
def test_another_spec_is_refused_and_overwrites_nothing(tmp_path, other, message):
    dj.run_sweep(spec(), tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(dj.InputError, match=message):
        dj.run_sweep(other, tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_a_changed_catalog_is_refused_but_a_moved_one_is_not(tmp_path):
    def run(name, films):
        dj.save_catalog(dj.build_catalog(samples.reviews(), items=films, dim=3), tmp_path / name)
        environment = {
            "kind": "catalog",
            "path": tmp_path / name,
            "diversity": {"kind": "levels"},
            "num_items": 6,
        }
        return dj.run_sweep(spec() | {"environment": environment}, tmp_path / "out")

    assert run("a.nc", samples.films())["optimum"] == "enumeration"
    run("b.nc", samples.films())
    assert computed(tmp_path / "out") == 0
    with pytest.raises(dj.InputError, match=r"catalog.* has changed"):
        run("b.nc", samples.films(23))


def test_a_folder_in_use_or_with_a_strangers_files_is_refused(tmp_path):
    with locked(tmp_path), pytest.raises(dj.InputError, match="Another process"):
        dj.run_sweep(spec(), tmp_path)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(dj.InputError, match="would be overwritten"):
        dj.run_sweep(spec(), tmp_path)
    assert snapshot(tmp_path) == {tmp_path / "summary.csv": b"mine"}


@pytest.mark.slow
@pytest.mark.parametrize("writes_that_fit", range(6))
def test_a_full_disk_leaves_a_folder_that_resumes(tmp_path, monkeypatch, writes_that_fit):
    room = iter(range(writes_that_fit))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(files.os, "fsync", fsync)
        dj.run_sweep(spec(), tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    xr.testing.assert_identical(dj.run_sweep(spec(), tmp_path), dj.run_sweep(spec()))


@pytest.mark.slow
def test_a_folder_that_holds_no_work_takes_a_corrected_spec(tmp_path):
    def interrupt(step, done, total):
        if step.startswith("Compiling"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dj.run_sweep(spec(horizon=10**8), tmp_path, progress=interrupt)
    assert dj.run_sweep(spec(), tmp_path)["finite"].all()


def test_a_damaged_batch_is_computed_again(tmp_path):
    first = dj.run_sweep(spec(), tmp_path)
    (tmp_path / "store" / "done-0-0.npz").write_bytes(b"PK\x03\x04")
    with pytest.warns(dj.ResultWarning, match="damaged"):
        xr.testing.assert_identical(dj.run_sweep(spec(), tmp_path), first)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["ts-mnl", plugins.Replica()])
def test_an_interrupted_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch, agent):
    monkeypatch.setattr(executor, "SLICE_SECONDS", 1e-6)
    content, played = spec(agents=[agent]), []

    def interrupt(step, done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dj.run_sweep(content, tmp_path, progress=interrupt, compile="thorough")
    assert list(tmp_path.glob("store/checkpoint-*"))
    resumed = dj.run_sweep(
        content, tmp_path, progress=lambda step, done, total: played.append(done)
    )
    assert len(played) < 0.75 * 100 + 8 and not list(tmp_path.glob("store/checkpoint-*"))
    monkeypatch.undo()
    xr.testing.assert_identical(resumed, dj.run_sweep(content, compile="thorough"))


def test_runs_that_turn_non_finite_are_reported_and_never_averaged_in():
    agents = [{"kind": "tests.plugins:FirstItems", "blow_up": [0.0, 10.0]}]
    with pytest.warns(dj.ResultWarning, match="FirstItems: .* of 62 runs turned non-finite"):
        results = dj.run_sweep(spec(agents=agents))
    sound = results["finite"][1].to_numpy()
    row = dj.summarize(results).iloc[1]
    assert 0 < sound.sum() < 31 and (row["seeds"], row["failed"]) == (sound.sum(), (~sound).sum())
    assert set(results["failure"][1, ~sound].values) == {faults.DESCRIPTIONS[faults.Cause.STATE]}
    assert row["regret_mean"] == pytest.approx(results["regret"][0, sound, -1].mean())


@pytest.mark.slow
def test_tuning_chooses_on_other_seeds_and_writes_a_spec_that_runs(tmp_path):
    tuned = dj.tune(
        spec(agents=[{"kind": "ofu-dmnl", "radius": [50.0, 0.1, 20.0]}], horizon=400), tmp_path
    )
    assert tuned.spec["agents"][0]["radius"] == 0.1 and "best of 3; at the edge" in tuned.report
    assert not set(tuned.trials["seed"].to_numpy()) & set(tuned.results["seed"].to_numpy())
    assert tomllib.loads((tmp_path / "tuned.toml").read_text()) == tuned.spec
    xr.testing.assert_equal(dj.run_sweep(tmp_path / "tuned.toml"), tuned.results)
    with pytest.raises(dj.InputError, match="nothing to tune"):
        dj.tune(spec())

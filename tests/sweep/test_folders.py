"""A folder never returns another program's numbers, and never strands its own."""

import errno
import fcntl
import functools
import json
import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.report import plots
from dmnl_jax.stored import files
from dmnl_jax.sweep import recognition, store
from tests import plugins
from tests.sweep.common import computed, snapshot, spec

FIRST = 0
TINY = {"horizon": 6, "seeds": 6, "points": 2, "environment": {"kind": plugins.Shelf, "noise": 0.5}}


@dj.pytree
class Picks:
    """Offers the one item that `pick` names."""

    pick: object = None

    def init(self, problem):
        return jnp.zeros((), int)

    def select(self, key, state, context):
        return jnp.array([self.pick(state), -1])

    def update(self, state, context, assortment, choice):
        return state + 1


def picking(pick):
    return TINY | {"agents": [{"kind": Picks, "pick": pick}]}


def constant(round, *, item=0):
    return item + FIRST


def by_partial(item, patch):
    return picking(functools.partial(constant, item=item))


def by_jit(item, patch):
    return picking(jax.jit(lambda round: item))


def by_keyword_default(item, patch):
    patch.setattr(constant, "__kwdefaults__", {"item": item})
    return picking(constant)


def by_global(item, patch):
    patch.setitem(constant.__globals__, "FIRST", item)
    return picking(constant)


def by_late_method(item, patch):
    patch.setattr(Picks, "update", lambda self, state, *seen: jnp.where(state > 4, item, state + 1))
    return picking(constant)


def by_field_default(item, patch):
    @dj.pytree
    class Defaults(plugins.FirstItems):
        blow_up: float = item / 100

    return TINY | {"agents": [Defaults()]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "written", [by_partial, by_jit, by_keyword_default, by_global, by_late_method, by_field_default]
)
def test_changed_code_runs_again_and_unchanged_code_does_not(tmp_path, monkeypatch, written):
    first = dj.run_sweep(written(0, monkeypatch), tmp_path)
    xr.testing.assert_equal(dj.run_sweep(written(0, monkeypatch), tmp_path), first)
    assert computed(tmp_path) == 0
    with pytest.warns(dj.ResultWarning, match="no longer computes what it did"):
        dj.run_sweep(written(2, monkeypatch), tmp_path)
    assert computed(tmp_path) == 6
    xr.testing.assert_equal(dj.load_results(tmp_path / "earlier-1"), first)


def test_a_changed_environment_or_metric_is_refused(tmp_path, monkeypatch):
    content = TINY | {"agents": ["random"], "metrics": {"own": lambda turn: turn.reward + FIRST}}
    dj.run_sweep(content, tmp_path)
    before = snapshot(tmp_path)
    monkeypatch.setitem(constant.__globals__, "FIRST", 1)
    with pytest.raises(dj.InputError, match="no longer computes what it did"):
        dj.run_sweep(content, tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_a_changed_global_reaches_an_agent_that_was_compiled_before(monkeypatch):
    agent = dj.OFUMNLPlus(radius=lambda round: 50.0 * FIRST)
    before = dj.simulate(plugins.Shelf(), agent, 6, 6, points=1).within_radius
    monkeypatch.setitem(constant.__globals__, "FIRST", 1)
    after = dj.simulate(plugins.Shelf(), agent, 6, 6, points=1).within_radius
    assert (before.max(), after.min()) == (0, 1)


@pytest.mark.slow
def test_after_an_upgrade_stored_runs_are_repeated_to_tell(tmp_path, monkeypatch):
    first = dj.run_sweep(by_global(0, monkeypatch), tmp_path)
    monkeypatch.setattr(recognition, "toolchain", lambda: "another")
    xr.testing.assert_equal(
        dj.run_sweep(picking(lambda round: round * 0), tmp_path)["regret"], first["regret"]
    )
    assert computed(tmp_path) == 0
    monkeypatch.setattr(recognition, "toolchain", lambda: "a third")
    with pytest.warns(dj.ResultWarning, match="no longer computes what it did"):
        dj.run_sweep(by_global(2, monkeypatch), tmp_path)
    assert computed(tmp_path) == 6


def test_functions_along_an_axis_keep_their_own_runs(tmp_path):
    content = picking([functools.partial(constant, item=item) for item in (0, 2)])
    first = dj.run_sweep(content, tmp_path)
    assert (first["reward"][0] < first["reward"][1]).all() and len(set(first["agent"].values)) == 2
    xr.testing.assert_equal(dj.run_sweep(content, tmp_path), first)
    assert computed(tmp_path) == 0


@pytest.mark.slow
def test_a_setting_that_one_kind_lacks_is_computed_once(tmp_path):
    agents = [{"kind": ["ofu-dmnl", "random"], "name": "either", "radius": [0.1, 0.3]}]
    found = dj.run_sweep(spec(agents=agents), tmp_path)
    assert computed(tmp_path) == 3 * 31 and found["finite"].all()
    np.testing.assert_array_equal(found["regret"][2], found["regret"][3])
    xr.testing.assert_equal(dj.run_sweep(spec(agents=agents), tmp_path), found)
    assert computed(tmp_path) == 0


def interrupt(step, done, total):
    if step.startswith("Running") and done:
        raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("finished_before", [0, 3])
def test_an_interrupted_typo_is_set_aside_and_can_still_go_on(tmp_path, finished_before):
    content = picking(constant)
    if finished_before:
        dj.run_sweep(content | {"seeds": finished_before}, tmp_path)
    with pytest.raises(KeyboardInterrupt):
        dj.run_sweep(content | {"seeds": 2000}, tmp_path, progress=interrupt)
    with pytest.warns(dj.ResultWarning, match="1,994 of its seeds.* now in .*earlier-1"):
        found = dj.run_sweep(content, tmp_path)
    assert computed(tmp_path) == 6 - finished_before
    xr.testing.assert_allclose(found, dj.run_sweep(content))
    assert dj.run_sweep(content | {"seeds": 2000}, tmp_path / "earlier-1")["finite"].all()
    assert computed(tmp_path / "earlier-1") < 2000 - finished_before


@pytest.mark.slow
def test_a_tuned_folder_takes_a_longer_list_with_another_winner(tmp_path):
    def tune(radii):
        return dj.tune(spec(agents=[{"kind": "ofu-dmnl", "radius": radii}], horizon=400), tmp_path)

    first = tune([50.0, 20.0])
    with pytest.warns(dj.ResultWarning, match="radius was .* now in"):
        assert tune([50.0, 20.0, 0.1]).spec["agents"][0]["radius"] == 0.1
    assert computed(tmp_path / "tuning") == 31
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "earlier-1" / "results.nc"), first.results)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_sweep_warns_and_resumes(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, "no locks")

    dj.run_sweep(picking(constant), tmp_path)
    (tmp_path / "store" / "lock").write_text("left by a killed process")
    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(dj.ResultWarning, match="has no locks"):
        assert dj.run_sweep(picking(constant), tmp_path)["finite"].all()


def test_results_that_another_program_has_locked_can_be_read(tmp_path):
    expected = dj.run_sweep(picking(constant), tmp_path)
    with (tmp_path / "results.nc").open("r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        xr.testing.assert_equal(files.read_dataset(tmp_path / "results.nc", "results"), expected)


def test_a_failed_plot_costs_only_the_plot(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "plot", lambda _: 1 / 0)
    with pytest.warns(dj.ResultWarning, match="regret.png could not be drawn"):
        dj.run_sweep(picking(constant), tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["runs"] == 6


def test_a_finished_folder_keeps_its_outputs_unless_they_are_out_of_date(tmp_path):
    def rewritten(content):
        before = {name: path.stat().st_mtime_ns for name, path in outputs.items() if path.exists()}
        dj.run_sweep(content, tmp_path)
        return {
            name for name, path in outputs.items() if path.stat().st_mtime_ns != before.get(name)
        }

    outputs, content = {name: tmp_path / name for name in store.OUTPUTS}, picking(constant)
    assert rewritten(content) == {*outputs}
    assert rewritten(content) == {"run.json"}
    outputs["regret.png"].unlink()
    assert rewritten(content) == {*outputs}
    os.utime(outputs["summary.csv"], (later := time.time() + 1, later))
    assert rewritten(content) == {*outputs}
    assert rewritten(content | {"seeds": [5, 4, 3, 2, 1, 0]}) == {*outputs}


def test_a_user_with_no_home_gets_a_clear_error_for_a_path_in_it(monkeypatch, tmp_path):
    pwd = pytest.importorskip("pwd")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(dj.InputError, match=r"films\.nc"):
        dj.run_sweep(spec() | {"environment": {"kind": "catalog", "path": "~/films.nc"}}, tmp_path)


def test_one_call_reads_a_folder_as_the_sweep_returned_it(tmp_path):
    results = dj.run_sweep(spec(agents=["random"], horizon=20), tmp_path)
    for path in (tmp_path, str(tmp_path / "results.nc")):
        xr.testing.assert_equal(dj.load_results(path), results)
    (tmp_path / "results.nc").unlink()
    with pytest.raises(dj.InputError, match="not finished"):
        dj.load_results(tmp_path)
    with pytest.raises(dj.InputError, match="no results file"):
        dj.load_results(tmp_path / "absent")

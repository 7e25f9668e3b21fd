"""Files that any release has stored keep opening. The samples are beside this file."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.stored import files
from tests import plugins
from tests.sweep.common import computed

STORED = Path(__file__).parent


@pytest.mark.slow
def test_a_stored_sweep_opens_and_its_checkpoint_resumes(tmp_path):
    shutil.copytree(STORED / "checkpoint", tmp_path, dirs_exist_ok=True)
    assert len(list(tmp_path.glob("store/checkpoint-*"))) == 2
    resumed = dj.run_sweep(STORED / "spec.toml", tmp_path)
    stored = files.read_dataset(STORED / "results" / "results.nc", "results")
    xr.testing.assert_allclose(resumed[[*stored]], stored, atol=1e-4)
    assert dj.summarize(stored)["regret_mean"].notna().all()

    # Every column and key that a release wrote is still written.
    for name in ("summary.csv", "runs.csv"):
        assert set(pd.read_csv(STORED / "results" / name)) <= set(pd.read_csv(tmp_path / name))
    old, new = (json.loads((f / "run.json").read_text()) for f in (STORED / "results", tmp_path))
    assert set(old) <= set(new) and new["runs_computed"] < old["runs_computed"]


def test_a_stored_catalog_and_fit_open():
    env = dj.load_catalog(STORED / "catalog.nc", diversity=dj.LevelCoverage())
    assert env.items.features.shape == (24, 3) and env.items.levels.sum() == 42
    np.testing.assert_array_equal(env.items.revenues, np.arange(24) / 4)
    fit = dj.Fit.load(STORED / "fit")
    pd.testing.assert_frame_equal(
        fit.coefficients, pd.read_csv(STORED / "fit" / "coefficients.csv")
    )
    assert dj.load_catalog(STORED / "fit").diversity_weight == fit.statistics["diversity_weight"]


def test_a_stored_fit_with_a_catalog_of_version_2_brings_its_users():
    fit, env = dj.Fit.load(STORED / "fit-2"), dj.load_catalog(STORED / "fit-2")
    assert fit.catalog.attrs["format_version"] == 2 and len(fit.models) == 4
    assert env.users.dissimilarity == pytest.approx(fit.statistics["dissimilarity"])
    assert env.diversity_weight == pytest.approx(fit.statistics["net_diversity_weight"])
    assert env.position_decay == pytest.approx(0.8, abs=0.2)
    assert env.visitors.shape == (600, 1) and len(env.versions) == 12


def test_a_stored_fit_with_a_catalog_of_version_4_keeps_its_attributes():
    fit, env = dj.Fit.load(STORED / "fit-4"), dj.load_catalog(STORED / "fit-4")
    assert fit.catalog.attrs["format_version"] == 4 and env.problem.terms == ("brand", "genre")
    weights = fit.attributes.set_index("attribute")["estimate"]
    assert env.diversity_weight == pytest.approx(weights.to_dict())
    assert {len(np.unique(values)) for values in env.items.attributes.values()} == {4}


def test_a_stored_fit_with_a_catalog_of_version_3_keeps_its_items_qualities():
    fit, env = dj.Fit.load(STORED / "fit-3"), dj.load_catalog(STORED / "fit-3")
    assert fit.catalog.attrs["format_version"] == 3 and env.problem.num_ids == 40
    fitted = fit.item_qualities.set_index("item")["quality"]
    names = fit.catalog["item"].to_numpy()[env.versions[:, 0]]
    assert np.corrcoef(env.qualities, fitted[names])[0, 1] > 0.7


def with_own_functions(scale=0.5, **changes):
    """The spec of `own-functions`, which release 0.1.0 ran on Python 3.11."""
    radii = {"plain": plugins.shrinking, "partial": partial(plugins.shrinking, scale=scale)}
    return {
        "horizon": 200,
        "seeds": 8,
        "points": 4,
        "environment": {"num_items": 5, "assortment_size": 2, "dim": 2},
        "agents": [{"kind": "ofu-mnl-plus", "name": k, "radius": f} for k, f in radii.items()],
    } | changes


@pytest.mark.slow
def test_a_stored_sweep_with_own_functions_extends_unless_they_changed(tmp_path):
    for name in ("extended", "edited"):
        shutil.copytree(STORED / "own-functions", tmp_path / name)
    stored = xr.load_dataset(STORED / "own-functions" / "results.nc")
    extended = dj.run_sweep(with_own_functions(seeds=16), tmp_path / "extended")
    xr.testing.assert_equal(extended[[*stored]].isel(seed=slice(8)), stored)
    with pytest.warns(dj.ResultWarning, match="partial are replaced: its code no longer computes"):
        dj.run_sweep(with_own_functions(scale=20), tmp_path / "edited")
    assert (computed(tmp_path / "extended"), computed(tmp_path / "edited")) == (2 * 8, 8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*matched by name alone")  # On any Python but 3.11.
@pytest.mark.parametrize("kind", ["ofu-dmnl", "ts-mnl", "own-function", "adaptive-dmnl"])
def test_a_stored_agent_goes_on_as_it_did(kind):
    own = {"agent": dj.OFUMNLPlus(radius=plugins.shrinking)} if kind == "own-function" else {}
    agent = dj.LiveAgent.load(STORED / f"{kind}.npz", **own)
    context = dj.Context(np.sin(np.arange(12)).reshape(6, 2) / 2, np.arange(6) % 3)
    offer = agent.select(context)
    agent.update(context, offer, 1)
    name = "next-visit.json" if kind in ("ofu-dmnl", "ts-mnl") else f"{kind}-next-visit.json"
    expected = json.loads((STORED / name).read_text())[kind]
    assert offer.tolist() == expected["offer"]
    np.testing.assert_allclose(agent.state.weights, expected["weights"], atol=1e-5)


@pytest.mark.slow
def test_a_stored_agent_of_version_2_has_its_names_offers_and_journal(tmp_path):
    shutil.copytree(STORED / "live-2", tmp_path, dirs_exist_ok=True)
    assert dj.read_log(tmp_path / "visits.jsonl").sizes.tolist() == [2] * 21
    agent = dj.LiveAgent.load(tmp_path / "agent.npz")  # Its one unreported offer has expired.
    weights, items, *_ = vars(agent.learned()).values()
    expected = json.loads((STORED / "live-2" / "learned.json").read_text())
    assert weights["estimate"].to_dict() == pytest.approx(expected["weights"], abs=1e-3)
    assert items["quality"].to_dict() == pytest.approx(expected["items"], abs=1e-3)
    assert agent.state.round == 23 and len(dj.read_log(tmp_path / "visits.jsonl").sizes) == 22


def test_a_stored_agent_of_version_3_has_its_users_and_places(tmp_path):
    shutil.copytree(STORED / "live-3", tmp_path, dirs_exist_ok=True)
    log = dj.read_log(tmp_path / "visits.jsonl")
    assert len(log.sizes) == 20 and log.user_feature_names == ("new", "age")
    learned = dj.LiveAgent.load(tmp_path / "agent.npz").learned("ann")
    expected = json.loads((STORED / "live-3" / "learned.json").read_text())
    tables = (learned.weights, learned.places, learned.user_features)
    for table, values in zip(tables, expected.values(), strict=True):
        np.testing.assert_allclose(table["estimate"], values, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Arm ")
def test_a_stored_agent_has_the_offers_that_were_open_beside_its_journal(tmp_path):
    """After a warm start on 2 visits it made 8 offers, and was saved after 3. Two are open."""
    shutil.copytree(STORED / "live-open", tmp_path, dirs_exist_ok=True)
    assert dj.LiveAgent.load(tmp_path / "agent.npz", wait=1e-6).health().visits_learned == 10
    arms = dj.compare_arms(tmp_path / "visits.jsonl")
    assert arms["click_rate"].to_dict() == {"old": 0.25, "new": 0.5}


def test_a_stored_agent_of_version_4_has_its_offers_late_click_and_warm_start(tmp_path):
    """It was saved with two offers open. Then came a warm start on 2 visits, and a late click."""
    shutil.copytree(STORED / "live-4", tmp_path, dirs_exist_ok=True)
    assert (
        dj.LiveAgent.load(tmp_path / "agent.npz", journal=None, wait=1e12).health().offers_open == 2
    )
    assert dj.LiveAgent.load(tmp_path / "agent.npz").health().visits_learned == 5
    log = dj.read_log(tmp_path / "visits.jsonl")
    assert log.choices[log.order].tolist() == [0, 1, dj.NO_CHOICE] and log.features[0, 0] == 0.1


def test_a_stored_sweep_of_the_certified_agent_goes_on_without_an_intercept(tmp_path):
    """Release 0.4.0 played 2 seeds. `results.nc` is its run on 3."""
    shutil.copytree(STORED / "certified" / "store", tmp_path / "store")
    environment = {"num_items": 5, "assortment_size": 2, "dim": 2, "base_utility": [0.0, -1.0]}
    spec = {"horizon": 40, "seeds": 3, "points": 2, "environment": environment}
    with pytest.warns(dj.ResultWarning, match="goes on with {'intercept': False}"):
        results = dj.run_sweep(spec | {"agents": ["certified-dmnl"]}, tmp_path)
    stored = dj.load_results(STORED / "certified" / "results.nc")
    np.testing.assert_allclose(results["regret"], stored["regret"], atol=1e-4)
    assert json.loads((tmp_path / "run.json").read_text())["runs_computed"] == 2


def test_an_agent_from_before_places_goes_on_without_them_after_another_save(tmp_path):
    dj.LiveAgent.load(STORED / "adaptive-dmnl.npz").save(tmp_path / "agent.npz")
    assert dj.LiveAgent.load(tmp_path / "agent.npz").learned().places.empty


def test_stored_runs_from_before_a_correction_are_kept_and_marked(tmp_path):
    """Release 0.2.0 finished `finished` on 2 seeds, and was stopped half-way through `stopped`."""
    shutil.copytree(STORED / "adaptive", tmp_path, dirs_exist_ok=True)
    agents = [{"kind": "adaptive-dmnl", "memory": 50}, "lsb-greedy"]
    spec = {
        "horizon": 200,
        "points": 4,
        "environment": {"num_items": 5, "assortment_size": 2, "dim": 2},
        "agents": agents,
    }
    stored = xr.load_dataset(tmp_path / "finished" / "results.nc")
    for folder in ("stopped", "finished"):
        with pytest.warns(dj.ResultWarning, match="of adaptive-dmnl are from before a correction"):
            results = dj.run_sweep(spec | {"seeds": 3}, tmp_path / folder)
        assert results["outdated"].to_numpy().tolist() == [[True, True, False], [False] * 3]
        assert pd.read_csv(tmp_path / folder / "runs.csv")["outdated"].sum() == 2
        xr.testing.assert_allclose(results["regret"][:, :2, 0], stored["regret"][..., 0], atol=1e-4)
        xr.testing.assert_allclose(results["regret"][1, :2], stored["regret"][1], atol=1e-4)
    xr.testing.assert_equal(results["regret"][:, :2], stored["regret"])


HALF_DONE = {
    "horizon": 200,
    "seeds": 4,
    "points": 4,
    "environment": {
        **{"num_items": 5, "assortment_size": 2, "dim": 2, "feedback_delay": 3},
        **{"fixed_items": True, "item_spread": 0.5, "diversity": "log-determinant"},
    },
    "agents": ["adaptive-dmnl", "epsilon-greedy", plugins.WithIntercept(intercept=True)],
    "metrics": {"clicks": plugins.clicks},
}


@pytest.mark.slow
def test_a_sweep_that_release_0_3_0_left_half_done_is_finished_and_not_redone(tmp_path):
    """It was stopped after round 100. `results.nc` is that release's run to the end."""
    shutil.copytree(STORED / "half-done" / "store", tmp_path / "store")
    played = []
    with pytest.warns(dj.ResultWarning, match="before a correction") as caught:
        results = dj.run_sweep(HALF_DONE, tmp_path, progress=lambda *step: played.append(step[1]))
    assert len(caught) == 2 and next(filter(None, played)) == 4 * 100
    assert results["outdated"].all("seed").to_numpy().tolist() == [False, True, True]
    stored, curves = dj.load_results(STORED / "half-done" / "results.nc"), ["regret", "clicks"]
    xr.testing.assert_equal(*(each[curves].sel(round=[50, 100]) for each in (results, stored)))
    xr.testing.assert_allclose(results[curves], stored[curves], atol=1e-4)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "fit.json").write_text('{"format": "dmnl-jax fit", "format_version": 99}')
    with pytest.raises(dj.InputError, match=r"version 99.*Upgrade"):
        dj.Fit.load(tmp_path)


MANY_FEATURES = {
    "horizon": 60,
    "seeds": 1,
    "points": 4,
    "environment": {"num_items": 5, "assortment_size": 2, "dim": 128},
    "agents": ["ofu-dmnl"],
}


@pytest.mark.slow
def test_a_half_done_sweep_of_128_features_goes_on(tmp_path):
    """Release 0.3.0, which kept no factor, was stopped after round 30."""
    shutil.copytree(STORED / "many-features" / "store", tmp_path / "store")
    played = []
    results = dj.run_sweep(MANY_FEATURES, tmp_path, progress=lambda *step: played.append(step[1]))
    stored = dj.load_results(STORED / "many-features" / "results.nc")
    assert next(filter(None, played)) == 30
    xr.testing.assert_allclose(results[[*stored]], stored, atol=1e-5)


@pytest.mark.slow
def test_an_agent_of_128_features_goes_on():
    agent = dj.LiveAgent.load(STORED / "many-features" / "adaptive-dmnl.npz")
    context = dj.Context(np.sin(np.arange(768) ** 2).reshape(6, 128), np.arange(6) % 3)
    agent.update(context, offer := agent.select(context), 1)
    expected = json.loads((STORED / "many-features" / "next-visit.json").read_text())
    assert offer.tolist() == expected["offer"]
    np.testing.assert_allclose(agent.state.weights, expected["weights"], atol=1e-5)


@pytest.mark.slow
def test_stored_shards_merge_into_a_folder_that_their_spec_finds_finished(tmp_path):
    merged = dj.merge_results([STORED / "shards" / name for name in "10"], tmp_path)
    stored = dj.load_results(STORED / "results")
    np.testing.assert_allclose(merged["regret"], stored["regret"], atol=1e-4)
    xr.testing.assert_equal(dj.run_sweep(STORED / "spec.toml", tmp_path), merged)
    assert computed(tmp_path) == 0

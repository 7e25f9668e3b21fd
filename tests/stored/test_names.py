"""What is stored has names of its own, and every spec that we write reads back."""

import dataclasses
import json
import shutil
import tomllib
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import tomli_w
import xarray as xr

import dmnl_jax as dj
from dmnl_jax.agents.protocol import first_state
from dmnl_jax.stored import kinds
from dmnl_jax.stored.names import FIELDS
from dmnl_jax.sweep.resolving import resolve
from tests.stored.test_samples import STORED

COMMON = {"horizon": 40, "seeds": 2, "points": 2}
SMALL = {"num_items": 5, "assortment_size": 2, "dim": 2, "item_spread": 0.5, "loyalty": 1.0}
USERS = {"num_ids": 6, "user_dim": 1, "num_users": 3, "diversity_spread": 0.5}
CHANGES = {"drift_period": 100, "curvature": 0.3, "feedback_delay": 2}
SPECS = {
    "states-users": {
        "environment": SMALL | USERS | CHANGES,
        "agents": [
            {"kind": "adaptive-dmnl", "position_effects": True},
            dj.Crossed(dj.OFUDMNL(radius=0.3)),
        ],
    },
    "states-items": {
        "environment": SMALL | {"fixed_items": True, "users": "mixed"},
        "agents": [
            "epoch-ucb",
            "c2ucb",
            {"kind": "certified-dmnl", "intercept": True},
            {"kind": "neural-dmnl", "width": 2, "history": 8, "replays": 2},
        ],
    },
}


@pytest.mark.parametrize("cls", FIELDS, ids=lambda cls: cls.__name__)
def test_the_table_has_each_field_once(cls):
    fields = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
    stored = {name: x for base in cls.__mro__ for name, x in FIELDS.get(base, {}).items()}
    assert stored.keys() == set(fields) and len(set(stored.values())) == len(stored)


@pytest.mark.parametrize("kind", kinds.KINDS["agent"])
def test_the_table_has_every_private_class_in_a_state(kind):
    problem = dj.Problem(
        dim=2, assortment_size=2, diversity=dj.ExponentialDecay(), horizon=4, num_ids=3
    )
    problem = dataclasses.replace(problem, user_dim=1, num_users=2)
    state = jax.eval_shape(first_state, kinds.KINDS["agent"][kind](), problem, jax.random.key(0))

    def classes(structure):
        own = [structure.node_data()[0]] if structure.node_data() else []
        return own + [cls for child in structure.children() for cls in classes(child)]

    ours = {cls for cls in classes(jax.tree.structure(state)) if "dmnl_jax" in cls.__module__}
    assert {cls for cls in ours if cls.__name__ not in dj.__all__} <= FIELDS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", SPECS)
def test_a_sweep_that_release_0_4_0_left_half_done_is_finished_and_not_redone(name, tmp_path):
    """It was stopped after round 20. `results.nc` is that release's run to the end."""
    shutil.copytree(STORED / name / "store", tmp_path / "store")
    played, stored = [], dj.load_results(STORED / name / "results.nc")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*before a correction")
        spec = COMMON | SPECS[name]
        results = dj.run_sweep(spec, tmp_path, progress=lambda *step: played.append(step[1]))
    assert next(filter(None, played)) == 2 * 20
    xr.testing.assert_equal(*(each["regret"].sel(round=20) for each in (results, stored)))
    xr.testing.assert_allclose(results["regret"], stored["regret"], atol=1e-4)


def keys_of(content):
    return [agent.key for agent in resolve(content, Path()).agents]


def test_the_spec_that_is_written_for_any_agent_reads_back():
    agents = [cls() for cls in kinds.KINDS["agent"].values()]
    content = {"agents": [*agents, dj.Crossed(dj.TSMNL(radius=0.2, intercept=True))]}
    text = tomli_w.dumps(resolve(content, Path()).written)
    assert keys_of(tomllib.loads(text)) == keys_of(content) and "dmnl_jax" not in text


def test_the_spec_that_release_0_4_0_wrote_for_a_crossed_agent_reads_back():
    written = tomllib.loads((STORED / "states-users" / "tuned.toml").read_text())
    manifest = json.loads((STORED / "states-users" / "store" / "manifest.json").read_text())
    assert keys_of(written) == list(manifest["agent"])


def test_a_stored_crossed_agent_has_its_weights():
    weights = dj.LiveAgent.load(STORED / "crossed.npz").learned().weights["estimate"]
    np.testing.assert_allclose(weights, [-0.004144, 0.030688, 0.008495], atol=1e-6)
